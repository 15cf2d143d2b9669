"""Everything the time loop calls, traced once and with its parameters in plain sight."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._integrators.step import Report
from .._linalg import arrays, loops
from .._linalg.control import select
from .._linalg.staging import Closed, once
from .._results import RESULTS
from .._states.factors import Factors


class Output(NamedTuple):
    """What the loop saves for one `SubSaveAt`. `observe` is `None` for the state itself."""

    observe: Closed | None
    skip: int
    every: int
    size: int


class Program(eqx.Module):
    """The pieces of one solve.

    Attributes:
        step: `(bases, core, ranks, t0, t1, keep_all)` to the new factors and a report.
        probe: For `nudge.py`; `None` where no derivative can be asked for.
        control: The adaptive controller's verdict on a step.
        event: `(t, y, previous values)` to the new values and which of them fired.
        progress: The progress meter's `step`.
        enlarges: Whether the step enlarges its bases and then truncates.
        back_up: Whether to stop short of the step in which an event fired.
        lockstep: Whether all members of a batch take the same steps, and keep each.
        bound: The most steps there can be, where a derivative needs to know.
        checkpoints: How many states a gradient may store, if the user said.
    """

    step: Closed
    probe: Closed | None
    outputs: tuple[Output, ...]
    control: Closed | None
    event: Closed | None
    progress: Closed
    enlarges: bool = eqx.field(static=True)
    back_up: bool = eqx.field(static=True)
    lockstep: bool = eqx.field(static=True)
    bound: int | None = eqx.field(static=True)
    checkpoints: int | None = eqx.field(static=True)

    def stepper(self, y: Factors, keep_all: Any) -> "Stepper":
        """The step, for states shaped like `y`."""
        prepare, finish = self.step.split(y.bases)
        return Stepper(prepare, finish, jnp.asarray(keep_all), self.control is not None)


class Point(NamedTuple):
    """A state, and the projections that depend on its bases alone.

    The Galerkin step has just computed those, so carrying them on makes them free.
    """

    y: Factors
    prepared: list


class Stepper(NamedTuple):
    """Under a controller, a step is two half steps, checked against one whole step."""

    prepare: Callable
    finish: Callable
    keep_all: Array
    by_halves: bool

    def at(self, y: Factors) -> Point:
        return Point(y, self.prepare(y.bases))

    def advance(self, t0: Array, t1: Array, point: Point) -> tuple[Point, Report]:
        if self.by_halves:
            return self._halves(t0, t1, point, False)[:2]
        return self._whole(t0, t1, point)

    def estimated(
        self, t0: Array, t1: Array, point: Point
    ) -> tuple[Point, Report, Array]:
        """`advance`, and the error of Y."""
        end, report, whole = self._halves(t0, t1, point, True)
        error = end.y.distance(whole.y)
        usable = (report.result == RESULTS.successful) & jnp.isfinite(error)
        return end, report, jnp.where(usable, error, jnp.inf)

    def _whole(self, t0: Array, t1: Array, point: Point) -> tuple[Point, Report]:
        (core, bases, ranks), prepared = point
        y, report = self.finish(prepared, bases, core, ranks, t0, t1, self.keep_all)
        return self.at(y), report

    def _halves(
        self, t0: Array, t1: Array, point: Point, with_whole: bool
    ) -> tuple[Point, Report, Point]:
        """One loop runs them all, so that the step is compiled once."""
        middle = (t0 + t1) / 2

        def one(carry: tuple, piece: tuple) -> tuple[tuple, None]:
            (old, report, whole), (start, end, aside) = carry, piece
            new, later = once(self._whole, start, end, old)
            ahead = new, report.then(later), whole
            return select(with_whole and aside, (old, report, new), ahead), None

        pieces = [(t0, t1, True)] * with_whole
        pieces += [(t0, middle, False), (middle, t1, False)]
        columns = tuple(jnp.stack(column) for column in zip(*pieces))
        start = point, Report.clean(point.y.core.dtype), point
        return loops.scan(one, start, columns)[0]


def is_factors(x: Any) -> bool:
    return isinstance(x, Factors)


def observed(output: Output, t: Array, y: Factors) -> PyTree:
    return y if output.observe is None else output.observe(t, y)


def regauged(tree: PyTree, like: PyTree) -> PyTree:
    """`tree`, with each state in it rotated to the gauge of its twin in `like`."""

    def rotate(y: Any, target: Any) -> Any:
        if not is_factors(y):
            return y
        turns = lax.stop_gradient(list(map(arrays.coordinates, target.bases, y.bases)))
        core = arrays.mode_products(y.core, [arrays.conj(m).T for m in turns])
        return Factors(core, tuple(map(arrays.matmul, turns, y.bases)), target.ranks)

    return jax.tree.map(rotate, tree, like, is_leaf=is_factors)
