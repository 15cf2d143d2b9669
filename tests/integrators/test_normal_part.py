"""Terms that map the state to something orthogonal to all its bases."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from tests.compiling import slow
from tests.models import MATRIX, TENSOR, linear, model, on_arrays, state
from tests.oracles import (
    central_difference,
    dense,
    error,
    fitted_order,
    integrate,
    orthonormal,
)

TIGHT = lr.Truncation(rtol=1e-9, max_rank=6)


def ladder(shape, seed=0):
    """Each axis has its own complex levels. A jump takes all axes one level down."""
    rng = np.random.default_rng(seed)
    levels = [orthonormal(rng, n, 3, complex) for n in shape]
    jumps = [u[:, :2] @ np.diag([1, 0.7j]) @ u[:, 1:].conj().T for u in levels]
    top = [u[:, 2] for u in levels]
    one = np.ones((1,) * len(shape))
    return jumps, lambda rank=None: lr.Tucker.from_factors(one, top, rank=rank)


def falling(t, y, jumps):
    fallen = y
    for axis, a in enumerate(jumps):
        fallen = lr.apply(a, fallen, axis)
    return fallen - y


def fallen(t, y0, jumps):
    """Three jumps leave nothing, so the exponential's series ends."""
    jump = lambda y: np.asarray(falling(0, y, jumps) + y)
    return np.exp(-t) * (y0 + t * jump(y0) + t**2 / 2 * jump(jump(y0)))


@pytest.mark.parametrize(
    ("integrator", "order", "shape"),
    [
        (lr.AugmentedBUG(diffrax.Euler(), TIGHT), 1, (30, 24)),
        (lr.ParallelBUG(diffrax.Euler(), TIGHT), 1, (12, 11, 10)),
        (lr.MidpointBUG(diffrax.Heun(), TIGHT), 2, (30, 24)),
        slow(lr.MidpointBUG(diffrax.Heun(), TIGHT), 2, (12, 11, 10)),
        (lr.RKBUG(truncation=lr.Truncation(rtol=1e-13, max_rank=6)), 4, (30, 24)),
        (lr.ProjectorSplitting(order=2), 2, (30, 24)),
    ],
    ids=["augmented", "parallel", "midpoint", "midpoint-tucker", "rk4", "strang"],
)
def test_a_start_of_rank_one_keeps_the_order(integrator, order, shape):
    jumps, start = ladder(shape)
    y0 = start(None if hasattr(integrator, "truncation") else 3)
    exact, steps = fallen(1, dense(y0), jumps), 1 / np.array([10, 20, 40])
    sols = [lr.solve(falling, integrator, 0, 1, h, y0, jumps) for h in steps]
    errors = [error(sol.ys[-1], exact) for sol in sols]
    assert fitted_order(steps, errors) > order - 0.2
    assert errors[-1] < steps[-1] ** order
    assert sols[-1].stats["lost_norm"] < 1e-6


def test_a_source_that_starts_late_and_has_a_high_rank(rng):
    u, v = orthonormal(rng, 40, 12), orthonormal(rng, 35, 12)
    y0, source = (lr.LowRank.from_factors(u[:, k], v[:, k]) for k in (0, slice(1, 12)))
    field = lambda t, y, _: jnp.maximum(t - 0.5, 0) * source
    integrator = lr.MidpointBUG(diffrax.Heun(), lr.Truncation(rtol=1e-8, max_rank=16))
    sol = lr.solve(field, integrator, 0, 1, 0.01, y0)
    assert sol.ranks[-1] >= 12
    assert error(sol.ys[-1], dense(y0) + dense(source) / 8) < 4e-4


@pytest.mark.parametrize("kind", [lr.BUG, lr.ProjectorSplitting, lr.ParallelBUG])
def test_padding_by_coordinate_vectors_takes_the_source_in_one_step(kind):
    e, f = np.eye(20), np.eye(17)
    y0 = lr.LowRank(e[:, :4], np.diag([1.0, 0, 0, 0]), f[:, :4])
    source = lr.LowRank.from_factors(e[:, 8:10] * [1, 1e-3], f[:, 11:13])
    y1 = kind().step(lambda t, y, _: source, 0, 0.5, y0)
    assert error(y1, dense(y0) + 0.5 * dense(source)) < 1e-13


def test_a_density_matrix_stays_hermitian_when_the_jumps_outnumber_the_room(rng):
    levels = orthonormal(rng, 24, 13, complex)
    jumps = [np.outer(x, levels[:, 0].conj()) / 12**0.5 for x in levels.T[1:]]
    field = lambda t, y, _: sum(a @ y @ a.conj().T for a in jumps) - y
    y0 = lr.LowRank.from_factors(levels[:, 0], levels[:, 0])
    integrator = lr.AugmentedBUG(diffrax.Euler(), lr.Truncation(rtol=1e-9, max_rank=12))
    end = dense(integrator.step(field, 0, 0.1, y0))
    assert error(end, end.conj().T) < 1e-12
    assert np.trace(end).real > 0.9 + 0.1 * 8 / 12 - 1e-12


@pytest.mark.slow
def test_the_gradient_follows_a_direction_taken_from_the_field():
    (a, b), start = ladder((30, 24))
    other = ladder((30, 24), seed=1)[1]()
    turn = np.asarray(other.factors[0] @ start().factors[0].conj().T)
    integrator = lr.MidpointBUG(diffrax.Heun(), lr.Truncation(rtol=1e-8, max_rank=6))
    target = np.asarray(lr.apply(turn, lr.apply(b, start(), 1), 0).to_dense())

    def loss(p):
        jumps = a + p.astype(complex) * turn, b
        y = lr.solve(falling, integrator, 0, 1, 0.01, start(), jumps).ys[-1]
        return lr.norm(y - target)

    def exact(p):
        y0 = dense(start())
        return np.linalg.norm(
            integrate(on_arrays(falling, (a + p * turn, b)), 0, 1, y0) - target
        )

    expected = central_difference(exact, 0.3)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(0.3), expected, 2e-4)


@pytest.mark.parametrize(
    "integrator",
    [lr.BUG(), lr.AugmentedBUG(truncation=lr.Truncation(rtol=1e-6, max_rank=1))],
    ids=["fixed", "capped"],
)
def test_a_rank_that_is_too_small_is_told(integrator):
    jumps, start = ladder((30, 24))
    sol = lr.solve(falling, integrator, 0, 1, 0.005, start(), jumps)
    assert sol.stats["lost_norm"] == pytest.approx(0.49 * (1 - np.exp(-1)), rel=0.3)
    assert "too small: the norm lost" in repr(sol)
    assert sol.stats["max_rank_reached"] == hasattr(integrator, "truncation")


@pytest.mark.parametrize(
    ("pulse", "integral", "controller"),
    [
        (
            lambda t: (t > 0.3) & (t < 0.4),
            0.1,
            diffrax.PIDController(1e-6, 0, jump_ts=[0.3, 0.4]),
        ),
        (lambda t: jnp.sin(jnp.pi * t), 2 / np.pi, diffrax.PIDController(1e-6, 0)),
        (lambda t: (t > 0.2) & (t < 0.8), 0.6, diffrax.ConstantStepSize()),
    ],
    ids=["declared", "long-steps", "few-steps"],
)
def test_a_pulse_that_no_step_notices_is_in_the_lost_norm(pulse, integral, controller):
    e = np.eye(9)
    y0, source = (lr.LowRank.from_factors(e[i], e[j]) for i, j in [(0, 0), (5, 7)])
    field = lambda t, y, _: pulse(t).astype(float) * source
    sol = lr.solve(field, lr.BUG(), 0, 1, 0.05, y0, stepsize_controller=controller)
    assert 0.5 < sol.stats["lost_norm"] / integral < 2
    assert "too small: the norm lost" in repr(sol)


@pytest.mark.parametrize("shape", [MATRIX, TENSOR, slow((6, 5, 6, 5))])
def test_the_lost_norm_is_about_the_integral_of_the_residual(rng, shape):
    m, y0 = model(shape, complex), state(rng, shape, 2, complex)
    ts = np.linspace(0.5, 0, 11)
    sol = lr.solve(linear, lr.BUG(), 0.5, 0, -1e-3, y0, m, saveat=diffrax.SaveAt(ts=ts))
    residuals = [lr.residual(linear, t, y, m) for t, y in zip(ts, sol.ys)]
    expected = -np.trapezoid(residuals, ts)
    assert sol.stats["lost_norm"] == pytest.approx(expected, rel=0.25)
    missed = dense(sol.ys[-1]) - integrate(on_arrays(linear, m), 0.5, 0, dense(y0))
    assert 0.5 < sol.stats["lost_norm"] / np.linalg.norm(missed) < 2


def test_what_bug_projects_away_is_its_error():
    """A travelling wave of rank 1 has no residual, but each step turns its basis."""
    x = np.arange(16) * np.pi / 8
    turn = lr.fourier(1j * np.fft.fftfreq(16, 1 / 16))
    y0 = lr.LowRank.from_factors(np.exp(1j * x) + np.exp(3j * x), np.cos(x))
    sol = lr.solve(lambda t, y, _: turn @ y, lr.BUG(), 0, 1, 0.01, y0)
    shifted = np.outer(np.exp(1j * (x + 1)) + np.exp(3j * (x + 1)), np.cos(x))
    missed = np.linalg.norm(dense(sol.ys[-1]) - shifted)
    assert sol.stats["lost_norm"] == pytest.approx(missed, rel=0.02)


def test_what_a_truncation_drops_is_in_the_lost_share():
    """The pulse falls between two samples of the residual."""
    e = np.eye(9)
    y0 = lr.LowRank.from_factors(e[0], e[0])
    source = lr.LowRank.from_factors(e[[0, 1]].T, e[[1, 0]].T)
    field = lambda t, y, _: jnp.where(jnp.abs(t - 0.075) < 0.005, 30.0, 0.0) * source
    sol = lr.solve(field, lr.AugmentedBUG(diffrax.Midpoint()), 0, 1, 0.01, y0)
    values = np.linalg.svd([[1, 0.3], [0.3, 0]], compute_uv=False)
    assert sol.stats["lost_share"] == pytest.approx(values[1] / values[0], rel=1e-6)
