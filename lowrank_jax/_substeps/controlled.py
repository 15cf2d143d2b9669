"""The steps within one substep, as an adaptive diffrax controller chooses them.

As in diffrax, the controller sees times multiplied by the direction, so they rise. Its choices
have no derivative, but the times that the field sees move with the ends of the substep.
"""

import functools
from collections.abc import Callable

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._linalg import arrays
from .._linalg.control import bounded_while, nextafter
from .._results import RESULTS, Result, unless
from .base import Rhs, SolverStep
from .pieces import Attempt, Piece, in_pieces
from .stepsize import StepSizeControl, jump_times

_MOST_STEPS = 4096


def controlled_flow(
    solver: diffrax.AbstractSolver,
    controller: diffrax.AbstractAdaptiveStepSizeController,
    steps: int,
    stepper: Callable[[Array, Array], tuple[PyTree, SolverStep]],
    rhs: Rhs,
    t0: Array,
    t1: Array,
    x: Array,
) -> tuple[Array, Result]:
    """Solve x′ = rhs(t, x) from `t0` to `t1`, beginning with one of `steps` equal steps.

    `stepper(t0, t1)` gives the solver's memory for a first step, and its step function.
    """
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
    goal, control = sizes.first(slope, first, last, length, lax.stop_gradient(x), order)
    goal = jnp.minimum(goal, last)
    memory, step = stepper(time(first, 0), time(goal, 1))

    def attempt(value: tuple[Array, PyTree, Array], piece: Piece) -> Attempt:
        x, memory, jumped = value
        taken = step(time(piece.start, 0), time(piece.goal, 1), x, memory, jumped)
        assert taken.error is not None
        old, new, error = lax.stop_gradient((x, taken.x, taken.error))
        usable = (taken.result == RESULTS.successful) & jnp.isfinite(new + error).all()
        error = jnp.where(usable, error, jnp.inf)
        verdict = sizes.judge(
            piece.start, piece.goal, old, new, error, order, piece.control
        )
        finished = verdict.accepted & (verdict.start >= last)
        # After the last step, no matter if the next would be shorter than `dtmin`.
        viable = finished | (verdict.result == RESULTS.successful)
        return Attempt(
            value=(taken.x, taken.memory, verdict.jumped),
            accepted=verdict.accepted,
            next=Piece(verdict.start, verdict.goal, verdict.state),
            viable=viable & (usable | ~verdict.accepted),
        )

    (x, _, _), finished = in_pieces(
        attempt,
        (x, memory, jnp.zeros((), bool)),
        Piece(first, goal, control),
        end=last,
        limit=_MOST_STEPS,
        viable=jnp.all(jnp.isfinite(x)),
        while_loop=functools.partial(bounded_while, limit=_MOST_STEPS),
    )
    return x, unless(finished, RESULTS.substep_failed)


def _clock(
    direction: Array, t0: Array, t1: Array, jumps: Float[Array, " jumps"]
) -> Callable[[Array, int], Array]:
    """The map from a controller's time to the field's, which adds a derivative to it.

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
