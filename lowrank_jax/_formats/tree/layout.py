"""Which nodes a network has, and how they are joined."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._checks import validating


@dataclasses.dataclass(frozen=True)
class Layout:
    """Nodes are numbered children first, and an edge has the number of the node below it.

    Node k holds axis k. In a train its child is node k − 1. In a tree it is a leaf, and
    the inner nodes follow, with the children `joints`. The last node is the root, and its
    edge has rank 1. So has the edge number `count`, which stands for an absent child.

    Nodes of one *group* have arrays of one shape, so that a loop can run over them.
    """

    shape: tuple[int, ...]
    joints: tuple[tuple[int, ...], ...] = ()

    @property
    def is_train(self) -> bool:
        return not self.joints

    @property
    def is_deep(self) -> bool:
        """Whether it is a tree of more than one level."""
        return len(self.joints) > 1

    @property
    def count(self) -> int:
        """The number of nodes."""
        return len(self.shape) + len(self.joints)

    @property
    def groups(self) -> list[range]:
        """All nodes of a train, or the leaves and the inner nodes of a tree."""
        d = len(self.shape)
        return [range(d)] if self.is_train else [range(d), range(d, self.count)]

    def size(self, node: int) -> int:
        """The size of the node's own axis, or 1 if it has none."""
        return self.shape[node] if node < len(self.shape) else 1

    def children(self, node: int) -> tuple[int, ...]:
        if node >= len(self.shape):
            return self.joints[node - len(self.shape)]
        return (node - 1,) if self.is_train and node else ()

    @functools.cached_property
    def tables(self) -> list[np.ndarray]:
        """For each group, a row of children for each node."""

        def table(group: range) -> np.ndarray:
            rows = list(map(self.children, group))
            arity = max(int(self.is_train), *map(len, rows))
            full = [row + (self.count,) * (arity - len(row)) for row in rows]
            return np.array(full, np.int32).reshape(len(rows), arity)

        return list(map(table, self.groups))

    def core_shapes(self, width: int) -> list[tuple[int, ...]]:
        """For each group, the shape of a core whose edges are padded to `width`."""
        sizes = (max(map(self.size, group)) for group in self.groups)
        return [(width, n, *[width] * x.shape[1]) for n, x in zip(sizes, self.tables)]

    @functools.cached_property
    def axes_below(self) -> np.ndarray:
        """A row for each node, which marks the axes in its subtree."""
        marks = np.eye(self.count, len(self.shape), dtype=bool)
        for node in range(self.count):
            marks[node] |= marks[list(self.children(node))].any(axis=0)
        return marks

    def tour(self) -> Iterator[tuple[int, int]]:
        """A walk from the root, down and up each edge, as pairs of a node and the leg it leaves by.

        Leg 0 leads to the parent, and leg k to child k − 1. The last child is visited first.
        """
        moves = lambda node: [(node, k) for k in range(len(self.children(node)) + 1)]
        pending = moves(self.count - 1)[1:]
        while pending:
            node, leg = pending.pop()
            yield node, leg
            pending += moves(self.children(node)[leg - 1]) if leg else []

    def with_shape(self, shape: Sequence[int]) -> "Layout":
        return Layout(tuple(shape), self.joints)

    def feasible(self, ranks: Sequence[int] | int) -> tuple[int, ...]:
        """The largest ranks within `ranks` that a tensor can have, with the root's 1.

        No rank exceeds the product of the other legs at either of its nodes.
        """
        edges = self.count - 1
        given = [ranks] * edges if isinstance(ranks, int) else ranks[:edges]
        new, old = [*given, 1], None
        while new != old:
            old = list(new)
            for node in *range(self.count), *reversed(range(self.count)):
                legs = node, *self.children(node)
                entries = self.size(node) * math.prod(new[leg] for leg in legs)
                for leg in legs:
                    new[leg] = min(new[leg], entries // new[leg])
        return tuple(new)

    def nested(self, node: int | None = None) -> tuple | int:
        """A tree as nested tuples of axes."""
        node = self.count - 1 if node is None else node
        return tuple(map(self.nested, self.children(node))) or node


@validating
def tree_layout(tree: object, shape: Sequence[int]) -> Layout:
    """From nested tuples of axes. A tuple of one item is that item."""
    joints, axes = [], []

    def numbered(item: object) -> int:
        if isinstance(item, int | np.integer) and not isinstance(item, bool):
            axes.append(int(item))
            return int(item)
        if not isinstance(item, tuple | list) or not item:
            raise TypeError(
                "`tree` must be nested tuples of axes, such as `((0, 1), (2, 3))`, got "
                f"{item!r}{'' if item is tree else ' in it'}."
            )
        if len(children := tuple(map(numbered, item))) == 1:
            return children[0]
        joints.append(children)
        return len(shape) + len(joints) - 1

    numbered(tree)
    if sorted(axes) != list(range(len(shape))):
        raise ValueError(
            f"`tree` must name each of the axes 0 to {len(shape) - 1} once, got {tree!r}."
        )
    if not joints:
        raise ValueError(
            "A `Tree` needs two axes or more. For one, take a `TensorTrain`."
        )
    return Layout(tuple(shape), tuple(joints))
