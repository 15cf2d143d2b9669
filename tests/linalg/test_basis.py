import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lowrank_jax._linalg import lapack, qr
from lowrank_jax._linalg.basis import damped_inverse, enlarged, span
from lowrank_jax._linalg.subspace import dominant, svd
from tests.oracles import central_difference, error, normal, orthonormal

compiled_span = jax.jit(span)


def awkward_rows(rng, k, n, dtype):
    mixed = orthonormal(rng, k, k, dtype)
    basis = orthonormal(rng, n, k, dtype).T
    local = np.zeros((k, n), dtype)
    local[:, ::64] = normal(rng, k, len(local[0, ::64]), dtype=dtype)
    twins = basis.copy()
    twins[1] = twins[0] + 1e-10 * basis[2]
    yield basis
    yield np.logspace(0, -17, k)[:, None] * basis
    yield mixed * np.logspace(0, -17, k) @ basis
    yield np.logspace(-17, 0, k)[:, None] * basis
    yield np.outer(mixed[0], basis[0])
    yield local
    yield twins
    yield local[[0, 1, 1, *range(3, k)]] + 1e-9 * local[::-1]
    yield np.eye(k, n, -1)
    yield np.eye(k, n) * (np.arange(k) == 1)[:, None]
    yield basis * float(np.finfo(dtype).max) ** 0.8
    yield basis * float(np.finfo(dtype).tiny) ** 0.7


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("k", "n", "dtype"),
    [
        (6, 20, complex),
        (6, 700, float),
        (24, 700, complex),
        (50, 150, complex),
        (6, 700, np.float32),
    ],
)
def test_span_is_orthonormal_and_holds_its_rows(rng, k, n, dtype):
    eps = np.finfo(dtype).eps
    for rows in awkward_rows(rng, k, n, dtype):
        q = np.asarray(compiled_span(rows.astype(dtype)))
        rows = rows / np.abs(rows).max()
        assert np.abs(q @ q.conj().T - np.eye(k)).max() < 50 * eps
        assert error(rows @ q.conj().T @ q, rows) < 200 * eps


@pytest.mark.parametrize("dtype", [complex, np.float32])
def test_the_path_of_a_gpu_is_orthonormal_and_holds_its_rows_in_order(rng, dtype):
    eps = np.finfo(dtype).eps
    for rows in awkward_rows(rng, 12, 700, dtype):
        rows = (rows / np.abs(rows).max()).astype(dtype)
        q = np.asarray(qr.in_passes(rows))
        assert np.abs(q @ q.conj().T - np.eye(12)).max() < 50 * eps
        assert error(np.tril(rows @ q.conj().T) @ q, rows) < 50 * eps


@pytest.mark.parametrize(
    ("dtype", "before", "count"),
    [(float, None, None), (complex, 4, 5), (np.float32, 6, 3)],
)
def test_an_enlarged_basis_holds_the_old_one_and_the_rows(rng, dtype, before, count):
    eps, (r, k) = np.finfo(dtype).eps, (before or 6, count or 6)
    old = orthonormal(rng, 700, 6, dtype).T * (np.arange(6) < r)[:, None]
    counted = lambda x: None if x is None else jnp.int32(x)
    run = jax.jit(
        lambda rows: enlarged(
            (jnp.asarray(old), counted(before)), [(rows, counted(count))]
        )
    )
    inside = normal(rng, 6, 6) @ old
    for rows in [inside, old, *awkward_rows(rng, 6, 700, dtype)]:
        for given in rows, inside + 1e-6 * rows / np.abs(rows).max():
            given = (given * (np.arange(6) < k)[:, None]).astype(dtype)
            q, active = run(given)
            q, given = np.asarray(q), given / np.abs(given).max()
            assert active == (count and r + k)
            assert (
                np.abs(q @ q.conj().T - np.diag(np.arange(12) < r + k)).max() < 50 * eps
            )
            assert error(q[:r], old[:r]) < 50 * eps
            assert error(given @ q.conj().T @ q, given) < 200 * eps


def test_a_large_cholesky_factor_by_halves(rng):
    x = np.logspace(0, -6, 50) * normal(rng, 50, 50, dtype=complex)
    lower, inverse = map(
        np.asarray, jax.jit(lapack.cholesky)(x @ x.conj().T + 1e-12 * np.eye(50))
    )
    assert not np.triu(lower, 1).any()
    assert error(lower @ lower.conj().T, x @ x.conj().T + 1e-12 * np.eye(50)) < 1e-14
    assert error(inverse @ lower, np.eye(50)) < 1e-8


def test_span_of_nothing_is_its_fill(rng):
    fill = orthonormal(rng, 700, 6).T
    assert error(compiled_span(np.zeros((6, 700)), fill), fill) < 1e-14


def test_the_product_path_needs_no_fall_back_on_graded_rows(rng):
    rows = np.logspace(0, -14, 8)[:, None] * orthonormal(rng, 900, 8).T
    rows = np.tril(normal(rng, 8, 8), -1) / 9 @ rows + rows
    q, accurate = jax.jit(qr._sketched_cholesky)(rows)
    assert accurate
    assert np.abs(q @ q.T - np.eye(8)).max() < 1e-14


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_product_path_needs_no_fall_back_on_nearly_equal_rows(rng, dtype):
    """Like the stages of a Runge–Kutta step, the rows are values along a smooth curve."""
    basis = orthonormal(rng, 900, 12, dtype).T
    rows = np.vander(np.linspace(0, 0.5, 12), increasing=True) @ basis
    assert np.linalg.cond(rows) > 1e11
    q, accurate = map(np.asarray, jax.jit(qr._sketched_cholesky)(rows))
    assert accurate
    assert np.abs(q @ q.conj().T - np.eye(12)).max() < 1e-14
    assert error(rows @ q.conj().T @ q, rows) < 1e-14


def test_damped_inverse(rng):
    matrix = normal(rng, 7, 4, dtype=complex)
    assert error(jax.jit(damped_inverse)(matrix), np.linalg.pinv(matrix)) < 1e-8


def _span_projector(matrix):
    q = span(matrix[:3])
    return q.conj().T @ q


def _dominant_projector(matrix):
    rows = dominant(matrix, svd(matrix), 3)
    return rows.T @ rows.conj()


def _leading(matrix):
    u = np.linalg.svd(matrix)[0][:, :3]
    return u @ u.conj().T


@pytest.mark.parametrize(
    ("ours", "oracle", "shape"),
    [
        (_span_projector, lambda a: np.linalg.pinv(a[:3]) @ a[:3], (5, 7)),
        (_dominant_projector, _leading, (5, 7)),
        (_dominant_projector, _leading, (7, 5)),
    ],
)
def test_two_derivatives_of_a_subspace(rng, ours, oracle, shape):
    """Singular values repeat on both sides of the cut, where an SVD has no derivative."""
    u, v = (orthonormal(rng, n, 5, complex) for n in shape)
    a, d = u * [3, 2, 2, 0.5, 0.5] @ v.T, normal(rng, *shape, dtype=complex)
    first = lambda s: jax.jvp(lambda s: ours(a + s.astype(complex) * d), (s,), (1.0,))[
        1
    ]
    got = jax.jit(lambda s: jax.jvp(first, (s,), (1.0,)))(0.0)
    slope = lambda s: central_difference(lambda s: oracle(a + s * d), s, 1e-3)
    assert error(got[0], slope(0.0)) < 1e-8
    assert error(got[1], central_difference(slope, 0.0, 1e-3)) < 1e-7


@pytest.mark.parametrize("dtype", [float, complex, np.float32])
@pytest.mark.parametrize("n", [10, 900])
def test_nearly_dependent_rows_are_spanned(rng, n, dtype):
    first = orthonormal(rng, n, 4, dtype=complex if dtype is complex else float).T
    near = (
        normal(rng, 9, 4) @ first / 4
        + np.logspace(-1, -17, 9)[:, None] * normal(rng, 9, n) / n
    )
    rows = np.concatenate([first, near, 0 * first, first]).astype(dtype)
    spanning = jax.jit(qr.nearly_spanning, static_argnums=1)
    lower, q = map(np.asarray, spanning(rows, 4))
    eps, misses = np.finfo(dtype).eps, np.linalg.norm(lower @ q - rows, axis=1)
    assert misses[:4].max() < 10 * eps and misses.max() < 3 * eps**0.6
    assert np.abs(q @ q.conj().T - np.eye(len(q))).max() < 30 * eps**0.6


@pytest.mark.parametrize("rank", [64, 5])
def test_a_block_too_large_for_one_thread_is_reflected_in_panels(rng, rank):
    draw = lambda *shape: rng.normal(size=shape) + 1j * rng.normal(size=shape)
    rows = np.pad(draw(64, rank) @ draw(rank, 100), ((0, 0), (0, 28))) / 100
    q = np.asarray(jax.jit(lapack.in_panels)(jnp.asarray(rows)))
    lower = rows @ q.conj().T
    np.testing.assert_allclose(q @ q.conj().T, np.eye(64), atol=1e-14)
    np.testing.assert_allclose(np.tril(lower) @ q, rows, atol=1e-14)
    assert (np.diag(lower).real[:rank] > 0).all() and not q[:, 100:].any()
