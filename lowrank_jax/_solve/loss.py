"""The norm that a solve loses to its rank, summed from samples of the rate of loss.

A sample costs up to half a step, so only some steps take one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg import arrays
from .clock import Clock

# However few its steps, a solve is sampled in each of this many parts of its interval.
_PARTS = 4


class _Sums(NamedTuple):
    """The loss so far, and the last sample.

    Attributes:
        total: The norm that was lost.
        share: The same sum, in which each piece counts against the norm of Y at its time.
        rate: The last sample of the loss in unit time, or -1 before the first.
        size: The norm of Y at that sample.
        dropped: The norm that truncations dropped.
        dropped_share: That sum, with its pieces counted as in `share`.
        missed_share: The part of `share` that sampling the field has missed.
    """

    total: Float[Array, ""]
    share: Float[Array, ""]
    rate: Float[Array, ""]
    size: Float[Array, ""]
    dropped: Float[Array, ""]
    dropped_share: Float[Array, ""]
    missed_share: Float[Array, ""]


class RankLoss(NamedTuple):
    """The loss up to `time`, and the number of the step that takes the next sample.

    The `sums` are `packed` in one vector, which XLA updates in one kernel and not in seven.
    """

    packed: Float[Array, " 7"]
    time: Float[Array, ""]
    next_step: Int[Array, ""]

    @property
    def sums(self) -> _Sums:
        return _Sums(*self.packed)

    @staticmethod
    def at_start(t0: Array, size: Array, is_discrete: bool) -> "RankLoss":
        zero = jnp.zeros_like(size)
        sums = _Sums(zero, zero, zero - 1, size, zero, zero, zero)
        # The first step of a padded start is still filling its spare directions. A map has none
        # to fill, and its first step is the least like the others.
        return RankLoss(jnp.stack(sums), t0, jnp.int32(1 if is_discrete else 2))

    def is_due(self, clock: Clock, step: Array, t: Array) -> Bool[Array, ""]:
        long = _PARTS * jnp.abs(t - self.time) >= jnp.abs(clock.t1 - clock.t0)
        return long | (step >= self.next_step)

    def sampled(
        self,
        rates: Float[Array, " 2"],
        size: Array,
        dropped: Array,
        t0: Array,
        t1: Array,
        next_step: Array,
    ) -> "RankLoss":
        """With the step from `t0` to `t1`, and a trapezoid before it.

        Its `rates` are that of the whole loss, and that of the part which sampling missed.
        """
        old, (rate, missing) = self.sums, rates
        between = jnp.where(old.rate < 0, rate, (rate + old.rate) / 2)
        lost = arrays.scale(jnp.abs(t0 - self.time), between)
        lost += arrays.scale(jnp.abs(t1 - t0), rate)

        def relative(piece: Array) -> Array:
            against = jnp.maximum(jnp.maximum(size, old.size), piece)
            return piece / jnp.where(against == 0, 1, against)

        total, share = old.total + lost, old.share + relative(lost)
        dropped_share = old.dropped_share + relative(dropped - old.dropped)
        missed = old.missed_share + relative(
            arrays.scale(jnp.abs(t1 - self.time), missing)
        )
        sums = _Sums(total, share, rate, size, dropped, dropped_share, missed)
        return RankLoss(jnp.stack(sums), t1, next_step)


def steps_to_next_sample(step: Int[Array, ""], adaptive: bool) -> Int[Array, ""]:
    """From 12 to 24, which keeps samples under 5% of the time and out of step with any
    periodic field. An adaptive step costs three others."""
    return (12 + (step % 1009) ** 2 % 13) // (3 if adaptive else 1)
