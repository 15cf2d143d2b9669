"""Every problem against its reference, and every reference against its field."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg

import lowrank_jax as lr
from lowrank_jax import problems
from tests.compiling import optimised
from tests.oracles import dense, error, integrate

tensor = functools.partial(problems.imaginary_time, d=3)


# An odd size and an even one, since spectral derivatives differ at the last mode.
@pytest.mark.parametrize(
    ("make", "n", "t", "args"),
    [
        (problems.imaginary_time, 9, 0.1, 1.7),
        (tensor, 5, 0.1, 1.7),
        (problems.schrodinger, 9, 0.3, np.array([1.0, 0.6, 2.5])),
        (functools.partial(problems.landau_damping, amplitude=0.4), (9, 12), 1.0, None),
        (functools.partial(problems.two_stream, amplitude=0.4), (12, 9), 1.0, None),
        (problems.bgk, (9, 16), 0.1, 0.05),
        (problems.collisional_two_stream, (12, 21), 1.0, 0.1),
        (problems.lyapunov, 9, 0.05, 30.0),
        (problems.riccati, 9, 0.05, 7.0),
        (problems.allen_cahn, 9, 2.0, 1.3),
        (problems.nonlinear_schrodinger, 9, 1.0, 0.8),
        (problems.burgers, (12, 9), 0.3, 0.7),
        (lambda n, _: problems.line_source(n, 1, degree=3, width=0.4), 5, 0.3, 0.7),
        (
            lambda n, _: problems.landau_damping_3d(n, 1, amplitude=0.2),
            (3, 4),
            0.5,
            None,
        ),
        (problems.spins_with_decay, 3, 0.5, 0.4),
    ],
)
def test_reference_solves_the_field_on_dense_arrays(make, n, t, args):
    problem = make(n, int(np.min(n)))
    with jax.numpy_dtype_promotion("standard"):
        field = jax.jit(lambda t, y, args: problem.field(t, y, args))
        # With a factored source, the field of a dense array is an expression.
        slope = lambda t, y, args: dense(field(t, y, args))
        exact = integrate(slope, 0.0, t, dense(problem.y0), args)
    assert error(problem.reference(t, args), exact) < 1e-9
    np.testing.assert_allclose(problem.reference(0), dense(problem.y0), atol=1e-12)


def best_error(a, rank):
    values = scipy.linalg.svdvals(a.reshape(len(a), -1))
    return np.linalg.norm(values[rank:]) / np.linalg.norm(values)


@pytest.mark.parametrize(
    ("make", "n", "t1", "low", "high"),
    [
        (problems.two_stream, (16, 64), 20.0, 3, 7),
        (problems.collisional_two_stream, (16, 64), 12.0, 3, 9),
        (problems.lyapunov, 24, 0.1, 3, 7),
        (problems.riccati, 24, 0.1, 4, 10),
        (problems.allen_cahn, 24, 2.0, 4, 12),
        (problems.nonlinear_schrodinger, 40, 1.0, 3, 8),
        (problems.burgers, (100, 12), 0.5, 5, 10),
    ],
)
@pytest.mark.slow
def test_error_is_near_the_best_for_its_rank(make, n, t1, low, high):
    """The low rank runs in float32, whose rounding is far below that rank's error."""
    problem = make(n, high)
    exact = problem.reference(t1)
    fine = error(problem.solve(t1=t1).ys[-1], exact)
    with jax.enable_x64(False):
        y = dense(make(n, low).solve(t1=t1).ys[-1])
    assert np.finfo(y.dtype).bits == 32
    coarse = error(y, exact)
    assert coarse < 5 * best_error(exact, low)
    assert fine < 5 * best_error(exact, high)
    assert fine < coarse / 10


@pytest.mark.parametrize(
    ("make", "n", "t1"),
    [
        (problems.given_matrix, 12, 1.0),
        optimised(tensor, 6, 0.1),
        (problems.schrodinger, 8, 0.5),
    ],
)
def test_the_papers_problems_in_float32(make, n, t1):
    with jax.enable_x64(False):
        problem = make(n, n)
        y = dense(problem.solve(t1=t1).ys[-1])
    assert np.finfo(y.dtype).bits == 32
    assert error(y, problem.reference(t1)) < 3e-5


@pytest.mark.slow
def test_bgk_keeps_its_fluid_limit():
    """The steps are a hundred times the Knudsen number."""
    problem = problems.bgk((16, 24), 8)
    assert error(problem.solve(t1=0.02).ys[-1], problem.reference(0.02)) < 1e-6


def test_collisions_keep_the_totals_of_the_two_streams():
    problem = problems.collisional_two_stream((16, 64), 1)
    start, end = (problem.invariants(t, problem.reference(t), None) for t in (0, 15))
    np.testing.assert_allclose(end, start, rtol=1e-9)
    assert start[1] / start[0] == pytest.approx(0.24, rel=1e-12)


SIZED_OTHERWISE = {
    "given_matrix",
    "line_source",
    "landau_damping_3d",
    "spins_with_decay",
    "ising_quench",
    "ornstein_uhlenbeck",
    "coupled_oscillators",
    "reaction_chain",
}


@pytest.mark.parametrize(
    "name", sorted(set(filter(str.islower, problems.__all__)) - SIZED_OTHERWISE)
)
def test_a_huge_problem_stays_factored(name):
    n = 2**18
    problem = getattr(problems, name)(n, 2)
    assert problem.y0.shape == (n, n)
    assert sum(np.size(x) for x in jax.tree.leaves(problem)) < 40 * n


def test_every_rank_truncates_the_same_random_start():
    low, high = (problems.imaginary_time(30, rank).y0 for rank in (3, 25))
    assert error(low, high) == pytest.approx(1e-3, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problems.lyapunov(0), "`n` must be an integer of at least 2, got 0"),
        (lambda: problems.schrodinger(12.5), "`n` must be an integer"),
        (lambda: problems.burgers((4, 5, 6)), "one size or a pair"),
        (lambda: problems.imaginary_time(d=1), "`d` must be"),
        (lambda: problems.imaginary_time(4, 5), "`rank` must be between 1 and 4"),
        (lambda: problems.given_matrix(rank=-1), "`rank` must be a positive"),
        (lambda: problems.given_matrix(10**6), "memory holds"),
        (lambda: problems.imaginary_time(1000, 1, d=5).reference(), "memory holds"),
        (lambda: problems.given_matrix(4, 2).reference(-1), "`t` must be"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_problem_is_a_short_summary_and_a_pytree():
    problem = problems.imaginary_time(9, 9)
    assert len(repr(problem).splitlines()) < 10
    assert "9×9" in repr(problem)
    again = problems.imaginary_time(9, 9, seed=1)
    # Equal structures are what lets a second problem reuse the first one's program.
    assert jax.tree.structure(problem.field) == jax.tree.structure(again.field)
    assert lr.norm(problem.y0 - again.y0) > 0.1
