"""diffrax's events on factored states."""

import inspect
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, PyTree

from .._algebra.expression import Expression
from .._algebra.measures import norm
from .._fields.equation import Equation
from .._fields.tangent import tangent_part
from .._linalg.control import select
from .._linalg.staging import Closed
from .._results import RESULTS, first_failure, unless
from .._states.factors import Factors
from .outcome import Outcome, Start


class _Velocity:
    """Stands in for the solver that `diffrax.steady_state_event` asks for Y′."""

    @staticmethod
    def func(terms: Any, t: Array, y: Any, args: Any) -> Expression:
        equation, factors = Equation(terms, args), y._factors()
        return tangent_part(
            equation, equation.value(t, Expression.of(factors)), factors
        )


def check_event(event: Any) -> None:
    if not isinstance(event, diffrax.Event | None):
        raise TypeError(
            f"`event` must be a `diffrax.Event`, got {type(event).__name__}."
        )
    for fn in jax.tree.leaves(event and event.cond_fn, is_leaf=callable):
        if getattr(fn, "__qualname__", "").startswith("steady_state_event."):
            given = inspect.getclosurevars(fn).nonlocals.get("norm")
            if given in (optimistix.rms_norm, optimistix.two_norm, optimistix.max_norm):
                raise ValueError(
                    "The `norm` of `steady_state_event` would measure the factors and "
                    "not Y. Pass `norm=lr.norm`."
                )


class Events:
    """Evaluates the conditions, which get the public state and diffrax's keywords."""

    def __init__(
        self,
        event: diffrax.Event,
        equation: Equation,
        as_state: Callable,
        **options: Any,
    ):
        self.event, self.args, self.as_state = event, equation.args, as_state
        controller = options["stepsize_controller"]
        if isinstance(controller, diffrax.PIDController):
            options["stepsize_controller"] = eqx.tree_at(
                lambda c: c.norm, controller, norm
            )
        self.options = options | {"terms": equation.field, "solver": _Velocity}

    def values(self, t: Array, y: Factors) -> PyTree:
        state = self.as_state(y)

        def evaluate(fn: Callable) -> Array:
            value = jnp.asarray(fn(t, state, self.args, **self.options))
            if value.shape != () or value.dtype.kind not in "bf":
                raise ValueError(
                    "An `event` condition must return one boolean or real number, got "
                    f"shape {value.shape} and dtype {value.dtype}."
                )
            return value.astype(bool if value.dtype == bool else t.dtype)

        return jax.tree.map(evaluate, self.event.cond_fn, is_leaf=callable)

    def update(
        self, t: Array, y: Factors, previous: PyTree | None
    ) -> tuple[PyTree, PyTree]:
        """The values, and a mask with the first condition that fired."""
        values = self.values(t, y)
        new, tree = jax.tree.flatten(values)
        old = new if previous is None else jax.tree.leaves(previous)
        directions = tree.flatten_up_to(self.event.direction)
        mask, earlier = [], jnp.zeros((), bool)
        for fired in map(_fired, old, new, directions):
            mask.append(fired & ~earlier)
            earlier |= fired
        return values, jax.tree.unflatten(tree, mask)

    def watcher(self, t0: Array, start: Start) -> tuple[Closed, Start]:
        """`update`, traced, and the start with the conditions' first values."""
        values, mask = jax.lax.stop_gradient(self.update(t0, start.y, None))
        fired = jnp.any(jnp.array(jax.tree.leaves(mask)))
        at_once = select(fired, RESULTS.event_occurred, RESULTS.successful)
        result = first_failure(start.report.result, at_once)
        report = start.report._replace(result=result)
        start = start._replace(report=report, event=(values, mask))
        return Closed(self.update, t0, start.y, values), start

    def locate(self, out: Outcome, advance: Callable) -> Outcome:
        """Find the time of the event by shortening the step that the loop backed up from."""
        happened = out.result == RESULTS.event_occurred
        lower, upper = out.now.value, out.reached.value

        def distance(t: Array, _: None) -> Array:
            values = jax.tree.leaves(self.values(t, advance(lower, t, out.y)))
            found = t - upper
            for value, fired in zip(values, jax.tree.leaves(out.event[1])):
                if value.dtype != bool:
                    found = jnp.where(fired & happened, value, found)
            return found

        assert self.event.root_finder is not None
        pad = jnp.where(happened, 0, 1).astype(upper.dtype)
        bounds = {
            "lower": jnp.minimum(lower, upper) - pad,
            "upper": jnp.maximum(lower, upper) + pad,
        }
        root = optimistix.root_find(
            distance,
            self.event.root_finder,
            jax.lax.stop_gradient(upper),
            options=jax.lax.stop_gradient(bounds),
            throw=False,
        )
        t = jnp.where(happened, root.value, lower)
        y = select(happened, advance(lower, t, out.y), out.y)
        found = ~happened | (root.result == optimistix.RESULTS.successful)
        result = first_failure(unless(found, RESULTS.event_not_located), out.result)
        now = out.now._replace(value=t)
        return out._replace(y=y, now=now, reached=now, result=result)


def _fired(old: Array, new: Array, direction: bool | None) -> Array:
    if new.dtype == bool:
        return new
    if direction is None:
        return jnp.sign(old) != jnp.sign(new)
    return (old <= 0) & (new > 0) if direction else (old > 0) & (new <= 0)
