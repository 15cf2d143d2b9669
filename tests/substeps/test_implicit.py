from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

import lowrank_jax as lr
from tests.oracles import central_difference, error, normal
from tests.substeps.stiff_cases import Case, dense_laplacian, laplacian, lyapunov

M, N = 12, 7
RNG = np.random.default_rng(4)
OTHER = 20 * (np.eye(N, k=1) - np.eye(N)) + normal(RNG, N, N)
SOURCE = normal(RNG, M, N)
CASE = Case("basis", (M, N), (3, 3), dtype=complex)


def rest(t, y, strength):
    """It depends on time, and is not holomorphic."""
    return strength * y * y.conj() * y + jnp.cos(t) * SOURCE


def by_diffrax(solver, case, h, strength):
    """The same step by diffrax itself, on real unknowns with a dense Jacobian."""
    matrix = case.matrix((dense_laplacian(M), OTHER))

    def slope(t, parts, args):
        x = parts[0] + 1j * parts[1]
        y = (case.embedding @ x).reshape(M, N)
        dx = matrix @ x + case.embedding.conj().T @ rest(t, y, strength).ravel()
        return jnp.stack([dx.real, dx.imag])

    term, x = (
        diffrax.ODETerm(slope),
        jnp.stack([case.x.real.ravel(), case.x.imag.ravel()]),
    )
    solver = solver(root_finder=optimistix.Newton(1e-12, 1e-12), root_find_max_steps=50)
    start = term, *jnp.array([0, h]), x, None
    step = lambda: solver.step(*start, solver.init(*start), False)
    with jax.numpy_dtype_promotion("standard"):
        x = np.asarray(jax.jit(step)()[0])
    return (x[0] + 1j * x[1]).reshape(case.x.shape)


@pytest.mark.parametrize("solver", [diffrax.ImplicitEuler, diffrax.Kvaerno4])
def test_a_step_is_diffrax_own(solver):
    field, substep = lr.Semilinear((laplacian(M), OTHER), rest), lr.Substep(solver())
    flow = jax.jit(lambda h: CASE.flow(substep, field, h, args=-2 + 1j))
    x, fine = flow(0.05)
    assert fine and error(x, by_diffrax(solver, CASE, 0.05, -2 + 1j)) < 1e-10
    x, fine = flow(0.0)
    assert fine and error(x, CASE.x) < 1e-15


class TwoMidpoints(diffrax.AbstractSDIRK):
    """Two implicit midpoint steps: no explicit stage, and not stiffly accurate."""

    tableau: ClassVar = diffrax.ButcherTableau(
        a_lower=(np.array([0.5]),),
        a_diagonal=np.array([0.25, 0.25]),
        a_predictor=(np.array([1.0]),),
        b_sol=np.array([0.5, 0.5]),
        b_error=np.array([0.5, -0.5]),
        c=np.array([0.75]),
        c1=0.25,
    )
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    root_finder: optimistix.AbstractRootFinder = optimistix.Newton(1e-3, 1e-3)
    root_find_max_steps: int = 10


@pytest.mark.parametrize("kind", ["core", "backward"])
def test_a_users_tableau_on_tucker_subproblems(kind, rng):
    case = Case(kind, (5, M, N), (2, 3, 4), mode=1)
    matrices = normal(rng, 5, 5), dense_laplacian(M), OTHER
    field = lr.Semilinear((matrices[0], laplacian(M), OTHER))
    flow, matrix = (
        case.compiled(lr.Substep(TwoMidpoints()), field),
        case.matrix(matrices),
    )
    for h in (0.5, -0.002):
        eye = np.eye(len(matrix))
        half = np.linalg.solve(eye - h / 4 * matrix, eye + h / 4 * matrix)
        assert error(flow(h)[0].ravel(), half @ half @ case.x.ravel()) < 1e-11


@pytest.mark.optimised
def test_a_plain_field_in_single_precision():
    case = Case("basis", (M, N), (4, 4), dtype=np.float32, inactive=1)
    field = lambda t, y, args: laplacian(M) @ y + y @ OTHER.T
    x, fine = case.compiled(lr.Substep(diffrax.ImplicitEuler()), field)(0.1)
    matrix = np.eye(case.x.size) - 0.1 * case.matrix((dense_laplacian(M), OTHER))
    assert fine and x.dtype == np.float32 and not np.any(x[3])
    assert error(x.ravel(), np.linalg.solve(matrix, case.x.ravel())) < 2e-5


def test_adaptive_steps_meet_their_tolerance():
    field = lr.Semilinear((laplacian(M), OTHER), lambda t, y, args: t * SOURCE)
    controller = diffrax.PIDController(rtol=1e-8, atol=1e-10)
    substep = lr.Substep(diffrax.Kvaerno5(), stepsize_controller=controller)
    x, fine = CASE.compiled(substep, field)(0.3)
    assert fine
    assert error(x, CASE.exact((dense_laplacian(M), OTHER), 0.3, 0, SOURCE)) < 1e-7


def test_derivatives_in_both_modes():
    def loss(p):
        field = lr.Semilinear((p[1] * laplacian(M), OTHER), rest)
        substep = lr.Substep(diffrax.Kvaerno3())
        x, _ = CASE.flow(substep, field, 0.05 * p[0], args=jax.lax.complex(p[2], p[3]))
        return jnp.sum(x**3).real

    point, value = np.array([1.0, 0.2, -2.0, 1.0]), jax.jit(loss)
    expected = central_difference(value, point, 1e-3)
    assert error(jax.jit(jax.jacfwd(loss))(point), expected) < 1e-7
    gradient = jax.jit(jax.grad(loss))
    assert error(gradient(point), expected) < 1e-7
    module = jax.export.export(gradient, platforms=["cuda"])(point).mlir_module()
    assert "gtsv" in module and "lapack" not in module


def test_gradient_through_many_restarts_without_a_preconditioner():
    n = 256
    case, substep = Case("basis", (n, 2), (1, 1)), lr.Substep(diffrax.ImplicitEuler())
    field = lambda t, y, args: laplacian(n) @ y
    loss = lambda h: jnp.sum(case.flow(substep, field, h)[0])
    inverse = np.linalg.inv(np.eye(n) - 0.02 * dense_laplacian(n))
    expected = np.sum(inverse @ dense_laplacian(n) @ inverse @ case.x[0])
    assert jax.jit(jax.grad(loss))(0.02) == pytest.approx(expected, rel=1e-8)


def test_a_stage_with_no_solution_fails_that_member_alone():
    """z = 1 + h z² has no real root for h > 1/4."""
    y0 = lr.LowRank.from_dense(np.ones((4, 3)), rank=1)
    integrator = lr.BUG(diffrax.ImplicitEuler())
    field = lambda t, y, a: a * y * y
    solve = lambda a: lr.solve(field, integrator, 0.0, 1.0, 1.0, y0, a, throw=False)
    sol = jax.vmap(solve)(jnp.array([0.16, 1.0]))
    assert (sol.result == lr.RESULTS.substep_failed).tolist() == [False, True]
    assert error(sol.ys.to_dense()[0, -1], np.full((4, 3), 1.25)) < 1e-12


@pytest.mark.slow
@pytest.mark.optimised
def test_a_grid_too_fine_for_a_dense_jacobian():
    field, y0, exact = lyapunov(8192, rank=8)
    y = lr.solve(field, lr.BUG(diffrax.Kvaerno3()), 0.0, 0.1, 0.01, y0).ys[-1]
    assert lr.norm(y - exact(0.1)) < 1e-4 * lr.norm(y)


@pytest.mark.parametrize(
    "solver",
    [diffrax.ShARK(), diffrax.HalfSolver(diffrax.ImplicitEuler())],
)
def test_solvers_that_cannot_be_honoured_raise(solver):
    with pytest.raises(
        ValueError, match=f"{type(solver).__name__}.*(Tsit5|Exponential)"
    ):
        lr.BUG(solver)
