"""A train or tree as the plain arrays that a file holds. docs/files.md describes them."""

import numpy as np

from .._formats.tree.layout import Layout, tree_layout
from .._formats.tree.network import Network
from .._types import AnyArray
from .network import NetworkState


def stored(y: NetworkState) -> dict[str, AnyArray | tuple]:
    """The arrays of `y`, by their names in a file."""
    network, layout = y._network, y._network.layout
    items = {"cores": network.cores, "exponent": network.exponent}
    items |= {
        "sizes": np.array(layout.shape, np.int32),
        "rank": np.array(y.rank, np.int32),
    }
    return items if layout.is_train else items | {"children": layout.tables[1]}


def restored(
    cores: tuple,
    exponent: AnyArray,
    sizes: AnyArray,
    rank: AnyArray,
    children: AnyArray | None = None,
) -> Network:
    """The inverse of `stored`. Arrays that do not fit together raise a `ValueError`."""
    layout = Layout(tuple(_integers(sizes, 1)))
    if children is not None:
        layout = _tree(layout.shape, _integers(children, 2))
    limits = (*_integers(rank, 1), 1)
    if min(layout.shape + limits) < 1:
        raise ValueError("a size or a rank is not positive")
    pairs = zip(layout.groups, layout.core_shapes(max(limits)))
    shapes = [(*exponent.shape, len(group), *shape) for group, shape in pairs]
    if len(limits) != layout.count or [x.shape for x in cores] != shapes:
        raise ValueError(
            f"expected cores of shapes {shapes}, got {[x.shape for x in cores]}"
        )
    return Network(cores, exponent, layout, limits)  # pyright: ignore[reportArgumentType]


def _integers(table: AnyArray, ndim: int) -> list:
    if table.ndim != ndim or table.dtype.kind != "i" or len(table) > table.size:
        raise ValueError("the nodes are not described by tables of integers")
    return table.tolist()


def _tree(shape: tuple[int, ...], children: list[list[int]]) -> Layout:
    """The tree whose inner nodes have these rows of children, in which some are absent."""
    absent = len(shape) + len(children)
    given = Layout(shape, tuple(tuple(k for k in x if k != absent) for x in children))
    # A node with two parents would be visited twice, and its children four times.
    if sorted(k for row in given.joints for k in row) != list(range(absent - 1)):
        raise ValueError("a node has no parent, or two")
    if tree_layout(given.nested(), shape) != given:
        raise ValueError("the nodes are not numbered children first")
    return given
