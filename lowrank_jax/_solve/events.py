"""diffrax's events on factored states.

The loop evaluates the conditions after each step, and stops when one fires. With a root finder
it backs up by that step, and `Events.locate` then shortens the step until it ends on the event.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import lax
from jaxtyping import Array, PyTree

from .._checks import require, validating
from .._fields.equation import Equation
from .._fields.field_types import Field
from .._fields.weights import Roots
from .._formats.base import AbstractFactors, AnyFactors
from .._linalg import arrays
from .._linalg.control import select
from .._results import RESULTS, first_failure, unless
from .._states.lift import lift, observe
from .._states.measures import norm
from .._states.weights import rescaled
from .._states.working_form import equation_of, working_form
from .._tracing.staging import TracedFunction
from .._types import Args
from .outcome import EventState, Outcome, Start


class _Velocity(NamedTuple):
    """Stands in for the solver that `diffrax.steady_state_event` asks for Y′.

    With weights it gives Z′, whose plain norm is the weighted one of Y′.
    """

    equation: Equation

    def func(self, terms: Field, t: Array, y: PyTree, args: Args) -> PyTree:
        own, given = self.equation, equation_of(terms, args, y)
        z = working_form(rescaled(y, own.roots))[1]
        settings = {x: getattr(own, x) for x in ("evaluation", "most_width", "roots")}
        return type(own)(*given._replace(**settings)).velocity(t, z)


@validating
def check_event(event: diffrax.Event | None) -> None:
    require("event", event, diffrax.Event | None, "a `diffrax.Event`")


def _measuring_y(fn: Callable, y: AnyFactors, roots: Sequence[Roots]) -> Callable:
    """A condition. If it is diffrax's `steady_state_event`, its norm is made to measure Y.

    Those of optimistix would measure the factors. Without one it takes the Frobenius norm, as a
    step size controller does.
    """
    if not getattr(fn, "__qualname__", "").startswith("steady_state_event."):
        return fn
    options = inspect.getclosurevars(fn).nonlocals
    given, unit = options["norm"], 1.0
    if given is optimistix.rms_norm:
        unit = math.exp(-math.log(sum(math.prod(x.shape) for x in y.parts)) / 2)
    if given in (None, optimistix.rms_norm, optimistix.two_norm, norm):
        given = norm
    elif isinstance(y, AbstractFactors):
        given = lift(given)
    elif given is optimistix.max_norm:
        raise ValueError("On a train or tree, `steady_state_event` has no `max_norm`.")
    measure = lambda x: unit * given(rescaled(x, roots))
    return diffrax.steady_state_event(options["rtol"], options["atol"], measure)


class Events:
    """Evaluates the conditions, which get the public state and diffrax's keywords."""

    def __init__(
        self,
        event: diffrax.Event,
        equation: Equation,
        as_state: Callable,
        options: dict,
    ):
        self.event, self.equation, self.as_state = event, equation, as_state
        controller = options["stepsize_controller"]
        if isinstance(_innermost(controller), diffrax.PIDController):
            # A `steady_state_event` inside another condition borrows this norm.
            options["stepsize_controller"] = eqx.tree_at(
                lambda outer: _innermost(outer).norm,  # pyright: ignore[reportAttributeAccessIssue]
                controller,
                lambda x: norm(rescaled(x, equation.roots)),
            )
        self.options = options | {
            "terms": equation.field,
            "solver": _Velocity(equation),
        }

    def values(self, t: Array, y: AnyFactors) -> PyTree:
        """The value of each condition, as a boolean or at the precision of `t`."""
        args, roots = self.equation.args, self.equation.roots
        state = rescaled(self.as_state(y), roots, inverse=True)

        def evaluate(fn: Callable) -> Array:
            condition = _measuring_y(fn, y, roots)
            bound = lambda t, y: condition(t, y, args, **self.options)
            value = jnp.asarray(observe(bound, t, state))
            if value.shape != () or value.dtype.kind not in "bf":
                raise ValueError(
                    "An `event` condition must return one boolean or real number, got "
                    f"shape {value.shape} and dtype {value.dtype}."
                )
            return value.astype(bool if value.dtype == bool else t.dtype)

        return jax.tree.map(evaluate, self.event.cond_fn, is_leaf=callable)

    def update(self, t: Array, y: AnyFactors, previous: PyTree | None) -> EventState:
        """The conditions at Y, which fire by comparison with their `previous` values."""
        values = self.values(t, y)
        new, tree = jax.tree.flatten(values)
        old = new if previous is None else jax.tree.leaves(previous)
        directions = tree.flatten_up_to(self.event.direction)
        return EventState(values, tree.unflatten(map(_fired, old, new, directions)))

    def watcher(self, t0: Array, start: Start) -> tuple[TracedFunction, Start]:
        """`update`, traced, and the start with the conditions' first values."""
        values, mask = lax.stop_gradient(self.update(t0, start.y, None))
        fired = jnp.any(jnp.array(jax.tree.leaves(mask)))
        at_once = select(fired, RESULTS.event_occurred, RESULTS.successful)
        result = first_failure(start.report.result, at_once)
        report = start.report._replace(result=result)
        start = start._replace(report=report, event=EventState(values, mask))
        return TracedFunction(self.update, t0, start.y, values), start

    def locate(self, out: Outcome, sign: Array, advance: Callable) -> Outcome:
        """Find the earliest event by shortening the step that the loop backed up from.

        As in diffrax, the root finder sees times multiplied by the direction `sign`.
        """
        assert out.event is not None
        happened = out.result == RESULTS.event_occurred
        values, fired = (jax.tree.leaves(x) for x in out.event)
        fired = jnp.stack(fired) & happened
        searched = fired & np.array([value.dtype != bool for value in values])
        lower, upper = sign * out.now.value, sign * out.reached.value
        state = lambda time: advance(out.now.value, sign * time, out.y)

        def root(index: Array) -> tuple[Array, Array]:
            # Where there is nothing to find, the finder gets a root that it cannot miss.
            end = lax.stop_gradient(upper)
            pad = jnp.where(searched[index], 0, 1 + jnp.abs(end))

            def distance(time: Array, _: None) -> Array:
                at = jnp.where(searched[index], time, end)
                value = _stacked(self.values(sign * at, state(at)), time)[index]
                return jnp.where(searched[index], value, time - end)

            assert self.event.root_finder is not None
            bounds = lax.stop_gradient({"lower": lower - pad, "upper": end + pad})
            found = optimistix.root_find(
                distance, self.event.root_finder, end, options=bounds, throw=False
            )
            fine = ~searched[index] | (found.result == optimistix.RESULTS.successful)
            return jnp.where(searched[index], found.value, upper), fine

        times, fine = lax.map(root, jnp.arange(len(values)))
        first = jnp.argmin(jnp.where(fired, lax.stop_gradient(times), jnp.inf))
        time = jnp.where(happened, times[first], lower)
        y = select(happened, state(time), out.y)
        # Far from zero, the nearest time to a root may not meet the finder's tolerance.
        seen = self.values(out.now.value, out.y), self.values(sign * time, y), values
        start, left, end = lax.stop_gradient([_stacked(x, time)[first] for x in seen])
        spacing = 2 * arrays.eps(time.dtype) * jnp.abs(time)
        nearest = jnp.abs(left) * (upper - lower) <= spacing * jnp.abs(end - start)
        located = fine.at[first].set(fine[first] | nearest).all()
        result = first_failure(unless(located, RESULTS.event_not_located), out.result)
        now = out.now._replace(value=sign * time)
        mask = _only(first, fired, out.event.fired)
        event = out.event._replace(fired=mask)
        return out._replace(y=y, now=now, reached=now, result=result, event=event)


def first_listed(fired: PyTree) -> PyTree:
    """The mask that keeps only the first condition that fired."""
    flags = jnp.stack(jax.tree.leaves(fired))
    return _only(jnp.argmax(flags), flags, fired)


def _only(index: Array, flags: Array, like: PyTree) -> PyTree:
    """A mask shaped as `like`, with all of `flags` cleared but number `index`."""
    kept = [flag & (index == k) for k, flag in enumerate(flags)]
    return jax.tree.unflatten(jax.tree.structure(like), kept)


def _stacked(values: PyTree, time: Array) -> Array:
    return jnp.stack([x.astype(time.dtype) for x in jax.tree.leaves(values)])


def _innermost(
    controller: diffrax.AbstractStepSizeController,
) -> diffrax.AbstractStepSizeController:
    while isinstance(controller, diffrax.ClipStepSizeController):
        controller = controller.controller
    return controller


def _fired(old: Array, new: Array, direction: bool | None) -> Array:
    if new.dtype == bool:
        return new
    if direction is None:
        return jnp.sign(old) != jnp.sign(new)
    return (old <= 0) & (new > 0) if direction else (old > 0) & (new <= 0)
