"""Entries spread over the whole array, which measure an interpolant and show what it lacks.

The root's children are divided into two halves. The survey takes some points in the axes of each
half, and samples every pair of them. The interpolant is evaluated there by two matrix products,
while as many scattered points would each cost a pass over the root's core.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import AnyArray
from ..tree.layout import Layout
from .sweep import Backend, Cross, norm, products, values_below

# About how many entries a survey has. In a deep tree each costs a pass over all cores.
SAMPLES, DEEP_SAMPLES = 2**20, 2**12
# The most entries in one block of products of basis functions.
_BLOCK = 2**23
# Beyond this many axes, a half has too many corners and no lattice fills it evenly.
_FEW_AXES = 6


class _Half(NamedTuple):
    """Some children of the root, all nodes of their subtrees, and grid points in those axes.

    The first `typical` points are spread evenly. The others are landmarks.
    """

    children: Sequence[int]
    nodes: Sequence[int]
    points: np.ndarray
    typical: int


class Survey(NamedTuple):
    """`values[i, j]` is the entry at the sum of point i of `left` and point j of `right`."""

    left: _Half
    right: _Half
    values: AnyArray


def survey(backend: Backend, seed: int) -> Survey:
    """Sample the array at points that differ for each `seed`."""
    layout, rng = backend.layout, np.random.default_rng(seed)
    children, total = layout.joints[-1], DEEP_SAMPLES if layout.is_deep else SAMPLES
    halves = children[: len(children) // 2], children[len(children) // 2 :]
    is_left = _axes(layout, halves[0])
    sizes = lambda mask: math.prod(itertools.compress(layout.shape, mask))
    first, second = sizes(is_left), sizes(~is_left)
    count = min(first, max(round(total ** is_left.mean()), total // second))
    left = _half(layout, halves[0], count, rng)
    right = _half(layout, halves[1], min(second, total // count), rng)
    columns = zip(is_left, left.points.T, right.points.T)
    indices = [i[:, None] if flag else j[None] for flag, i, j in columns]
    return Survey(left, right, backend.entries(indices))


def _axes(layout: Layout, children: Sequence[int]) -> np.ndarray:
    """A mask of the axes below any of the `children`."""
    return layout.axes_below[list(children)].max(axis=0)


def _half(
    layout: Layout, children: Sequence[int], count: int, rng: np.random.Generator
) -> _Half:
    is_own = _axes(layout, children)
    shape = np.compress(is_own, layout.shape)
    own = np.concatenate([_spread(shape, count, rng), _landmarks(shape)])
    points = np.zeros((len(own), len(is_own)), np.int32)
    points[:, is_own] = own
    nodes = np.flatnonzero(layout.axes_below[:-1] @ is_own).tolist()
    return _Half(children, nodes, points, count)


def _landmarks(shape: np.ndarray) -> np.ndarray:
    """The corners and the centre, where narrow features tend to be put."""
    corners = [0 * shape, shape - 1]
    if len(shape) <= _FEW_AXES:
        corners = itertools.product(*zip(*corners))
    return np.array([*corners, shape // 2])


def _spread(shape: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` points that leave no large gap."""
    if len(shape) > _FEW_AXES:
        return rng.integers(shape, size=(count, len(shape)))
    steps = np.arange(count)
    # The jitter keeps a periodic function from hiding between the points.
    unit = [(steps + rng.random(count)) / count]
    # The other axes advance by powers of a generalised golden ratio, so never in step.
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / len(shape))
    unit += [(rng.random() + steps / ratio**k) % 1 for k in range(1, len(shape))]
    return np.minimum(np.stack(unit, axis=1) * shape, shape - 1).astype(np.int32)


def residual(backend: Backend, samples: Survey, y: Cross) -> AnyArray:
    """The survey's entries less those of the interpolant."""

    def functions(half: _Half, points: np.ndarray) -> AnyArray:
        values = values_below(backend, y, points, half.nodes)
        return products([values[child] for child in half.children])

    left, points = functions(samples.left, samples.left.points), samples.right.points
    left = left @ y.cores[-1].reshape(left.shape[1], -1)
    inner = y.cores[len(backend.layout.shape) : -1]
    widest = max([left.shape[1], *(core[0].size for core in inner)])
    step = max(_BLOCK // widest, 1)
    blocks = [points[start : start + step] for start in range(0, len(points), step)]
    known = [left @ functions(samples.right, block).T for block in blocks]
    return samples.values - backend.xp.concatenate(known, axis=1)


def relative_error(
    backend: Backend, samples: Survey, missed: AnyArray, y: Cross
) -> AnyArray:
    """The Frobenius error of `y` over its norm, estimated from its residual `missed`."""
    typical = missed[: samples.left.typical, : samples.right.typical]
    size = norm(backend.xp, y.cores[-1])
    error = norm(backend.xp, typical) / math.sqrt(typical.size)
    return error / backend.xp.where(size == 0, 1, size)


def worst_points(
    backend: Backend, samples: Survey, missed: AnyArray, count: int
) -> AnyArray:
    """Points of large error. Pivoting keeps them from all lying on one feature."""
    xp, count = backend.xp, min(count, missed.shape[1])
    mix = np.random.default_rng(0).normal(size=(count, len(missed)))
    real = np.finfo(missed.dtype).dtype
    columns = backend.pivots(xp.asarray(mix, real) @ missed, count)
    rows = xp.argmax(xp.abs(missed[:, columns]), axis=0)
    left, right = xp.asarray(samples.left.points), xp.asarray(samples.right.points)
    return left[rows] + right[columns]
