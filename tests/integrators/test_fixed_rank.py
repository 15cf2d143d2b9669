import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import lowrank_jax as lr
from tests import models
from tests.integrators import reference
from tests.models import MATRIX, TENSOR, linear, model, nonlinear, on_arrays, state
from tests.oracles import dense, error, fitted_order, integrate, normal, orthonormal

PAIRS = {
    "bug": (lr.BUG(), reference.bug),
    "lie": (lr.ProjectorSplitting(), reference.lie_trotter),
    "strang": (lr.ProjectorSplitting(order=2), reference.strang),
    "old": (lr.comparison.OldBasisBUG(), reference.old_basis),
    "augmented": (lr.AugmentedBUG(), reference.augmented),
    "midpoint": (lr.MidpointBUG(), reference.midpoint),
    "parallel": (lr.ParallelBUG(), reference.parallel),
    "heun": (lr.RKBUG(diffrax.Heun()), reference.heun_bug),
}


def numpy_solve(method, f, y, times):
    factors = tuple(map(np.asarray, (y.u, y.s, y.v)))
    for t0, t1 in zip(times, times[1:]):
        factors = method(f, t0, t1, *factors)
    return factors[0] @ factors[1] @ factors[2].conj().T


@pytest.mark.parametrize("name", PAIRS)
def test_matches_plain_numpy(rng, name):
    (integrator, method), m = PAIRS[name], model((14, 13), complex)
    y0 = state(rng, (14, 13), 3, complex)
    sol = lr.solve(nonlinear, integrator, 0.1, 0.5, 0.1, y0, m)
    expected = numpy_solve(
        method, on_arrays(nonlinear, m), y0, np.linspace(0.1, 0.5, 5)
    )
    assert error(sol.ys[-1], expected) < 1e-11


@pytest.mark.parametrize("field", [linear, lr.Dense(linear)], ids=["factored", "dense"])
def test_one_field_three_ways_backward_in_time(rng, field):
    m, y0 = model(), state(rng, MATRIX, 4)
    sol = lr.solve(field, lr.BUG(), 0.5, 0.1, -0.1, y0, m)
    expected = numpy_solve(
        reference.bug, on_arrays(linear, m), y0, np.linspace(0.5, 0.1, 5)
    )
    assert error(sol.ys[-1], expected) < 1e-13


@pytest.mark.optimised
def test_long_factors_and_nested_stages_match_plain_numpy(rng):
    """This takes the QR by products, and Horner's form of RK4."""
    shape = 300, 270
    ab = [normal(rng, n, n, dtype=complex) / n**0.5 for n in shape]
    w, y0 = rng.random(shape[0])[:, None], state(rng, shape, 5, complex)
    field = lambda t, y, ab: ab[0] @ y + y @ ab[1] + w * (y.conj() @ ab[1]) + 1e-3
    sol = lr.solve(field, lr.BUG(), 0, 0.3, 0.1, y0, ab)
    f = lambda t, y: field(t, y, ab)
    assert (
        error(sol.ys[-1], numpy_solve(reference.bug, f, y0, [0, 0.1, 0.2, 0.3])) < 1e-12
    )


@pytest.mark.parametrize(
    "field", [nonlinear, lr.Dense(nonlinear)], ids=["factored", "dense"]
)
def test_tucker_matches_plain_numpy(rng, field):
    m, y0 = model(TENSOR, complex), state(rng, TENSOR, (3, 4, 2), complex)
    factors = np.asarray(y0.core), list(map(np.asarray, y0.factors))
    for t in (0.0, 0.1):
        factors = reference.tucker_bug(on_arrays(nonlinear, m), t, t + 0.1, *factors)
    sol = lr.solve(field, lr.BUG(), 0, 0.2, 0.1, y0, m)
    assert error(sol.ys[-1], reference._times(*factors)) < 1e-12


@pytest.mark.parametrize("name", ["bug", "strang"])
def test_two_mode_tucker_equals_the_matrix(rng, name):
    (integrator, method), m = PAIRS[name], model(dtype=complex)
    y0 = state(rng, MATRIX, 3, complex)
    sol = lr.solve(
        linear, integrator, 0, 0.2, 0.1, lr.Tucker(y0.s, [y0.u, y0.v.conj()]), m
    )
    assert isinstance(sol.ys, lr.Tucker)
    assert (
        error(sol.ys[-1], numpy_solve(method, on_arrays(linear, m), y0, [0, 0.1, 0.2]))
        < 1e-13
    )


@pytest.mark.parametrize(
    ("name", "shape", "rank", "dtype"),
    [
        *(
            (name, MATRIX, 4, dtype)
            for name in ("bug", "lie")
            for dtype in (float, complex)
        ),
        *((name, TENSOR, (3, 4, 2), complex) for name in ("bug", "lie", "augmented")),
        *((name, (5, 6, 4, 5), (2, 3, 2, 3), float) for name in ("bug", "lie")),
        ("strang", TENSOR, (3, 4, 2), float),
        ("old", MATRIX, 4, complex),
        ("augmented", MATRIX, 4, complex),
    ],
)
def test_exact_on_data_of_its_rank(rng, name, shape, rank, dtype):
    y0 = state(rng, shape, rank, dtype)
    exact, factored = models.rotating(rng, y0)
    sol = lr.solve(lr.Increments(factored), PAIRS[name][0], 0, 1, 0.1, y0)
    assert error(sol.ys[-1], exact(1)) < 1e-12


def _given(t, parts):
    core, spins = parts
    for axis, w in enumerate(spins):
        core = lr.apply(jax.scipy.linalg.expm(t * w), core, axis)
    return jnp.exp(t) * core


@pytest.mark.parametrize("name", ["bug", "lie"])
def test_tucker_error_does_not_depend_on_small_singular_values(rng, name):
    spins = [(lambda w: (w - w.T) / 8)(normal(rng, 9, 9)) for _ in range(3)]
    for smallest in 1e-3, 1e-8, 1e-16:
        core = np.zeros((9, 9, 9))
        core[(np.arange(9),) * 3] = np.append(
            np.geomspace(1, smallest, 5), [smallest / 3] * 4
        )
        y0 = lr.Tucker(core[:5, :5, :5], [np.eye(9, 5)] * 3)
        sol = lr.solve(
            lr.Increments(_given), PAIRS[name][0], 0, 1, 0.05, y0, (core, spins)
        )
        exact = np.e * reference._times(core, map(scipy.linalg.expm, spins))
        assert error(sol.ys[-1], exact) < 3 * smallest + 1e-13


def _quadratic(t, y, m):
    """Nonlinear and time-dependent, and it keeps the rank."""
    a, b, g = m
    return jnp.cos(2 * t) * (a @ y) + y @ b - y @ g @ y


@pytest.mark.parametrize(
    ("integrator", "order", "counts"),
    [
        (lr.BUG(), 1, (640, 1280, 2560)),
        (lr.AugmentedBUG(diffrax.Euler()), 1, (40, 80, 160)),
        (lr.ParallelBUG(), 1, (640, 1280, 2560)),
        (lr.MidpointBUG(diffrax.Heun()), 2, (20, 40, 80)),
        (lr.RKBUG(diffrax.Euler()), 1, (40, 80, 160)),
        (lr.RKBUG(diffrax.Heun()), 2, (20, 40, 80)),
        (lr.RKBUG(diffrax.Bosh3()), 3, (20, 40, 80)),
        (lr.RKBUG(), 4, (8, 16, 32)),
    ],
    ids=lambda x: type(x).__name__ if hasattr(x, "step") else None,
)
def test_order_with_singular_values_down_to_1e_12(rng, integrator, order, counts):
    m, n = 40, 36
    args = normal(rng, m, m) / 6, normal(rng, n, n) / 6, normal(rng, n, m)
    y0 = lr.LowRank(
        orthonormal(rng, m, 4), np.diag(np.logspace(0, -12, 4)), orthonormal(rng, n, 4)
    )
    exact = integrate(on_arrays(_quadratic, args), 0, 0.5, dense(y0))
    solve = lambda count: lr.solve(
        _quadratic, integrator, 0, 0.5, 0.5 / count, y0, args
    )
    errors = [error(solve(count).ys[-1], exact) for count in counts]
    assert abs(fitted_order(1 / np.array(counts), errors) - order) < 0.2


@pytest.mark.parametrize(
    ("integrator", "order", "shape"),
    [
        (lr.ProjectorSplitting(), 1, MATRIX),
        (lr.ProjectorSplitting(order=2), 2, MATRIX),
        (lr.ProjectorSplitting(order=2), 2, TENSOR),
        (lr.ParallelBUG(), 1, TENSOR),
        (lr.comparison.FactorODE(), 4, MATRIX),
    ],
    ids=["lie", "strang", "strang-tucker", "parallel-tucker", "rk4"],
)
def test_order_towards_the_projected_equation(rng, integrator, order, shape):
    """The limit of small steps is the dense solution of Y′ = P(Y) F(Y)."""
    m, y0 = model(shape, p=(1, 0.7, 0, 0)), state(rng, shape, 2)
    f = on_arrays(linear, m)

    def projected(t, y, _):
        value = f(t, y)
        unfold = lambda x, axis: np.moveaxis(x, axis, 0).reshape(x.shape[axis], -1)
        svds = [
            np.linalg.svd(unfold(y, axis), full_matrices=False)
            for axis in range(y.ndim)
        ]
        inside = [u[:, :2] @ u[:, :2].T for u, _, _ in svds]
        out = reference._times(value, inside)
        for axis, (p, (_, _, vh)) in enumerate(zip(inside, svds)):
            part = (np.eye(len(p)) - p) @ unfold(value, axis) @ vh[:2].T @ vh[:2]
            out = out + np.moveaxis(
                part.reshape(np.moveaxis(y, axis, 0).shape), 0, axis
            )
        return out

    exact, counts = integrate(projected, 0, 0.5, dense(y0)), np.array([8, 16, 32])
    errors = [
        error(lr.solve(linear, integrator, 0, 0.5, 0.5 / c, y0, m).ys[-1], exact)
        for c in counts
    ]
    assert abs(fitted_order(1 / counts, errors) - order) < 0.2


@pytest.mark.slow
def test_order_of_the_midpoint_rule_on_tensors(rng):
    shape, steps = (14, 13, 12), 1 / np.array([16, 32, 64])
    m, y0 = model(shape, p=(1, 0, 0, 0)), state(rng, shape, 2, decay=1e-6)
    exact = integrate(on_arrays(linear, m), 0, 0.5, dense(y0))
    method = lr.MidpointBUG(diffrax.Heun())
    errors = [
        error(lr.solve(linear, method, 0, 0.5, h, y0, m).ys[-1], exact) for h in steps
    ]
    assert abs(fitted_order(steps, errors) - 2) < 0.2


def test_step_is_one_step_of_solve(rng):
    m, y0 = model(), state(rng, MATRIX, 4)
    expected = numpy_solve(reference.bug, on_arrays(linear, m), y0, [0.2, 0.3])
    assert error(lr.BUG().step(linear, 0.2, 0.3, y0, m), expected) < 1e-13
    with pytest.raises(RuntimeError, match="no longer finite"):
        lr.BUG().step(linear, 0.2, 0.3, y0, m._replace(p=m.p * np.nan))


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: lr.BUG(substep=lr.RK4), "substep"),
        (lambda: lr.BUG(symmetry="even"), "symmetry"),
        (lambda: lr.BUG(parallel="pmap"), "parallel"),
        (lambda: lr.ProjectorSplitting(order=3), "order"),
        (lambda: lr.RKBUG(diffrax.Kvaerno3()), "solver"),
        (lambda: lr.AugmentedBUG(truncation=1e-6), "truncation"),
        (lambda: lr.Truncation(max_rank=0), "max_rank"),
        (lambda: lr.Truncation(rtol=-1.0, max_rank=3), "rtol"),
        (lambda: lr.Substep(lr.RK4(), steps=0), "steps"),
        (
            lambda: lr.Substep(diffrax.Euler(), 1, diffrax.PIDController(1, 1)),
            "error estimate",
        ),
    ],
)
def test_bad_options_are_named(build, name):
    with pytest.raises((TypeError, ValueError), match=name):
        build()
