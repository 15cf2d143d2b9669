"""What the time loop starts from, and what it hands back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._formats.base import AnyFactors
from .._integrators.step import Report
from .._linalg.buffers import filled
from .._results import RESULTS
from .clock import START, Clock, Instant
from .loss import RankLoss
from .program import Output, Program, observed
from .stats import Stats


class EventState(NamedTuple):
    """The latest `values` of an event's conditions, and which of them `fired`."""

    values: PyTree
    fired: PyTree


class Start(NamedTuple):
    """The state at `t0` and the report on it, with the first states of controller, event and meter.

    `goal` is the time at which an adaptive controller aims the first step.
    """

    y: AnyFactors
    report: Report
    goal: Array | None
    control: PyTree
    event: PyTree
    meter: PyTree


class Saved(NamedTuple):
    """One output's buffers. `filled` counts the slots in use, and `served` its `ts` reached."""

    times: Instant
    values: PyTree
    ranks: PyTree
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


class Outcome(NamedTuple):
    """The state of the loop, during and after a solve.

    `now` is the time of `y`. `reached` is later than that if the loop backed up from an event.
    A `tape` is any pytree with a method `recorded(entry, y, counts)`, which sees each round.
    """

    y: AnyFactors
    now: Instant
    reached: Instant
    saved: tuple[Saved, ...]
    result: RESULTS
    stats: Stats
    loss: RankLoss
    event: PyTree
    meter: PyTree
    tape: PyTree


def initial(program: Program, clock: Clock, start: Start, tape: PyTree) -> Outcome:
    """The outcome before the first step."""
    y, now, zero = start.y, Instant.at(clock.t0, START), jnp.zeros((), np.int32)

    def buffers(output: Output) -> Saved:
        value = jax.eval_shape(lambda: observed(output, clock.t0, y))
        like = now, value, y.active_ranks()
        times, values, ranks = filled(like, (output.size,), np.inf)
        return Saved(times, values, ranks, zero + output.skip, zero)

    saved = tuple(map(buffers, program.outputs))
    loss = RankLoss.at_start(clock.t0, y.norm(), program.is_discrete)
    result, stats = start.report.result, Stats.at_start(start.report, clock.t0)
    return Outcome(
        y, now, now, saved, result, stats, loss, start.event, start.meter, tape
    )
