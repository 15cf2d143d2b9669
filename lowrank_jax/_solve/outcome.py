"""What the time loop starts from, and what it hands back."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._formats.base import AbstractFactors
from .._integrators.step import Report
from .._linalg.buffers import filled
from .._results import RESULTS
from .._types import Self
from .clock import START, Clock, Instant
from .loss import RankLoss
from .program import Output, Program, observed


class Start(NamedTuple):
    """The state at `t0`, with the initial states of controller, event and meter."""

    y: AbstractFactors
    report: Report
    goal: Array | None
    control: PyTree
    event: PyTree
    meter: PyTree


class Saved(NamedTuple):
    """One output's buffers. `filled` slots are in use, and `served` of its `ts`."""

    times: Instant
    values: PyTree
    ranks: Array
    filled: Array
    served: Array


class Entry(NamedTuple):
    """One round of the loop: a step that is kept, or an output step to a save time.

    `slots` says where each output stored its end, once for its `ts` and once for its
    steps, and is out of range where it did not.
    """

    start: Instant
    end: Instant
    kept: Array
    slots: tuple[Array, ...]


@runtime_checkable
class Recorder(Protocol):
    """A pytree that the loop carries, and shows every round to."""

    def recorded(self, entry: Entry, y: AbstractFactors, counts: Array) -> Self: ...


class Outcome(NamedTuple):
    """`now` is the time of `y`. `reached` is later if the loop backed up from an event.

    `tape` is the `Recorder` that the loop was given, if any.
    """

    y: AbstractFactors
    now: Instant
    reached: Instant
    saved: tuple[Saved, ...]
    result: RESULTS
    stats: dict[str, Array]
    loss: RankLoss
    event: PyTree
    meter: PyTree
    tape: Any


def initial(
    program: Program, clock: Clock, start: Start, tape: Recorder | None
) -> Outcome:
    """The outcome before the first step."""
    y, now, zero = start.y, Instant.at(clock.t0, START), jnp.zeros((), np.int32)

    def buffers(output: Output) -> Saved:
        value = jax.eval_shape(lambda: observed(output, clock.t0, y))
        like = now, value, y.active_ranks()
        times, values, ranks = filled(like, (output.size,), np.inf)
        return Saved(times, values, ranks, zero + output.skip, zero)

    stats = {
        "num_accepted_steps": zero,
        "num_rejected_steps": zero,
        "dropped_norm": start.report.dropped,
        "max_rank_reached": start.report.capped,
        "max_rank_time": jnp.where(start.report.capped, clock.t0, jnp.inf),
        "max_rank_dropped": jnp.where(start.report.capped, start.report.dropped, 0),
    }
    saved = tuple(map(buffers, program.outputs))
    result = start.report.result
    loss = RankLoss.at_start(clock.t0, y.norm())
    return Outcome(
        y, now, now, saved, result, stats, loss, start.event, start.meter, tape
    )


def tally(stats: dict, report: Report, t: Array, taken: Array, rejected: Array) -> dict:
    """`stats` after a round that ends at `t`."""
    capped = taken & report.capped
    first = capped & ~stats["max_rank_reached"]
    return {
        "num_accepted_steps": stats["num_accepted_steps"] + jnp.int32(taken),
        "num_rejected_steps": stats["num_rejected_steps"] + jnp.int32(rejected),
        "dropped_norm": stats["dropped_norm"] + jnp.where(taken, report.dropped, 0),
        "max_rank_reached": stats["max_rank_reached"] | capped,
        "max_rank_time": jnp.where(first, t, stats["max_rank_time"]),
        "max_rank_dropped": stats["max_rank_dropped"]
        + jnp.where(capped, report.dropped, 0),
    }
