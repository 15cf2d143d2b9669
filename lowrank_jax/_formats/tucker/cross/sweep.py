"""An interpolant from fibres, and the sweep that improves it.

A fibre is all entries along one axis through a point: for a matrix, a row or a column.
This is written once for NumPy and JAX. What differs between them is in `Backend`.
"""

import abc
import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

Block = Array | np.ndarray


class Backend(abc.ABC):
    """The entries of an array of `shape`, and linear algebra in the namespace `xp`."""

    xp: ModuleType
    shape: tuple[int, ...]
    dtype: np.dtype

    @abc.abstractmethod
    def entries(self, indices: Sequence[Block]) -> Block:
        """Those at one index array for each axis. The arrays broadcast."""

    @abc.abstractmethod
    def pivots(self, matrix: Block, count: int) -> Block:
        """The first `count` columns that a pivoted QR takes."""

    @abc.abstractmethod
    def select(self, fibres: Block, width: int) -> Block:
        """At most `width` of the rows, which span the others best."""

    @abc.abstractmethod
    def span(self, fibres: Block) -> Block:
        """An orthonormal basis, by rows."""

    @abc.abstractmethod
    def inverse(self, matrix: Block) -> Block: ...

    def fibres(self, points: Block, mode: int) -> Block:
        """One row for each of the k×d `points`."""
        indices = [points[:, i, None] for i in range(len(self.shape))]
        indices[mode] = self.xp.arange(self.shape[mode], dtype=np.int32)[None]
        return self.entries(indices)


class Cross(NamedTuple):
    """core ×ᵢ bases[i], which equals `values` on the grid of `nodes`.

    Each basis spans the `fibres` of its mode, which pass through its `points`.
    """

    points: list[Block]
    fibres: list[Block]
    bases: list[Block]
    nodes: list[Block]
    values: Block
    core: Block


def zero_cross(backend: Backend, widths: Sequence[int]) -> Cross:
    xp, shape = backend.xp, backend.shape
    points = [xp.zeros((k, len(shape)), np.int32) for k in widths]
    rows = [xp.zeros(size, backend.dtype) for size in zip(widths, shape)]
    spread = [(np.arange(k) + 0.5) * n / k for k, n in zip(widths, shape)]
    nodes = [xp.asarray(x.astype(np.int32)) for x in spread]
    core = xp.zeros(widths, backend.dtype)
    return Cross(points, rows, rows, nodes, core, core)


def sweep(backend: Backend, y: Cross, starts: Block, widths: Sequence[int]) -> Cross:
    """A cross from the best of the old fibres and of new ones.

    The new ones pass through `starts`, through the peaks of the error near those, and
    through the nodes. Without the last, the error would not be bounded by the bases'.
    """
    xp, points, fibres = backend.xp, [], []
    peaks = _climb(backend, y, starts)
    for mode, width in enumerate(widths):
        new = xp.concatenate([starts, peaks, _among_nodes(backend, y, mode)])
        pool = xp.concatenate([y.fibres[mode], backend.fibres(new, mode)])
        kept = backend.select(pool, width)
        points.append(xp.concatenate([y.points[mode], new])[kept])
        fibres.append(pool[kept])
    bases = [backend.span(x) for x in fibres]
    nodes = [backend.pivots(x, len(x)) for x in bases]
    return Cross(points, fibres, bases, nodes, *interpolate(backend, bases, nodes))


def interpolate(
    backend: Backend, bases: Sequence[Block], nodes: Sequence[Block]
) -> tuple[Block, Block]:
    """The entries on the grid of `nodes`, and the core that reproduces them."""
    values = backend.entries(backend.xp.ix_(*nodes))
    fits = [backend.inverse(basis[:, at]) for basis, at in zip(bases, nodes)]
    return values, transformed(values, fits)


def transformed(core: Block, matrices: Sequence[Block]) -> Block:
    """Each axis of `core` contracted with the first axis of its matrix."""
    for matrix in matrices:
        core = core.reshape(len(matrix), -1).T @ matrix
    return core.reshape([matrix.shape[1] for matrix in matrices])


def basis_products(bases: Sequence[Block], points: Block) -> Block:
    """Row k holds every product of one vector from each basis, at `points[k]`."""
    rows = [basis[:, points[:, i]].T for i, basis in enumerate(bases)]
    pair = lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1)
    return functools.reduce(pair, rows)


def unfold(xp: ModuleType, core: Block, mode: int) -> Block:
    return xp.moveaxis(core, mode, 0).reshape(core.shape[mode], -1)


def norm(xp: ModuleType, x: Block) -> Block | np.floating:
    """The Frobenius norm, free of overflow."""
    size = xp.max(xp.abs(x))
    return size * xp.linalg.norm(x.ravel() / xp.where(size == 0, 1, size))


def _climb(backend: Backend, y: Cross, points: Block) -> Block:
    """Move along each axis in turn to the largest error: from a bump's tail to its top."""
    xp, modes = backend.xp, np.arange(len(y.bases))
    for mode, basis in enumerate(y.bases):
        others = modes[modes != mode]
        weights = basis_products([y.bases[i] for i in others], points[:, others])
        known = (weights @ unfold(xp, y.core, mode).T) @ basis
        worst = xp.argmax(xp.abs(backend.fibres(points, mode) - known), axis=1)
        points = xp.where(modes[None] == mode, worst[:, None].astype(np.int32), points)
    return points


def _among_nodes(backend: Backend, y: Cross, mode: int) -> Block:
    """The points on the grid of nodes whose fibres are furthest from dependent."""
    xp, sizes = backend.xp, list(y.values.shape)
    width, sizes[mode] = sizes[mode], 1
    count = min(width + 2, math.prod(sizes))
    columns = backend.pivots(unfold(xp, y.values, mode), count)
    places = xp.unravel_index(columns, sizes)
    return xp.stack([nodes[at] for nodes, at in zip(y.nodes, places)], axis=1)
