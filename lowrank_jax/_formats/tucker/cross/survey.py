"""Entries spread over the whole array, which measure a cross and show what it lacks."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .sweep import Backend, Block, Cross, basis_products, norm

SAMPLES = 2**20
# The entries that one block of basis products may have.
_BLOCK = 2**23


class Survey(NamedTuple):
    """The entries at every pair of a point in the first axes and one in the others.

    A cross is evaluated there by two matrix products, while as many scattered points
    would each cost a pass over the core.
    """

    left: np.ndarray
    right: np.ndarray
    values: Block


def survey(backend: Backend, seed: int) -> Survey:
    shape, rng = backend.shape, np.random.default_rng(seed)
    half = len(shape) // 2
    first, second = math.prod(shape[:half]), math.prod(shape[half:])
    even = round(SAMPLES ** (half / len(shape)))
    count = min(first, max(even, SAMPLES // second))
    left = _spread(shape[:half], count, rng)
    right = _spread(shape[half:], min(second, SAMPLES // count), rng)
    indices = [x[:, None] for x in left.T] + [x[None] for x in right.T]
    return Survey(left, right, backend.entries(indices))


def _landmarks(shape: Sequence[int]) -> np.ndarray:
    """The corners and the centre, where narrow features tend to be put."""
    corners = itertools.product(*((0, n - 1) for n in shape))
    return np.array([*corners, [n // 2 for n in shape]])


def _spread(shape: Sequence[int], count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` points that leave no large gap, and then the landmarks."""
    steps = np.arange(count)
    # The jitter keeps a periodic function from hiding between the points.
    unit = [(steps + rng.random(count)) / count]
    # The other axes advance by powers of a generalised golden ratio, so never in step.
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / len(shape))
    unit += [(rng.random() + steps / ratio**k) % 1 for k in range(1, len(shape))]
    points = np.minimum(np.stack(unit, axis=1) * shape, np.subtract(shape, 1))
    return np.concatenate([points, _landmarks(shape)]).astype(np.int32)


def residual(backend: Backend, samples: Survey, y: Cross) -> Block:
    half = samples.left.shape[1]
    left = basis_products(y.bases[:half], samples.left)
    left = left @ y.core.reshape(left.shape[1], -1)
    count = -(-len(samples.right) * left.shape[1] // _BLOCK)
    blocks = np.array_split(samples.right, min(count, len(samples.right)))
    known = [left @ basis_products(y.bases[half:], x).T for x in blocks]
    return samples.values - backend.xp.concatenate(known, axis=1)


def relative_error(backend: Backend, missed: Block, y: Cross) -> Block | np.floating:
    """The Frobenius error of `y` over its norm, estimated from its residual."""
    xp, shape = backend.xp, backend.shape
    half = len(shape) // 2
    # The landmarks are not typical, so they only serve as starts.
    fair = missed[: -len(_landmarks(shape[:half])), : -len(_landmarks(shape[half:]))]
    size = norm(xp, y.core)
    share = norm(xp, fair) / xp.where(size == 0, 1, size)
    return share * math.sqrt(math.prod(shape) / fair.size)


def worst_points(backend: Backend, samples: Survey, missed: Block, count: int) -> Block:
    """Points of large error. Pivoting keeps them from all lying on one feature."""
    xp, count = backend.xp, min(count, missed.shape[1])
    mix = np.random.default_rng(0).normal(size=(count, len(missed)))
    columns = backend.pivots(xp.asarray(mix, missed.real.dtype) @ missed, count)  # pyright: ignore[reportAttributeAccessIssue]
    rows = xp.argmax(xp.abs(missed[:, columns]), axis=0)
    halves = xp.asarray(samples.left)[rows], xp.asarray(samples.right)[columns]
    return xp.concatenate(halves, axis=1)
