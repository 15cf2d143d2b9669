"""The norm that a solve loses to its rank, summed from samples of the rate of loss.

A sample costs up to half a step, so only some steps take one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg import arrays
from .clock import Clock

# However few its steps, a solve is sampled in each of this many parts of its interval.
_PARTS = 4


class RankLoss(NamedTuple):
    """The loss up to `time`: its `total`, and its `share`, in which each piece counts
    against the norm of Y when it was lost. `rate` and `size` are the last sample's, and
    `dropped` and `dropped_share` are the same two sums for what truncations dropped."""

    total: Float[Array, ""]
    share: Float[Array, ""]
    rate: Float[Array, ""]
    size: Float[Array, ""]
    dropped: Float[Array, ""]
    dropped_share: Float[Array, ""]
    time: Float[Array, ""]
    next_step: Int[Array, ""]

    @staticmethod
    def at_start(t0: Array, size: Array) -> "RankLoss":
        zero = jnp.zeros_like(size)
        # The first step of a padded start is still filling its spare directions.
        first = jnp.asarray(2, np.int32)
        return RankLoss(zero, zero, zero - 1, size, zero, zero, t0, first)

    def is_due(self, clock: Clock, step: Array, t: Array) -> Bool[Array, ""]:
        long = _PARTS * jnp.abs(t - self.time) >= jnp.abs(clock.t1 - clock.t0)
        return long | (step >= self.next_step)

    def sampled(
        self,
        rate: Array,
        size: Array,
        dropped: Array,
        t0: Array,
        t1: Array,
        next_step: Array,
    ) -> "RankLoss":
        """With the `rate` of the step from `t0` to `t1`, and a trapezoid before it."""
        between = jnp.where(self.rate < 0, rate, (rate + self.rate) / 2)
        lost = arrays.scale(jnp.abs(t0 - self.time), between)
        lost += arrays.scale(jnp.abs(t1 - t0), rate)

        def relative(piece: Array) -> Array:
            against = jnp.maximum(jnp.maximum(size, self.size), piece)
            return piece / jnp.where(against == 0, 1, against)

        total, share = self.total + lost, self.share + relative(lost)
        dropped_share = self.dropped_share + relative(dropped - self.dropped)
        return RankLoss(total, share, rate, size, dropped, dropped_share, t1, next_step)


def steps_to_next_sample(step: Int[Array, ""], adaptive: bool) -> Int[Array, ""]:
    """From 12 to 24, which keeps samples under 5% of the time and out of step with any
    periodic field. An adaptive step costs three others."""
    return (12 + (step % 1009) ** 2 % 13) // (3 if adaptive else 1)
