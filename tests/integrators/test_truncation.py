import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from tests.compiling import slow
from tests.integrators import reference
from tests.models import TENSOR, linear, model, on_arrays, state
from tests.oracles import dense, error, integrate, normal

SHAPE = 30, 26
TS = diffrax.SaveAt(ts=np.linspace(0, 1, 5))


def rank_at(a, tolerance):
    values = np.linalg.svd(a, compute_uv=False)
    return int(
        np.sum(np.sqrt(np.cumsum(values[::-1] ** 2)) > tolerance * np.linalg.norm(a))
    )


def coupled(t, y, m):
    (a, b), (v, w) = m
    return a @ y + y @ b - v[:, None] * y * w[None, :]


@pytest.fixture(scope="module")
def growing():
    """From rank 1, with singular values that fall about a digit at a time."""
    rng = np.random.default_rng(2)
    grids = [np.linspace(-1, 1, n) for n in SHAPE]
    drift = lambda n: np.eye(n, k=1) - 1.5 * np.eye(n) + 0.5 * np.eye(n, k=-1)
    m = tuple(map(drift, SHAPE)), (grids[0] + 0.5, 0.5 * grids[1] + 0.3)
    y0 = lr.LowRank.from_factors(*(1 + 0.3 * normal(rng, n) for n in SHAPE))
    return m, y0, integrate(coupled, 0, 1, dense(y0), m)


@pytest.mark.slow
def test_error_follows_the_tolerance_from_rank_one(growing):
    m, y0, exact = growing
    for tolerance in 1e-3, 1e-5, 1e-7, 1e-10:
        # Both tolerances are for one step, and a rank-1 start needs small first steps.
        method = lr.RKBUG(truncation=lr.Truncation(rtol=tolerance / 300, max_rank=18))
        controller = diffrax.PIDController(rtol=jnp.asarray(tolerance / 30), atol=0.0)
        sol = lr.solve(
            coupled, method, 0, 1, None, y0, m, stepsize_controller=controller
        )
        reached = error(sol.ys[-1], exact)
        assert reached < 3 * tolerance
        assert abs(int(sol.ranks[-1]) - rank_at(exact, reached)) <= 3
        assert not sol.stats["max_rank_reached"]


@pytest.mark.parametrize("kind", [lr.AugmentedBUG, lr.MidpointBUG, lr.ParallelBUG])
def test_rank_rises_with_the_tolerance(growing, kind):
    m, y0, exact = growing
    for tolerance in 1e-2, 1e-3:
        integrator = kind(truncation=lr.Truncation(rtol=tolerance / 1000, max_rank=12))
        sol = lr.solve(coupled, integrator, 0, 1, 1e-3, y0, m, saveat=TS)
        reached = error(sol.ys[-1], exact)
        assert reached < 3 * tolerance
        assert sol.ranks[0] == 1
        assert abs(int(sol.ranks[-1]) - rank_at(exact, reached)) <= 3
    u = np.asarray(sol.ys.u[-1])
    assert np.abs(u.T @ u - np.eye(12)).max() < 1e-14


def test_width_has_no_effect_and_a_solve_can_be_continued(growing):
    m, y0, _ = growing
    method = lambda width: lr.AugmentedBUG(
        truncation=lr.Truncation(rtol=3e-9, max_rank=width)
    )
    narrow, wide = (
        lr.solve(coupled, method(w), 0, 1, 0.05, y0, m, saveat=TS) for w in (12, 24)
    )
    assert 8 < narrow.ranks[-1] < 12
    np.testing.assert_array_equal(narrow.ranks, wide.ranks)
    assert error(narrow.ys[-1], wide.ys[-1]) < 1e-11
    resumed = lr.solve(coupled, method(12), 0.5, 1, 0.05, narrow.ys[2], m)
    assert error(resumed.ys[-1], narrow.ys[-1]) < 1e-13


def test_max_rank_that_holds_the_solve_back_shows(growing):
    m, y0, _ = growing
    integrator = lr.AugmentedBUG(truncation=lr.Truncation(rtol=1e-9, max_rank=3))
    sol = lr.solve(coupled, integrator, 0, 1, 0.01, y0, m)
    assert sol.stats["max_rank_reached"]
    assert 0 < sol.stats["max_rank_time"] < 0.2
    assert 0 < sol.stats["max_rank_dropped"] <= sol.stats["dropped_norm"]
    y = jax.tree.map(np.asarray, sol.ys[-1])
    wide = reference._augmented(lambda t, y: coupled(t, y, m), 0, 0.01, y.u, y.s, y.v)
    lost = np.linalg.norm(np.linalg.svd(wide[1], compute_uv=False)[3:])
    again = lr.solve(coupled, integrator, 0, 0.01, 0.01, sol.ys[-1], m)
    np.testing.assert_allclose(again.stats["max_rank_dropped"], lost, 1e-9)
    assert (
        f"max_rank held the solve back from t = {sol.stats['max_rank_time']:.6g}"
        in repr(sol)
    )


def test_ranks_fall_separately_in_each_member_and_mode(rng):
    y0, rates = state(rng, TENSOR, 4), np.linspace(0, 30, TENSOR[0])
    integrator = lr.AugmentedBUG(truncation=lr.Truncation(atol=1e-7, max_rank=5))
    decay = lambda t, y, c: -(c * rates)[:, None, None] * y
    sol = jax.vmap(lambda c: lr.solve(decay, integrator, 0, 4, 0.01, y0, c))(
        jnp.array([0.0, 1.0])
    )
    np.testing.assert_array_equal(sol.ranks[:, -1], [[4, 4, 4], [1, 4, 4]])
    assert error(sol.ys[1, -1], np.exp(-4 * rates)[:, None, None] * dense(y0)) < 1e-4


@pytest.mark.parametrize(
    "kind",
    [
        lr.AugmentedBUG,
        slow(lr.MidpointBUG),
        slow(lr.ParallelBUG),
        slow(lambda **k: lr.RKBUG(diffrax.Heun(), **k)),
    ],
    ids=["augmented", "midpoint", "parallel", "heun"],
)
@pytest.mark.slow
def test_tucker_ranks_rise_from_one(rng, kind):
    m, y0 = model(TENSOR, complex), state(rng, TENSOR, 1, complex)
    integrator = kind(truncation=lr.Truncation(rtol=1e-9, max_rank=8))
    sol = lr.solve(linear, integrator, 0, 0.2, 2e-4, y0, m)
    assert error(sol.ys[-1], integrate(on_arrays(linear, m), 0, 0.2, dense(y0))) < 2e-4
    assert sol.ranks.shape == (1, 3)


def test_parallel_bug_repeats_a_step_whose_rank_doubled(rng):
    """One attempt from rank 1 reaches rank 2 and misses most of this source."""
    source, y0 = state(rng, SHAPE, 6), state(rng, SHAPE, 1)
    integrator = lr.ParallelBUG(truncation=lr.Truncation(rtol=1e-10, max_rank=12))
    y1 = integrator.step(lambda t, y, _: source, 0, 0.1, y0)
    assert error(y1, dense(y0) + 0.1 * dense(source)) < 1e-9


@pytest.mark.parametrize("kind", [lr.AugmentedBUG, lr.MidpointBUG])
def test_norm_and_energy_are_kept_up_to_the_dropped_norm(growing, kind):
    ((a, b), (v, w)), y0, _ = growing
    m = (a + a.T, b + b.T), (v, w)
    y0 = y0 / lr.norm(y0)
    integrator = kind(lr.Krylov(), lr.Truncation(atol=1e-6, max_rank=12))
    sol = lr.solve(
        lambda t, y, m: -1j * coupled(t, y, m), integrator, 0, 1, 0.05, y0, m
    )
    end, dropped = dense(sol.ys[-1]), float(sol.stats["dropped_norm"])
    energy = lambda y: np.vdot(y, coupled(0, y, m)).real
    assert 0 < dropped <= 20 * 1e-6
    assert abs(np.linalg.norm(end) - 1) <= dropped**2 + 1e-13
    assert abs(energy(end) - energy(dense(y0))) <= dropped


def conservative(t, y, m):
    return (
        sum(lr.apply(a, y, axis) for axis, a in enumerate(m[0]))
        + lr.apply(m[0][0], y, 0) * m[1]
    )


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        (SHAPE, lr.AugmentedBUG),
        (SHAPE, lr.MidpointBUG),
        (SHAPE, lr.ParallelBUG),
        slow(TENSOR, lr.AugmentedBUG),
    ],
)
def test_a_kept_total_survives_coarse_truncation(rng, shape, kind):
    flux = lambda n: (lambda a: a - a.mean(0))(normal(rng, n, n) / n**0.5)
    m, y0 = (list(map(flux, shape)), normal(rng, shape[-1])), state(rng, shape, 2)
    truncation = lr.Truncation(rtol=1e-2, max_rank=5, keep=tuple(map(np.ones, shape)))
    sol = lr.solve(conservative, kind(truncation=truncation), 0, 1, 0.05, y0, m)
    assert sol.stats["dropped_norm"] > 1e-2
    assert abs(dense(sol.ys[-1]).sum() - dense(y0).sum()) < 1e-12


@pytest.mark.optimised
def test_truncation_leaves_the_kept_moments_untouched(rng):
    w, y0 = normal(rng, SHAPE[1], 2, dtype=complex), state(rng, SHAPE, 8, complex)
    integrator = lr.AugmentedBUG(
        truncation=lr.Truncation(rtol=0.2, max_rank=10, keep=w)
    )
    sol = lr.solve(lambda t, y, _: 0.0 * y, integrator, 0, 1, 0.5, y0)
    assert error(sol.ys[-1], y0) > 0.05
    assert error(dense(sol.ys[-1]) @ w, dense(y0) @ w) < 1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_rank": 2}, "at least the rank of `y0`"),
        (
            {"max_rank": 3, "keep": np.ones((SHAPE[1], 3))},
            "must exceed the 3 directions",
        ),
        ({"max_rank": 9, "keep": np.ones(5)}, r"\(5,\).*\(30, 26\)"),
    ],
)
def test_a_truncation_that_does_not_fit_the_state(rng, options, message):
    integrator = lr.AugmentedBUG(truncation=lr.Truncation(**options))
    with pytest.raises(ValueError, match=message):
        lr.solve(lambda t, y, _: y, integrator, 0, 1, 0.5, state(rng, SHAPE, 3))
