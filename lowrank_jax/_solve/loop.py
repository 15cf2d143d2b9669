"""The time loop, for any format and method.

Each round of the loop takes one step from the current state. Usually the solve then goes on
from its end. But a save time between two steps is reached by an *output step* of its own, whose
end is saved and then forgotten, since the factors of two steps cannot be interpolated.

Under `vmap` all members take the same number of rounds, and one that has finished keeps nothing
of the rest. The loop is never differentiated. The derivatives work from a record of its rounds.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._formats.base import AnyFactors
from .._integrators.step import Report
from .._linalg import loops
from .._linalg.buffers import store
from .._linalg.control import any_member, only_if, select, update_if
from .._results import RESULTS, Result, first_failure, unless
from .clock import Clock, Instant, stand_in_distance
from .loss import RankLoss, steps_to_next_sample
from .outcome import Entry, Outcome, Saved, Start, initial
from .program import Point, Program, Stepper, split_time


class _Attempt(NamedTuple):
    """A step, with the estimate of its error and the state between its parts."""

    end: Point
    report: Report
    error: Array
    inner: AnyFactors


class _Control(NamedTuple):
    """What an adaptive solve carries from round to round.

    `goal` is where the controller wants the next step to end, and `state` is its own state. If
    an accepted step has save times inside it, that step is `held`, and the loop is `waiting`
    until output steps have reached those times.
    """

    goal: Array
    state: PyTree
    waiting: Array | bool
    held: _Attempt | None


class _Carry(NamedTuple):
    """The state of the loop. `prepared` holds the projections that depend on the current bases
    alone, which the last step has computed already.
    """

    out: Outcome
    prepared: list
    control: _Control | None


class _Round(NamedTuple):
    """The plan of one round.

    It runs to `end`. It is an output step if it is taken only `to_save`, and otherwise it may
    have a save time `inside` it. `saves` says for each output whether it stores the state at
    `end`.
    """

    end: Instant
    to_save: Array | bool
    inside: Array | bool
    saves: list[Array | bool]


class _Step(NamedTuple):
    """The result of one round.

    It is `counted` if its end is saved or kept. The next round starts at `resume`, which lies
    just past the end if the field jumps there. `inner` is the state between the two parts of an
    adaptive step.
    """

    end: Point
    report: Report
    counted: Array | bool
    rejected: Array | bool
    resume: Instant
    control: _Control | None = None
    inner: AnyFactors | None = None


class _Loop(NamedTuple):
    """The body and the condition of the loop. With `merge_close_times`, a step that ends within
    rounding of a save time is saved for that time.
    """

    program: Program
    clock: Clock
    stepper: Stepper
    merge_close_times: bool

    @property
    def adaptive(self) -> bool:
        return self.program.control is not None

    def finished(self, out: Outcome) -> Array:
        """Whether the steps have reached `t1`."""
        if self.adaptive:
            return self.clock.direction * (out.now.value - self.clock.t1) >= 0
        return out.stats.num_accepted_steps >= self.clock.steps

    def running(self, out: Outcome) -> Array:
        """Whether another round is needed, to step on or to reach a save time."""
        within_limit = out.stats.num_steps < self.clock.limit
        pairs = zip(out.saved, self.clock.ts)
        waiting = jnp.array(
            [s.served < len(x) for s, x in pairs if x is not None], bool
        )
        busy = jnp.where(self.finished(out), waiting.any(), within_limit)
        return busy & (out.result == RESULTS.successful)

    def due(self, out: Outcome) -> dict[int, Instant]:
        """The next save time of each output that has `ts`; infinite when it has no more."""
        dues = {}
        for sub, (saved, ts) in enumerate(zip(out.saved, self.clock.ts)):
            if ts is not None:
                value = jnp.append(ts, self.clock.direction * jnp.inf)[saved.served]
                anchor = self.clock.first_anchor(sub) + saved.served
                dues[sub] = Instant.at(value, anchor)
        return dues

    def plan(self, carry: _Carry) -> _Round:
        """Choose between the next step and an output step to an earlier save time."""
        out, clock, sign = carry.out, self.clock, self.clock.direction
        if carry.control is None:
            goal = clock.fixed_end(out.stats.num_accepted_steps + 1)
        else:
            goal = clock.adaptive_end(out.now, carry.control.goal)
        saves: list[Array | bool] = [False] * len(out.saved)
        if not (dues := self.due(out)):
            return _Round(goal, False, False, saves)
        first = next(iter(dues.values()))
        for due in list(dues.values())[1:]:
            first = select(sign * due.value < sign * first.value, due, first)
        near = stand_in_distance(out.now, goal) if self.merge_close_times else 0
        before_goal = sign * first.value < sign * goal.value - near
        to_save = early = before_goal | self.finished(out)
        if carry.control is not None:
            # An output step is only as accurate as a step that was accepted around it.
            behind = (sign * first.value <= sign * out.now.value) | self.finished(out)
            to_save = early & (behind | carry.control.waiting)
        for sub, due in dues.items():
            close = self.merge_close_times & (jnp.abs(due.value - goal.value) <= near)
            saves[sub] = jnp.where(to_save, due.anchor == first.anchor, close)
            saves[sub] |= self.merge_close_times & to_save & (due.value == first.value)
        return _Round(select(to_save, first, goal), to_save, early & ~to_save, saves)

    def fixed_step(self, carry: _Carry, round_: _Round) -> _Step:
        old = Point(carry.out.y, carry.prepared)
        new, report = self.stepper.advance(carry.out.now.value, round_.end.value, old)
        return _Step(new, report, True, False, round_.end)

    def adaptive_step(self, carry: _Carry, round_: _Round) -> _Step:
        """Attempt a step, or release the one that was held, and let the controller judge it."""
        out, control, sign = carry.out, carry.control, self.clock.direction
        assert control is not None and self.program.control is not None
        t0, t1, to_save = out.now.value, round_.end.value, jnp.asarray(round_.to_save)
        old, released = Point(out.y, carry.prepared), control.waiting & ~to_save
        wanted = ~released, ~released & ~to_save
        attempt = _Attempt(*self.stepper.estimated(t0, t1, old, *wanted))
        if control.held is not None:
            attempt = select(released, control.held, attempt)
        new, report, error, inner = attempt
        sizes = old.y.norm(), new.y.norm(), error
        verdict = self.program.control(sign * t0, sign * t1, *sizes, control.state)

        hold, rejected = verdict.accepted & round_.inside, ~verdict.accepted & ~to_save
        done = verdict.accepted & (verdict.start >= sign * self.clock.t1)
        complaint = select(to_save | hold | done, RESULTS.successful, verdict.result)
        # A rejected step's own failure matters only if the controller gives up on it.
        retried = rejected & (complaint == RESULTS.successful)
        own = select(retried, RESULTS.successful, report.result)

        goal, state = select(to_save | hold, control[:2], (verdict.goal, verdict.state))
        control = control._replace(goal=goal, state=state)
        if control.held is not None:
            control = control._replace(
                waiting=jnp.where(to_save, control.waiting, hold),
                held=select(to_save, control.held, attempt),
            )
        resume = jnp.where(done, self.clock.t1, sign * verdict.start)
        resume = round_.end._replace(value=jnp.where(to_save, t1, resume))
        counted = to_save | (verdict.accepted & ~hold)
        report = report._replace(result=first_failure(own, complaint))
        return _Step(new, report, counted, rejected, resume, control, inner)

    def body(self, carry: _Carry) -> _Carry:
        """One round: plan it, step, restore the invariants, test the events, save and record."""
        out, program, round_ = carry.out, self.program, self.plan(carry)
        step = (self.adaptive_step if self.adaptive else self.fixed_step)(carry, round_)
        y, corrected, held = program.restored(round_.end.value, step.end.y)
        step = step._replace(end=step.end._replace(y=y))
        # Under `vmap`, a member that is done goes on with the others but keeps nothing.
        live, end = self.running(out), step.resume
        counted = live & step.counted
        taken = counted & ~jnp.asarray(round_.to_save)
        result = select(live, step.report.result, out.result)
        if corrected is not None:
            assert out.stats.corrected_share is not None
            result = select(counted, first_failure(result, held), result)
            total = out.stats.corrected_share + jnp.where(taken, corrected, 0)
            out = out._replace(stats=out.stats._replace(corrected_share=total))

        event, kept = out.event, taken
        if program.event is not None:
            event = select(
                taken, program.event(end.value, y, out.event.values), out.event
            )
            fired = taken & jnp.any(jnp.array(jax.tree.leaves(event.fired)))
            fired &= result == RESULTS.successful
            result = select(fired, RESULTS.event_occurred, result)
            kept = taken & ~fired if program.back_up else taken

        stats = out.stats.after(step.report, end.value, taken, live & step.rejected)
        served = round_._replace(end=end, saves=[counted & x for x in round_.saves])
        saved, slots = self.save(out._replace(y=y, stats=stats), served, taken)
        entry = Entry(out.now, round_.end, kept, slots)
        old = Point(out.y, carry.prepared)
        y, prepared = select(program.uniform_steps or kept, step.end, old)
        tape = out.tape and out.tape.recorded(entry, y, counted)
        now, reached = select(kept, end, out.now), select(taken, end, out.reached)
        span = self.clock.t1 - self.clock.t0
        progress = (reached.value - self.clock.t0) / jnp.where(span == 0, 1, span)
        meter = program.progress(out.meter, jnp.where(span == 0, 1, progress))
        new = Outcome(
            y, now, reached, saved, result, stats, out.loss, event, meter, tape
        )
        new = self.with_rank_loss(out, new, step, round_.end.value, taken)
        if program.budget is not None:
            spent = _within(new, program.budget.hopeless)
            new = new._replace(result=first_failure(result, spent))
        return _Carry(new, prepared, step.control)

    def with_rank_loss(
        self, before: Outcome, after: Outcome, step: _Step, t1: Array, taken: Array
    ) -> Outcome:
        """`after`, with a sample of the loss in the step to `t1` if one is due."""
        t0, steps = before.now.value, after.stats.num_accepted_steps
        last = self.finished(after) | (after.result == RESULTS.event_occurred)
        last |= after.stats.num_steps >= self.clock.limit
        # The rate may change at a jump, so the steps on both its sides are sampled.
        jumped = self.adaptive and step.resume.value != t1

        def sampled(loss: RankLoss) -> RankLoss:
            # An adaptive step may be long, and its ends say least about it.
            in_parts = self.program.in_parts
            t, y = (split_time(t0, t1), step.inner) if in_parts else (t1, step.end.y)
            assert y is not None
            rates = self.program.rank_loss(t0, t, before.y, y, steps)
            gap = select(jumped, 1, steps_to_next_sample(steps, self.adaptive))
            dropped = after.stats.dropped_norm
            return loss.sampled(rates, y.norm(), dropped, t0, t1, steps + gap)

        due = taken & (after.loss.is_due(self.clock, steps, t1) | last | jumped)
        return after._replace(loss=update_if(due, sampled, after.loss))

    def save(self, out: Outcome, round_: _Round, taken: Array) -> tuple[tuple, tuple]:
        """The buffers with `out.y` written to those that want it, and the slots it took."""
        saved, slots, dues = list(out.saved), [], self.due(out)
        y, step = out.y, out.stats.num_accepted_steps
        for sub, output in enumerate(self.program.outputs):
            writes = {}
            used: list[Array | int] = [output.size] * 2
            if sub in dues:
                writes[0] = round_.saves[sub], dues[sub]
            if output.every:
                writes[1] = taken & (step % output.every == 0), round_.end
            value = y
            if writes and output.observe is not None:
                wanted = jnp.any(jnp.stack([flag for flag, _ in writes.values()]))
                observe = functools.partial(output.observe, round_.end.value, y)
                value = only_if(wanted, observe)
            for kind, (flag, time) in writes.items():
                old, row = saved[sub], (time, value, y.active_ranks())
                used[kind] = jnp.where(flag, old.filled, output.size)
                buffers = store(old[:3], used[kind], row)
                served = old.served + jnp.int32(flag & (kind == 0))
                saved[sub] = Saved._make(
                    (*buffers, old.filled + jnp.int32(flag), served)
                )
            slots.append(jnp.asarray(used, np.int32))
        return tuple(saved), tuple(slots)


def _within(out: Outcome, share: Array) -> Result:
    """A failure if `max_rank` has held the solve back, and it has dropped more than this share."""
    is_beyond = out.stats.max_rank_reached & (out.loss.sums.dropped_share > share)
    return unless(~is_beyond, RESULTS.rank_too_small)


def run_loop(
    program: Program,
    clock: Clock,
    start: Start,
    tape: PyTree = None,
    merge_close_times: bool = True,
    keep_all: Array | bool = False,
) -> Outcome:
    """Step from `t0` until `t1`, an event, a failure or the limit."""
    loop = _Loop(program, clock, program.stepper(start.y, keep_all), merge_close_times)
    out = initial(program, clock, start, tape)
    if program.restore is not None:
        nothing = jnp.zeros_like(out.stats.dropped_norm)
        out = out._replace(stats=out.stats._replace(corrected_share=nothing))
    point, control = loop.stepper.at(start.y), None
    if start.goal is not None:
        control = _Control(start.goal, start.control, False, None)
        if any(ts is not None for ts in clock.ts):
            error = jnp.zeros_like(start.report.dropped)
            held = _Attempt(point, start.report, error, start.y)
            control = control._replace(held=held)
    carry = _Carry(out, point.prepared, control)
    running = lambda carry: any_member(loop.running(carry.out))
    out = loops.while_loop(running, loop.body, carry).out
    complete = unless(loop.finished(out), RESULTS.max_steps_reached)
    result = first_failure(out.result, complete)
    if program.budget is not None:
        result = first_failure(_within(out, program.budget.allowed), result)
    return out._replace(result=result)
