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
    layout = Layout(tuple(sizes.tolist()))
    if children is not None:
        absent = len(sizes) + len(children)
        joints = tuple(
            tuple(k for k in row if k != absent) for row in children.tolist()
        )
        if any(
            not 0 <= k < node
            for node, row in enumerate(joints, len(sizes))
            for k in row
        ):
            raise ValueError("a node comes before its children")
        layout = tree_layout(Layout(layout.shape, joints).nested(), layout.shape)
    limits = (*rank.tolist(), 1)
    shapes = [
        (*exponent.shape, len(group), max(limits), max(map(layout.size, group)))
        + (max(limits),) * table.shape[1]
        for group, table in zip(layout.groups, layout.tables)
    ]
    if len(limits) != layout.count or [x.shape for x in cores] != shapes:
        raise ValueError(
            f"expected cores of shapes {shapes}, got {[x.shape for x in cores]}"
        )
    return Network(cores, exponent, layout, limits)  # pyright: ignore[reportArgumentType]
