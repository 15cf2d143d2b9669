import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tensorly
import tensorly.decomposition

import lowrank_jax as lr
from tests.fields.values import largest_array, state
from tests.oracles import central_difference, error, normal, orthonormal


def assert_orthonormal(y, tolerance=1e-14):
    for x in map(np.asarray, (y.u, y.v) if isinstance(y, lr.LowRank) else y.factors):
        assert error(x.conj().T @ x, np.eye(x.shape[1])) < tolerance


def with_spectrum(rng, values, dtype=float):
    u, v = (orthonormal(rng, n, len(values), dtype) for n in (7, 5))
    return u * values @ v.conj().T


def truncated(a, rank):
    u, s, vh = np.linalg.svd(a)
    return u[:, :rank] * s[:rank] @ vh[:rank]


def hosvd(a, ranks):
    out = a
    for mode, rank in enumerate(ranks):
        u = np.linalg.svd(np.moveaxis(a, mode, 0).reshape(a.shape[mode], -1))[0]
        projector = u[:, :rank] @ u[:, :rank].conj().T
        out = np.moveaxis(np.tensordot(projector, out, (1, mode)), 0, mode)
    return out


@pytest.mark.parametrize("dtype, tolerance", [(complex, 1e-14), (np.float32, 1e-5)])
def test_from_dense_is_the_truncated_svd(rng, dtype, tolerance):
    a = normal(rng, 7, 5, dtype=dtype)
    y = lr.LowRank.from_dense(a, 3)
    assert (y.shape, y.rank, y.dtype) == ((7, 5), 3, dtype)
    assert error(y, truncated(a, 3)) < tolerance
    assert error(y.singular_values(), np.linalg.svd(a)[1][:3]) < tolerance
    assert_orthonormal(y, tolerance)


@pytest.mark.optimised
@pytest.mark.parametrize("size", [0.0, 1e-150, 1.0, 1e150])
def test_padding_is_exactly_zero_along_generic_directions(size):
    a = np.zeros((7, 5))
    a[0, 0] = size
    y = lr.LowRank.from_dense(a, 3)
    np.testing.assert_allclose(y.to_dense(), a, rtol=1e-14, atol=1e-15 * size)
    assert not np.any(np.asarray(y.s)[1:]) and not np.any(np.asarray(y.s)[:, 1:])
    assert np.abs(np.asarray(y.u)[1:, 1:]).min() > 1e-4
    assert_orthonormal(y)


def test_rtol_bounds_the_whole_tail(rng):
    a = with_spectrum(rng, [1, 0.1, 0.008, 0.008])
    ranks = [lr.LowRank.from_dense(a, rtol=x).rank for x in (None, 0.01, 0.012)]
    assert ranks == [4, 3, 2]
    y = lr.LowRank.from_dense(a, 3, rtol=0.012)
    np.testing.assert_allclose(y.singular_values(), [1, 0.1, 0], atol=1e-15)


def test_integers_a_single_row_and_vmap(rng):
    y = lr.LowRank.from_dense([[1, 2, 3]])
    assert y.dtype == float and error(y, np.array([[1, 2, 3]])) < 1e-15
    batch = normal(rng, 2, 7, 5)
    ys = jax.jit(jax.vmap(lambda a: lr.LowRank.from_dense(a, 3)))(batch)
    assert error(ys, np.stack([truncated(a, 3) for a in batch])) < 1e-14


@pytest.mark.parametrize("columns, rank", [(3, 2), (2, 4), (9, None)])
def test_from_factors_truncates_and_pads(rng, columns, rank):
    x, z = normal(rng, 7, columns), normal(rng, 5, columns, dtype=complex)
    x[:, 0], z[:, 0] = 1e-100 * x[:, 0], 1e100 * z[:, 0]
    y = lr.LowRank.from_factors(x, z, rank)
    assert y.rank == (rank or 5)
    assert error(y, truncated(x @ z.conj().T, y.rank)) < 1e-14
    assert_orthonormal(y)


def test_an_expression_is_compressed_without_its_array(rng):
    (y, a), (z, b) = state(rng), state(rng)
    assert error(lr.LowRank.from_dense(y - 2 * z, 3), truncated(a - 2 * b, 3)) < 1e-14
    assert lr.LowRank.from_dense(y + z - y, rtol=1e-10).rank == 2

    def huge(x):
        y = lr.LowRank.from_factors(x, x, 2)
        return lr.LowRank.from_dense(y + y * y, 3)

    assert largest_array(huge, np.ones(10**5)) < 10**6


def test_tucker_from_dense_is_the_hosvd(rng):
    a = normal(rng, 4, 5, 3, dtype=complex)
    y = lr.Tucker.from_dense(a, (2, 3, 2))
    expected = hosvd(a, (2, 3, 2))
    assert y.rank == (2, 3, 2) and error(y, expected) < 1e-14
    values = np.linalg.svd(np.moveaxis(expected, 1, 0).reshape(5, -1))[1]
    assert error(y.singular_values()[1], values[:3]) < 1e-14
    assert_orthonormal(y)


def test_tucker_finds_its_ranks_and_pads(rng):
    a = hosvd(normal(rng, 4, 5, 3), (2, 3, 2))
    assert lr.Tucker.from_dense(a, rtol=1e-10).rank == (2, 3, 2)
    vectors = [normal(rng, n) for n in (4, 5, 3)]
    y = lr.Tucker.from_factors(2, vectors, (2, 3, 2))
    assert y.rank == (2, 3, 2)
    assert error(y, 2 * np.einsum("i,j,k->ijk", *vectors)) < 1e-14
    assert_orthonormal(y)


def test_tensorly_both_ways(rng):
    theirs = tensorly.random.random_tucker((4, 5, 3), (2, 3, 2), random_state=0)
    a = tensorly.tucker_to_tensor(theirs)
    y = lr.Tucker.from_factors(*theirs)
    assert error(y, a) < 1e-14
    assert error(tensorly.tucker_to_tensor(y.to_tensorly()), a) < 1e-14


@pytest.mark.optimised
def test_gradient_at_repeated_singular_values():
    a = np.diag([3.0, 2, 1, 1])
    slope = jax.jit(jax.grad(lambda a: lr.norm(lr.LowRank.from_dense(a, 4))))(a)
    assert error(slope, a / np.sqrt(15)) < 1e-14


@pytest.mark.optimised
def test_gradient_at_zero_singular_values():
    loss = lambda a: lr.norm(lr.LowRank.from_dense(a * jnp.ones((5, 5)), 4)) ** 2
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(1.5), 75, rtol=1e-13)


def assert_two_derivatives(make, reference, weights):
    """Those of a curve of states, in reverse and then forward mode, against NumPy."""
    loss = lambda t: jnp.sum(weights * make(t).to_dense()).real
    first, second = jax.jit(lambda t: jax.jvp(jax.grad(loss), (t,), (1.0,)))(0.0)
    exact = lambda t: np.sum(weights * reference(t)).real
    slope = lambda t: central_difference(exact, t, 1e-3)
    np.testing.assert_allclose(first, slope(0.0), rtol=1e-7)
    np.testing.assert_allclose(second, central_difference(slope, 0.0, 1e-3), rtol=1e-6)


def test_derivatives_of_truncation_with_repeats_on_both_sides(rng):
    a = with_spectrum(rng, [3, 3, 1, 1], complex)
    change, weights = normal(rng, 2, 7, 5, dtype=complex)
    assert_two_derivatives(
        lambda t: lr.LowRank.from_dense(a + jnp.asarray(t, complex) * change, 2),
        lambda t: truncated(a + t * change, 2),
        weights,
    )


def test_derivatives_of_padded_factors(rng):
    (x, dx), (z, dz) = normal(rng, 2, 7, 2), normal(rng, 2, 5, 2)
    assert_two_derivatives(
        lambda t: lr.LowRank.from_factors(x + t * dx, z + t * dz, 4),
        lambda t: (x + t * dx) @ (z + t * dz).T,
        normal(rng, 7, 5),
    )


def test_derivatives_of_the_hosvd(rng):
    a, change, weights = normal(rng, 3, 4, 3, 3)
    assert_two_derivatives(
        lambda t: lr.Tucker.from_dense(a + t * change, 2),
        lambda t: hosvd(a + t * change, (2, 2, 2)),
        weights,
    )


@pytest.mark.parametrize("rank", [0, -1, 2.0, True, "2", 6, (2, 3), (2, 2, 2)])
def test_bad_rank(rank):
    with pytest.raises(ValueError, match="`rank`") as caught:
        lr.LowRank.from_dense(np.ones((7, 5)), rank)
    assert str(rank) in str(caught.value)


def test_bad_input():
    a, cube = np.ones((7, 5)), np.ones((4, 4, 5))
    for call, cause in [
        (lambda: lr.Tucker.from_dense(cube, (2, 2, 5)), r"\(2, 2, 5\).*\(2, 2, 4\)"),
        (lambda: lr.LowRank.from_dense(cube), "Tucker"),
        (lambda: lr.Tucker.from_dense(a[0]), "two axes"),
        (lambda: lr.LowRank.from_dense(a[:0]), "empty"),
        (lambda: lr.LowRank.from_dense("text"), "`a`.*str"),
        (lambda: lr.LowRank.from_dense(np.array([["a"]])), "`a`.*<U1"),
        (lambda: lr.Tucker.from_factors((cube, [a, a, a]), 3), r"`factors`.*\*t"),
        (lambda: lr.LowRank.from_dense(a, rtol=-1), "`rtol`"),
        (lambda: jax.jit(lr.LowRank.from_dense)(a), "needs `rank`"),
        (lambda: lr.LowRank.from_factors(a, a.T), r"\(7, 5\) and \(5, 7\)"),
        (lambda: lr.LowRank(a, np.eye(4), a), r"\(7, 5\), \(4, 4\)"),
        (lambda: lr.Tucker(cube, [a, a, a]), r"\(4, 4, 5\).*\(7, 5\)"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            call()


@pytest.mark.slow
def test_a_large_piecewise_constant_matrix():
    """LAPACK's reduction of it underflows, and then does not converge."""
    x = np.linspace(0, 1, 2048)
    a = np.where(x[:, None] < 0.5, 1 + 0.1 * (2 * x - 1), 0.125)
    assert error(lr.LowRank.from_dense(a, 8), a) < 1e-12
