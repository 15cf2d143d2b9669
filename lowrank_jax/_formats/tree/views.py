"""Y and F(Y) as each node sees them, in the orthonormal directions of all its edges."""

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
    """Y as one node sees it: the `centre` core and its `slope`, the environment from `above`,
    the rank of its edge, and for each child the orthonormal core that faces it."""

    centre: Array
    slope: Array
    above: Affine
    limit: Array
    facing: list[Array]


def views(y: Network, field: Sequence[Affine], children: tuple) -> tuple[View, ...]:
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
            sent.append(
                (overlap(rows, q).T, closed(opened(local, facing[-1], around), q))
            )
        return sent, (View(centre, slope, above, limit, facing),)

    first, limits = (corner((y.width,) * 2, y.dtype), boundary(field, y)), limits_of(y)
    ranks = per_node(y.layout, limits), of_children(y.layout, limits, jnp.int32(1))
    return downward(y.layout, visit, first, y.cores, field, children, *ranks)[0]


def tangent_coordinates(y: Network, field: Sequence[Affine]) -> Array:
    """Those of the tangent part of F(Y) in orthonormal directions, in units of the scale of Y."""
    children = of_children(y.layout, inward(y, field), boundary(field, y))

    def own(node: Node, core: Array, slope: Array) -> Array:
        return slope - jnp.where(
            node.is_root, 0, arrays.matmul(overlap(slope, core), core)
        )

    slopes = (view.slope for view in views(y, field, children))
    parts = map(jax.vmap(own), nodes(y.layout), y.cores, slopes)
    return jnp.concatenate([x.ravel() for x in parts])
