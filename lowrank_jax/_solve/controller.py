"""diffrax's adaptive step size controllers on factored states."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._linalg import arrays
from .._linalg.staging import Closed
from .._results import RESULTS
from .clock import Clock
from .outcome import Start


def traced_controller(
    controller: Any, order: int, clock: Clock, start: Start
) -> tuple[Closed, Start]:
    """The controller sees three numbers: the norms of Y before and after, and the error."""
    t0, t1, dt0, sign = lax.stop_gradient(
        (clock.t0, clock.t1, clock.dt0, clock.direction)
    )
    controller = controller.wrap(sign)
    size = lax.stop_gradient(arrays.frobenius(start.y.core))
    first = None if dt0 is None else sign * dt0
    goal, state = controller.init(
        None, sign * t0, sign * t1, size, first, None, None, order
    )
    state = jax.tree.map(jnp.asarray, state)

    def control(
        t0: Array, t1: Array, before: Array, after: Array, error: Array, state: Any
    ) -> tuple:
        # With no `atol`, a solution that is exactly zero would give 0/0.
        after = jnp.maximum(after, np.finfo(after.dtype).tiny ** 0.5)
        keep, _, goal, _, state, result = controller.adapt_step_size(
            t0, t1, before, after, None, error, order, state
        )
        return keep, goal, state, RESULTS.promote(result)

    start = start._replace(goal=jnp.asarray(goal, t0.dtype), control=state)
    return Closed(control, t0, t0, size, size, size, state), start
