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
    size = arrays.magnitude(matrix)
    goal = jnp.maximum(ritz.goal, _noise(size))

    def renewed(ritz: _Ritz) -> _Ritz:
        # Unused directions get a value above the lowest.
        unused = jnp.diag(jnp.where(leading_mask(m + 1, _DIMENSION), 0, 2 * size))
        vector = eigh(jnp.triu(matrix) + jnp.triu(matrix, 1).T + unused)[1][:, 0]
        return ritz._replace(vector=vector, residual=remainder * jnp.abs(vector[m]))

    is_due = ((m + 1) % _STRIDE == 0) | (remainder <= goal)
    is_due &= jnp.all(jnp.isfinite(matrix))
    return update_if(is_due, renewed, ritz._replace(matrix=matrix, goal=goal))


def _noise(size: Array) -> Array:
    return 64 * arrays.eps(size.dtype) * size


def lowered(apply: Callable[[Array], Array], x: Array) -> Array:
    """A unit vector with a lower Rayleigh quotient than `x`, unless that is an eigenvector."""
    x = arrays.scale(1 / arrays.divisor(x), x)
    image = apply(x)
    mean = jnp.sum(arrays.conj(x) * image).real
    # The mean is far larger than the spread, and would cost the basis its orthogonality.
    centred = lambda v: apply(v) - arrays.scale(mean, v)
    residual = arrays.frobenius(image - arrays.scale(mean, x))
    goal = jnp.maximum(_REDUCTION * residual, _noise(jnp.abs(mean)))
    empty = jnp.zeros((_DIMENSION, _DIMENSION), mean.dtype)
    first = _Ritz(empty, empty[0], jnp.full_like(goal, np.inf), goal)
    going = lambda ritz, _: ritz.residual > ritz.goal

    def restart(carry: tuple[Array, _Ritz, Array]) -> tuple:
        x, _, count = carry
        found = arnoldi(centred, x, _DIMENSION, mean.dtype, _recorded, going, first)
        size, basis, ritz = found
        return combination(basis, ritz.vector, size, 0 * x), ritz, count + 1

    unfinished = lambda carry: going(*carry[1:]) & (carry[2] < _MOST_RESTARTS)
    return loops.while_loop(unfinished, restart, (x, first, 0))[0]
