"""Everything the time loop calls, traced once and with its parameters in plain sight."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._algebra.expression import Expression
from .._algebra.measures import norm
from .._integrators.step import Report
from .._linalg import arrays, loops
from .._linalg.staging import Closed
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
        probe: For `steering.py`; `None` where no derivative can be asked for.
        control: The adaptive controller's verdict on a step.
        event: `(t, y, previous values)` to the new values and which of them fired.
        progress: The progress meter's `step`.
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
    back_up: bool = eqx.field(static=True)
    lockstep: bool = eqx.field(static=True)
    bound: int | None = eqx.field(static=True)
    checkpoints: int | None = eqx.field(static=True)

    def stepper(self, y: Factors, keep_all: Any) -> tuple[Callable, Callable]:
        """`prepare(y)`, and `advance(prepared, t0, t1, y)` for the next such pair.

        `advance` returns the new Y, what `prepare` makes of it, and a report. What is
        prepared depends on the bases alone. The Galerkin step has just computed the same
        projections, so carrying them to the next step makes them free.
        """
        keep_all = jnp.asarray(keep_all)
        if self.control is not None:

            def by_halves(_: list, t0: Array, t1: Array, y: Factors) -> tuple:
                y, report, _ = self._halves(t0, t1, y, keep_all, False)
                return y, [], report

            return lambda y: [], by_halves
        prepare, finish = self.step.split(y.bases)

        def advance(prepared: list, t0: Array, t1: Array, y: Factors) -> tuple:
            y, report = finish(prepared, y.bases, y.core, y.ranks, t0, t1, keep_all)
            return y, prepare(y.bases), report

        return lambda y: prepare(y.bases), advance

    def estimated_step(
        self, t0: Array, t1: Array, y: Factors, keep_all: Any
    ) -> tuple[Factors, Report, Array]:
        """Two half steps, and their distance from one whole step as the error of Y."""
        end, report, whole = self._halves(t0, t1, y, jnp.asarray(keep_all), True)
        error = norm(Expression.of(end) - Expression.of(whole))
        usable = (report.result == RESULTS.successful) & jnp.isfinite(error)
        return end, report, jnp.where(usable, error, jnp.inf)

    def _halves(
        self, t0: Array, t1: Array, y: Factors, keep_all: Array, with_whole: bool
    ) -> tuple[Factors, Report, Factors]:
        """One loop runs them all, so that the step is compiled once."""
        middle = (t0 + t1) / 2

        def one(carry: tuple, piece: tuple) -> tuple[tuple, None]:
            (y, report, whole), (start, end, aside) = carry, piece
            new, later = self.step(y.bases, y.core, y.ranks, start, end, keep_all)
            if not with_whole:
                return (new, report.then(later), whole), None
            pick = lambda a, b: jnp.where(aside, a, b)
            kept = jax.tree.map(
                pick, (y, report, new), (new, report.then(later), whole)
            )
            return kept, None

        pieces = [(t0, t1, True)] * with_whole + [
            (t0, middle, False),
            (middle, t1, False),
        ]
        columns = tuple(jnp.stack(column) for column in zip(*pieces))
        return loops.scan(one, (y, Report.clean(y.core.dtype), y), columns)[0]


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
