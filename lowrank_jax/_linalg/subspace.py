"""Dominant singular subspaces, differentiable at tiny and repeated singular values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from . import arrays
from .arrays import conj, coordinates, matmul, scale
from .basis import damping, keep_rows, leading_mask, span
from .lapack import thin_svd


class Svd(NamedTuple):
    """A thin SVD that carries no derivative."""

    u: Array
    values: Array
    vh: Array

    def transposed(self) -> "Svd":
        return Svd(self.vh.T, self.values, self.u.T)


def svd(matrix: Inexact[Array, "m n"]) -> Svd:
    """The thin SVD of a matrix. If it is not finite, the singular values are NaN."""
    matrix = lax.stop_gradient(matrix)
    # LAPACK can loop for ever on entries that are not finite.
    finite = jnp.all(jnp.isfinite(matrix))
    if min(matrix.shape) > 64:
        # It also fails where the reduction of an exactly low rank underflows, as for a large
        # piecewise constant matrix. A change of the last digit leaves noise for it to end in.
        unit = arrays.eps(matrix.dtype) * (matrix.shape[1] / 3) ** 0.5
        matrix += unit * arrays.generic(matrix.shape, matrix.dtype) * matrix
    u, values, vh = thin_svd(jnp.where(finite, matrix, 0))
    # Those values become 0 / 0. A literal NaN would trip `debug_nans` on healthy data.
    return Svd(u, values / finite.astype(values.dtype), vh)


def tails(values: Float[Array, " k"]) -> Float[Array, " k+1"]:
    """Entry j is the Frobenius norm dropped by keeping j of these falling singular values."""
    size = jnp.where(values[0] == 0, 1, lax.stop_gradient(values[0]))
    # A masked sum is one kernel, where a cumulative sum is four.
    dropped = jnp.arange(len(values) + 1)[:, None] <= jnp.arange(len(values))[None, :]
    squares = jnp.where(dropped, (values[None, :] / size) ** 2, 0)
    return size * jnp.sqrt(jnp.sum(squares, axis=1))


def _above_rounding(values: Float[Array, " k"]) -> Bool[Array, " k"]:
    return values > 2 * arrays.eps(values.dtype) * values[0]


def numerical_rank(values: Float[Array, " k"]) -> Int[Array, ""]:
    """How many of these falling singular values are more than rounding."""
    return jnp.sum(_above_rounding(values), dtype=np.int32)


def needed(
    values: Float[Array, " k"], tolerance: Array, least: int = 1
) -> Int[Array, ""]:
    """The fewest singular values whose tail is within `tolerance`.

    Values at rounding level never count: their vectors may lie in inactive directions.
    """
    values = jnp.where(_above_rounding(values), values, 0)
    return jnp.maximum(jnp.sum(tails(values) > tolerance, dtype=np.int32), least)


def dominant(
    matrix: Inexact[Array, "m n"],
    factors: Svd,
    width: int,
    count: Int[Array, ""] | None = None,
) -> Inexact[Array, "width m"]:
    """The leading left singular vectors as rows, zero from `count` on.

    First and second derivatives are those of their span.
    """
    m, n = matrix.shape
    kept = jnp.minimum(min(width, n), width if count is None else count)
    kept = jnp.asarray(kept, np.int32)
    if m <= n:
        return arrays.resize(_dominant(matrix, factors, kept), (width, m))
    # A thin U lacks most directions to turn into, so turn V and map it over.
    right = _dominant(matrix.T, factors.transposed(), kept)[:width]
    rows = coordinates(matrix, right).T
    return arrays.resize(span(rows, factors.u.T[:width], kept), (width, m))


@jax.custom_jvp
def _dominant(matrix: Array, factors: Svd, count: Array) -> Array:
    """The first `count` left singular vectors as rows, with the derivative of `_expansion`."""
    return keep_rows(factors.u.T, count)


@_dominant.defjvp
def _dominant_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    matrix, factors, count = primals
    expansion = lambda change: _expansion(change, factors, count)
    return jax.jvp(expansion, (matrix - lax.stop_gradient(matrix),), tangents[:1])


def _expansion(change: Array, factors: Svd, count: Array) -> Array:
    """The dominant subspace of `matrix + change`, to second order in `change`.

    Only pairs of a kept value a and a dropped value b turn the subspace, so repeated
    values on one side of the cut do no harm. Gaps a ± b are inverted with damping.
    """
    u, values, vh = factors
    size = arrays.magnitude(values)
    values = values / size
    kept = leading_mask(count, len(values))
    pairs = ~kept[:, None] & kept[None, :]

    def invert(gap: Array) -> Array:
        return jnp.where(pairs, gap / (gap**2 + damping(u.dtype) ** 2), 0)

    over_gap = invert(values[None, :] - values[:, None])
    over_sum = invert(values[None, :] + values[:, None])
    rotated = scale(1 / size, matmul(conj(u).T, change))
    e = coordinates(rotated, vh)
    eh = conj(e).T
    first = (scale(over_gap, e + eh) + scale(over_sum, e - eh)) / 2
    gram = scale(values, e) + scale(values[:, None], eh)
    quadratic = coordinates(rotated, rotated) + matmul(gram, first)
    turn = first + scale(over_gap * over_sum, quadratic - matmul(first, gram))
    columns = u + matmul(u, turn - matmul(conj(first).T, first) / 2)
    return keep_rows(columns.T, count)
