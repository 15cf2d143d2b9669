"""Projector splitting, or one-site TDVP (Lubich, Oseledets and Vandereycken 2015; on trees
Ceruti, Lubich and Walach 2021).

The centre tours the tree. Each node flows forward and each edge backward, and a second tour
in the opposite order makes the method symmetric. The root flows first, so that no QR meets a
core before the field has given weight to its spare directions.

On a train the tour is a straight line, and `train.py` runs it without branches or lookups.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._formats.tree.environment import Affine, boundary, closed, opened
from ..._formats.tree.gauge import basis, limits_of, overlap
from ..._formats.tree.layout import Layout
from ..._formats.tree.network import Network
from ..._formats.tree.sweeps import per_edge
from ..._linalg import arrays, loops
from ..._linalg.buffers import row, store
from ..step import Report
from .local import Flows, Start, merged
from .train import one_site_on_train


def one_site(
    flows: Flows, start: Start, h: Array, order: int
) -> tuple[Network, Report]:
    """One tour for `order` 1, both for 2, and the second alone for −1."""
    method = one_site_on_train if start.y.layout.is_train else _toured
    return method(flows, start, h / abs(order), order)


class _Move(NamedTuple):
    """The centre enters a node by one leg and leaves by another. Leg 0 is the parent's.

    The flags say whether the node flows forward, and then the edge of the exit backward.
    """

    node: Array
    entry: Array
    exit: Array
    node_flows: Array
    edge_flows: Array


def _tour(layout: Layout, order: int) -> _Move:
    """All moves, stacked. A node flows when first entered, or in reverse when last left."""
    root, left_by, forward = layout.count - 1, {}, []
    for node, leg in [*layout.tour(), (root, 0)]:
        forward.append((node, left_by.get(node, 0), leg))
        left_by[node] = leg
    moves = [(k, entry, leg, not entry, bool(leg)) for k, entry, leg in forward]
    back = [
        (k, leg, entry, not entry, not entry and k != root) for k, entry, leg in forward
    ]
    if order == 2:
        # The centre turns round at the root, and leaves by the leg that it came in by.
        _, leg, _ = forward[-1]
        moves[-1] = root, leg, leg, False, False
        moves += back[-2::-1]
    columns = zip(*(moves if order > 0 else back[::-1]))
    return _Move(*map(jnp.asarray, columns, [np.int32] * 3 + [bool] * 2))


def _facing(leg: Array, legs: int, cores: PyTree) -> PyTree:
    """The `cores` of a node with that many `legs`, with `leg` and the parent's leg exchanged."""

    def swapped(leg: int) -> PyTree:
        # The legs to the children are the last axes of any core.
        return jax.tree.map(lambda x: jnp.swapaxes(x, 0, leg and leg - legs), cores)

    return loops.switch(leg, [functools.partial(swapped, k) for k in range(legs)])


def _toured(flows: Flows, start: Start, h: Array, order: int) -> tuple[Network, Report]:
    """Each edge keeps one environment: that of its side away from the centre."""
    y, field, inner, *_ = start
    layout, nothing = y.layout, Report().astype(y.dtype)
    limits = jnp.append(limits_of(y), jnp.int32(1))
    sizes = jnp.asarray(list(map(layout.size, range(layout.count))), np.int32)

    def maybe(flag: Array, flow: Callable, x: Array) -> tuple[Array, Report]:
        typed = lambda new, report: (new, report.astype(y.dtype))
        return loops.cond(flag, lambda: typed(*flow(x)), lambda: (x, nothing))

    def leave(
        group: int, cores: tuple, environments: Affine, s: Array, move: _Move
    ) -> tuple:
        """Take the edge's matrix `s` into the node, flow it, and split off the next edge's."""
        at = move.node - layout.groups[group].start
        edges = jnp.append(move.node, jnp.asarray(layout.tables[group])[at])
        core, local, legs = cores[group][at], row(field[group], at), len(edges)
        core = arrays.matmul(s.T, _facing(move.entry, legs, core))
        core = _facing(move.entry, legs, core)
        # From here on, the exit takes the place of the parent's leg.
        core, local = _facing(move.exit, legs, (core, local))
        edges = edges.at[0].set(edges[move.exit]).at[move.exit].set(edges[0])
        around = [row(environments, edge) for edge in edges]
        core, report = maybe(
            move.node_flows, lambda x: flows.node(x, local, around, h), core
        )
        q = basis(core, limits[edges[0]], [sizes[move.node], *limits[edges[1:]]])[0]
        new = closed(opened(local, q, [None, *around[1:]]), q)
        is_done = edges[0] == layout.count - 1
        kept = _facing(move.exit, legs, jnp.where(is_done, core, q))
        cores = (*cores[:group], cores[group].at[at].set(kept), *cores[group + 1 :])
        return cores, edges[0], around[0], new, overlap(core, q), report

    def visit(carry: tuple, move: _Move) -> tuple:
        _, environments, _ = carry
        both = (functools.partial(leave, group) for group in (0, 1))
        is_leaf = move.node < len(layout.shape)
        cores, edge, ahead, new, s, first = loops.cond(is_leaf, *both, *carry, move)
        s, second = maybe(move.edge_flows, lambda x: flows.back(x, [ahead, new], h), s)
        return (cores, store(environments, edge, new), s), first + second

    ends = jax.tree.map(lambda x: jnp.stack([x, x]), boundary(field, y))
    environments = per_edge([jax.tree.map(lambda x: x[:-1], inner), ends])
    first = y.cores, environments, jnp.eye(y.width, dtype=y.dtype)
    (cores, _, _), reports = loops.scan(visit, first, _tour(layout, order))
    return y.replace(cores=cores), merged([reports])
