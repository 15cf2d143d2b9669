"""Cut the ranks of a network by the singular values of its edges (Grasedyck 2010).

All edges are cut at once, each by the SVD of its own matrix in the uncut network. The error is
then at most the root of the sum of the squared tails.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._linalg import arrays
from ..._linalg.basis import damping
from ..._linalg.derivative import with_derivative_of
from ..._linalg.subspace import Svd, dominant, needed, svd, tails
from .gauge import edge_matrices, orthonormalised
from .network import Network, shifted
from .sweeps import corner, on_edges


class Cut(NamedTuple):
    """A truncated network, a bound on what it dropped, and whether a limit forced that.

    `dropped` is in units of the scale of the network that was cut.
    """

    network: Network
    ranks: Int[Array, " edges"]
    dropped: Float[Array, ""]
    capped: Bool[Array, ""]


def kept_rows(matrix: Array, factors: Svd, width: int, rank: Array) -> Array:
    """The leading singular vectors as `dominant` gives them, but faint ones have no derivative.

    They would turn as 1/σ, and the error of a step depends on where they point.
    """
    rows, values = dominant(matrix, factors, width, rank), factors.values
    ratio = values / (damping(matrix.dtype) * arrays.magnitude(values))
    share = arrays.resize(1 - 1 / (1 + jnp.minimum(ratio, 1e3) ** 6), (width,))
    return with_derivative_of(rows, arrays.scale(share[:, None], rows))


@eqx.filter_jit
def truncated(
    y: Network, limits: tuple[int, ...], tolerance: Array | None = None
) -> Cut:
    """An orthonormal Y within `limits`, less a tail of `tolerance` in units of its scale."""
    matrices, width = jnp.swapaxes(edge_matrices(y), 1, 2), max(limits)
    factors, most = jax.vmap(svd)(matrices), jnp.asarray(limits, np.int32)
    wanted = most
    if tolerance is not None:
        share = tolerance / max(len(limits) - 1, 1) ** 0.5
        wanted = jax.vmap(needed, (0, None))(factors.values, share)
    ranks = jnp.minimum(wanted, most)
    leading = lambda matrix, factors, rank: kept_rows(matrix, factors, width, rank).T
    columns = jax.vmap(leading)(matrices, factors, ranks)
    columns = columns.at[-1].set(corner(columns.shape[1:], y.dtype))
    cores = on_edges(y, columns, arrays.conj(columns))
    tail = lambda values, rank: tails(values)[jnp.minimum(rank, len(values))]
    dropped = arrays.frobenius(jax.vmap(tail)(factors.values, ranks))
    capped = jnp.any(wanted > most) & (tolerance is not None and dropped > tolerance)
    new = orthonormalised(y.replace(cores=cores, limits=limits), ranks)
    return Cut(*new, dropped, capped)


def rounding(dtype: np.dtype) -> float:
    """The size, relative to Y, below which a direction has no weight to speak of."""
    return (256 if arrays.eps(dtype) < 1e-10 else 8) * arrays.eps(dtype)


def leading(y: Network, level: Array | float) -> Cut:
    """An orthonormal Y at the same scale, without directions below `level` times its norm."""
    size = arrays.frobenius(lax.stop_gradient(y.root))
    cut = truncated(y, y.limits, level * max(len(y.limits) - 1, 1) ** 0.5 * size)
    return cut._replace(network=cut.network.at_exponent(y.exponent))


@eqx.filter_jit
def singular_values(y: Network) -> Float[Array, "edges width"]:
    """The singular values of each edge, or NaN for a network that is not finite."""
    y = orthonormalised(y)[0]

    def values(matrix: Array) -> Array:
        u, values, vh = svd(matrix)
        # This is zero, but gives each value its first derivative.
        change = matrix - lax.stop_gradient(matrix)
        moved = arrays.coordinates(arrays.matmul(arrays.conj(u).T, change), vh)
        return values + jnp.diagonal(moved).real

    return shifted(jax.vmap(values)(edge_matrices(y)), y.exponent)
