"""Orthonormalise the rows of a wide matrix. `basis.py` adds the derivative.

Every path returns the Q of the QR factorisation with a positive diagonal, so the first
k rows of the result span the first k rows of the input.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from . import arrays, loops
from .arrays import conj, coordinates, generic, matmul, scale
from .control import any_member, unbatched_on_cpu, update_if
from .stored import stored

# Up to this length, LAPACK's Householder QR beats three products on a CPU.
_SHORT = 256
_MOST_REFINEMENTS = 6


def orthonormalise(rows: Inexact[Array, "k n"]) -> Inexact[Array, "q n"]:
    """Orthonormal rows, accurate to rounding for any input of norm about 1."""
    k, n = rows.shape
    if n < _sketch_size(k):
        return householder(rows)
    if n <= _SHORT:
        return lax.platform_dependent(rows, cpu=householder, default=by_products)
    return by_products(rows)


def by_products(rows: Inexact[Array, "k n"]) -> Inexact[Array, "k n"]:
    """The path of three matrix products, checked and with a fall-back.

    Only k×k and k×4k blocks are ever factorised or summed across the long axis, so it
    batches well on a GPU and needs no gather when that axis is sharded.
    """
    q, accurate = _sketched_cholesky(rows)
    return update_if(~accurate, lambda _: gram_schmidt(rows), q)


def nearly_spanning(
    rows: Inexact[Array, "k n"], exact: int
) -> tuple[Inexact[Array, "k q"], Inexact[Array, "q n"]]:
    """L and Q with L Q = rows, for rows of norm at most 1 that may be nearly dependent.

    The first `exact` rows are independent and are held to rounding. The others are held to
    eps^0.6. At that price it takes four products, where `orthonormalise` refines such rows
    again and again. It is Cholesky QR twice, the first time with a shift.
    """
    (k, n), eps = rows.shape, arrays.eps(rows.dtype)
    short = n <= max(_SHORT, _sketch_size(k))
    levels = np.where(np.arange(k) < exact, 0, 8 * eps if short else eps**0.6)[:, None]
    fill = generic(rows.shape, rows.dtype, seed=2)
    rows = rows + scale(arrays.cast_like(levels, rows.dtype), fill)
    located = lambda q: (coordinates(rows, q), q)
    if short:
        return located(householder(rows))
    shift = np.diag(np.where(np.arange(k) < exact, 0, 8 * k * eps)).astype(rows.dtype)
    first, inverse = _cholesky_factor(coordinates(rows, rows) + shift)
    x = matmul(inverse, rows)
    second, inverse = _cholesky_factor(coordinates(x, x))
    found = matmul(first, second), matmul(inverse, x)
    accurate = eps * arrays.squared_norm(inverse) < 1e-2
    return update_if(~accurate, lambda _: located(gram_schmidt(rows)), found)


@unbatched_on_cpu
def householder(rows: Array) -> Array:
    q, r = lax.linalg.qr(rows.T, full_matrices=False)
    signs = jnp.where(jnp.diagonal(r).real < 0, -1, 1)
    # Without the barrier, LAPACK's layout spreads to every product that reads Q.
    flat = lax.optimization_barrier(scale(signs[:, None], q.T).ravel())
    return flat.reshape(q.T.shape)


def _sketch_size(k: int) -> int:
    return max(32, 2 ** math.ceil(math.log2(4 * k)))


def _sketch(rows: Array) -> Array:
    """Fold the long axis onto about 4k columns, with generic weights of size 1."""
    k, n = rows.shape
    size = _sketch_size(k)
    folds = -(-n // size)
    noise = generic((folds, size), arrays.real_dtype(rows.dtype), seed=7)
    weights = jnp.sign(noise) * (0.75 + 0.3 * math.sqrt(size) * jnp.abs(noise))
    folded = arrays.resize(rows, (k, folds * size)).reshape(k, folds, size)
    return jnp.sum(scale(stored(weights), folded), axis=1)


def _invert(lower: Array) -> Array:
    """The inverse of a lower triangle, by halves.

    From about 22 rows on, OpenBLAS solves with threads that then spin and take the
    cores from XLA for the rest of the step.
    """
    k, half = len(lower), len(lower) // 2
    if k <= 20:
        identity = np.eye(k, dtype=lower.dtype)
        return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    top, bottom = _invert(lower[:half, :half]), _invert(lower[half:, half:])
    corner = -matmul(bottom, matmul(lower[half:, :half], top))
    left = arrays.resize(top, (half, k))
    return jnp.concatenate([left, jnp.concatenate([corner, bottom], axis=1)])


@unbatched_on_cpu
def _triangular_factor(rows: Array) -> tuple[Array, Array]:
    lower = jnp.linalg.qr(rows.T, mode="r").T
    lower = scale(jnp.where(jnp.diagonal(lower).real < 0, -1, 1), lower)
    return lower, _invert(lower)


@unbatched_on_cpu
def _cholesky_factor(gram: Array) -> tuple[Array, Array]:
    lower = lax.linalg.cholesky(gram, symmetrize_input=False)
    return lower, _invert(lower)


def _sketched_cholesky(rows: Array) -> tuple[Array, Bool[Array, ""]]:
    """Cholesky QR, preconditioned by the triangular factor of a sketch.

    The sketch has nearly the singular values of `rows`, so dividing by its factor
    leaves a condition number near 3 however bad it was, and one Cholesky pass is
    accurate. The flag says whether both of those steps went as they should.
    """
    k = len(rows)
    x, exact = _divide(rows, *_triangular_factor(_sketch(rows)))
    second, second_inverse = _cholesky_factor(coordinates(x, x))
    condition = arrays.squared_norm(second) * arrays.squared_norm(second_inverse)
    return matmul(second_inverse, x), exact & (condition < 6 * k**2)


def _divide(rows: Array, lower: Array, inverse: Array) -> tuple[Array, Bool[Array, ""]]:
    """X with L X = rows, and whether that holds to rounding.

    Multiplying by an explicit inverse leaves a residual of eps |L| |L⁻¹| |rows|. That is
    harmless for rows of graded size, but not for nearly dependent rows of equal size, as
    in an enlarged basis. Those are refined.
    """
    sizes = jnp.sum(jnp.abs(lower), axis=1)
    growth = matmul(jnp.abs(lower), matmul(jnp.abs(inverse), sizes))
    allowed = (8 * arrays.eps(rows.dtype)) ** 2 * arrays.squared_norm(lower)

    def refine(carry: tuple) -> tuple:
        count, x, exact = carry
        residual = rows - matmul(lower, x)
        exact |= arrays.squared_norm(residual) < allowed
        return count + 1, jnp.where(exact, x, x + matmul(inverse, residual)), exact

    unfinished = lambda carry: (carry[0] < _MOST_REFINEMENTS) & any_member(~carry[2])
    start = 0, matmul(inverse, rows), jnp.max(growth) < 200 * jnp.max(sizes)
    return loops.while_loop(unfinished, refine, start)[1:]


def gram_schmidt(rows: Array, first: Int[Array, ""] | int = 0) -> Array:
    """Row by row, projecting three times: slow, but safe for dependent rows.

    It also compiles to a fifth of the kernels. Rows before `first` are orthonormal already.
    """
    k, n = rows.shape

    def add_row(index: Array, q: Array) -> Array:
        def project(_: Array, row: Array) -> Array:
            row = row - matmul(matmul(conj(q), row), q)
            size = arrays.frobenius(row)
            return jnp.where(size == 0, fresh, scale(1 / size, row))

        fresh = generic((n,), rows.dtype, seed=index + 11)
        return q.at[index].set(loops.fori_loop(0, 3, project, rows[index]))

    done = jnp.where(jnp.arange(k, dtype=np.int32)[:, None] < first, rows, 0)
    return loops.fori_loop(jnp.asarray(first, np.int32), np.int32(k), add_row, done)
