"""The time loop. It is never differentiated: `replay.py` works from its tape."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._linalg import arrays, loops
from .._linalg.buffers import store
from .._linalg.control import any_member, only_if, select
from .._results import RESULTS, first_failure, unless
from .._states.factors import Factors
from .clock import END, Clock, Instant
from .outcome import Outcome, Saved, Start, initial, tally
from .program import Point, Program
from .tape import Entry


class _Carry(NamedTuple):
    out: Outcome
    prepared: list
    goal: Array | None
    control: PyTree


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

        stats = tally(out.stats, report, end.value, taken, live & ~counted)
        saved, slots = self.save(
            out, round_, y, counted, taken, stats["num_accepted_steps"]
        )
        moved = y, prepared
        y, prepared = select(program.lockstep or kept, moved, (out.y, carry.prepared))
        entry = Entry(out.now, end, kept, slots)
        tape = out.tape and out.tape.recorded(entry, y, counted)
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
    out = initial(program, clock, start, record)
    carry = _Carry(out, loop.stepper.at(start.y).prepared, start.goal, start.control)
    out = loops.while_loop(
        lambda c: any_member(loop.running(c.out)), loop.body, carry
    ).out
    result = first_failure(
        out.result, unless(loop.finished(out), RESULTS.max_steps_reached)
    )
    return out._replace(result=result, tape=out.tape and out.tape.ended(out.y))
