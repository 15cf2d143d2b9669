"""Exponentials under strong decay, and what `Krylov` takes a field to be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import lowrank_jax as lr
from tests.oracles import error, normal
from tests.substeps.stiff_cases import Case, dense_laplacian, laplacian

M, N = 12, 3
RNG = np.random.default_rng(6)
OTHER, SOURCE = normal(RNG, N, N), normal(RNG, M, N)
K_STEP = Case("basis", (M, N), (2, 2), dtype=complex)
CORE = Case("core", (N, N), (N, N), dtype=complex)
WEIGHTS = np.array([3.0, -30, 5])
BAND = sum(w * np.eye(M, k=k - 1) for k, w in enumerate(WEIGHTS))


def relative(x, exact):
    """The error, where the squares in a norm would underflow."""
    size = np.abs(exact).max()
    return error(np.asarray(x) / size, exact / size)


def decayed(case, matrices, h):
    """SciPy's exponential of a shifted matrix, which itself does not decay."""
    matrix = case.matrix(matrices)
    shift = np.linalg.eigvals(matrix).real.max()
    flow = scipy.linalg.expm(h * (matrix - shift * np.eye(len(matrix))))
    return np.exp(h * shift) * (flow @ case.x.ravel()).reshape(case.x.shape)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("substep", "a"),
    [
        (lr.Exponential(), lr.stencil(WEIGHTS, M)),
        (lr.Exponential(), BAND),
        (lr.Krylov(), BAND),
    ],
    ids=["rational", "doubling", "krylov"],
)
def test_strong_decay_keeps_its_relative_accuracy(substep, a):
    flow = K_STEP.compiled(substep, lr.Semilinear((a, OTHER)))
    for h in (1.0, 10.0, 25.0):  # by about 1e-10, 1e-100 and 1e-250
        x, fine = flow(h)
        assert fine and relative(x, decayed(K_STEP, (BAND, OTHER), h)) < 1e-10
    x, fine = flow(100.0)
    assert fine and np.abs(x).max() < 1e-290


@pytest.mark.parametrize("substep", [lr.Exponential(), lr.Krylov()], ids=type)
def test_decay_beside_idle_rows_in_single_precision(substep):
    case = Case("core", (N, N), (N, N), dtype=np.float32, inactive=1)
    field = lr.Semilinear((-20 * np.eye(N), -30 * np.eye(N)))
    x, fine = case.compiled(substep, field)(1.0)
    assert fine and relative(x, np.exp(-50) * case.x.astype(float)) < 3e-5


@pytest.mark.parametrize("substep", [lr.Exponential(), lr.Krylov()], ids=type)
def test_decay_to_a_faint_source_and_a_line_through_zero(substep):
    case = Case("basis", (M, N), (N, N))

    def flow(rate, source):
        field = lr.Semilinear((rate * lr.stencil(WEIGHTS, M), None), lambda *_: source)
        return case.flow(substep, field, 1.0)

    flow = jax.jit(flow)
    x, fine = flow(10.0, 1e-30 * SOURCE)
    steady = case.restrict(np.linalg.solve(-10 * BAND, 1e-30 * SOURCE))
    assert fine and relative(x, steady) < 1e-10
    x, fine = flow(0.0, -case.embed(case.x))
    assert fine and np.abs(x).max() < 1e-13


def test_gradient_of_a_strong_decay():
    field = lr.Semilinear((lr.stencil(WEIGHTS, M), OTHER))
    entry = lambda h: K_STEP.flow(lr.Exponential(), field, h)[0][0, 0].real
    slope = K_STEP.matrix((BAND, OTHER)) @ decayed(K_STEP, (BAND, OTHER), 5.0).ravel()
    assert jax.jit(jax.grad(entry))(5.0) / slope[0].real == pytest.approx(1, rel=1e-8)


def test_fast_oscillation_and_growth_are_followed_or_fail():
    def flow(weight):
        field = lr.Semilinear((weight * laplacian(M), None))
        return K_STEP.flow(lr.Exponential(), field, 1.0)

    flow = jax.jit(flow)
    for weight, bound in [(1j, 1e-6), (-0.27 + 0j, 1e-9)]:
        x, fine = flow(weight)
        exact = decayed(K_STEP, (weight * dense_laplacian(M), 0 * OTHER), 1.0)
        assert fine and relative(x, exact) < bound
    assert not flow(1e4j)[1]


def test_krylov_on_a_field_that_switches():
    a, b = normal(RNG, 2, N, N, dtype=complex)
    field = lambda t, y, jump: jnp.where(t < jump, a, b) @ y
    flow = jax.jit(lambda t0, t1, x, s: CORE.flow(lr.Krylov(), field, t1, x, s, t0)[0])
    # A switch at an end of the step, give or take a rounding, is no part of it.
    for t0, t1, jump, m in [(0.1, 0.1 * 3, 0.3, a), (0.6, 0.3, 0.1 * 3, b)]:
        exact = decayed(CORE, (np.sign(t1 - t0) * m, 0 * m), abs(t1 - t0))
        assert error(flow(t0, t1, CORE.x, jump), exact) < 1e-13
    # One inside it makes a whole step and two half steps differ by about their error.
    for jump in 1e-3 * np.array([0.01, 0.1, 0.3, 0.7, 0.9, 0.99]):
        whole = flow(0.0, 1e-3, CORE.x, jump)
        halves = flow(5e-4, 1e-3, flow(0.0, 5e-4, CORE.x, jump), jump)
        both = scipy.linalg.expm((1e-3 - jump) * b) @ scipy.linalg.expm(jump * a)
        exact = CORE.restrict(both @ CORE.embed(CORE.x))
        assert error(halves, exact) < 3 * error(whole, np.asarray(halves))


def test_krylov_follows_the_value_of_a_field_and_not_its_derivative():
    source = 1e6 * SOURCE[:N]
    field = lr.Dense(lambda t, y, args: OTHER @ jax.lax.stop_gradient(y) + source)
    x, fine = CORE.compiled(lr.Krylov(), field)(2.0)
    assert fine and error(x, CORE.exact((OTHER, 0 * OTHER), 2.0, source)) < 1e-12


@pytest.mark.parametrize(
    "fn",
    [
        jnp.sign,
        lambda y: y * jax.lax.stop_gradient(y),
        lambda y: jnp.where(y.real > 1, 0, y),
        lambda y: jax.pure_callback(np.square, jax.typeof(y), y),
    ],
)
def test_krylov_refuses_what_is_not_known_to_be_affine(fn):
    with pytest.raises(ValueError, match="`Krylov`.*nonlinear"):
        CORE.compiled(lr.Krylov(), lr.Dense(lambda t, y, args: fn(y)))(1.0)
