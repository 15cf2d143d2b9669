"""The time loop. It is never differentiated: `replay.py` works from its tape."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._integrators.step import Report
from .._linalg import arrays, loops
from .._linalg.control import any_member, select
from .._results import RESULTS, first_failure, unless
from .._states.factors import Factors
from .clock import END, START, Clock, Instant
from .program import Output, Point, Program, observed

# A differentiated step stores about this many states' worth of intermediates.
_STATES_PER_STEP = 16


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


class Entry(NamedTuple):
    """One round of the loop: a step that is kept, or one aside to reach a save time.

    `slots` says where each output stored its end, once for its `ts` and once for its
    steps, and is out of range where it did not.
    """

    start: Instant
    end: Instant
    kept: Array
    slots: tuple[Array, ...]


class Tape(NamedTuple):
    """The rounds by segment, the state before each segment and after the last."""

    entries: Entry
    states: Factors
    length: Array


class Outcome(NamedTuple):
    """`now` is the time of `y`. `reached` is later if the loop backed up from an event."""

    y: Factors
    now: Instant
    reached: Instant
    saved: tuple[Saved, ...]
    result: RESULTS
    stats: dict[str, Array]
    event: PyTree
    meter: PyTree
    tape: Tape | None


class _Carry(NamedTuple):
    out: Outcome
    prepared: list
    goal: Array | None
    control: PyTree


def _filled(like: PyTree, lead: tuple[int, ...], value: float | int) -> PyTree:
    fill = lambda x: value if jnp.issubdtype(x.dtype, jnp.inexact) else 0
    return jax.tree.map(lambda x: jnp.full((*lead, *x.shape), fill(x), x.dtype), like)


def store(buffers: PyTree, index: Any, values: PyTree) -> PyTree:
    """Write in place, or not at all if `index` is out of range."""
    return jax.tree.map(lambda b, x: b.at[index].set(x, mode="drop"), buffers, values)


def _empty_tape(program: Program, clock: Clock, y: Factors, now: Instant) -> Tape:
    assert program.bound is not None
    rounds = max(1, program.bound + sum(len(x) for x in clock.ts if x is not None))
    length = max(1, round(math.sqrt(rounds / _STATES_PER_STEP)))
    if program.checkpoints is not None:
        length = -(-rounds // program.checkpoints)
    segments = -(-rounds // length)
    slots = tuple(jnp.full(2, output.size, np.int32) for output in program.outputs)
    idle = Entry(now, now, jnp.zeros((), bool), slots)
    spread = lambda x: jnp.broadcast_to(x, (segments, length, *x.shape))
    states = store(_filled(y, (segments + 1,), 0), 0, y)
    return Tape(jax.tree.map(spread, idle), states, jnp.zeros((), np.int32))


def _record(tape: Tape, entry: Entry, y: Factors, counts: Any) -> Tape:
    """Add an entry, and the state after it if it ends a segment."""
    segments, length = tape.entries.kept.shape
    segment, place = jnp.divmod(tape.length, length)
    segment = jnp.where(counts, segment, segments)
    closed = jnp.where(place == length - 1, segment + 1, segments + 1)
    entries = store(tape.entries, (segment, place), entry)
    return Tape(entries, store(tape.states, closed, y), tape.length + jnp.int32(counts))


def _initial(program: Program, clock: Clock, start: Start, record: bool) -> Outcome:
    y, now, zero = start.y, Instant.at(clock.t0, START), jnp.zeros((), np.int32)

    def buffers(output: Output) -> Saved:
        like = (
            now,
            jax.eval_shape(lambda: observed(output, clock.t0, y)),
            y.active_ranks(),
        )
        times, values, ranks = _filled(like, (output.size,), np.inf)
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
    tape = _empty_tape(program, clock, y, now) if record else None
    result = start.report.result
    return Outcome(y, now, now, saved, result, stats, start.event, start.meter, tape)


class _Round(NamedTuple):
    """Where the next round ends, whether it is a step aside, and whom it saves for."""

    end: Instant
    aside: Any
    saves: list[Any]


class _Loop:
    """`snap` lets a step that ends within rounding of a save time stand in for it."""

    def __init__(
        self, program: Program, clock: Clock, y: Factors, snap: bool, keep_all: Any
    ):
        self.program, self.clock, self.snap = program, clock, snap
        self.adaptive = program.control is not None
        self.stepper = program.stepper(y, keep_all)

    def finished(self, out: Outcome) -> Array:
        if self.adaptive:
            return self.clock.direction * (out.now.value - self.clock.t1) >= 0
        return out.stats["num_accepted_steps"] >= self.clock.steps

    def running(self, out: Outcome) -> Array:
        steps = out.stats["num_accepted_steps"] + out.stats["num_rejected_steps"]
        waiting = [
            s.served < len(x) for s, x in zip(out.saved, self.clock.ts) if x is not None
        ]
        busy = jnp.where(
            self.finished(out),
            jnp.any(jnp.array(waiting, bool)),
            steps < self.clock.limit,
        )
        return busy & (out.result == RESULTS.successful)

    def due(self, out: Outcome) -> dict[int, Instant]:
        """The next save time of each output that has `ts`; infinite when it has no more."""
        dues = {}
        for sub, (saved, ts) in enumerate(zip(out.saved, self.clock.ts)):
            if ts is not None:
                value = jnp.append(ts, self.clock.direction * jnp.inf)[saved.served]
                dues[sub] = Instant.at(
                    value, self.clock.first_anchor(sub) + saved.served
                )
        return dues

    def plan(self, carry: _Carry) -> _Round:
        out, clock, sign = carry.out, self.clock, self.clock.direction
        if carry.goal is None:
            goal = clock.fixed_end(out.stats["num_accepted_steps"] + 1)
        else:
            inner = carry.goal < sign * clock.t1 - clock.slack
            anchor = jnp.where(inner, out.now.anchor, END)
            goal = Instant.at(jnp.where(inner, sign * carry.goal, clock.t1), anchor)
        dues = self.due(out)
        if not dues:
            return _Round(goal, False, [False] * len(out.saved))
        first = next(iter(dues.values()))
        for due in list(dues.values())[1:]:
            first = select(sign * due.value < sign * first.value, due, first)
        slack = clock.slack if self.snap else 0
        early = (sign * first.value < sign * goal.value - slack) | self.finished(out)
        # A constant step is left as it is; an adaptive one lands on the save time.
        behind = (sign * first.value <= sign * out.now.value) | self.finished(out)
        end = select(early, first, goal)
        saves: list[Any] = [False] * len(out.saved)
        for sub, due in dues.items():
            close = self.snap & (sign * due.value <= sign * end.value + slack)
            saves[sub] = (early & (due.anchor == first.anchor)) | close
        return _Round(end, behind if self.adaptive else early, saves)

    def attempt(self, carry: _Carry, round_: _Round) -> tuple:
        """The step, its report, whether it is accepted, and the controller's new state."""
        out, sign, end = carry.out, self.clock.direction, round_.end.value
        old = Point(out.y, carry.prepared)
        if self.program.control is None:
            return *self.stepper.advance(out.now.value, end, old), True, (None, None)
        new, report, error = self.stepper.estimated(out.now.value, end, old)
        sizes = arrays.frobenius(old.y.core), arrays.frobenius(new.y.core)
        accepted, goal, control, verdict = self.program.control(
            sign * out.now.value, sign * end, *sizes, error, carry.control
        )
        accepted |= round_.aside
        stalled = ~accepted & (goal <= sign * out.now.value)
        result = select(accepted | stalled, report.result, RESULTS.successful)
        result = first_failure(
            result, select(round_.aside, RESULTS.successful, verdict)
        )
        result = first_failure(result, unless(~stalled, RESULTS.dt_min_reached))
        control = select(round_.aside, (carry.goal, carry.control), (goal, control))
        return new, report._replace(result=result), accepted, control

    def body(self, carry: _Carry) -> _Carry:
        out, program, round_ = carry.out, self.program, self.plan(carry)
        (y, prepared), report, accepted, control = self.attempt(carry, round_)
        # Under `vmap`, a member that is done goes on with the others but keeps nothing.
        live, end = self.running(out), round_.end
        counted = live & accepted
        taken = counted & ~jnp.asarray(round_.aside)
        result = select(live, report.result, out.result)

        event, kept = out.event, taken
        if program.event is not None:
            event = select(taken, program.event(end.value, y, out.event[0]), out.event)
            fired = taken & jnp.any(jnp.array(jax.tree.leaves(event[1])))
            fired &= result == RESULTS.successful
            result = select(fired, RESULTS.event_occurred, result)
            kept = taken & ~fired if program.back_up else taken

        stats = _tally(out.stats, report, end.value, taken, live & ~counted)
        saved, slots = self.save(
            out, round_, y, counted, taken, stats["num_accepted_steps"]
        )
        moved = y, prepared
        y, prepared = select(program.lockstep or kept, moved, (out.y, carry.prepared))
        tape = out.tape and _record(
            out.tape, Entry(out.now, end, kept, slots), y, counted
        )
        now, reached = select(kept, end, out.now), select(taken, end, out.reached)
        span = self.clock.t1 - self.clock.t0
        progress = jnp.where(span == 0, 1, (reached.value - self.clock.t0) / span)
        meter = program.progress(out.meter, progress)
        out = Outcome(y, now, reached, saved, result, stats, event, meter, tape)
        return _Carry(out, prepared, *control)

    def save(
        self,
        out: Outcome,
        round_: _Round,
        y: Factors,
        counted: Array,
        taken: Array,
        step: Array,
    ) -> tuple[tuple[Saved, ...], tuple[Array, ...]]:
        saved, slots, dues = list(out.saved), [], self.due(out)
        for sub, output in enumerate(self.program.outputs):
            writes = {}
            used: list[Any] = [output.size] * 2
            if sub in dues:
                writes[0] = counted & round_.saves[sub], dues[sub]
            if output.every:
                writes[1] = taken & (step % output.every == 0), round_.end
            value = y
            if writes and output.observe is not None:
                wanted = jnp.any(jnp.stack([flag for flag, _ in writes.values()]))
                value = only_if(
                    wanted, functools.partial(output.observe, round_.end.value, y)
                )
            for kind, (flag, time) in writes.items():
                old, row = saved[sub], (time, value, y.active_ranks())
                used[kind] = jnp.where(flag, old.filled, output.size)
                times, values, ranks = store(old[:3], used[kind], row)
                served = old.served + jnp.int32(flag & (kind == 0))
                saved[sub] = Saved(
                    times, values, ranks, old.filled + jnp.int32(flag), served
                )
            slots.append(jnp.asarray(used, np.int32))
        return tuple(saved), tuple(slots)


def only_if(flag: Array, compute: Callable) -> PyTree:
    """`compute()` if any member of a batch wants it, and otherwise zeros."""
    nothing = lambda: _filled(jax.eval_shape(compute), (), 0)
    return loops.cond(any_member(flag), compute, nothing)


def _tally(
    stats: dict, report: Report, t: Array, taken: Array, rejected: Array
) -> dict:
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


def march(
    program: Program,
    clock: Clock,
    start: Start,
    record: bool,
    snap: bool,
    keep_all: Any,
) -> Outcome:
    """Step from `t0` until `t1`, an event, a failure or the limit."""
    loop = _Loop(program, clock, start.y, snap, keep_all)
    out = _initial(program, clock, start, record)
    carry = _Carry(out, loop.stepper.at(start.y).prepared, start.goal, start.control)
    out = loops.while_loop(
        lambda c: any_member(loop.running(c.out)), loop.body, carry
    ).out
    tape = out.tape
    if tape is not None:
        last = -(-tape.length // tape.entries.kept.shape[1])
        tape = tape._replace(states=store(tape.states, last, out.y))
    result = first_failure(
        out.result, unless(loop.finished(out), RESULTS.max_steps_reached)
    )
    return out._replace(result=result, tape=tape)
