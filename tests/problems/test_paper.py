"""The experiments of Ceruti and Lubich, §6. benchmarks/paper.py runs them in full."""

import diffrax
import jax
import numpy as np
import pytest
import scipy.linalg

import lowrank_jax as lr
from tests.oracles import central_difference, dense, error, fitted_order, integrate


def test_given_matrix_has_the_stated_singular_values():
    problem = lr.problems.given_matrix(12, 3)
    values = scipy.linalg.svdvals(problem.reference(0.7))
    np.testing.assert_allclose(
        values, np.exp(0.7) * 0.5 ** np.arange(1, 13), rtol=1e-11
    )
    assert error(problem.field.fn(0.7, None), problem.reference(0.7)) < 1e-14


@pytest.mark.parametrize("rank", [24, 56])
def test_bug_stays_near_the_best_error_as_singular_values_vanish(rank):
    problem = lr.problems.given_matrix(rank=rank)
    got = error(problem.solve(dt0=0.1).ys[-1], problem.reference())
    assert got < 2 * 0.5**rank + 2e-14


def test_factor_equations_need_steps_as_small_as_the_singular_values():
    def relative_to_best(rank, step):
        problem = lr.problems.given_matrix(rank=rank)
        solution = problem.solve(lr.comparison.FactorODE(), dt0=step, throw=False)
        y = dense(solution.ys[-1])
        return (
            error(y, problem.reference()) / 0.5**rank
            if np.isfinite(y).all()
            else np.inf
        )

    assert relative_to_best(8, 0.01) < 2
    assert relative_to_best(24, 0.1) > 1000


@pytest.fixture(scope="module")
def projected():
    """§6.1 at rank 3, and the solution of its equation Y′ = P(Y) A′ by SciPy."""
    problem = lr.problems.given_matrix(12, 3)

    def field(t, y, args):
        u, _, vt = np.linalg.svd(y)
        slope = central_difference(lambda s: problem.dense(s, None), t, 1e-3)
        return slope - u[:, 3:] @ u[:, 3:].T @ slope @ vt[3:].T @ vt[3:]

    return problem, integrate(field, 0, 1, dense(problem.y0), tolerance=1e-11)


@pytest.mark.parametrize(
    ("integrator", "order"),
    [(lr.BUG(), 1), (lr.ProjectorSplitting(), 1), (lr.ProjectorSplitting(order=2), 2)],
    ids=["BUG", "Lie-Trotter", "Strang"],
)
def test_order_on_the_given_matrix(projected, integrator, order):
    problem, exact = projected
    steps = [0.02, 0.01, 0.005]
    errors = [error(problem.solve(integrator, dt0=h).ys[-1], exact) for h in steps]
    assert fitted_order(steps, errors) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("d", [2, 3])
def test_imaginary_time_is_the_papers_equation(d):
    n = 6
    problem = lr.problems.imaginary_time(n, n, d=d)
    difference = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    torsion = np.diag(1 - np.cos(2 * np.pi * np.arange(-n // 2, n // 2) / n))
    kinetic, potential = difference, torsion
    for _ in range(d - 1):
        kinetic = np.kron(kinetic, np.eye(n)) + np.kron(
            np.eye(len(kinetic)), difference
        )
        potential = np.kron(potential, torsion)
    start = dense(problem.y0)
    exact = scipy.linalg.expm(-0.1 * (potential - kinetic / 2)) @ start.ravel()
    assert error(problem.reference().ravel(), exact) < 1e-11
    values = scipy.linalg.svdvals(start.reshape(n, -1))
    np.testing.assert_allclose(values, 0.1 ** np.arange(1, n + 1), rtol=1e-9)


@pytest.mark.parametrize(("substep", "order"), [(diffrax.Heun(), 2), (lr.RK4(), 4)])
def test_imaginary_time_at_full_rank_has_the_order_of_its_substeps(substep, order):
    problem = lr.problems.imaginary_time(6, 6, d=3)
    steps, exact = [0.02, 0.01, 0.005], problem.reference()
    errors = [error(problem.solve(lr.BUG(substep), dt0=h).ys[-1], exact) for h in steps]
    assert fitted_order(steps, errors) == pytest.approx(order, abs=0.1)


@pytest.fixture(scope="module")
def oscillators():
    problem = lr.problems.schrodinger(rank=5)
    return problem, problem.reference()


# The errors and changes of norm are those of a plain NumPy implementation.
@pytest.mark.parametrize(
    ("method", "expected", "norm_change"),
    [(lr.BUG, 1.7e-3, -9.4e-5), (lr.ProjectorSplitting, 1.5e-3, 0)],
)
@pytest.mark.slow
def test_schrodinger_error_and_norm(oscillators, method, expected, norm_change):
    problem, exact = oscillators
    y = problem.solve(method(lr.Krylov())).ys[-1]
    assert error(y, exact) == pytest.approx(expected, rel=0.1)
    change = float(lr.norm(y) / lr.norm(problem.y0)) - 1
    assert change == pytest.approx(norm_change, rel=0.1, abs=1e-12)


@pytest.mark.slow
def test_schrodinger_potential_is_differentiable():
    problem = lr.problems.schrodinger(32, 8)
    target = dense(problem.y0)

    def overlap(potential):
        y = problem.solve(lr.BUG(), t1=0.2, args=potential).ys[-1]
        return lr.vdot(problem.y0, y).real

    exact = lambda potential: np.vdot(target, problem.reference(0.2, potential)).real
    expected = central_difference(exact, problem.args, 1e-3)
    np.testing.assert_allclose(jax.jacfwd(overlap)(problem.args), expected, rtol=1e-4)
