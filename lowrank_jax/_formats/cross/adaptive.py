"""The search when nothing is traced: the interpolant grows until fresh samples agree with it.

It runs in NumPy and double precision, since in JAX each new width would compile.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._linalg import arrays
from ..._types import AnyArray
from ..tree.layout import Layout
from . import accuracy
from .function import Function
from .survey import relative_error, residual, survey, worst_points
from .sweep import Backend, Cross, norm, sweep, transformed, unfold, zero_cross

_MOST_SWEEPS = 40


class Found(NamedTuple):
    """The cores of a `Cross`, and two shares of its norm.

    `error` is what sampling missed, and `tail` the least that the wanted ranks will drop.
    """

    cores: list[AnyArray]
    error: float
    tail: float


class _NumPy(Backend):
    """Fibres that add less than `level` times the largest are dropped."""

    def __init__(self, function: Function, layout: Layout):
        super().__init__(np, layout, np.promote_types(function.dtype, float))
        self.function, self.level = function, 0.0

    def entries(self, indices: Sequence[AnyArray]) -> AnyArray:
        return self.function.known_entries(indices).astype(self.dtype, copy=False)

    def pivots(self, matrix: AnyArray, count: int) -> AnyArray:
        return _pivoted_qr(matrix)[1][:count]

    def select(self, fibres: AnyArray, width: int) -> AnyArray:
        limits, noise = np.finfo(self.function.dtype), 2
        if self.layout.is_deep:
            # With many axes, faint fibres are so many that they can carry most of the norm.
            sizes, noise = np.abs(fibres).max(axis=1, keepdims=True), 20
            fibres = fibres / np.where(sizes > limits.tiny / limits.eps, sizes, 1)
        # The triangle has the same pivots, and a QR without pivots is much faster.
        sizes, order = _pivoted_qr(_triangle(fibres.T))
        level = max(self.level, noise * limits.eps)
        return order[: np.clip(np.sum(sizes > level * sizes[0]), 1, width)]

    def span(self, fibres: AnyArray) -> AnyArray:
        return np.linalg.qr(fibres.T)[0].T

    def inverse(self, matrix: AnyArray) -> AnyArray:
        return np.linalg.inv(matrix)


def _triangle(matrix: AnyArray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _pivoted_qr(matrix: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of the pivots, and the order of the columns."""
    (qr,) = scipy.linalg.get_lapack_funcs(["geqp3"], [matrix])
    packed, order, *_ = qr(matrix)
    return np.abs(np.diagonal(packed)), order - 1


def search(
    function: Function,
    layout: Layout,
    limits: Sequence[int],
    ranks: Sequence[int] | None,
    aim: float,
) -> Found:
    """An interpolant whose error is well below what a truncation will drop.

    Args:
        function: The array.
        layout: A tree with the axes at its leaves.
        limits: The most fibres that each node below the root may keep.
        ranks: The ranks of those nodes after the truncation, if it has any.
        aim: A relative error that is small enough whatever the ranks, or zero.
    """
    backend, noise = _NumPy(function, layout), accuracy.noise_limit(function.dtype)
    y, samples = zero_cross(backend, [1] * layout.count), survey(backend, 0)
    missed, error, tail = samples.values, math.inf, 0.0
    rounding = 16 * arrays.eps(function.dtype)
    target, margin = max(aim, rounding), max(30, layout.count)
    # The search ends once the interpolant has `passed` one survey and then a fresh one. If it
    # stalls, fibres that add still less are kept, by raising the `margin`.
    passed, stalls = False, 0
    for count in range(1, _MOST_SWEEPS):
        old, old_error = y, error
        widths = _next_widths(layout, _widths(y), limits, bounded=ranks is None)
        backend.level = target / margin
        starts = worst_points(backend, samples, missed, max(8, max(widths) // 3))
        y = sweep(backend, y, starts, widths)
        missed = residual(backend, samples, y)
        error = float(relative_error(backend, samples, missed, y))
        # A bump whose tail alone was sampled shows in the change, and not in the error.
        change = _change(layout, old, y) / 4
        if layout.is_deep:
            # With many axes, any function that decays is such a bump.
            error, passed = max(error, change), count > 2
        tail = _tail(layout, y, ranks) if ranks else 0.0
        if old_error / 2 < error < noise:
            # A tiny error that no longer falls is the rounding in the function.
            rounding = max(rounding, 2 * error)
        target = max(aim, tail / 10, rounding)
        if passed and max(error, change) <= target:
            break
        if passed := error <= target:
            samples = survey(backend, count)
            missed = residual(backend, samples, y)
        elif _size(y) <= _size(old) and error > old_error / 2:
            margin, stalls = 10 * margin, stalls + 1
            if stalls > (0 if _widths(y) == widths else 3):
                break
    return Found(y.cores, error, tail)


def _widths(y: Cross) -> list[int]:
    return [len(core) for core in y.cores]


def _size(y: Cross) -> int:
    return sum(core.size for core in y.cores if core.ndim > 2)


def _next_widths(
    layout: Layout, widths: Sequence[int], limits: Sequence[int], bounded: bool
) -> list[int]:
    """A few more than `widths`. If `bounded`, no core outgrows `LARGEST_CORE`."""
    grown = list(widths)
    for parent in layout.groups[1]:
        children = layout.children(parent)
        # Cores with more legs grow more slowly, so that their cost rises by a like factor.
        steps = {k: max(18, widths[k]) // len(children) for k in children}
        for step in range(max(steps.values())):
            for k in sorted(children, key=grown.__getitem__):
                entries = math.prod(grown[i] + (i == k) for i in (parent, *children))
                fits = entries <= accuracy.LARGEST_CORE or not bounded
                grown[k] += fits and step < steps[k] and grown[k] < limits[k]
    return grown


def _change(layout: Layout, old: Cross, new: Cross) -> float:
    """The relative distance between two interpolants, within the bases of the new one."""
    overlaps = []
    for node, (a, b) in enumerate(zip(old.cores[:-1], new.cores)):
        below = [overlaps[child] for child in layout.children(node)]
        moved = transformed(a, below) if below else a / layout.size(node)
        overlaps.append(moved.reshape(len(a), -1) @ b.reshape(len(b), -1).conj().T)
    moved = transformed(old.cores[-1], [overlaps[k] for k in layout.joints[-1]])
    return float(norm(np, new.cores[-1] - moved) / (norm(np, new.cores[-1]) or 1))


def _tail(layout: Layout, y: Cross, ranks: Sequence[int]) -> float:
    """A lower bound on the share of `y` that any truncation to `ranks` drops."""
    weights = {layout.count - 1: np.full((1, 1), 1 / (norm(np, y.cores[-1]) or 1))}
    share = 0.0
    for parent in reversed(layout.groups[1]):
        centre = np.tensordot(weights.pop(parent), y.cores[parent], 1)
        for leg, child in enumerate(layout.children(parent), 1):
            weights[child] = _triangle(unfold(np, centre, leg).T)
            values = np.linalg.svd(weights[child], compute_uv=False)
            share = max(share, float(np.linalg.norm(values[ranks[child] :])))
    return share
