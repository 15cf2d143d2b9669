"""Pick the columns of a matrix that are furthest from dependent, as interpolation points.

This is a column-pivoted QR in plain array operations, so that it runs on any device.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from . import arrays, loops
from .arrays import conj, coordinates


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
