"""A progress meter that leaves the bar to its caller."""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._types import Scalar


class PercentMeter(diffrax.AbstractProgressMeter):
    """Calls `report(percent)` as the whole percentage rises: at most 100 times."""

    report: Callable

    def init(self) -> Array:
        return jnp.zeros((), np.int32)

    def step(self, state: Array, progress: Scalar) -> Array:
        percent = jnp.floor(100 * progress).astype(np.int32)
        tell = lambda: jax.debug.callback(self.report, percent)
        lax.cond(percent > state, tell, lambda: None)
        return jnp.maximum(state, percent)

    def close(self, state: Array) -> None:
        pass
