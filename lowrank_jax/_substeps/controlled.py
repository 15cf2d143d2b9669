"""The steps within one substep, as an adaptive diffrax controller chooses them.

As in diffrax, the controller sees times multiplied by the direction, so they rise.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._linalg import arrays
from .._linalg.control import bounded_while, nextafter, select
from .._results import RESULTS, Result, unless
from .stepsize import StepSizeControl, jump_times

_MOST_STEPS = 4096


class _State(NamedTuple):
    """The next step to try is from `now` to `goal`. `jumped` if a jump is just behind."""

    x: Array
    memory: PyTree
    jumped: Bool[Array, ""]
    now: Float[Array, ""]
    goal: Float[Array, ""]
    control: PyTree
    finished: Bool[Array, ""]
    alive: Bool[Array, ""]


def controlled_flow(
    settings: tuple, stepper: Callable, rhs: Callable, t0: Array, t1: Array, x: Array
) -> tuple[Array, Result]:
    """`stepper(t0, t1)` gives the solver's memory for that first step, and its `step`.

    `settings` are the solver, steps and controller of a `Substep`.
    """
    solver, steps, controller = settings
    direction = jnp.where(t1 < t0, -1, 1).astype(t0.dtype)
    sizes = StepSizeControl(controller, direction)
    jumps = jump_times(controller.wrap(direction), t0.dtype)
    time = _clock(direction, t0, t1, jumps)
    first, last, jumps = lax.stop_gradient((direction * t0, direction * t1, jumps))
    if jumps.size:
        # A controller takes its start to be clear of jumps, but a substep starts
        # wherever the step before it ended.
        ahead = jnp.where(_beside(first, jumps), nextafter(jumps), first)
        first = jnp.minimum(jnp.max(ahead), last)

    slope = lambda t, x: arrays.scale(direction, rhs(direction * t, x))
    # It may be `None`, which a controller with its own `error_order` accepts.
    order = solver.error_order(diffrax.ODETerm(lambda t, x, _: slope(t, x)))
    length = (last - first) / steps
    goal, control = sizes.first(
        slope, (first, last, length), lax.stop_gradient(x), order
    )
    goal = jnp.minimum(goal, last)
    memory, step = stepper(time(first, 0), time(goal, 1))

    def attempt(s: _State) -> _State:
        ends = time(s.now, 0), time(s.goal, 1)
        x, error, memory, result = step(*ends, s.x, s.memory, s.jumped)
        old, new, error = lax.stop_gradient((s.x, x, error))
        usable = (result == RESULTS.successful) & jnp.all(jnp.isfinite(new + error))
        error = jnp.where(usable, error, jnp.inf)
        keep, now, goal, jumped, control, verdict = sizes.judge(
            s.now, s.goal, (old, new, error), order, s.control
        )
        x, memory, jumped = select(keep, (x, memory, jumped), s[:3])
        finished = (now >= last) & keep
        # After the last step, no matter if the next would be shorter than `dtmin`.
        alive = (finished | (verdict == RESULTS.successful)) & (usable | ~keep)
        goal = jnp.minimum(goal, last)
        return _State(x, memory, jumped, now, goal, control, finished, alive)

    no = jnp.zeros((), bool)
    state = _State(x, memory, no, first, goal, control, no, jnp.all(jnp.isfinite(x)))
    state = bounded_while(lambda s: s.alive & ~s.finished, attempt, state, _MOST_STEPS)
    return state.x, unless(state.alive & state.finished, RESULTS.substep_failed)


def _clock(direction: Array, t0: Array, t1: Array, jumps: Array) -> Callable:
    """From a controller's time to the field's: exact in value, and with a derivative.

    A time beside a jump moves with the jump. Any other keeps its fraction of the substep.
    In a substep of length zero, that fraction is the second argument.
    """
    first, length = lax.stop_gradient((direction * t0, jnp.abs(t1 - t0)))

    def time(now: Array, otherwise: int) -> Array:
        fraction = (now - first) / jnp.where(length == 0, 1, length)
        moving = t0 + jnp.where(length == 0, otherwise, fraction) * (t1 - t0)
        if jumps.size:
            beside = _beside(now, lax.stop_gradient(jumps))
            jump = direction * jumps[jnp.argmax(beside)]
            moving = jnp.where(jnp.any(beside) & (length > 0), jump, moving)
        return direction * now + (moving - lax.stop_gradient(moving))

    return time


def _beside(t: Array, jumps: Array) -> Bool[Array, " jumps"]:
    """Which jumps are at `t` or at one of its two neighbours."""
    return (jumps <= nextafter(t)) & (t <= nextafter(jumps))
