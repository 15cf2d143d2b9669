"""The times of a solve, how they are checked, and how each step's end depends on them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg import arrays
from .._results import RESULTS, first_failure, unless

START, END = 0, 1
MOST_STEPS = 2**31 - 2
# A little less, so that float32 holds it exactly.
_MOST_FIXED = 2**31 - 256


class Instant(NamedTuple):
    """A time, which moves as `anchors[anchor] + multiple * dt0` when those do."""

    value: Array
    anchor: Array
    multiple: Array

    @staticmethod
    def at(value: Array, anchor: Any, multiple: Any = 0) -> "Instant":
        return Instant(
            value, jnp.asarray(anchor, np.int32), jnp.asarray(multiple, np.int32)
        )


class Clock(NamedTuple):
    """`grid` is `StepTo`'s, and `ts` has an entry for each `SubSaveAt`.

    `steps` is the number of steps where that is fixed, and `limit` is `max_steps`. Times
    closer than `slack` differ only by rounding.
    """

    t0: Array
    t1: Array
    dt0: Array | None
    grid: Array | None
    ts: tuple[Array | None, ...]
    steps: Array
    limit: Array
    slack: Array

    @property
    def direction(self) -> Array:
        return jnp.where(self.t1 < self.t0, -1, 1).astype(self.t0.dtype)

    def first_anchor(self, sub: int) -> int:
        """The anchor of the first save time of `ts[sub]`."""
        return 2 + sum(len(x) for x in (self.grid, *self.ts[:sub]) if x is not None)

    def locate(self, instant: Instant) -> Array:
        """A function of the clock with the derivative of `instant.value`."""
        lists = [x for x in (self.grid, *self.ts) if x is not None]
        time = jnp.concatenate([self.t0[None], self.t1[None], *lists])[instant.anchor]
        if self.dt0 is None:
            return time
        return time + instant.multiple.astype(time.dtype) * self.dt0

    def fixed_end(self, step: Array) -> Instant:
        """The end of step number `step`, counted from 1, when steps are not adaptive."""
        if self.grid is not None:
            step = jnp.minimum(step, len(self.grid) - 1)
            return Instant.at(
                self.grid[step], jnp.where(step < self.steps, 2 + step, END)
            )
        assert self.dt0 is not None
        inner = step < self.steps
        value = jnp.where(
            inner, self.t0 + step.astype(self.t0.dtype) * self.dt0, self.t1
        )
        return Instant.at(
            value, jnp.where(inner, START, END), jnp.where(inner, step, 0)
        )


def _as_time(x: Any, name: str, ndim: int) -> Any:
    x = jnp.asarray(x) if arrays.is_traced(x) else np.asarray(x)
    if x.ndim != ndim or x.dtype.kind not in "iuf":
        kind = "a real number" if ndim == 0 else "a vector of real numbers"
        raise ValueError(
            f"`{name}` must be {kind}, got shape {x.shape} and dtype {x.dtype}."
        )
    return x


def make_clock(
    t0: Any, t1: Any, dt0: Any, controller: Any, ts: Sequence[Any], open_ended: bool
) -> tuple[Clock, int | None, RESULTS]:
    """The clock, its number of steps if that is known now, and a verdict on traced times.

    Known times are checked here and raise. `open_ended` allows an infinite `t1`.
    """
    adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    grid = (
        _as_time(controller.ts, "StepTo.ts", 1)
        if isinstance(controller, diffrax.StepTo)
        else None
    )
    if grid is not None and dt0 is not None:
        raise ValueError(f"`dt0` must be None with `StepTo`, got {dt0}.")
    if grid is None and dt0 is None and not adaptive:
        raise ValueError("`dt0` must be a number for constant steps, got None.")
    t0, t1 = _as_time(t0, "t0", 0), _as_time(t1, "t1", 0)
    dt0 = None if dt0 is None else _as_time(dt0, "dt0", 0)
    ts = [None if x is None else _as_time(x, "saveat.ts", 1) for x in ts]

    dtype = jnp.result_type(float)
    resolution = lambda *xs: max(
        arrays.eps(d)
        for d in (dtype, *(x.dtype for x in xs if x is not None))
        if d.kind == "f"
    )
    known = not arrays.is_traced(t0, t1, dt0, grid)
    xp: Any = np if known else jnp
    wide = lambda x: x.astype(float)
    first, last = wide(t0), wide(t1)
    reach = xp.abs(first) + xp.where(xp.isfinite(last), xp.abs(last), 0)
    slack = 2 * resolution(t0, t1, dt0, grid) * reach
    direction = xp.where(last < first, -1.0, 1.0)

    fine = xp.isfinite(first) & (~xp.isnan(last) if open_ended else xp.isfinite(last))
    count = xp.asarray(0)
    if dt0 is not None:
        step = wide(dt0)
        fine &= xp.isfinite(step) & ((step * direction > 0) | (first == last))
        ratio = (xp.abs(last - first) - slack) / xp.where(step == 0, 1, xp.abs(step))
        fine &= ~xp.isfinite(last) | (ratio < _MOST_FIXED)
        count = xp.where(
            first == last, 0, xp.clip(xp.ceil(xp.nan_to_num(ratio)), 1, _MOST_FIXED)
        )
    if grid is not None:
        points = wide(grid)
        fine &= (xp.abs(points[0] - first) <= slack) & (
            xp.abs(points[-1] - last) <= slack
        )
        fine &= xp.all(xp.diff(points) * direction > 0)
        count = xp.asarray(len(grid) - 1)
    if known and not fine:
        raise ValueError(
            f"{RESULTS[RESULTS.invalid_step]} Got t0={t0}, t1={t1}, dt0={dt0}."
        )
    result = unless(fine, RESULTS.invalid_step)

    for times in ts:
        if times is not None:
            xq: Any = xp if not arrays.is_traced(times) else jnp
            path = direction * xq.hstack([first, wide(times), last])
            margin = 2 * resolution(t0, t1, times) * reach
            sorted_ = xq.all(xq.diff(path[1:-1]) >= 0) & xq.all(
                xq.diff(path) >= -margin
            )
            if xq is np and not sorted_:
                raise ValueError(
                    f"{RESULTS[RESULTS.invalid_save_times]} Got t0={t0}, t1={t1} and ts={times}."
                )
            result = first_failure(result, unless(sorted_, RESULTS.invalid_save_times))

    cast = lambda x: None if x is None else jnp.asarray(x, dtype)
    clock = Clock(
        *map(cast, (t0, t1, dt0, grid)),  # pyright: ignore[reportArgumentType]
        ts=tuple(map(cast, ts)),
        steps=jnp.asarray(count).astype(np.int32),
        limit=jnp.asarray(MOST_STEPS, np.int32),
        slack=jnp.asarray(slack, dtype),
    )
    if adaptive or not (grid is not None or (known and math.isfinite(last))):
        return clock, None, result
    return clock, int(count) if grid is None else len(grid) - 1, result
