"""At full rank a BUG step is its Galerkin substep, so the substep's own error shows."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import lowrank_jax as lr
from tests.models import model, nonlinear, on_arrays, state
from tests.oracles import dense, error, fitted_order, integrate, normal

SHAPE = 4, 4
M = model(SHAPE, complex)
Y0 = state(np.random.default_rng(0), SHAPE, 4, complex)


@pytest.fixture(scope="module")
def exact():
    return integrate(on_arrays(nonlinear, M), 0, 1, dense(Y0))


class CountedHeun(diffrax.Heun):
    def step(self, *args, **kwargs):
        return super().step(*args, **kwargs)


@pytest.mark.parametrize(
    ("substep", "order"),
    [
        (diffrax.Euler(), 1),
        (diffrax.Midpoint(), 2),
        (CountedHeun(), 2),
        (lr.Substep(diffrax.Bosh3(), steps=3), 3),
        (lr.RK4(), 4),
        (diffrax.Dopri5(), 5),
    ],
    ids=["euler", "midpoint", "own-step", "three-steps", "rk4", "dopri5"],
)
def test_order(exact, substep, order):
    steps = 1 / np.array([16, 32, 64])
    errors = [
        error(lr.solve(nonlinear, lr.BUG(substep), 0, 1, h, Y0, M).ys[-1], exact)
        for h in steps
    ]
    assert abs(fitted_order(steps, errors) - order) < 0.3


class Idle(diffrax.Heun):
    def step(self, terms, t0, t1, y0, *others, **options):
        return y0, *super().step(terms, t0, t1, y0, *others, **options)[1:]


def test_a_solvers_own_step_counts_and_not_its_tableau():
    assert error(lr.BUG(Idle()).step(lambda t, y, _: -y, 0, 1, Y0), Y0) < 1e-14


@pytest.mark.parametrize("solver", [lr.RK4(), diffrax.Tsit5()], ids=["rk4", "tsit5"])
def test_nested_stages_equal_diffrax_s_own_step(rng, solver):
    a, c, y0 = normal(rng, 4, 4), normal(rng, 4, 4), state(rng, SHAPE, 4)
    field = lambda t, y, _: a @ y + y.T + c
    expected = diffrax.diffeqsolve(
        diffrax.ODETerm(field), solver, 0, 1, 0.5, dense(y0)
    ).ys[0]
    assert (
        error(lr.solve(field, lr.BUG(solver), 0, 1, 0.5, y0).ys[-1], expected) < 1e-13
    )


def test_adaptive_substeps_meet_their_tolerance_or_fail(exact):
    def run(tolerance, t0=0, t1=1, y0=Y0):
        controller = diffrax.PIDController(*jnp.full(2, tolerance))
        integrator = lr.BUG(lr.Substep(diffrax.Tsit5(), stepsize_controller=controller))
        return lr.solve(nonlinear, integrator, t0, t1, t1 - t0, y0, M, throw=False)

    assert 1e-9 < error(run(1e-5).ys[-1], exact) < 1e-4
    assert error(run(1e-11).ys[-1], exact) < 1e-10
    assert error(run(1e-11, 1, 0, run(1e-11).ys[-1]).ys[-1], Y0) < 1e-9
    assert run(1e-30).result == lr.RESULTS.substep_failed


def affine(t, y, m):
    return m[0] @ y + y @ m[1] + m[2]


@pytest.mark.parametrize("stiffness", [0.0, 1.0, 300.0, 300j])
@pytest.mark.parametrize("h", [1.0, -0.004])
def test_krylov_is_exact_on_an_affine_field(rng, stiffness, h):
    n = 9
    y0, c = state(rng, (n, n), n, complex), normal(rng, n, n, dtype=complex)
    a, b = (
        -stiffness * x @ x.T / 30
        + normal(rng, n, n, dtype=complex) * abs(stiffness) ** 0.01 / 9
        for x in normal(rng, 2, n, n)
    )
    system = np.zeros((n * n + 1,) * 2, complex)
    system[:-1] = np.column_stack(
        [np.kron(a, np.eye(n)) + np.kron(np.eye(n), b.T), c.ravel()]
    )
    expected = (scipy.linalg.expm(h * system) @ np.append(dense(y0), 1))[:-1].reshape(
        n, n
    )
    sol = lr.solve(affine, lr.BUG(lr.Krylov()), 0, h, h, y0, (a, b, c))
    assert error(sol.ys[-1], expected) < 1e-11


def test_krylov_is_of_order_two_in_time():
    field = lambda t, y, _: jnp.cos(3 * t) * (M.operators[0] @ y) + y.conj()
    f = lambda t, y, _: np.cos(3 * t) * (M.operators[0] @ y) + y.conj()
    exact, steps = integrate(f, 0, 1, dense(Y0)), 1 / np.array([16, 32])
    errors = [
        error(lr.solve(field, lr.BUG(lr.Krylov()), 0, 1, h, Y0).ys[-1], exact)
        for h in steps
    ]
    assert abs(fitted_order(steps, errors) - 2) < 0.1
