"""The working form of a train or tree: a network behind the interface that all formats share."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._linalg import arrays, loops
from ..._linalg.basis import damping, following
from ..._linalg.control import update_if
from ..._linalg.subspace import svd
from ..base import AnyFactors
from . import contract
from .algebra import added
from .gauge import edge_matrices, limits_of, overlap
from .network import Network, shifted
from .sweeps import Node, absorbed, corner, per_edge, per_node, upward


class TreeFactors(AnyFactors):
    """A network, and its active `ranks` if those adapt. Below the root it is orthonormal."""

    network: Network
    ranks: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.network.layout.shape

    @property
    def widths(self) -> tuple[int, ...]:
        return self.network.limits

    @property
    def dtype(self) -> np.dtype:
        return self.network.dtype

    def norm(self) -> Array:
        return reported(arrays.frobenius(self.network.root), self.network.exponent)

    def distance(self, other: "TreeFactors") -> Array:
        y, z = lax.stop_gradient((self.network, other.network))
        size, exponent = contract.norm(added([y, z.with_root(-z.root)]))
        return reported(shifted(size, exponent - y.exponent), y.exponent)

    def subspaces(self) -> dict[str, PyTree]:
        return {}

    def resized(self, widths: Sequence) -> "TreeFactors":
        used = (jnp.any(x != 0, range(2, x.ndim)) for x in self.network.cores)
        ranks = jnp.sum(per_edge(list(used)), axis=1, dtype=np.int32)
        return TreeFactors(self.network.resized(tuple(widths)), jnp.maximum(ranks, 1))

    def completed(self) -> "TreeFactors":
        """The inactive directions stay zero: a state may be in any gauge."""
        return TreeFactors(self.network)

    def least_share(self) -> Array:
        values = jax.vmap(svd)(edge_matrices(self.network)).values
        last = jnp.take_along_axis(values, limits_of(self.network)[:, None] - 1, 1)
        return jnp.min(last[:, 0] / jax.vmap(arrays.magnitude)(values))

    def projected_on(self, other: "TreeFactors") -> "TreeFactors":
        return other.replace(network=_projected(self.network, other.network))

    def aligned_with(self, other: "TreeFactors") -> "TreeFactors":
        y = self.network.at_exponent(other.network.exponent)
        z = lax.stop_gradient(other.network)
        gaps = [
            jnp.max(jnp.abs(a - b)) for a, b in zip(lax.stop_gradient(y.cores), z.cores)
        ]
        apart = jnp.max(jnp.stack(gaps)) > damping(y.dtype)
        in_gauge = lambda y: _projected(y, z, edge_matrices(y))
        moved = lambda y: update_if(apart, in_gauge, y)
        return self.replace(network=loops.checkpoint(moved)(y))


def _projected(y: Network, other: Network, weights: Array | None = None) -> Network:
    """Y projected on the bases of `other`.

    If those span the same spaces but for their spare directions, `weights` may be the edge
    matrices of Y. A tangent may lie in spare directions, which rounding chooses, so the bases
    then turn with the weighted directions of Y.
    """

    def visit(node: Node, children: list, core: Array, q: Array, s: PyTree) -> tuple:
        core = absorbed(core, children)
        if s is not None:
            rows = arrays.matmul(s, core).reshape(len(q), -1)
            q = following(q.reshape(rows.shape), rows).reshape(q.shape)
        new = jnp.where(node.is_root, arrays.resize(core, q.shape), q)
        return overlap(core, q), (new,)

    inputs = y.cores, other.cores, per_node(y.layout, weights)
    absent = corner((y.width, other.width), y.dtype)
    _, cores = upward(y.layout, visit, absent, *inputs)
    return other.replace(cores=cores, exponent=y.exponent)


def reported(size: Array, exponent: Array) -> Array:
    """A size in units of 2^`exponent`, for a loop that compares it with others in those units.

    The unit stops short of the range of the dtype, so that ratios stay true beyond it.
    """
    most = 3 * np.finfo(size.dtype).maxexp // 4 - 40
    return shifted(size, jnp.clip(exponent, -most, most))
