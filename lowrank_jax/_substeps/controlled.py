"""The steps within one substep, as an adaptive diffrax controller chooses them.

As in diffrax, the controller sees times multiplied by the direction, so they rise.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree, ScalarLike

from .._linalg import arrays
from .._linalg.control import bounded_while, nextafter, select
from .._results import RESULTS, Result, unless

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
    controller: diffrax.AbstractStepSizeController,
    solver: diffrax.AbstractSolver,
    stepper: Callable,
    rhs: Callable,
    steps: int,
    t0: Array,
    t1: Array,
    x: Array,
) -> tuple[Array, Result]:
    """`stepper(t0, t1)` gives the solver's memory for that first step, and its `step`."""
    direction = jnp.where(t1 < t0, -1, 1).astype(t0.dtype)
    controller = controller.wrap(direction)
    jumps = jump_times(controller, t0.dtype)
    time = _clock(direction, t0, t1, jumps)
    controller = jax.tree.map(_frozen, controller)
    first, last, jumps = lax.stop_gradient((direction * t0, direction * t1, jumps))
    if jumps.size:
        # A controller takes its start to be clear of jumps, but a substep starts
        # wherever the step before it ended.
        ahead = jnp.where(_beside(first, jumps), nextafter(jumps), first)
        first = jnp.minimum(jnp.max(ahead), last)

    def slope(t: Array, x: Array, args: None) -> Array:
        return lax.stop_gradient(arrays.scale(direction, rhs(direction * t, x)))

    def clipped(now: Array, goal: ScalarLike) -> Array:
        # A step that rounds to nothing could never grow again.
        return jnp.minimum(jnp.maximum(goal, nextafter(now)), last).astype(t0.dtype)

    term, length = diffrax.ODETerm(slope), (last - first) / steps  # pyright: ignore
    # It may be `None`, which a controller with its own `error_order` accepts.
    order = cast(float, solver.error_order(term))
    goal, control = controller.init(
        term, first, last, lax.stop_gradient(x), length, None, solver.func, order
    )
    goal, control = clipped(first, goal), jax.tree.map(jnp.asarray, control)
    memory, step = stepper(time(first, 0), time(goal, 1))

    def attempt(s: _State) -> _State:
        x, error, memory, result = step(
            time(s.now, 0), time(s.goal, 1), s.x, s.memory, s.jumped
        )
        old, new, error = lax.stop_gradient((s.x, x, error))
        finite = jnp.all(jnp.isfinite(new) & jnp.isfinite(error))
        usable = (result == RESULTS.successful) & finite
        # Not inf, which a complex division would turn into NaN.
        huge = float(np.finfo(error.dtype).max) ** 0.5
        new, error = jnp.where(usable, new, 0), jnp.where(usable, error, huge)
        keep, now, goal, jumped, control, verdict = controller.adapt_step_size(
            s.now, s.goal, old, new, None, error, order, s.control
        )
        control = jax.tree.map(
            lambda a, b: jnp.asarray(a).astype(b.dtype), control, s.control
        )
        now, jumped = jnp.asarray(now, t0.dtype), jnp.asarray(jumped)
        x, memory, jumped = select(keep, (x, memory, jumped), (s.x, s.memory, s.jumped))
        finished = (now >= last) & keep
        # After the last step, no matter if the next would be shorter than `dtmin`.
        allowed = finished | (verdict == diffrax.RESULTS.successful)
        alive = allowed & (usable | ~keep)
        goal = clipped(now, goal)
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


def jump_times(controller: PyTree, dtype: np.dtype) -> Float[Array, " jumps"]:
    """The `jump_ts` of a controller and of all that it wraps."""
    clips = lambda x: isinstance(x, diffrax.ClipStepSizeController)
    found = [jnp.zeros(0, dtype)]
    for clip in filter(clips, jax.tree.leaves(controller, is_leaf=clips)):
        found.append(jump_times(clip.controller, dtype))
        if clip.jump_ts is not None:
            found.append(clip.jump_ts.astype(dtype))
    return jnp.concatenate(found)


def _frozen(leaf: PyTree) -> PyTree:
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf


def _beside(t: Array, jumps: Array) -> Bool[Array, " jumps"]:
    """Which jumps are at `t` or at one of its two neighbours."""
    return (jumps <= nextafter(t)) & (t <= nextafter(jumps))
