"""The times of a solve, how they are checked, and how each step's end depends on them."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._checks import validating
from .._linalg import arrays
from .._linalg.control import nextafter, select
from .._results import RESULTS, first_failure, unless
from .._substeps.stepsize import jump_times
from .._types import Numbers, Scalar

# Anchors count through `t0`, `t1`, the grid, the jumps and the save times, in that order.
START, END = 0, 1
MOST_STEPS = 2**31 - 2
# A little less, so that float32 holds it exactly.
_MOST_FIXED = 2**31 - 256


class Instant(NamedTuple):
    """A time, with how it depends on the times that the user gave, which a derivative needs.

    It moves as the given time number `anchor` does, plus `multiple` times `dt0`.
    """

    value: Array
    anchor: Array
    multiple: Array

    @staticmethod
    def at(value: Array, anchor: ArrayLike, multiple: ArrayLike = 0) -> "Instant":
        return Instant(value, *(jnp.asarray(x, np.int32) for x in (anchor, multiple)))


class Clock(NamedTuple):
    """All times that the user gave.

    Attributes:
        t0: The start.
        t1: The end.
        dt0: The first step, or the constant one.
        grid: The times of `StepTo`.
        jumps: The controller's `jump_ts`.
        ts: The save times of each `SubSaveAt`.
        steps: The number of steps, where that is fixed.
        limit: `max_steps`.
    """

    t0: Array
    t1: Array
    dt0: Array | None
    grid: Array | None
    jumps: Array | None
    ts: tuple[Array | None, ...]
    steps: Array
    limit: Array

    @property
    def direction(self) -> Array:
        return jnp.where(self.t1 < self.t0, -1, 1).astype(self.t0.dtype)

    def first_anchor(self, sub: int) -> int:
        """The anchor of the first save time of `ts[sub]`."""
        before = self.grid, self.jumps, *self.ts[:sub]
        return 2 + sum(len(x) for x in before if x is not None)

    def locate(self, instant: Instant) -> Array:
        """A function of the clock with the derivative of `instant.value`."""
        lists = [x for x in (self.grid, self.jumps, *self.ts) if x is not None]
        time = jnp.concatenate([self.t0[None], self.t1[None], *lists])[instant.anchor]
        if self.dt0 is None:
            return time
        return time + instant.multiple.astype(time.dtype) * self.dt0

    def first_step(self) -> tuple[Array, Array]:
        """The ends of the first step. Both are `t0` if a controller is still to choose."""
        if self.grid is not None:
            return self.t0, self.grid[1]
        if self.dt0 is None:
            return self.t0, self.t0
        short = jnp.abs(self.dt0) < jnp.abs(self.t1 - self.t0)
        return self.t0, jnp.where(short, self.t0 + self.dt0, self.t1)

    def fixed_end(self, step: Array) -> Instant:
        """The end of step number `step`, counted from 1, when steps are not adaptive."""
        if self.grid is not None:
            step = jnp.minimum(step, len(self.grid) - 1)
            anchor = jnp.where(step < self.steps, 2 + step, END)
            return Instant.at(self.grid[step], anchor)
        assert self.dt0 is not None
        inner = Instant.at(self.t0 + step.astype(self.t0.dtype) * self.dt0, START, step)
        return select(step < self.steps, inner, Instant.at(self.t1, END))

    def adaptive_end(self, now: Instant, goal: Array) -> Instant:
        """The end of a step that a controller aims at `goal`, in the solve's direction.

        It moves with a jump that cut it short, and otherwise with its start.
        """
        sign, anchor = self.direction, now.anchor
        # As in diffrax, a step that stops within rounding of the end goes on to it.
        inner = goal + _within_rounding(100, goal, sign * now.value) < sign * self.t1
        if self.jumps is not None:
            cut = sign * self.jumps == nextafter(goal)
            anchor = jnp.where(cut.any(), 2 + jnp.argmax(cut).astype(np.int32), anchor)
            inner |= cut.any() & (goal < sign * self.t1)
        value = jnp.where(inner, sign * goal, self.t1)
        return Instant.at(value, jnp.where(value == self.t1, END, anchor))


def _within_rounding(units: int, end: Array, start: Array) -> Array:
    """`units` in the last place of `end`, but never a noticeable part of the step."""
    eps = arrays.eps(end.dtype)
    return jnp.minimum(units * eps * jnp.abs(end), eps**0.5 * jnp.abs(end - start))


def stand_in_distance(start: Instant, end: Instant) -> Array:
    """How near to a save time a step must end to stand in for it."""
    return _within_rounding(4, end.value, start.value)


@validating
def _as_time(x: Numbers, name: str, ndim: int) -> Array | np.ndarray:
    x = jnp.asarray(x) if arrays.is_traced(x) else np.asarray(x)
    if x.ndim != ndim or x.dtype.kind not in "iuf":
        kind = "a real number" if ndim == 0 else "a vector of real numbers"
        got = f"shape {x.shape} and dtype {x.dtype}"
        raise ValueError(f"`{name}` must be {kind}, got {got}.")
    return x


def _numpy_for(*times: ArrayLike | None) -> ModuleType:
    """NumPy if all `times` are known, so that they can be checked now and in double precision."""
    return jnp if arrays.is_traced(*times) else np


def _rounding(t0: ArrayLike, t1: ArrayLike, *others: ArrayLike | None) -> ArrayLike:
    """How far rounding may have moved a time that was computed from these."""
    xp = _numpy_for(t0, t1)
    given = [xp.result_type(x) for x in (t0, t1)]
    given += [np.dtype(getattr(x, "dtype", int)) for x in others]
    eps = max(arrays.eps(d) for d in (jnp.result_type(float), *given) if d.kind == "f")
    first, last = (xp.abs(xp.asarray(x).astype(float)) for x in (t0, t1))
    return 2 * eps * (first + xp.where(xp.isfinite(last), last, 0))


@validating
def make_clock(
    t0: Scalar,
    t1: Scalar,
    dt0: Scalar | None,
    controller: diffrax.AbstractStepSizeController,
    ts: Sequence[Numbers | None],
    open_ended: bool,
) -> tuple[Clock, int | None, RESULTS]:
    """The clock, its number of steps if that is known now, and a verdict on traced times.

    Known times are checked here and raise. `open_ended` allows an infinite `t1`.
    """
    adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    grid = None
    if isinstance(controller, diffrax.StepTo):
        grid = _as_time(controller.ts, "StepTo.ts", 1)
        if dt0 is not None:
            raise ValueError(f"`dt0` must be None with `StepTo`, got {dt0}.")
    if grid is None and dt0 is None and not adaptive:
        raise ValueError("`dt0` must be a number for constant steps, got None.")
    t0, t1 = _as_time(t0, "t0", 0), _as_time(t1, "t1", 0)
    dt0 = None if dt0 is None else _as_time(dt0, "dt0", 0)
    ts = [None if x is None else _as_time(x, "saveat.ts", 1) for x in ts]

    dtype, known = jnp.result_type(float), not arrays.is_traced(t0, t1, dt0, grid)
    xp = _numpy_for(t0, t1, dt0, grid)
    first, last = t0.astype(float), t1.astype(float)
    direction, span = xp.where(last < first, -1.0, 1.0), xp.abs(last - first)
    # Far from zero, rounding can be as large as a step or the whole interval.
    widest = xp.where(span > 0, 1e-3 * span, xp.inf)
    margin = lambda times: xp.minimum(_rounding(t0, t1, times), widest)

    fine = xp.isfinite(first) & (~xp.isnan(last) if open_ended else xp.isfinite(last))
    count = xp.asarray(0)
    if dt0 is not None:
        step = dt0.astype(float)
        fine &= ~xp.isnan(step) & ((step * direction > 0) | (first == last))
    if dt0 is not None and not adaptive:
        size = xp.where(xp.isfinite(dt0) & (dt0 != 0), xp.abs(dt0.astype(float)), 1)
        # Rounding in the times must not add a tiny last step.
        ratio = span / size - xp.minimum(_rounding(t0, t1, dt0) / size, 1 / 8)
        fine &= xp.isfinite(dt0) & (~xp.isfinite(last) | (ratio < _MOST_FIXED))
        count = xp.clip(xp.ceil(xp.nan_to_num(ratio)), 1, _MOST_FIXED)
        count = xp.where(first == last, 0, count)
    if grid is not None:
        points = grid.astype(float)
        ends = xp.maximum(xp.abs(points[0] - first), xp.abs(points[-1] - last))
        fine &= (ends <= margin(grid)) & xp.all(xp.diff(points) * direction > 0)
        count = xp.asarray(len(grid) - 1)
    if known and not fine:
        got = f"t0={t0}, t1={t1}, dt0={dt0}"
        raise ValueError(f"{RESULTS[RESULTS.invalid_step]} Got {got}.")
    if known and first != last and first.astype(dtype) == last.astype(dtype):
        raise ValueError(
            f"`t0` and `t1` must differ in {dtype}, got {t0} and {t1}. Count time from "
            '`t0`, or set `jax.config.update("jax_enable_x64", True)`.'
        )
    result = unless(fine, RESULTS.invalid_step)

    for times in (x for x in ts if x is not None):
        xq = _numpy_for(t0, t1, dt0, grid, times)
        gaps = direction * xq.diff(xq.hstack([first, times.astype(float), last]))
        sorted_ = xq.all(gaps[1:-1] >= 0) & xq.all(gaps >= -margin(times))
        if xq is np and not sorted_:
            got = f"t0={t0}, t1={t1} and ts={times}"
            raise ValueError(f"{RESULTS[RESULTS.invalid_save_times]} Got {got}.")
        result = first_failure(result, unless(sorted_, RESULTS.invalid_save_times))

    jumps = jump_times(controller, dtype)
    cast = lambda x: None if x is None else jnp.asarray(x, dtype)
    clock = Clock(
        t0=jnp.asarray(t0, dtype),
        t1=jnp.asarray(t1, dtype),
        dt0=cast(dt0),
        grid=cast(grid),
        jumps=cast(jumps if jumps.size else None),
        ts=tuple(map(cast, ts)),
        steps=jnp.asarray(count).astype(np.int32),
        limit=jnp.asarray(MOST_STEPS, np.int32),
    )
    if adaptive or not (grid is not None or (known and math.isfinite(last))):
        return clock, None, result
    return clock, int(count) if grid is None else len(grid) - 1, result
