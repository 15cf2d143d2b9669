"""Step size control by diffrax's controllers, for the time loop and within substeps.

As in diffrax, all times here are multiplied by the direction, so that they rise.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._linalg.control import nextafter
from .._results import RESULTS, Result, first_failure, unless
from .._types import Scalar


class Verdict(NamedTuple):
    """Whether a step is accepted, and the `start` and `goal` of the next.

    `jumped` says that the field has a jump between the two. `state` is the controller's own.
    """

    accepted: Array
    start: Array
    goal: Array
    jumped: Array
    state: PyTree
    result: Result


class StepSizeControl:
    """A controller that rounding cannot stall, and whose choices have no derivative."""

    def __init__(
        self, controller: diffrax.AbstractAdaptiveStepSizeController, direction: Array
    ):
        numbers, rest = eqx.partition(controller.wrap(direction), eqx.is_array)
        self.controller = eqx.combine(lax.stop_gradient(numbers), rest)

    def first(
        self,
        slope: Callable,
        t0: Array,
        t1: Array,
        dt0: Array | None,
        y: Array,
        order: Scalar | None,
    ) -> tuple[Array, PyTree]:
        """The end of the first step for y′ = slope(t, y), and the controller's state."""
        term = diffrax.ODETerm(lambda t, y, _: lax.stop_gradient(slope(t, y)))
        func = lambda term, *arguments: term.vf(*arguments)
        goal, state = self.controller.init(term, t0, t1, y, dt0, None, func, order)
        goal = jnp.fmax(jnp.asarray(goal, t0.dtype), _shortest_goal(t0))
        return goal, jax.tree.map(jnp.asarray, state)

    def judge(
        self,
        t0: Array,
        t1: Array,
        before: Array,
        after: Array,
        error: Array,
        order: Scalar | None,
        state: PyTree,
    ) -> Verdict:
        """Judge a step from `before` to `after`. Its `error` is inf if the step failed."""
        usable = jnp.all(jnp.isfinite(after) & jnp.isfinite(error))
        # Not inf, which a complex division would turn into NaN.
        huge = float(np.finfo(error.dtype).max) ** 0.5
        # The controller divides the error by `rtol` times y, so a large y would excuse it.
        before, after = jnp.where(usable, before, 1), jnp.where(usable, after, 1)
        error = jnp.where(usable, error, huge)
        keep, start, goal, jumped, new, result = self.controller.adapt_step_size(
            t0, t1, before, after, None, error, order, state
        )
        new = jax.tree.map(lambda a, b: jnp.asarray(a).astype(b.dtype), new, state)
        keep, start = jnp.asarray(keep), jnp.asarray(start, t0.dtype)
        goal, shortest = jnp.asarray(goal, t0.dtype), _shortest_goal(start)
        # Rounding must not bring back the very step that was rejected.
        goal = jnp.where(keep, goal, jnp.minimum(goal, -nextafter(-t1)))
        moving = unless(keep | (t1 > shortest), RESULTS.dt_min_reached)
        result = first_failure(RESULTS.promote(result), moving)
        # A shorter goal after an accepted step is a time that the user declared.
        goal = jnp.where(keep & (goal > start), goal, jnp.maximum(goal, shortest))
        return Verdict(keep, start, goal, jnp.asarray(jumped), new, result)


def _shortest_goal(t: Array) -> Array:
    """A step needs a time inside it, or its parts would be the step itself."""
    return nextafter(nextafter(t))


def jump_times(controller: PyTree, dtype: np.dtype) -> Float[Array, " jumps"]:
    """The `jump_ts` of a controller and of all that it wraps."""
    clips = lambda x: isinstance(x, diffrax.ClipStepSizeController)
    found = [jnp.zeros(0, dtype)]
    for clip in filter(clips, jax.tree.leaves(controller, is_leaf=clips)):
        found.append(jump_times(clip.controller, dtype))
        if clip.jump_ts is not None:
            found.append(clip.jump_ts.astype(dtype))
    return jnp.concatenate(found)
