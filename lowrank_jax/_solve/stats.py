"""The counts that `Solution.stats` reports."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._integrators.step import Report


class Stats(NamedTuple):
    """The running totals of the loop. `Solution` explains each."""

    num_accepted_steps: Array
    num_rejected_steps: Array
    dropped_norm: Array
    max_rank_reached: Array
    max_rank_time: Array
    max_rank_dropped: Array
    corrected_share: Array | None = None

    @staticmethod
    def at_start(report: Report, t0: Array) -> "Stats":
        zero, dropped, capped = jnp.zeros((), np.int32), report.dropped, report.capped
        time, forced = jnp.where(capped, t0, jnp.inf), jnp.where(capped, dropped, 0)
        return Stats._make((zero, zero, dropped, capped, time, forced, None))

    @property
    def num_steps(self) -> Array:
        return self.num_accepted_steps + self.num_rejected_steps

    def after(self, report: Report, t: Array, taken: Array, rejected: Array) -> "Stats":
        """The totals after one more round, which ends at `t`."""
        capped = taken & report.capped
        return Stats(
            self.num_accepted_steps + jnp.int32(taken),
            self.num_rejected_steps + jnp.int32(rejected),
            self.dropped_norm + jnp.where(taken, report.dropped, 0),
            self.max_rank_reached | capped,
            jnp.where(capped & ~self.max_rank_reached, t, self.max_rank_time),
            self.max_rank_dropped + jnp.where(capped, report.dropped, 0),
            self.corrected_share,
        )

    def public(self, time: Array, lost: Array, share: Array) -> dict[str, Array]:
        ended = {"final_time": time, "lost_norm": lost, "lost_share": share}
        own = {name: x for name, x in self._asdict().items() if x is not None}
        return own | ended | {"num_steps": self.num_steps}
