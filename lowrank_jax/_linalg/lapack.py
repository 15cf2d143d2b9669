"""Factorisations of small blocks, in pieces that OpenBLAS does on one thread.

Above certain sizes it wakes its own threads. They then spin for tens of milliseconds and
take the cores from XLA, and their number can only be set for the whole process. The limits
here were measured with OpenBLAS 0.3.30.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, DTypeLike, Inexact

from . import arrays, loops
from .arrays import coordinates, matmul, scale
from .control import unbatched_on_cpu
from .platform import by_platform

Square = Inexact[Array, "k k"]


def reflects_alone(entries: int, dtype: DTypeLike) -> bool:
    """Whether Householder's reflections of a block this large stay on one thread."""
    return entries <= {"D": 4096, "F": 2304}.get(np.dtype(dtype).char, 8192)


@unbatched_on_cpu
def householder(rows: Array) -> Array:
    """The Q of rows = L Q, where L has a positive diagonal."""
    q, r = lax.linalg.qr(rows.T, full_matrices=False)
    # Without the barrier, LAPACK's layout spreads to every product that reads Q.
    flat = lax.optimization_barrier(scale(_signs(r)[:, None], q.T).ravel())
    return flat.reshape(q.T.shape)


@unbatched_on_cpu
def in_panels(rows: Array) -> Array:
    """`householder` for a few times more entries than stay on one thread.

    The reflections of the first half act on the second as I − V T Vᴴ (Schreiber and Van Loan).
    """
    (k, n), half = rows.shape, len(rows) // 2
    while half > 1 and not reflects_alone(half * n, rows.dtype):
        half //= 2
    if k == 1 or reflects_alone(k * n, rows.dtype):
        return householder(rows)
    raw, tau = jnp.linalg.qr(rows[:half].T, mode="raw")
    identity = jnp.eye(half, n, dtype=rows.dtype)
    v = jnp.triu(raw, 1) + identity
    lower = identity[:, :half] + scale(tau, jnp.tril(coordinates(v, v), -1))
    t = scale(tau[:, None], _inverse(lower))
    reflected = lambda x, t: x - matmul(matmul(coordinates(x, v), t), v)
    rest = in_panels(reflected(rows[half:], arrays.conj(t).T)[:, half:])
    first = scale(_signs(raw[:, :half])[:, None], identity)
    return reflected(jnp.concatenate([first, jnp.pad(rest, ((0, 0), (half, 0)))]), t)


def _signs(triangle: Array) -> Array:
    """The signs of the diagonal of a square matrix. `jnp.diagonal` would compile two more
    kernels.
    """
    diagonal = lax.slice(triangle.ravel(), [0], [triangle.size], [len(triangle) + 1])
    return jnp.where(diagonal.real < 0, -1, 1)


@unbatched_on_cpu
def triangular_factor(rows: Array) -> tuple[Square, Square]:
    """The L of `householder`, and its inverse."""
    k = len(rows)
    reflectors = jnp.linalg.qr(rows.T, mode="raw")[0]
    lower = jnp.where(np.tri(k, dtype=bool), reflectors[:, :k], 0)
    lower = scale(_signs(lower), lower)
    return lower, _inverse(lower)


@unbatched_on_cpu
def with_inverse(lower: Square) -> tuple[Square, Square]:
    """A lower triangular matrix and its inverse."""
    return lower, _inverse(lower)


@unbatched_on_cpu
def cholesky(gram: Square) -> tuple[Square, Square]:
    """The lower Cholesky factor of a Gram matrix, and its inverse."""
    lower = _cholesky(gram)
    return lower, _inverse(lower)


def _cholesky(gram: Array) -> Array:
    """The lower Cholesky factor, by halves if the matrix is large enough to wake the threads."""
    half = len(gram) // 2
    if len(gram) <= (44 if arrays.is_complex(gram) else 120):
        return lax.linalg.cholesky(gram, symmetrize_input=False)
    top, side = _cholesky(gram[:half, :half]), gram[half:, :half]
    inverse = _inverse(top)
    corner = coordinates(side, inverse)
    corner += coordinates(side - coordinates(corner, top), inverse)
    bottom = _cholesky(gram[half:, half:] - coordinates(corner, corner))
    return _triangle(top, corner, bottom)


def _inverse(lower: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    k, half = len(lower), len(lower) // 2
    solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
    at_once = lambda lower: solve(lower, np.eye(k, dtype=lower.dtype))
    # A right-hand side of more entries than this wakes the threads.
    columns = (511 if arrays.is_complex(lower) else 1023) // k
    if columns >= k:
        return at_once(lower)
    if columns < 7:
        top, bottom = _inverse(lower[:half, :half]), _inverse(lower[half:, half:])
        return _triangle(top, -matmul(bottom, matmul(lower[half:, :half], top)), bottom)

    def by_columns(lower: Array) -> Array:
        units = np.eye(-(-k // columns) * columns, k, dtype=lower.dtype)
        block = lambda _, rows: (None, solve(lower, rows.T).T)
        solved = loops.scan(block, None, units.reshape(-1, columns, k))[1]
        return solved.reshape(-1, k)[:k].T

    return by_platform(lower, cpu=by_columns, other=at_once)


def _triangle(top: Array, corner: Array, bottom: Array) -> Array:
    """The block matrix [[top, 0], [corner, bottom]]."""
    left = arrays.resize(top, (len(top), len(top) + len(bottom)))
    return jnp.concatenate([left, jnp.concatenate([corner, bottom], axis=1)])


@unbatched_on_cpu
def thin_svd(matrix: Array) -> tuple[Array, ...]:
    """U, σ and Vᴴ.

    LAPACK's usual divide and conquer wakes the threads from about 40 columns on. Its QR
    iteration does not, and is as fast at those sizes.
    """
    svd = functools.partial(lax.linalg.svd, full_matrices=False)
    early = min(matrix.shape) > (48 if arrays.is_complex(matrix) else 40)
    if not (early and reflects_alone(matrix.size, matrix.dtype)):
        return tuple(svd(matrix))
    iterated = lambda x: tuple(svd(x, algorithm=lax.linalg.SvdAlgorithm.QR))
    return by_platform(matrix, cpu=iterated, other=lambda x: tuple(svd(x)))
