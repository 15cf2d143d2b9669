"""With tiny, zero and repeated singular values, gradients are those of the dense model."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from tests.compiling import slow
from tests.oracles import central_difference, dense, error, normal, orthonormal

N, RANK, T = 32, 20, 0.2
# Enough for a first-order method to come within 1e-6 of the dense solution.
STEPS = 5000
# Plain BUG needs more for "both-strengths-at-zero".
BUG_STEPS = 6000
X = np.linspace(-1, 1, N)
LAPLACE = 4 * (np.eye(N, k=1) - 2 * np.eye(N) + np.eye(N, k=-1))
SPIN = np.eye(N, k=1) - np.eye(N, k=-1)
BUMP = np.exp(-4 * (X - 0.2) ** 2), np.exp(-3 * (X + 0.1) ** 2)
SOURCE = np.outer(np.cos(2 * X), 1 + np.sin(3 * X))


def family(t, y, args):
    """Heat, a coupling, a source and a rotation, each with its own strength."""
    p, source = args
    real = np.finfo(y.dtype).dtype
    laplace, spin, x = (a.astype(real) for a in (LAPLACE, SPIN, X))
    heat, turn = laplace @ y + y @ laplace, spin @ y + y @ spin.T / 2
    return (
        p[0] * heat - p[1] * (x[:, None] * y * x[None, :]) + p[2] * source + p[3] * turn
    )


def semilinear(p):
    """`family`, with its heat term set apart."""
    rest = lambda t, y, args: family(t, y, (p.at[0].set(0), args[1]))
    return lr.Semilinear((p[0] * LAPLACE,) * 2, rest)


def allen_cahn(t, y, args):
    return family(t, y, args) + args[0][4] * (y - y**3)


def schroedinger(t, y, args):
    return 1j * family(t, y, args)


def start(kind, rank=RANK):
    rng = np.random.default_rng(3)
    if kind == "padded":
        return lr.LowRank.from_factors(*BUMP, rank=rank)
    values = {
        "graded": np.maximum(np.logspace(0, -38, rank), 1e-16),
        "repeated": np.repeat([1.0, 0.1, 0.0], [2, 2, rank - 4]),
        "zero": np.zeros(rank),
        "full": np.logspace(0, -2, rank),
    }[kind]
    smooth = lambda: np.linalg.qr(
        np.cos(np.outer(X + 1, np.arange(rank)))
        @ (np.eye(rank) + np.triu(normal(rng, rank, rank)) / 9)
    )[0]
    return lr.LowRank(smooth(), np.diag(values), smooth())


def measure(y, target):
    return lr.vdot(y, y).real + lr.vdot(target.astype(y.dtype), y).real


@functools.cache
def low_rank(field, integrator, steps):
    def loss(p, y0, source, target):
        f = semilinear(p) if integrator == "exponential" else field
        sol = lr.solve(f, INTEGRATORS[integrator], 0, T, T / steps, y0, (p, source))
        end = sol.ys[-1]
        return measure(end, target), end

    # Programs that make several long runs repay the optimisation that the tests skip.
    busy = integrator in ("bug", "truncated") and steps >= STEPS
    options = {"xla_backend_optimization_level": 2} if busy else None
    return jax.jit(jax.grad(loss, has_aux=True), compiler_options=options)


@functools.cache
def full(field):
    def loss(p, a0, source, target):
        def step(y, _):
            f, h = lambda y: field(0, y, (p, source)), T / 200
            a = f(y)
            b = f(y + h / 2 * a)
            c = f(y + h / 2 * b)
            return y + h / 6 * (a + 2 * b + 2 * c + f(y + h * c)), None

        with jax.numpy_dtype_promotion("standard"):
            end = jax.lax.scan(step, a0, length=200)[0]
        return measure(end, target), end

    return jax.jit(jax.grad(loss, has_aux=True))


INTEGRATORS = {
    "bug": lr.BUG(),
    "strang": lr.ProjectorSplitting(order=2),
    "augmented": lr.AugmentedBUG(),
    "truncated": lr.AugmentedBUG(truncation=lr.Truncation(rtol=1e-11, max_rank=12)),
    "midpoint": lr.MidpointBUG(),
    "parallel": lr.ParallelBUG(),
    "runge-kutta": lr.RKBUG(diffrax.Heun()),
    "krylov": lr.ProjectorSplitting(lr.Krylov(), order=2),
    "exponential": lr.ProjectorSplitting(lr.Exponential(), order=2),
}


def compare(
    field, y0, p, integrator="bug", steps=STEPS, scale=1.0, dtype=float, tolerance=1e-4
):
    p, wide = np.asarray(p, float), complex if field is schroedinger else float
    target = scale * np.outer(np.sin(2 * X) + 0.5, X**2 + X)
    expected, exact = full(field)(
        p, scale * dense(y0).astype(wide), scale * SOURCE, target
    )
    source = lr.LowRank.from_dense(scale * SOURCE, 1)
    inputs = jax.tree.map(
        lambda x: jnp.asarray(x, dtype), (p, scale * y0, source, target)
    )
    got, end = low_rank(field, integrator, steps)(*inputs)
    exact = np.asarray(exact)
    forward = np.linalg.norm((dense(end) - exact) / scale) / max(
        np.linalg.norm(exact / scale), 1e-9
    )
    assert forward < (1e-6 if dtype is float else 1e-3)
    got, expected = np.asarray(got, float) / scale**2, expected / scale**2
    np.testing.assert_allclose(
        got, expected, tolerance, 1e-2 * tolerance * np.abs(expected).max()
    )


PROBLEMS = {
    "heat": ("padded", [1, 0.8, 0, 0]),
    "graded": ("graded", [1, 0.8, 0.5, 0]),
    "repeated": ("repeated", [0, 0, 0, 1]),
    "lyapunov": ("zero", [1, 0, 1, 0]),
    "both-strengths-at-zero": ("padded", [1, 0, 0, 0.05]),
    "nothing-happens": ("zero", [1, 0.5, 0, 0]),
    "nearly-zero": ("padded", [1, 1e-7, 1e-9, 0]),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("integrator", [slow("bug"), "strang", slow("augmented")])
def test_linear_problems(integrator, name):
    kind, p = PROBLEMS[name]
    steps = BUG_STEPS if integrator == "bug" else 200
    compare(family, start(kind), p, integrator, steps)


@pytest.mark.slow
@pytest.mark.parametrize("integrator", ["midpoint", "parallel", "runge-kutta"])
def test_noise_does_not_build_up_in_enlarged_bases(integrator):
    """At rank 7 an enlarged basis is still far from the whole space."""
    for kind, p in PROBLEMS["lyapunov"], PROBLEMS["both-strengths-at-zero"]:
        steps = STEPS if integrator == "parallel" else 3000
        compare(family, start(kind, 7), p, integrator, steps)


@pytest.mark.slow
@pytest.mark.parametrize("substep", ["krylov", "exponential"])
def test_exponential_substeps(substep):
    for kind, p in PROBLEMS["lyapunov"], PROBLEMS["both-strengths-at-zero"]:
        compare(family, start(kind, 12), p, substep, 50)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["heat", "lyapunov", "both-strengths-at-zero", "nothing-happens"]
)
def test_across_changes_of_rank(name):
    kind, p = PROBLEMS[name]
    # From rank 1, the first step's error grows with the coupling.
    y0, p = start("padded", 1), [p[0], p[1] / 4, *p[2:]]
    compare(family, 0.0 * y0 if kind == "zero" else y0, p, "truncated", STEPS)


@pytest.mark.parametrize("field", [allen_cahn, schroedinger])
@pytest.mark.slow
def test_nonlinear_and_complex(field):
    for p in [1, 0.8, 0.3, 0, 1], [1, 0, 0, 0, 0]:
        compare(field, start("padded", 14), p, "strang", 200)


@pytest.mark.parametrize("scale", [1e-120, 1e120])
@pytest.mark.parametrize("name", ["heat", "lyapunov", "both-strengths-at-zero"])
@pytest.mark.slow
def test_scaled_data(name, scale):
    kind, p = PROBLEMS[name]
    compare(family, start(kind), p, "strang", 200, scale)
    if name == "both-strengths-at-zero":
        compare(family, start(kind), p, steps=BUG_STEPS, scale=scale)


@pytest.mark.optimised
@pytest.mark.parametrize("name", PROBLEMS)
def test_float32(name):
    kind, p = PROBLEMS[name]
    compare(family, start(kind), p, steps=200, dtype=np.float32, tolerance=1e-2)


@pytest.mark.slow
def test_float32_over_5000_steps():
    compare(
        family,
        start("padded"),
        PROBLEMS["heat"][1],
        steps=5000,
        dtype=np.float32,
        tolerance=1e-2,
    )


@pytest.mark.slow
def test_a_source_that_vanishes_away_from_zero():
    shifted = lambda t, y, args: family(
        t, y, (args[0] - np.array([0, 3, 1, 0]), args[1])
    )
    compare(shifted, start("padded"), [1, 3, 1, 0], "strang", 200)


def tensor_family(t, y, args):
    p, source = args
    laplace, x = LAPLACE[:12, :12], X[::2][2:14]
    heat = sum(lr.apply(laplace, y, axis) for axis in range(3))
    return (
        p[0] * heat
        - p[1] * (y * x[:, None, None] * x[None, :, None] * x[None, None, :])
        + p[2] * source
    )


@pytest.mark.slow
@pytest.mark.parametrize("p", [[1, 0.8, 0.5], [0.3, 0, 0]])
def test_tucker(p):
    p, one = np.asarray(p, float), np.ones((1, 1, 1))
    y0 = lr.Tucker.from_factors(
        one, [b[4:28:2] for b in (*BUMP, BUMP[0])], rank=(10, 9, 10)
    )
    source = lr.Tucker.from_factors(one, [np.cos(k * X[::2][:12]) for k in (1, 2, 3)])
    target = dense(source).T
    expected, exact = full(tensor_family)(p, dense(y0), dense(source), target)
    got, end = low_rank(tensor_family, "bug", STEPS)(p, y0, source, target)
    assert error(end, exact) < 1e-6
    np.testing.assert_allclose(got, expected, 1e-4)


def test_ones_padded_to_rank_four():
    y0 = lr.LowRank.from_dense(np.ones((5, 5)), 4)
    loss = lambda a: (
        lr.norm(lr.solve(lambda t, y, a: a * y, lr.BUG(), 0, 1, 0.01, y0, a).ys[-1])
        ** 2
    )
    np.testing.assert_allclose(jax.grad(loss)(0.3), 2 * 25 * np.exp(0.6), 1e-9)


@pytest.mark.optimised
def test_repeated_singular_values_through_from_dense():
    a = np.diag([3.0, 2, 1, 1])
    end = lambda a: lr.solve(
        lambda t, y, _: 0 * y, lr.BUG(), 0, 1, 0.5, lr.LowRank.from_dense(a, 4)
    ).ys[-1]
    assert error(jax.jit(jax.grad(lambda a: lr.norm(end(a))))(a), a / 15**0.5) < 1e-13


@pytest.mark.parametrize(
    ("kind", "integrator", "steps"),
    [("padded", "bug", STEPS), ("repeated", "strang", 200), ("full", "augmented", 200)],
)
@pytest.mark.slow
def test_rotated_factors_change_nothing(rng, kind, integrator, steps):
    """Spare directions are set by rounding, so there it holds to the solve's error."""
    y0, (a, b) = start(kind), (orthonormal(rng, RANK, RANK) for _ in range(2))
    rest = lr.LowRank.from_dense(SOURCE, 1), SOURCE.T
    results = [
        low_rank(family, integrator, steps)(np.array([1, 0.8, 0.5, 0]), y, *rest)
        for y in (y0, lr.LowRank(y0.u @ a, a.T @ y0.s @ b, y0.v @ b))
    ]
    for ours, rotated in zip(*results):
        assert error(ours, rotated) < (1e-11 if kind == "full" else 1e-7)


@pytest.mark.slow
def test_hessian_from_a_padded_start():
    y0, source = start("padded", 12), lr.LowRank.from_dense(SOURCE, 1)
    p, target = np.array([1, 0.8, 0.5, 0]), SOURCE.T

    def loss(p):
        end = lr.solve(family, INTEGRATORS["strang"], 0, T, 1e-3, y0, (p, source)).ys[
            -1
        ]
        return measure(end, target)

    expected = central_difference(
        lambda p: full(family)(p, dense(y0), SOURCE, target)[0], p
    )
    assert error(jax.jit(jax.hessian(loss))(p), expected) < 1e-4


@pytest.mark.slow
def test_float32_with_short_augmented_steps():
    p = PROBLEMS["heat"][1]
    compare(
        family,
        start("padded", 8),
        p,
        "augmented",
        200,
        dtype=np.float32,
        tolerance=1e-2,
    )


@pytest.mark.slow
def test_second_derivative_in_an_amplitude_at_and_near_zero():
    """The loss is quadratic in the amplitude, and the rank has little room to spare."""
    y0, source = start("padded", 8), lr.LowRank.from_dense(SOURCE, 1)
    p = lambda amplitude: jnp.array([1, 0.3, amplitude, 0])

    def loss(amplitude):
        end = lr.solve(family, lr.BUG(), 0, T, T / 50, y0, (p(amplitude), source)).ys
        return measure(end[-1], SOURCE.T)

    slope = lambda a: full(family)(p(a), dense(y0), SOURCE, SOURCE.T)[0][2]
    derivatives = jax.jit(lambda a: jax.jvp(jax.grad(loss), (a,), (1.0,)))
    for amplitude in 0.0, 1e-8, 1e-6:
        first, second = derivatives(amplitude)
        np.testing.assert_allclose(first, slope(amplitude), 1e-5)
        np.testing.assert_allclose(second, slope(1.0) - slope(0.0), 5e-3)
