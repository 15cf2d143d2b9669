"""Pick the columns of a matrix that are furthest from dependent, as interpolation points.

They come from a column-pivoted QR or from elimination. Both are in plain array operations, so
that they run on any device.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from . import arrays, loops
from .arrays import conj, coordinates
from .stored import stored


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
    """Interpolation in the span of the `count` most independent rows. It has no derivative."""
    return _eliminated(lax.stop_gradient(rows), count)


@jax.jit(static_argnums=1)
def _eliminated(rows: Array, count: int) -> Cardinal:
    """Gauss–Jordan elimination with complete pivoting."""
    # Where the rows run out, waves complete them. Rounding noise would be rough, and a stencil
    # would magnify it.
    waves = 64 * arrays.eps(rows.dtype) * _waves(*rows.shape).astype(rows.dtype)
    rows = arrays.scale(1 / arrays.magnitude(rows), rows) + waves
    size = lambda x: jnp.abs(x.real) + jnp.abs(x.imag)
    numbers = jnp.arange(len(rows))

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple:
        rows, free = carry
        i = jnp.argmax(jnp.where(free, jnp.max(size(rows), axis=1), -1))
        j = jnp.argmax(size(rows[i])).astype(np.int32)
        pivot, is_own = rows[i] / rows[i, j], numbers == i
        rest = rows - stored(rows[:, j])[:, None] * pivot[None]
        rows = jnp.where(is_own[:, None], pivot[None], rest)
        return (rows, free & ~is_own), (i, j)

    start = rows, jnp.ones(len(rows), bool)
    (rows, _), (used, points) = loops.scan(eliminate, start, length=count)
    return Cardinal(points, rows[used])


def _waves(count: int, n: int) -> Float[Array, "count n"]:
    """Nearly the first cosines on n points, from cubic pieces, which are far cheaper."""
    halves = jnp.arange(count, dtype=float)[:, None] * ((jnp.arange(n)[None] + 0.5) / n)
    zigzag = 2 * jnp.abs(halves - 2 * jnp.floor(halves / 2) - 1) - 1
    return zigzag * (3 - zigzag**2) / 2
