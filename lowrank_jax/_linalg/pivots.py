"""Pick the columns of a matrix that are furthest from dependent, as interpolation points.

They come from a column-pivoted QR or from elimination. Both go over the long axis in plain array
operations, which run on any device and wake no threads of LAPACK's.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from . import arrays, loops
from .arrays import conj, coordinates
from .control import unbatched_on_cpu
from .lapack import with_inverse


def pivots(matrix: Inexact[Array, "r n"], count: int) -> Int[Array, " count"]:
    """The first `count` pivots. After each r of them, the QR restarts on the unused columns.

    The entries must be small enough to be squared.
    """
    matrix = lax.stop_gradient(matrix)
    r, n = matrix.shape

    def pick(k: Array, carry: tuple) -> tuple:
        rest, points, free = carry
        if count > r:
            rest = jnp.where(k % r == 0, matrix, rest)
        sizes = jnp.sum((rest * conj(rest)).real, axis=0)
        point = jnp.argmax(jnp.where(free, sizes, -1)).astype(np.int32)
        length = jnp.sqrt(jnp.where(sizes[point] > 0, sizes[point], 1))
        pivot = arrays.scale(1 / length, rest[:, point])[None]
        rest -= pivot.T * coordinates(rest.T, pivot).T
        return rest, points.at[k].set(point), free.at[point].set(False)

    start = matrix, jnp.zeros(count, np.int32), jnp.ones(n, bool)
    return loops.fori_loop(0, count, pick, start)[1]


class Cardinal(NamedTuple):
    """Interpolation `points`, and `functions` that are 1 at their own point and 0 at the rest."""

    points: Int[Array, " count"]
    functions: Inexact[Array, "count n"]


def cardinal_basis(rows: Inexact[Array, "k n"], count: int) -> Cardinal:
    """Interpolation in the span of the `count` most independent rows.

    It has no derivative, and ignores entries that are not finite.
    """
    return _eliminated(lax.stop_gradient(rows), count)


@jax.jit(static_argnums=1)
def _eliminated(rows: Array, count: int) -> Cardinal:
    """Crout's elimination with partial pivoting, on rows that a sketch has put in order.

    Dong and Martinsson (2023) show that this chooses about as well as a pivoted QR.
    """
    n, rows = rows.shape[1], jnp.where(jnp.isfinite(rows), rows, 0)
    if len(rows) > count:
        tests = arrays.generic((count, n), arrays.real_dtype(rows.dtype))
        rows = rows[_pivot_order(coordinates(rows, tests))[:count]]
    # Where the rows run out, waves complete them. Rounding noise would be rough, and a stencil
    # would magnify it.
    waves = 64 * arrays.eps(rows.dtype) * _waves(count, n).astype(rows.dtype)
    rows = arrays.scale(1 / arrays.magnitude(rows), rows) + waves
    dot = functools.partial(jnp.dot, precision="highest")

    def eliminate(k: Array, carry: tuple) -> tuple:
        # The rows are lower @ upper, as far as both have been filled.
        lower, upper, points = carry
        rest = (rows[k] - dot(lower[k], upper)).at[points].set(0, mode="drop")
        j = jnp.argmax(jnp.abs(rest.real) + jnp.abs(rest.imag)).astype(np.int32)
        # Nothing reads the old `upper` after this, so XLA need not copy it.
        upper = upper.at[k].set(rest / rest[j])
        lower = lower.at[:, k].set(rows[:, j] - dot(lower, upper[:, j]))
        return lower, upper, points.at[k].set(j)

    lower, points = (
        jnp.zeros_like(rows, shape=(count, count)),
        jnp.full(count, n, np.int32),
    )
    start = lower, jnp.zeros_like(rows), points
    _, upper, points = loops.fori_loop(0, count, eliminate, start)
    inverse = with_inverse(upper[:, points].T)[1].T
    return Cardinal(points, arrays.matmul(inverse, upper))


_pivot_order = unbatched_on_cpu(lambda matrix: lax.linalg.lu(matrix)[2])


def _waves(count: int, n: int) -> Float[Array, "count n"]:
    """Nearly the first cosines on n points, from cubic pieces, which are far cheaper."""
    halves = jnp.arange(count, dtype=float)[:, None] * ((jnp.arange(n)[None] + 0.5) / n)
    zigzag = 2 * jnp.abs(halves - 2 * jnp.floor(halves / 2) - 1) - 1
    return zigzag * (3 - zigzag**2) / 2
