"""Everything that the time loop calls, traced once before the loop is built.

Each piece is a `TracedFunction`, whose parameters are leaves. So a derivative rule can take the
whole program as its argument, and run any piece again without calling the user's code.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._formats.base import AnyFactors
from .._integrators.step import Report
from .._integrators.truncation import Budget
from .._linalg import loops
from .._linalg.control import any_member, select, update_if
from .._results import RESULTS, Result
from .._tracing.staging import TracedFunction, deduplicated

# Where an adaptive step is split. At a half, the stages of the whole and of the parts
# would share one grid, and all miss a field that oscillates in step with it.
_SPLIT = 5**-0.5


class Output(NamedTuple):
    """What the loop saves for one `SubSaveAt`.

    Attributes:
        observe: The function of `(t, y)` to save, or `None` for the state itself.
        skip: How many slots it leaves free at the front, for the start.
        every: It saves each step whose number is a multiple of this, or none for 0.
        size: The length of its buffer, or 0 if only the two ends are saved.
    """

    observe: TracedFunction | None
    skip: int
    every: int
    size: int


class Restored(NamedTuple):
    """Y with its invariants, and the size of that correction relative to Y."""

    y: AnyFactors
    share: Float[Array, ""] | None
    result: Result


class Program(eqx.Module):
    """The pieces of one solve.

    Attributes:
        step: `(y.subspaces(), y, t0, t1, keep_all)` to the new factors and a report.
        rank_loss: `(t0, t1, old, new, seed)` to the rates at which the rank and the samples lose
            norm, and the samples alone.
        restore: `(t, y)` to Y with its invariants, after each step.
        control: The adaptive controller's verdict on a step.
        event: `(t, y, previous values)` to the new values and which of them fired.
        progress: The progress meter's `step`.
        back_up: Whether to stop short of the step in which an event fired.
        uniform_steps: Whether all members of a batch take the same steps, and keep each.
        is_discrete: Whether a step is a map.
        in_parts: As for `Stepper`.
        budget: That of a `Budgeted` truncation.
    """

    step: TracedFunction
    outputs: tuple[Output, ...]
    rank_loss: TracedFunction
    control: TracedFunction | None
    event: TracedFunction | None
    progress: TracedFunction
    back_up: bool = eqx.field(static=True)
    uniform_steps: bool = eqx.field(static=True)
    is_discrete: bool = eqx.field(static=True)
    in_parts: bool = eqx.field(default=False, static=True, kw_only=True)
    restore: TracedFunction | None = eqx.field(default=None, kw_only=True)
    budget: Budget | None = eqx.field(default=None, kw_only=True)

    def restored(self, t: Array, y: AnyFactors) -> Restored:
        if self.restore is None:
            return Restored(y, None, RESULTS.successful)
        return self.restore(t, y)

    def advanced(
        self, t0: Array, t1: Array, y: AnyFactors, keep_all: Array | bool = False
    ) -> AnyFactors:
        """The end of one step from `y`, outside the loop."""
        stepper = self.stepper(y, keep_all)
        return self.restored(t1, stepper.advance(t0, t1, stepper.at(y))[0].y).y

    def stepper(self, y: AnyFactors, keep_all: Array | bool) -> "Stepper":
        """The step, for states shaped like `y`."""
        prepare, finish = self.step.split(y.subspaces())
        return Stepper(prepare, finish, jnp.asarray(keep_all), self.in_parts)


class Point(NamedTuple):
    """A state, and the projections that depend on its subspaces alone.

    The Galerkin step has just computed those, so carrying them on makes them free.
    """

    y: AnyFactors
    prepared: list


class Stepper(NamedTuple):
    """Takes the steps of a program from one `Point` to the next.

    Under an adaptive controller a step is taken `in_parts`, and checked against the whole step,
    unless the method has an embedded estimate of its error.
    """

    prepare: Callable
    finish: Callable
    keep_all: Array
    in_parts: bool

    def at(self, y: AnyFactors) -> Point:
        return Point(y, self.prepare(y.subspaces()))

    def advance(self, t0: Array, t1: Array, point: Point) -> tuple[Point, Report]:
        if not self.in_parts:
            return self._whole(t0, t1, point)

        def part(carry: tuple, times: Array) -> tuple[tuple, None]:
            new, report = deduplicated(self._whole, times[0], times[1], carry[0])
            return (new, carry[1] + report), None

        start = point, Report().astype(point.y.dtype)
        return loops.scan(part, start, _pieces(t0, t1)[1:])[0]

    def estimated(
        self, t0: Array, t1: Array, point: Point, wanted: Array, with_error: Array
    ) -> tuple[Point, Report, Array, AnyFactors]:
        """`advance`, the error of Y, and Y between the parts.

        One loop runs the whole and the parts, so that the step is compiled once. It skips
        what no member of a batch wants.
        """
        if not self.in_parts:
            nothing = point, Report().astype(point.y.dtype)
            end, report = update_if(
                wanted, lambda _: self._whole(t0, t1, point), nothing
            )
            return end, report, _usable(report, report.inconsistency), end.y
        pieces = _pieces(t0, t1)

        def one(index: Array, carry: tuple) -> tuple:
            old, report, whole, _ = carry
            new, later = deduplicated(self._whole, *pieces[index], old)
            ahead = new, report + later, whole
            return *select(index == 0, (old, report, new.y), ahead), old.y

        first = jnp.where(any_member(wanted), 1, 3)
        first = jnp.where(any_member(with_error), 0, first).astype(np.int32)
        start = point, Report().astype(point.y.dtype), point.y, point.y
        end, report, whole, inner = loops.fori_loop(first, np.int32(3), one, start)
        error = jnp.maximum(end.y.distance(whole), report.inconsistency)
        return end, report, _usable(report, error), inner

    def _whole(self, t0: Array, t1: Array, point: Point) -> tuple[Point, Report]:
        y, prepared = point
        y, report = self.finish(prepared, y.subspaces(), y, t0, t1, self.keep_all)
        return self.at(y), report


def _usable(report: Report, error: Array | float) -> Array:
    """The error of a step, which is infinite if the step failed."""
    usable = (report.result == RESULTS.successful) & jnp.isfinite(error)
    return jnp.where(usable, error, jnp.inf)


def split_time(t0: Array, t1: Array) -> Array:
    return t0 + _SPLIT * (t1 - t0)


def _pieces(t0: Array, t1: Array) -> Float[Array, "3 2"]:
    """The start and end of the whole step and of its two parts."""
    split = split_time(t0, t1)
    return jnp.array([[t0, t1], [t0, split], [split, t1]])


def observed(output: Output, t: Array, y: AnyFactors) -> PyTree:
    return y if output.observe is None else output.observe(t, y)
