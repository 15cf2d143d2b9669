"""What the time loop starts from, and what it hands back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._adjoint.tape import Tape
from .._formats.tucker.factors import Factors
from .._integrators.step import Report
from .._linalg import arrays
from .._linalg.buffers import filled
from .._results import RESULTS
from .clock import START, Clock, Instant
from .loss import RankLoss
from .program import Output, Program, observed


class Start(NamedTuple):
    """The state at `t0`, with the initial states of controller, event and meter."""

    y: Factors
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


class Outcome(NamedTuple):
    """`now` is the time of `y`. `reached` is later if the loop backed up from an event."""

    y: Factors
    now: Instant
    reached: Instant
    saved: tuple[Saved, ...]
    result: RESULTS
    stats: dict[str, Array]
    loss: RankLoss
    event: PyTree
    meter: PyTree
    tape: Tape | None


def initial(program: Program, clock: Clock, start: Start, record: bool) -> Outcome:
    """The outcome before the first step, with a tape if asked to `record`."""
    y, now, zero = start.y, Instant.at(clock.t0, START), jnp.zeros((), np.int32)

    def buffers(output: Output) -> Saved:
        like = (
            now,
            jax.eval_shape(lambda: observed(output, clock.t0, y)),
            y.active_ranks(),
        )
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
    tape = Tape.empty(program, clock, y, now) if record else None
    result = start.report.result
    loss = RankLoss.at_start(clock.t0, arrays.frobenius(y.core))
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
