"""diffrax's adaptive step size controllers on factored states.

A controller sees three numbers: the norms of Y before and after a step, and the error.
As in diffrax, its times are multiplied by the direction, so that they always rise.
"""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._fields.equation import Equation
from .._fields.expression import Expression
from .._fields.subproblems import CoreProblem
from .._formats.tucker.factors import Factors
from .._integrators.base import AbstractIntegrator
from .._linalg import arrays
from .._linalg.control import nextafter
from .._results import RESULTS, Result, first_failure, unless
from .._tracing.staging import TracedFunction
from .clock import Clock
from .outcome import Start


class Verdict(NamedTuple):
    """Whether to keep a step, the two ends of the next one, and the controller's state."""

    accepted: Array
    start: Array
    goal: Array
    state: PyTree
    result: Result


def traced_controller(
    controller: diffrax.AbstractAdaptiveStepSizeController,
    integrator: AbstractIntegrator,
    equation: Equation,
    clock: Clock,
    start: Start,
) -> tuple[TracedFunction, Start]:
    """The controller's verdict on a step, and the start with its first goal."""
    t0, t1, dt0, sign, y = lax.stop_gradient(
        (clock.t0, clock.t1, clock.dt0, clock.direction, start.y)
    )
    numbers, rest = eqx.partition(controller, eqx.is_array)
    controller = eqx.combine(lax.stop_gradient(numbers), rest).wrap(sign)
    lowest, highest = integrator._order + 1, _highest_order(integrator) + 1
    size = _off_zero(arrays.frobenius(y.core))
    first = None if dt0 is None else sign * dt0
    slope = lambda t, *_: lax.stop_gradient(_slope_size(equation, t0, sign * t, y))
    term, func = diffrax.ODETerm(slope), lambda _, t, *others: slope(t)
    goal, state = controller.init(
        term, sign * t0, sign * t1, size, first, None, func, lowest
    )
    goal = jnp.fmax(jnp.asarray(goal, t0.dtype), _shortest_goal(sign * t0))
    state = jax.tree.map(jnp.asarray, state)

    def control(
        t0: Array, t1: Array, before: Array, after: Array, error: Array, state: PyTree
    ) -> Verdict:
        after = _off_zero(after)
        # The error falls at an order between the method's and its substeps'. Growing a
        # step by the higher and cutting it by the lower overshoots in neither case.
        allowed = controller.atol + controller.rtol * jnp.maximum(before, after)
        order = jnp.where(error < allowed, highest, lowest).astype(error.dtype)
        keep, start, goal, _, state, result = controller.adapt_step_size(
            t0, t1, before, after, None, error, order, state
        )
        keep, start = jnp.asarray(keep), jnp.asarray(start)
        shortest = _shortest_goal(start)
        # Rounding must not bring back the very step that was rejected.
        goal = jnp.where(keep, goal, jnp.minimum(goal, -nextafter(-t1)))
        moving = unless(keep | (t1 > shortest), RESULTS.dt_min_reached)
        result = first_failure(RESULTS.promote(result), moving)
        # A shorter goal after an accepted step is a time that the user declared.
        goal = jnp.where(keep & (goal > start), goal, jnp.maximum(goal, shortest))
        return Verdict(keep, start, goal, state, result)

    start = start._replace(goal=goal, control=state)
    return TracedFunction(control, t0, t0, size, size, size, state), start


def _off_zero(size: Array) -> Array:
    """With no `atol`, a solution that is exactly zero would give 0/0."""
    return jnp.where(size == 0, np.finfo(size.dtype).tiny ** 0.5, size)


def _shortest_goal(t: Array) -> Array:
    """A step needs a time inside it, or its parts would be the step itself."""
    return nextafter(nextafter(t))


def _highest_order(integrator: AbstractIntegrator) -> int:
    """The order that a step shows where only its substeps are in error."""
    solver = getattr(getattr(integrator, "substep", None), "solver", None)
    order = solver and solver.order(diffrax.ODETerm(lambda t, y, args: y))
    return max(integrator._order, order or 4)


def _slope_size(equation: Equation, t0: Array, t: Array, y: Factors) -> Array:
    """About ‖F‖ at the start, plus the norm of its change in an Euler step to `t`.

    On this one number, diffrax's rule for a first step sees what it would see on Y.
    """
    if equation.has_increments:
        return jnp.zeros((), arrays.real_dtype(y.core.dtype))
    tests = [
        (n / 2) ** 0.5 * arrays.generic((2, n), y.core.dtype, mode)
        for mode, n in enumerate(y.shape)
    ]
    change = arrays.scale(t - t0, CoreProblem(equation, y.bases).rhs(t0, y.core))
    before, after = (
        equation.value(time, Expression.of(y._replace(core=core)))._contract(tests)
        for time, core in [(t0, y.core), (t, y.core + change)]
    )
    return arrays.frobenius(before) + arrays.frobenius(after - before)
