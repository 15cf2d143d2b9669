"""diffrax's adaptive step size controllers on factored states.

A controller sees three numbers: the norms of Y before and after a step, and the error.
As in diffrax, its times are multiplied by the direction, so that they always rise.
"""

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._fields.equation import Equation
from .._integrators.method import AbstractMethod
from .._substeps.stepsize import StepSizeControl, Verdict
from .._tracing.staging import TracedFunction
from .clock import Clock
from .outcome import Start


def traced_controller(
    controller: diffrax.AbstractAdaptiveStepSizeController,
    method: AbstractMethod,
    equation: Equation,
    clock: Clock,
    start: Start,
) -> tuple[TracedFunction, Start]:
    """The controller's verdict on a step, and the start with its first goal."""
    t0, t1, dt0, sign, y = lax.stop_gradient(
        (clock.t0, clock.t1, clock.dt0, clock.direction, start.y)
    )
    sizes = StepSizeControl(controller, sign)
    lowest = method._error_order or method._order + 1
    # Where only its substeps are in error, a step shows their order.
    highest = method._error_order or max(method._order, method._solver._order) + 1
    # A zero start has no scale. A tiny one in its place would give a first step as tiny.
    size = jnp.where(y.norm() == 0, 1, y.norm())
    first = None if dt0 is None else sign * dt0
    slope = lambda t, _: equation.slope_size(t0, sign * t, y).astype(t0.dtype)
    # diffrax's rule for a first step needs these at the precision of the times.
    given = first, size.astype(t0.dtype), lowest
    goal, state = sizes.first(slope, sign * t0, sign * t1, *given)

    def control(
        t0: Array, t1: Array, before: Array, after: Array, error: Array, state: PyTree
    ) -> Verdict:
        after, frozen = _off_zero(after), sizes.controller
        # The error falls at an order between the method's and its substeps'. Growing a
        # step by the higher and cutting it by the lower overshoots in neither case.
        allowed = frozen.atol + frozen.rtol * jnp.maximum(before, after)
        order = jnp.where(error < allowed, highest, lowest).astype(error.dtype)
        return sizes.judge(t0, t1, before, after, error, order, state)

    start = start._replace(goal=goal, control=state)
    return TracedFunction(control, t0, t0, size, size, size, state), start


def _off_zero(size: Array) -> Array:
    """With no `atol`, a solution that is exactly zero would give 0/0."""
    return jnp.where(size == 0, np.finfo(size.dtype).tiny ** 0.5, size)
