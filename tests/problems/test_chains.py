"""The four chains meet values that were computed apart from this library."""

import numpy as np
import pytest

import lowrank_jax as lr
from tests.compiling import slow

GRID = np.linspace(-6, 6, 41)


def test_the_exact_observables_are_the_published_ones():
    problems = lr.problems
    known = [
        (problems.ising_quench(), {0: 0.5000377976, 16: 0.5033416562}),
        (problems.ising_quench(12), {6: 0.5130304940}),
        (
            problems.ornstein_uhlenbeck(),
            {0: 0.4663799816, 16: 0.6703200460, 31: 0.5683500138},
        ),
        (
            problems.coupled_oscillators(),
            {0: 0.2302742876, 1: 0.4501703611, 2: -0.0503489614},
        ),
        (problems.reaction_chain(), {0: 0.0915781944, 4: 0.9768340741}),
    ]
    for problem, values in known:
        exact = problem.observable.exact(problem.t1, problem.args)
        np.testing.assert_allclose(
            exact[list(values)], list(values.values()), atol=1e-10
        )


def covariance(p, i, j):
    pair = p.sum([k for k in range(p.ndim) if k not in (i, j)]).to_dense()
    pair = np.asarray(pair / pair.sum())
    x = GRID - GRID @ pair.sum(1)
    return (x**2 @ pair.sum(1), x @ pair @ (GRID - GRID @ pair.sum(0)))


def variances(psi):
    lower = np.diag(np.sqrt(np.arange(1, 10)), 1)
    x = (lower + lower.T) / 2**0.5
    return (lr.expect(x @ x, psi) - lr.expect(x, psi) ** 2).real[np.array([0, 16])]


@pytest.mark.parametrize(
    ("name", "error", "more", "values", "tolerance"),
    [
        slow("ising_quench", 2e-7, lr.norm, 1, 1e-11),
        slow(
            "ornstein_uhlenbeck",
            1e-5,
            lambda p: covariance(p, 16, 17),
            [0.5098996139, 0.1192714113],
            1e-4,
        ),
        slow(
            "coupled_oscillators", 1e-6, variances, [0.5299018850, 0.5458139574], 1e-4
        ),
        (
            "reaction_chain",
            3e-4,
            lambda p: p[(0, 0, *[1] * 5, *[0] * 9)],
            0.0109291202,
            1e-5,
        ),
    ],
)
def test_reference_values(name, error, more, values, tolerance):
    problem = getattr(lr.problems, name)()
    y, observable = problem.solve().ys[-1], problem.observable
    np.testing.assert_allclose(
        observable.measure(y),
        observable.exact(problem.t1, problem.args),
        atol=error,
        rtol=0,
    )
    np.testing.assert_allclose(more(y), values, atol=tolerance, rtol=0)


def test_the_dense_reference_has_the_exact_means():
    problem = lr.problems.reaction_chain(3)
    p = problem.reference(1.0, 0.7)
    means = [np.moveaxis(p, k, 0).sum((1, 2)) @ np.arange(6) for k in range(3)]
    np.testing.assert_allclose(means, problem.observable.exact(1.0, 0.7), atol=1e-10)
