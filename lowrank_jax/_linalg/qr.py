"""Orthonormalise the rows of a wide matrix. `basis.py` adds the derivative.

Every path returns the Q of the QR factorisation with a positive diagonal, so the first
k rows of the result span the first k rows of the input.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact

from . import arrays
from .arrays import conj, coordinates, generic, matmul, scale
from .control import update_if

# Up to this length, LAPACK's Householder QR beats three products on a CPU.
_SHORT = 256


def orthonormalise(rows: Inexact[Array, "k n"]) -> Inexact[Array, "min(k,n) n"]:
    """Orthonormal rows, accurate to rounding for any input of norm about 1."""
    k, n = rows.shape
    if n < _sketch_size(k):
        return _householder(rows)
    if n <= _SHORT:
        return lax.platform_dependent(rows, cpu=_householder, default=by_products)
    return by_products(rows)


def by_products(rows: Inexact[Array, "k n"]) -> Inexact[Array, "k n"]:
    """The path of three matrix products, checked and with a fall-back.

    Only k×k and k×4k blocks are ever factorised or summed across the long axis, so it
    batches well on a GPU and needs no gather when that axis is sharded.
    """
    q, accurate = _sketched_cholesky(rows)
    return update_if(~accurate, lambda _: _gram_schmidt(rows), q)


def _householder(rows: Array) -> Array:
    q, r = lax.linalg.qr(rows.T, full_matrices=False)
    signs = jnp.where(jnp.diagonal(r).real < 0, -1, 1)
    return scale(signs[:, None], q.T)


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
    return jnp.sum(scale(weights, folded), axis=1)


def _invert(lower: Array) -> Array:
    """The inverse X with a small residual `lower @ X - I`."""
    identity = np.eye(len(lower), dtype=lower.dtype)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def _sketched_cholesky(rows: Array) -> tuple[Array, Bool[Array, ""]]:
    """Cholesky QR, preconditioned by the triangular factor of a sketch.

    The sketch has nearly the singular values of `rows`, so dividing by its factor
    leaves a condition number near 3 however bad it was, and one Cholesky pass is
    accurate. The flag says whether both of those steps went as they should.
    """
    k = len(rows)
    first = jnp.linalg.qr(_sketch(rows).T, mode="r").T
    first = scale(jnp.where(jnp.diagonal(first).real < 0, -1, 1), first)
    first_inverse = _invert(first)
    x = matmul(first_inverse, rows)
    second = lax.linalg.cholesky(coordinates(x, x), symmetrize_input=False)
    second_inverse = _invert(second)

    # Multiplying by an explicit inverse moves the span by eps |L| |L⁻¹| |rows|.
    sizes = jnp.sum(jnp.abs(first), axis=1)
    growth = matmul(jnp.abs(first), matmul(jnp.abs(first_inverse), sizes))
    condition = arrays.squared_norm(second) * arrays.squared_norm(second_inverse)
    accurate = (jnp.max(growth) < 200 * jnp.max(sizes)) & (condition < 6 * k**2)
    return matmul(second_inverse, x), accurate


def _gram_schmidt(rows: Array) -> Array:
    """Row by row, projecting three times: slow, but safe for dependent rows."""
    k, n = rows.shape

    def add_row(index: Array, q: Array) -> Array:
        def project(_: Array, row: Array) -> Array:
            row = row - matmul(matmul(conj(q), row), q)
            size = arrays.frobenius(row)
            return jnp.where(size == 0, fresh, scale(1 / size, row))

        fresh = generic((n,), rows.dtype, seed=index + 11)
        return q.at[index].set(lax.fori_loop(0, 3, project, rows[index]))

    return lax.fori_loop(0, k, add_row, jnp.zeros_like(rows))
