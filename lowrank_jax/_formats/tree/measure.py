"""Expectations, correlations and reduced density matrices of a network.

All come from the number ⟨Y, (M₀ ⊗ M₁ ⊗ …) Y⟩, which one sweep gives. It is linear in each Mₖ, so
its gradient holds at once what any other matrix on any one axis would give.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from ..._linalg import arrays, loops
from .gauge import overlap
from .network import Network, shifted
from .rounding import canonical
from .sweeps import Node, absorbed, corner, upward

Matrices = Inexact[Array, "d n n"]


def _densities(y: Network, matrices: Matrices) -> Matrices:
    """For each axis k the D with ⟨Y, ⊗ M Y⟩ = Σ D[i, j] Mₖ[i, j], in units of the scale of Y.

    Y must be orthonormal, which keeps all partial sums in range.
    """

    def visit(node: Node, children: list, core: Array, matrix: Array | None) -> tuple:
        ket = core if matrix is None else arrays.mode_product(core, matrix.T, 1)
        return overlap(absorbed(ket, children), core), ()

    def value(matrices: Array) -> Array:
        absent = corner((y.width,) * 2, matrices.dtype)
        return upward(y.layout, visit, absent, y.cores, (matrices, None))[0][0, 0]

    gradient = jax.grad(value, holomorphic=arrays.is_complex(matrices))
    return gradient(loops.varying(matrices))


def _identities(y: Network) -> Matrices:
    d, _, n, *_ = y.cores[0].shape
    return jnp.broadcast_to(jnp.eye(n, dtype=y.dtype), (d, n, n))


@eqx.filter_jit
def moments(y: Network, a: Matrices, b: Matrices | None = None) -> Array:
    """The vector of ⟨Y, aᵢ Y⟩, or the matrix of ⟨Y, aᵢ bⱼ Y⟩."""
    y = canonical(y)
    identities = _identities(y)

    def column(matrices: Array) -> Array:
        products = arrays.einsum(a, (0, 1, 2), matrices, (0, 2, 3), (0, 1, 3))
        return jnp.sum(arrays.scale(products, _densities(y, matrices)), (1, 2))

    if b is None:
        return shifted(column(identities), 2 * y.exponent)
    identities, b = arrays.promote(identities, b)
    with_b = lambda j: column(identities.at[j].set(b[j]))
    return shifted(lax.map(with_b, jnp.arange(len(b))).T, 2 * y.exponent)


@eqx.filter_jit
def density_matrix(y: Network, axes: tuple[int, ...]) -> Inexact[Array, "m m"]:
    """The trace of Y Yᴴ / ‖Y‖² over all but the `axes`, which are in the order of `kron`.

    Each choice of a row and a column on all of them but the last takes one sweep.
    """
    y = canonical(y)
    *sizes, last = (y.layout.shape[k] for k in axes)
    others, count = np.array(axes[:-1], int), math.prod(sizes)

    def block(entry: Array) -> Array:
        index = jnp.array(jnp.unravel_index(entry, 2 * sizes), int).reshape(2, -1)
        units = _identities(y).at[others].set(0).at[others, index[1], index[0]].set(1)
        return _densities(y, units)[axes[-1], :last, :last].T

    blocks = lax.map(block, jnp.arange(count**2)).reshape(count, count, last, last)
    matrix = jnp.swapaxes(blocks, 1, 2).reshape(count * last, -1)
    return matrix / jnp.trace(matrix)
