"""Eigenvalues of a Hermitian matrix, differentiable where some of them repeat."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from . import arrays
from .arrays import conj, matmul
from .control import nan_unless, unbatched_on_cpu


@unbatched_on_cpu
def eigh(matrix: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.eigh(matrix))


def eigenvalues(matrix: Inexact[Array, "r r"]) -> Float[Array, " r"]:
    """In rising order, with first and second derivatives. NaN unless it is finite."""
    frozen, size = lax.stop_gradient(matrix), arrays.magnitude(matrix)
    # LAPACK can loop for ever on entries that are not finite.
    finite = jnp.all(jnp.isfinite(frozen))
    values, vectors = eigh(jnp.where(finite, frozen, 0))
    # The change is zero. Perturbation theory in it gives the derivatives.
    change = matmul(conj(vectors).T, matmul(matrix - frozen, vectors))
    gaps = values[:, None] - values[None, :]
    apart = jnp.abs(gaps) > 8 * len(matrix) * arrays.eps(matrix.dtype) * size
    turn = arrays.scale(jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0), change)
    second = jnp.sum((turn * conj(change)).real, axis=1)
    return nan_unless(finite, values + jnp.diagonal(change).real + second)
