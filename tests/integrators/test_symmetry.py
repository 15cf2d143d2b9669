import itertools

import numpy as np
import pytest

import lowrank_jax as lr
from tests.oracles import dense, error, normal, orthonormal

N = 9


def mirrored(a, symmetry):
    """The mean of `a` over the symmetry."""
    if symmetry == "hermitian":
        return (a + a.conj().T) / 2
    orders = list(itertools.permutations(range(a.ndim)))
    sign = lambda o: np.linalg.det(np.eye(a.ndim)[list(o)]) if symmetry == "skew" else 1
    return sum(sign(o) * a.transpose(o) for o in orders) / len(orders)


def field(t, y, operators):
    each, coupled = 0.0 * y, y
    for axis, (a, b) in enumerate(operators):
        each, coupled = each + lr.apply(a, y, axis), lr.apply(b, coupled, axis)
    return each + coupled


def problem(rng, symmetry, d, dtype, own_rank=4, rank=4):
    a, b = (normal(rng, N, N, dtype=dtype) / 6 for _ in range(2))
    u = orthonormal(rng, N, own_rank, dtype)
    twin = np.conj if symmetry == "hermitian" else np.asarray
    core = mirrored(normal(rng, *[own_rank] * d, dtype=dtype), symmetry)
    a0 = dense(lr.Tucker(core, [u, *[twin(u)] * (d - 1)]))
    y0 = (lr.LowRank if d == 2 else lr.Tucker).from_dense(a0, rank)
    return y0, [(a, b), *[(twin(a), twin(b))] * (d - 1)]


CASES = [
    ("symmetric", 2, complex),
    ("skew", 2, float),
    ("hermitian", 2, complex),
    ("symmetric", 3, float),
    ("skew", 3, complex),
]


@pytest.mark.parametrize(("symmetry", "d", "dtype"), CASES)
def test_structure_is_kept_over_1000_steps(rng, symmetry, d, dtype):
    rank = 5 if (symmetry, d) == ("skew", 3) else 4
    y0, operators = problem(rng, symmetry, d, dtype, rank, rank)
    ends = [
        dense(lr.solve(field, integrator, 0, 1, 1e-3, y0, operators).ys[-1])
        for integrator in (lr.BUG(symmetry=symmetry), lr.BUG())
    ]
    for end in ends:
        assert error(mirrored(end, symmetry), end) < 1e-13
    assert error(*ends) < 1e-11


@pytest.mark.parametrize(("symmetry", "d", "dtype"), CASES[:4])
def test_padding_keeps_the_structure(rng, symmetry, d, dtype):
    y0, operators = problem(rng, symmetry, d, dtype, own_rank=2)
    for integrator in lr.BUG(symmetry=symmetry), lr.BUG():
        end = dense(lr.solve(field, integrator, 0, 1, 1e-3, y0, operators).ys[-1])
        assert error(mirrored(end, symmetry), end) < 1e-13


def test_a_start_or_field_without_the_symmetry_fails(rng):
    y0, operators = problem(rng, "skew", 2, float)
    integrator = lr.BUG(symmetry="skew")
    plain = lr.LowRank.from_dense(normal(rng, N, N), 4)
    with pytest.raises(ValueError, match="assumes that `y0` has that symmetry"):
        lr.solve(field, integrator, 0, 1, 0.1, plain, operators)
    with pytest.raises(ValueError, match="assumes that the field keeps"):
        lr.solve(field, integrator, 0, 1, 0.1, y0, [operators[0], operators[1][::-1]])
    with pytest.raises(ValueError, match="same size and rank"):
        lr.solve(
            lambda t, y, _: y,
            integrator,
            0,
            1,
            0.1,
            lr.LowRank(np.eye(3, 1), [[1]], np.eye(4, 1)),
        )


def test_a_field_without_the_symmetry_fails_at_rank_one(rng):
    y0, a = lr.LowRank(np.eye(N, 1), [[1.0]], np.eye(N, 1)), normal(rng, N, N)
    with pytest.raises(ValueError, match="assumes that the field keeps"):
        lr.solve(lambda t, y, _: a @ y, lr.BUG(symmetry="symmetric"), 0, 1, 0.1, y0)
