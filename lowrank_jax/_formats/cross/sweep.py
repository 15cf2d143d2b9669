"""An interpolant on a tree, and the sweep that improves it.

Each node of the tree has a few *points* of the grid. Its *fibres* are the entries that agree
with one of those points on the axes outside its subtree. At a leaf a fibre runs along the whole
axis, so for a matrix it is a row or a column. At an inner node it runs over all combinations of
the children's *pivots*. A node's own pivots are the places at which its fibres are furthest from
dependent, so that the entries there determine any fibre in their span (Oseledets and
Tyrtyshnikov 2010; Ballani, Grasedyck and Kluge 2013).

The code runs in NumPy and in JAX. What differs between the two is in `Backend`.
"""

import abc
import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..._types import AnyArray
from ..tree.layout import Layout


class Backend(abc.ABC):
    """The entries of an array, the tree to interpolate them on, and linear algebra in `xp`."""

    def __init__(self, xp: ModuleType, layout: Layout, dtype: np.dtype):
        self.xp, self.layout, self.dtype = xp, layout, dtype
        self.rng = np.random.default_rng(0)

    @abc.abstractmethod
    def entries(self, indices: Sequence[AnyArray]) -> AnyArray:
        """The entries at one index array for each axis. The arrays broadcast."""

    @abc.abstractmethod
    def pivots(self, matrix: AnyArray, count: int) -> AnyArray:
        """The first `count` columns that a pivoted QR takes."""

    @abc.abstractmethod
    def select(self, fibres: AnyArray, width: int) -> AnyArray:
        """The numbers of at most `width` rows, which span the others best."""

    @abc.abstractmethod
    def span(self, fibres: AnyArray) -> AnyArray:
        """An orthonormal basis of the rows."""

    @abc.abstractmethod
    def inverse(self, matrix: AnyArray) -> AnyArray:
        """The inverse of a square matrix."""

    def fibres(
        self, points: AnyArray, node: int, pivots: Sequence[AnyArray] = ()
    ) -> AnyArray:
        """The fibres of `node`, with an axis for the `points` and one for each of its legs."""
        children = self.layout.children(node)
        ndim = 1 + max(len(children), 1)

        def columns(x: AnyArray, leg: int) -> AnyArray:
            return x.T.reshape(
                x.shape[1], *(-1 if k == leg else 1 for k in range(ndim))
            )

        indices = list(columns(points, 0))
        if not children:
            indices[node] = np.arange(self.layout.size(node), dtype=np.int32)[None]
        for leg, child in enumerate(children, 1):
            own = columns(pivots[child], leg)
            for axis in np.flatnonzero(self.layout.axes_below[child]).tolist():
                indices[axis] = own[axis]
        return self.entries(indices)


class Cross(NamedTuple):
    """An interpolant, with an item in each list for each node.

    Attributes:
        points: The grid points that the fibres pass through, one in each row.
        places: The position of each pivot within a flattened fibre.
        pivots: The same as grid points, which are zero outside the node's subtree.
        fibres: The sampled entries.
        cores: A basis of rows at a leaf, and an array with the axes (parent, *children) at an
            inner node. Below the root they are orthonormal in the *mean* over the grid, as
            the sum would overflow with many axes. So the norm of the root is the root mean
            square of the interpolant.
    """

    points: list[AnyArray]
    places: list[AnyArray]
    pivots: list[AnyArray]
    fibres: list[AnyArray]
    cores: list[AnyArray]


def zero_cross(backend: Backend, widths: Sequence[int]) -> Cross:
    """The interpolant that is zero, with evenly spread pivots. The root's width is 1."""
    xp, layout, y = backend.xp, backend.layout, Cross([], [], [], [], [])
    for node, width in enumerate(widths):
        legs = [widths[child] for child in layout.children(node)] or [layout.size(node)]
        spread = (np.arange(width) + 0.5) * math.prod(legs) / width
        y.points.append(xp.zeros((width, len(layout.shape)), np.int32))
        y.places.append(xp.asarray(spread.astype(np.int32)))
        y.pivots.append(_grid_points(backend, y, node, y.places[node]))
        y.fibres.append(xp.zeros((width, *legs), backend.dtype))
    return y._replace(cores=y.fibres)


def sweep(backend: Backend, y: Cross, starts: AnyArray, widths: Sequence[int]) -> Cross:
    """A better interpolant, from the best of the old fibres and of new ones.

    The new ones pass through `starts`, through the peaks of the error near those, and through
    the other nodes' pivots. Without the last, the interpolation error could far exceed the error
    of projecting on the bases.
    """
    layout, candidates = backend.layout, list(y.points)
    shared = [starts, _climb(backend, y, starts)]
    _, inner_nodes = layout.groups
    for parent in inner_nodes:
        for leg, node in enumerate(layout.children(parent), 1):
            pools = [y.points[node], *shared, _through_pivots(backend, y, parent, leg)]
            if layout.is_deep:  # on one level, a fibre spans its whole subtree already
                pools.append(_neighbours(backend, pools[-1], node))
            candidates[node] = backend.xp.concatenate(pools)
    return interpolant(backend, y._replace(points=candidates), widths)


def interpolant(
    backend: Backend, given: Cross, widths: Sequence[int] | None = None
) -> Cross:
    """Sample the fibres through the `given` points, from the leaves up, and fit the cores.

    With `widths`, each node keeps its best points and chooses new pivots. Without, all points
    and pivots stay, so that the result is a smooth function of the entries.
    """
    layout, y = backend.layout, Cross([], [], [], [], [])
    # For each node, the matrix from values at its pivots to coordinates in its core.
    fits = []
    for node, points in enumerate(given.points):
        fibres = backend.fibres(points, node, y.pivots)
        rows, legs = fibres.reshape(len(points), -1), fibres.shape[1:]
        below, places = [fits[k] for k in layout.children(node)], given.places[node]
        if node == layout.count - 1:
            core = transformed(fibres, below)
        else:
            if widths is not None:
                kept = backend.select(rows, widths[node])
                points, fibres, rows = points[kept], fibres[kept], rows[kept]
            basis = backend.span(rows)
            if widths is not None:
                places = backend.pivots(basis, len(basis))
            fit = backend.inverse(basis[:, places])
            if below:
                # The basis holds values at the children's pivots. In the children's own bases
                # it is no longer orthonormal, so the core is its span there, and the fit follows.
                coordinates = transformed(basis.reshape(-1, *legs), below)
                coordinates = coordinates.reshape(basis.shape)
                core = backend.span(coordinates)
                fits.append(fit @ (coordinates @ core.conj().T))
            else:
                core = basis * math.sqrt(layout.size(node))
                fits.append(fit / math.sqrt(layout.size(node)))
        y.points.append(points)
        y.places.append(places)
        y.pivots.append(_grid_points(backend, y, node, places))
        y.fibres.append(fibres)
        y.cores.append(core.reshape(-1, *legs))
    return y


def _grid_points(backend: Backend, y: Cross, node: int, places: AnyArray) -> AnyArray:
    """The indices, within the subtree of `node`, of `places` in a flattened fibre."""
    layout = backend.layout
    if not (below := [y.pivots[child] for child in layout.children(node)]):
        return places[:, None] * layout.axes_below[None, node].astype(np.int32)
    positions = backend.xp.unravel_index(places, tuple(map(len, below)))
    return functools.reduce(backend.xp.add, (x[at] for x, at in zip(below, positions)))


def _through_pivots(backend: Backend, y: Cross, parent: int, leg: int) -> AnyArray:
    """The points at which the `parent`'s samples along `leg` are furthest from dependent."""
    xp, sizes = backend.xp, list(y.fibres[parent].shape)
    width, sizes[leg] = sizes[leg], 1
    # Two more than the width are taken, as oversampling.
    count = min(width + 2, math.prod(sizes))
    columns = backend.pivots(unfold(xp, y.fibres[parent], leg), count)
    own, *positions = xp.unravel_index(columns, sizes)
    pairs = zip(backend.layout.children(parent), positions)
    inside = functools.reduce(xp.add, (y.pivots[child][at] for child, at in pairs))
    is_inside = backend.layout.axes_below[None, parent]
    return xp.where(is_inside, inside, y.points[parent][own])


def _neighbours(backend: Backend, points: AnyArray, node: int) -> AnyArray:
    """Points that differ from the given ones at random, in a few axes or in many.

    With many axes, a function may be negligible at nearly every random point. Then
    only points near those that matter already can show what a node lacks. The axes next to
    its subtree change most often, as the function is most likely to couple them to it.
    """
    layout, rng = backend.layout, backend.rng
    near = points[rng.integers(len(points), size=6 + len(points) // 2)]
    own, axes = np.flatnonzero(layout.axes_below[node]), np.arange(len(layout.shape))
    distance = np.abs(axes[:, None] - own).min(axis=1)
    # That an index changes: mostly small for a point, more near the subtree, and once on average.
    chance = rng.uniform(size=(len(near), 1)) ** 3 + 0.5**distance + 1 / len(axes)
    anywhere = rng.integers(layout.shape, size=near.shape, dtype=np.int32)
    return backend.xp.where(rng.random(near.shape) < chance, anywhere, near)


def _climb(backend: Backend, y: Cross, points: AnyArray) -> AnyArray:
    """Move along each axis in turn to the largest error: from a bump's tail to its top."""
    xp, layout, root = backend.xp, backend.layout, backend.layout.count - 1
    # The walk goes round the tree, and leaves each `node` by a `leg`, where leg 0 leads to its
    # parent. Each edge holds the values, at the points, of the functions on the side away from
    # the walker, so it is recomputed whenever it is crossed.
    edges = values_below(backend, y, points, range(root))
    edges[root] = xp.ones((len(points), 1), backend.dtype)
    for node, leg in layout.tour():
        legs, core = [node, *layout.children(node)], y.cores[node]
        if len(legs) == 1:
            missed = backend.fibres(points, node) - edges[node] @ core
            worst = xp.argmax(xp.abs(missed), axis=1).astype(np.int32)
            points = xp.where(layout.axes_below[None, node], worst[:, None], points)
            edges[node] = core[:, worst].T
        else:
            edge = legs.pop(leg)
            edges[edge] = products([edges[k] for k in legs]) @ unfold(xp, core, leg).T
    return points


def values_below(
    backend: Backend, y: Cross, points: AnyArray, nodes: Sequence[int]
) -> dict[int, AnyArray]:
    """For each of `nodes`, which are whole subtrees, its basis functions at the `points`."""
    values = {}
    for node in nodes:
        core = y.cores[node]
        if below := [values[child] for child in backend.layout.children(node)]:
            values[node] = products(below) @ core.reshape(len(core), -1).T
        else:
            values[node] = core[:, points[:, node]].T
    return values


def products(factors: Sequence[AnyArray]) -> AnyArray:
    """Row k holds every product of one entry from row k of each factor."""
    pair = lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1)
    return functools.reduce(pair, factors)


def transformed(core: AnyArray, matrices: Sequence[AnyArray]) -> AnyArray:
    """`core` with each axis but the first contracted with the first axis of its matrix."""
    count, core = len(core), core.reshape(len(core), -1).T
    for matrix in matrices:
        core = core.reshape(len(matrix), -1).T @ matrix
    return core.reshape([count, *(matrix.shape[1] for matrix in matrices)])


def unfold(xp: ModuleType, core: AnyArray, axis: int) -> AnyArray:
    """The matrix with a row for each index of `axis`."""
    return xp.moveaxis(core, axis, 0).reshape(core.shape[axis], -1)


def norm(xp: ModuleType, x: AnyArray) -> AnyArray:
    """The Frobenius norm, free of overflow."""
    size = xp.max(xp.abs(x))
    return size * xp.linalg.norm(x.ravel() / xp.where(size == 0, 1, size))
