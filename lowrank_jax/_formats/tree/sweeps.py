"""Run an algorithm up or down a tree, as a *visit* to each node that passes messages along edges.

The visits run in a `scan` over the stacked cores, so the compiled program does not grow with the
network. A train takes one scan. A tree takes one for its leaves and one for its inner nodes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..._linalg import arrays, loops
from ..._linalg.buffers import filled, row, store
from .layout import Layout
from .network import Network


class Node(NamedTuple):
    """What a visit is told of its node. `size` is the true size of its own axis."""

    number: Int[Array, "..."]
    is_root: Bool[Array, "..."]
    size: Int[Array, "..."]


def nodes(layout: Layout) -> tuple[Node, ...]:
    """For each group, the stacked `Node`s."""
    numbers = np.arange(layout.count, dtype=np.int32)
    sizes = np.array(list(map(layout.size, range(layout.count))), np.int32)
    columns = numbers, numbers == layout.count - 1, sizes
    parts = (slice(x.start, x.stop) for x in layout.groups)
    return tuple(Node(*(jnp.asarray(x[part]) for x in columns)) for part in parts)


def per_node(layout: Layout, edges: PyTree) -> tuple:
    """Split arrays with a row for each edge into the groups of the nodes below."""
    cut = lambda group: jax.tree.map(lambda x: x[group.start : group.stop], edges)
    return tuple(map(cut, layout.groups))


def per_edge(groups: Sequence) -> PyTree:
    """The inverse of `per_node`."""
    return jax.tree.map(lambda *xs: jnp.concatenate(xs), *groups)


def of_children(layout: Layout, edges: PyTree, absent: PyTree) -> tuple:
    """Hand each node its children's rows of `edges`, or `absent` where it has no child.

    The result has a list for each group, with an item for each leg to a child.
    """
    edges = jax.tree.map(
        lambda x, last: jnp.concatenate([x, last[None]]), edges, absent
    )
    return tuple([row(edges, jnp.asarray(x)) for x in t.T] for t in layout.tables)


def upward(layout: Layout, visit: Callable, absent: PyTree, *inputs: Sequence) -> tuple:
    """Visit each node after its children.

    `visit(node, the children's messages, *its inputs)` returns its own message and a tuple
    of outputs. Inputs and outputs have an item for each group. Returns the root's message,
    followed by the outputs.
    """
    given = list(zip(nodes(layout), zip(*inputs)))

    def at_site(message: PyTree, site: tuple) -> tuple:
        node, own = site
        return visit(node, [message] if layout.is_train else [], *own)

    if layout.is_train:
        message, outputs = loops.scan(at_site, absent, given[0])
        return message, *zip(outputs)
    at_leaf = lambda _, leaf: (None, at_site(None, leaf))
    messages, leaves = loops.scan(at_leaf, None, given[0])[1]
    rest = lambda x: jnp.broadcast_to(x, (len(layout.joints) + 1, *x.shape))
    messages = per_edge([messages, jax.tree.map(rest, absent)])

    def joint(messages: PyTree, both: tuple) -> tuple:
        children, (node, own) = both
        message, outputs = visit(node, [row(messages, x) for x in children], *own)
        return store(messages, node.number, message), outputs

    messages, joints = loops.scan(joint, messages, (layout.tables[1], given[1]))
    return jax.tree.map(lambda x: x[-2], messages), *zip(leaves, joints)


def downward(
    layout: Layout, visit: Callable, first: PyTree, *inputs: Sequence
) -> tuple:
    """Visit each node before its children, the root with the message `first`.

    `visit(node, message, *its inputs)` returns a message for each leg to a child and a tuple
    of outputs. Returns the outputs.
    """
    given = list(zip(nodes(layout), zip(*inputs)))
    if layout.is_train:

        def step(message: PyTree, site: tuple) -> tuple:
            node, own = site
            [message], outputs = visit(node, message, *own)
            return message, outputs

        return tuple(zip(loops.scan(step, first, given[0], reverse=True)[1]))

    def joint(messages: PyTree, both: tuple) -> tuple:
        children, (node, own) = both
        sent, outputs = visit(node, row(messages, node.number), *own)
        for child, message in zip(children, sent):
            messages = store(messages, child, message)
        return messages, outputs

    messages = store(filled(first, (layout.count,), 0), layout.count - 1, first)
    table = layout.tables[1], given[1]
    messages, joints = loops.scan(joint, messages, table, reverse=True)

    def leaf(_: None, both: tuple) -> tuple:
        message, (node, own) = both
        return None, visit(node, message, *own)[1]

    leaves = loops.scan(leaf, None, (per_node(layout, messages)[0], given[0]))[1]
    return tuple(zip(leaves, joints))


def absorbed(core: Array, matrices: Sequence[Array | None]) -> Array:
    """`core` with its leg to each child contracted with the first axis of a matrix."""
    return arrays.mode_products(core, [None, None, *matrices])


def on_edges(y: Network, below: Array, above: Array) -> tuple[Array, ...]:
    """The cores, with a matrix taken into each edge at the node below, and one above."""
    one = lambda core, own, children: absorbed(arrays.matmul(own.T, core), children)
    children = of_children(y.layout, above, corner(above.shape[1:], above.dtype))
    return tuple(map(jax.vmap(one), y.cores, per_node(y.layout, below), children))


def corner(shape: Sequence[int], dtype: np.dtype) -> Array:
    """A one, padded with zeros: the value on the edge above the root, or to an absent child."""
    return arrays.resize(jnp.ones((1,) * len(shape), dtype), shape)
