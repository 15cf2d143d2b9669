"""The search when nothing is traced: the cross grows until further samples agree.

It runs in NumPy and double precision, since in JAX each new width would compile.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ...._linalg import arrays
from . import accuracy
from .function import Function
from .survey import relative_error, residual, survey, worst_points
from .sweep import Backend, Block, Cross, norm, sweep, transformed, zero_cross

_MOST_SWEEPS = 40


class _NumPy(Backend):
    """Fibres that add less than `level` times the largest are dropped."""

    def __init__(self, function: Function):
        self.xp, self.shape, self.function = np, function.shape, function
        self.dtype = np.promote_types(function.dtype, float)
        self.level = 0.0

    def entries(self, indices: Sequence[Block]) -> Block:
        return self.function.known_entries(indices).astype(self.dtype, copy=False)

    def pivots(self, matrix: Block, count: int) -> Block:
        return _pivoted_qr(matrix)[1][:count]

    def select(self, fibres: Block, width: int) -> Block:
        # The triangle has the same pivots, and a QR without pivots is much faster.
        sizes, order = _pivoted_qr(np.linalg.qr(fibres.T, mode="r"))  # pyright: ignore[reportArgumentType]
        level = max(self.level, 2 * arrays.eps(self.function.dtype))
        return order[: np.clip(np.sum(sizes > level * sizes[0]), 1, width)]

    def span(self, fibres: Block) -> Block:
        return np.linalg.qr(fibres.T)[0].T

    def inverse(self, matrix: Block) -> Block:
        return np.linalg.inv(matrix)


def _pivoted_qr(matrix: Block) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of the pivots, and the order of the columns."""
    (qr,) = scipy.linalg.get_lapack_funcs(["geqp3"], [matrix])
    packed, order, *_ = qr(matrix)
    return np.abs(np.diagonal(packed)), order - 1


def search(
    function: Function, ranks: Sequence[int] | None, rtol: float
) -> tuple[Cross, float]:
    """A cross well within what `ranks` and `rtol` will drop, and its relative error."""
    backend, d = _NumPy(function), len(function.shape)
    rounding, noise = (
        16 * arrays.eps(function.dtype),
        accuracy.noise_limit(function.dtype),
    )
    y, samples = zero_cross(backend, [1] * d), survey(backend, 0)
    missed, error, tail = samples.values, math.inf, 0.0
    target, margin, passed, stalls = max(rtol / 10, rounding), 30.0, False, 0
    for count in range(1, _MOST_SWEEPS):
        old, old_error = y, error
        widths = _next_widths(y.core.shape, function.shape, ranks)
        backend.level = target / margin
        starts = worst_points(backend, samples, missed, max(8, max(widths) // 3))
        y = sweep(backend, y, starts, widths)
        missed = residual(backend, samples, y)
        error = float(relative_error(backend, missed, y))
        tail = accuracy.tail(np.asarray(y.core), ranks) if ranks else 0.0
        if old_error / 2 < error < noise:
            rounding = max(rounding, 2 * error)
        target = max(rtol / 10, tail / 10, rounding)
        # A bump whose tail alone was sampled shows in the change, and not in the error.
        if passed and error <= target and _change(old, y) <= 4 * target:
            break
        if passed := error <= target:
            samples = survey(backend, count)
            missed = residual(backend, samples, y)
        elif y.core.size <= old.core.size and error > old_error / 2:
            margin, stalls = 10 * margin, stalls + 1
            if stalls > (0 if list(y.core.shape) == widths else 3):
                break
    allowed = max(
        rtol or noise, accuracy.TAIL_SLACK * tail, 100 * arrays.eps(function.dtype)
    )
    if not y.core.any():
        accuracy.warn_of_zero()
    elif error > allowed:
        remedy = "Pass a larger `rtol`, or a larger `rank`, which allows more samples."
        if error < noise:
            remedy = "That is the rounding in `fn`: pass a larger `rtol`."
        accuracy.warn_of_error(error, allowed, remedy)
    return y, error


def _next_widths(
    widths: Sequence[int], shape: Sequence[int], ranks: Sequence[int] | None
) -> list[int]:
    """A few more than `widths`, within what memory and a few seconds' work allow."""
    d = len(shape)
    limits = [min(n, 512, max(64, 2**24 // n)) for n in shape]
    largest = accuracy.LARGEST_CORE
    if ranks:
        limits = accuracy.oversampled(ranks, shape, 4, largest)
        largest = math.prod(limits)
    grown = list(widths)
    for step in range(max(18 // d, max(widths) // d)):
        for mode in np.argsort(grown):
            fits = math.prod(grown) // grown[mode] * (grown[mode] + 1) <= largest
            is_due = step < max(18 // d, widths[mode] // d)
            grown[mode] += fits and is_due and grown[mode] < limits[mode]
    return grown


def _change(old: Cross, new: Cross) -> float:
    """The relative distance between two crosses, within the bases of the new one."""
    overlaps = [a @ b.conj().T for a, b in zip(old.bases, new.bases)]
    distance = norm(np, new.core - transformed(old.core, overlaps))
    return float(distance / (norm(np, new.core) or 1))
