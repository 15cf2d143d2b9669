"""The lowest eigenvector of a small symmetric operator, by restarted Lanczos. It has no derivative.

It serves sweeps, in which the operator changes again at once. So it does not converge, but only
reduces the residual by a fixed factor.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import arrays, loops
from .._linalg.arnoldi import arnoldi, combination
from .._linalg.basis import leading_mask
from .._linalg.control import update_if
from .._linalg.hermitian import eigh

_DIMENSION, _MOST_RESTARTS = 24, 32
_REDUCTION = 0.02
# The Ritz vector costs more than a product, so it is renewed only after this many.
_STRIDE = 4


class _Ritz(NamedTuple):
    """The operator in the Krylov space, and its lowest eigenvector there."""

    matrix: Float[Array, "m m"]
    vector: Float[Array, " m"]
    residual: Float[Array, ""]
    goal: Float[Array, ""]


def _recorded(ritz: _Ritz, m: Array, column: Array) -> _Ritz:
    matrix, remainder = ritz.matrix.at[:, m].set(column[:-1]), column[m + 1]
    size, inside = arrays.magnitude(column), leading_mask(m + 1, _DIMENSION)
    noise = 64 * arrays.eps(matrix.dtype) * size
    goal = jnp.maximum(
        jnp.where(ritz.goal == 0, _REDUCTION * remainder, ritz.goal), noise
    )

    def renewed(ritz: _Ritz) -> _Ritz:
        # Unused directions get a value above the lowest.
        unused = jnp.diag(jnp.where(inside, 0, 2 * arrays.magnitude(matrix)))
        upper = jnp.triu(matrix) + unused
        vector = eigh(upper + jnp.triu(upper, 1).T)[1][:, 0]
        return ritz._replace(vector=vector, residual=remainder * jnp.abs(vector[m]))

    is_due = ((m + 1) % _STRIDE == 0) | (remainder <= goal)
    is_due &= jnp.all(jnp.isfinite(matrix))
    return update_if(is_due, renewed, ritz._replace(matrix=matrix, goal=goal))


def lowered(apply: Callable[[Array], Array], x: Array) -> Array:
    """A unit vector whose Rayleigh quotient is lower than that of `x`, unless that is stationary."""
    real = arrays.real_dtype(x.dtype)
    zeros = lambda *shape: jnp.zeros(shape, real)
    going = lambda ritz, _: ritz.residual > ritz.goal
    first = _Ritz(
        zeros(_DIMENSION, _DIMENSION), zeros(_DIMENSION), zeros() + np.inf, zeros()
    )

    def restart(carry: tuple[Array, _Ritz, int]) -> tuple:
        x, ritz, count = carry
        ritz = first._replace(goal=ritz.goal)
        size, basis, ritz = arnoldi(apply, x, _DIMENSION, real, _recorded, going, ritz)
        return combination(basis, ritz.vector, size, 0 * x), ritz, count + 1

    unfinished = lambda carry: going(*carry[1:]) & (carry[2] < _MOST_RESTARTS)
    return loops.while_loop(unfinished, restart, (x, first, 0))[0]
