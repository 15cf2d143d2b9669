"""Truncations of tensors whose modes, each alone, would keep unrelated directions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import lowrank_jax as lr
from lowrank_jax._fields.expression import Expression
from lowrank_jax._formats.tucker.factors import Factors
from tests.oracles import error, normal, orthonormal


def orthogonal_terms(weights, factors):
    """Σₖ weights[k] ⊗ᵢ factors[i][:, k]. Its best truncation drops the lightest terms."""
    operands = [x for mode, f in enumerate(factors) for x in (f, [mode + 1, 0])]
    return np.einsum(weights, [0], *operands, range(1, len(factors) + 1))


@pytest.mark.optimised
@pytest.mark.parametrize(
    "shape, weights, rank, dtype",
    [
        ((4, 4, 4), [1, 1, 1, 1], 1, float),
        ((6, 5, 4), [1, 1, 1, 1], 2, complex),
        ((30, 4, 4), [1e5, 1, 1, 1], 3, float),
        ((4, 3, 3, 5), [1, 1, 1], 2, np.float32),
    ],
)
def test_equal_terms_are_kept_whole(rng, shape, weights, rank, dtype):
    k = len(weights)
    choices = [[orthonormal(rng, n, k, dtype) for n in shape] for _ in range(6)]
    choices += [[rng.permutation(np.eye(n))[:, :k] for n in shape] for _ in range(6)]
    if set(shape) == {4}:
        choices.append([scipy.linalg.hadamard(4) / 2] * 3)
    for factors in choices:
        a = orthogonal_terms(np.array(weights), factors).astype(dtype)
        y = lr.Tucker.from_dense(a, rank)
        lost = np.linalg.norm(y.to_dense() - a)
        tolerance = 1e-5 if dtype == np.float32 else 1e-9
        np.testing.assert_allclose(lost, np.linalg.norm(weights[rank:]), tolerance)


@pytest.mark.optimised
def test_leading_directions_that_do_not_meet():
    # Each mode prefers e₀, and a[0, 0, 0] is 0. The best of rank 1 has norm 2/√3.
    a = np.zeros((2, 2, 2))
    a[0, 0, 1] = a[0, 1, 0] = a[1, 0, 0] = 1
    for y in lr.Tucker.from_dense(a, 1), lr.Tucker.from_factors(a, [np.eye(2)] * 3, 1):
        np.testing.assert_allclose(lr.norm(y), 2 / 3**0.5, 1e-4)


def test_derivative_where_the_vectors_were_refined(rng):
    a = np.zeros((2, 2, 2))
    a[0, 0, 1], a[0, 1, 0], a[1, 0, 0] = 1, 1.1, 0.9
    change, probe = normal(rng, 2, 2, 2, 2)
    loss = lambda s: lr.vdot(probe, lr.Tucker.from_dense(a + s * change, 1))
    run = jax.jit(jax.value_and_grad(loss))
    np.testing.assert_allclose(run(0.0)[1], (run(1e-6)[0] - run(-1e-6)[0]) / 2e-6, 1e-7)


@pytest.mark.parametrize("order, keep", [(3, False), (3, True), (2, True)])
def test_truncation_in_a_step(rng, order, keep):
    """Five active directions in a width of 7, cut to 3. The heavy term may be held."""
    bases = [orthonormal(rng, 9 + i, 7) for i in range(order)]
    bases = [b * (np.arange(7) < 5) for b in bases]

    @jax.jit
    def cut(core):
        held = {0: bases[0][:, 0]} if keep else None
        truncation = lr.Truncation(max_rank=3, keep=held)
        rows = tuple(jnp.asarray(b.T) for b in bases)
        y = Factors(core, rows, jnp.full(order, 5, np.int32))
        z, report = truncation._truncate(y, [3] * order, jnp.zeros(()))
        dense = lambda y: Expression.of(y.as_sum()).to_dense()
        return dense(y), dense(z), z.bases, report.dropped

    for _ in range(5):
        turns = [scipy.linalg.block_diag(1, orthonormal(rng, 4, 4)) for _ in bases]
        core = orthogonal_terms(np.array([3.0, 1, 1, 1, 1]), turns)
        a, b, rows, dropped = cut(np.pad(core, (0, 2)))
        np.testing.assert_allclose(np.linalg.norm(a - b), 2**0.5, 1e-9)
        assert np.linalg.norm(a - b) <= dropped * (1 + 1e-14)
        assert all(error(x @ x.T, np.eye(3)) < 1e-14 for x in rows)


def test_nan_comes_only_from_data_that_is_not_finite():
    a = np.diag([2.0, 1.0])
    with jax.debug_nans(True), jax.disable_jit():
        y = lr.LowRank.from_dense(a, 1)
        np.testing.assert_allclose(y.singular_values(), [2])
    assert np.isnan((np.inf * y).singular_values()).all()
