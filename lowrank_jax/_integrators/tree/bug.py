"""The BUG integrators on a tree (Ceruti, Lubich and Sulz 2023; with Kusch 2024).

Each node takes the K-step of a matrix: it solves for its core with the directions above it held
fixed, and orthonormalises the result. The root takes the Galerkin step. An augmented method keeps
the old directions as well, so its result has twice the ranks, and the caller truncates it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._formats.tree.environment import Affine, boundary, closed, joined, opened
from ..._formats.tree.gauge import basis, overlap
from ..._formats.tree.network import Network
from ..._formats.tree.sweeps import Node, absorbed, corner, upward
from ..._formats.tree.views import View, views
from ..._linalg import arrays
from ..._linalg.basis import keep_rows, leading_mask
from ..step import Report
from .local import Flows, Start, merged


class _Updated(NamedTuple):
    """What a node tells its parent of its new directions.

    Attributes:
        coordinates: Those of the old directions in the new ones. In the parallel method, where
            only the added directions count as new, those of the node's own solution.
        environment: The environment in the new directions.
        rank: The number of all the node's directions.
    """

    coordinates: Array
    environment: Affine
    rank: Array


def _doubled(y: Network) -> Network:
    """Y with room for twice its ranks."""
    return y.resized((*(2 * x for x in y.limits[:-1]), 1))


def _leg_widths(y: Network) -> list[int]:
    """For each leg to a child, the most directions that any node can have on it.

    Cores are padded to one width, and a node with k children pays for that to the power k.
    An edge has no more directions than the node below it has entries.
    """
    layout, most = y.layout, []
    for node, limit in enumerate(y.limits):
        below = math.prod(most[child] for child in layout.children(node))
        most.append(min(limit, layout.size(node) * below))
    return np.array([*most, 1])[layout.tables[-1]].max(axis=0).tolist()


def _spanning(old: Array, new: Array, limit: Array, sizes: list) -> tuple[Array, Array]:
    """The basis of two cores with `limit` rows each. The first is orthonormal."""
    both = jnp.concatenate([old, arrays.scale(1 / arrays.divisor(new), new)])
    return basis(both, jnp.tile(leading_mask(limit, len(old)), 2), sizes)


def basis_update(
    flows: Flows, start: Start, h: Array, augmented: bool = False
) -> tuple[Network, Report]:
    """Children first, each node solves in their new directions and hands up its own."""
    y, field, inner, *_ = start
    new = _doubled(y) if augmented else y
    widths = _leg_widths(new)

    def visit(
        node: Node, children: list, core: Array, local: Affine, view: View
    ) -> tuple:
        turns = [x.coordinates[:, :width] for x, width in zip(children, widths)]
        below = [x.environment.resized(width) for x, width in zip(children, widths)]
        sizes = [node.size, *(x.rank for x in children)]
        old, centre = absorbed(core, turns), absorbed(view.centre, turns)
        end, report = flows.node(centre, local, [view.above, *below], h)
        if augmented:
            q, count = _spanning(old, end, view.limit, sizes)
        else:
            q, count = basis(end, view.limit, sizes)
        environment = closed(opened(local, q, [None, *below]), q)
        message = _Updated(overlap(old, q), environment, count)
        core = jnp.where(node.is_root, arrays.resize(end, q.shape), q)
        core = arrays.resize(core, (*q.shape[:2], *[new.width] * len(children)))
        return message, (core, report.astype(y.dtype))

    turn = corner((y.width, new.width), y.dtype)
    absent = _Updated(turn, boundary(field, new), jnp.int32(1))
    _, cores, reports = upward(
        y.layout, visit, absent, y.cores, field, views(y, field, inner)
    )
    return new.replace(cores=cores), merged(reports)


def parallel_update(flows: Flows, start: Start, h: Array) -> tuple[Network, Report]:
    """All nodes solve in the old directions. What a child gains is then added to its parent.

    The parent's block for a child's new directions comes from the child's own solution where
    that covers it, which is along the core that faces the child. Elsewhere it is h F(Y).
    """
    y, field, inner, *_ = start
    new = _doubled(y)
    widened = lambda x: arrays.resize(x, (new.width, *x.shape[1:]))

    def visit(node: Node, sent: list, core: Array, local: Affine, view: View) -> tuple:
        below = view.below
        end, report = flows.node(view.centre, local, [view.above, *below], h)
        shape = *core.shape[:2], *[new.width] * len(sent)
        old, end = arrays.resize(core, shape), arrays.resize(end, shape)
        for leg, (facing, (gained, fresh, _)) in enumerate(zip(view.facing, sent)):
            around = [None, *below[:leg], fresh, *below[leg + 1 :]]
            block = arrays.scale(
                h, joined(view.above, opened(local, view.centre, around))
            )
            block = block.reshape(*core.shape[: leg + 2], -1, *core.shape[leg + 3 :])
            seen = arrays.coordinates(
                *(arrays.unfold(x, leg + 2) for x in (block, facing))
            )
            block += arrays.mode_product(facing, gained - seen.T, leg + 2)
            end += arrays.resize(block, shape)
        q, count = _spanning(old, end, view.limit, [node.size, *(x.rank for x in sent)])
        # Only the added directions are kept, orthogonal to the old ones.
        rows = q.reshape(len(q), -1)
        q = (rows - keep_rows(rows, view.limit)).reshape(q.shape)
        q -= arrays.matmul(overlap(q, old), old)
        both = lambda kept, added: widened(kept) + added
        around = [None, *jax.tree.map(both, below, [x.environment for x in sent])]
        environment = closed(opened(local, core, around), q)
        message = _Updated(overlap(end, q), environment, count)
        core = jnp.where(node.is_root, widened(end), q + widened(old))
        return message, (core, report.astype(y.dtype))

    nothing = jax.tree.map(lambda x: 0 * widened(x), boundary(field, y))
    absent = _Updated(jnp.zeros((y.width, new.width), y.dtype), nothing, jnp.int32(1))
    _, cores, reports = upward(
        y.layout, visit, absent, y.cores, field, views(y, field, inner)
    )
    return new.replace(cores=cores), merged(reports)
