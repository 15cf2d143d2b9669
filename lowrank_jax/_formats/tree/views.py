"""Y and F(Y) as each node sees them, in the orthonormal directions of all its edges.

One pass from the root down moves the centre to every node, without changing Y. The BUG methods
start each node's equation from there, and the tangent part of F(Y) is read off the same pass.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._linalg import arrays
from .environment import Affine, boundary, closed, inward, joined, opened
from .gauge import basis, limits_of, overlap
from .network import Network
from .sweeps import Node, corner, downward, nodes, of_children, per_node


class View(NamedTuple):
    """Y as one node sees it.

    Attributes:
        centre: The node's core when all others are orthonormal.
        slope: F(Y) in the same directions.
        above: The environment of all that is outside the node's subtree.
        below: For each child, the environment of its subtree.
        limit: The rank of the edge to its parent.
        facing: For each child, the centre made orthonormal toward that child.
    """

    centre: Array
    slope: Array
    above: Affine
    below: list[Affine]
    limit: Array
    facing: list[Array]


def views(y: Network, field: Sequence[Affine], inner: Affine) -> tuple[View, ...]:
    """For each group the stacked views, given the `inner` environment below each edge."""

    def visit(
        node: Node, message: tuple, core: Array, local: Affine, *own: PyTree
    ) -> tuple:
        (s, above), (below, limit, limits) = message, own
        centre, sent, facing = arrays.matmul(s, core), [], []
        # Where Y has no weight, the directions that face a child are those of F.
        slope = joined(above, opened(local, centre, [None, *below])).reshape(core.shape)
        for leg, axis in enumerate(range(2, core.ndim)):
            sizes = [limit, node.size, *limits[:leg], *limits[leg + 1 :]]
            rows, guide = (jnp.moveaxis(x, axis, 0) for x in (centre, slope))
            q = basis(rows, limits[leg], sizes, guide)[0]
            facing.append(jnp.moveaxis(q, 0, axis))
            around = [above, *below[:leg], None, *below[leg + 1 :]]
            environment = closed(opened(local, facing[-1], around), q)
            sent.append((overlap(rows, q).T, environment))
        return sent, (View(centre, slope, above, below, limit, facing),)

    first, limits = (corner((y.width,) * 2, y.dtype), boundary(field, y)), limits_of(y)
    ranks = per_node(y.layout, limits), of_children(y.layout, limits, jnp.int32(1))
    children = of_children(y.layout, inner, boundary(field, y))
    return downward(y.layout, visit, first, y.cores, field, children, *ranks)[0]


def tangent_coordinates(y: Network, field: Sequence[Affine]) -> Array:
    """The tangent part of F(Y) in an orthonormal basis, in units of the scale of Y."""

    def own(node: Node, core: Array, slope: Array) -> Array:
        # Below the root, the part along the core itself is counted at the parent.
        along = arrays.matmul(overlap(slope, core), core)
        return slope - jnp.where(node.is_root, 0, along)

    slopes = (view.slope for view in views(y, field, inward(y, field)))
    parts = map(jax.vmap(own), nodes(y.layout), y.cores, slopes)
    return jnp.concatenate([x.ravel() for x in parts])
