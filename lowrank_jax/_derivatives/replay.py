"""The derivative of the steps, by running the rounds of a tape again.

Forward mode is the `replay`. It is linear in the tangents and made of scans, so JAX can transpose
it and differentiate it again. Its transpose is the usual route of reverse mode, and holds the
intermediate values of one segment at a time. `round_by_round` gives the same numbers. It computes
more states again, but holds those values for one step only and keeps to any number of checkpoints.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._formats.base import AnyFactors
from .._linalg import loops
from .._linalg.buffers import row, store
from .._linalg.control import only_if, select, update_if
from .._linalg.tangents import floats, moving_part, plus, with_zeros
from .._solve.outcome import Entry, Outcome
from .._solve.program import Point, observed
from .._tracing.staging import deduplicated
from .._types import Flag
from .records import Functions, InputTangents, Interval, OutputTangents, TapedProgram
from .steering import Offset
from .tape import Tape, backward_over, capacity
from .thresholds import LONGEST_SEGMENT
from .tucker.realign import moving_as


class Recording(NamedTuple):
    """A taped solve.

    Attributes:
        program: The program that made the tape. Its parameters include the `offset`.
        first: The state that it started from.
        out: What `solve` returns, with the tape. After steering, the states here are those of
            the plain solve, while the tape has the steered ones.
        offset: How far steering moved the parameters.
    """

    program: TapedProgram
    first: AnyFactors
    out: Outcome
    offset: Offset

    @property
    def tape(self) -> Tape:
        return self.out.tape

    @property
    def buffers(self) -> dict[int, PyTree]:
        """The saved values of each output that saves more than the two ends."""
        outputs = enumerate(self.program.outputs)
        return {k: self.out.saved[k].values for k, x in outputs if x.size}

    def as_last_state(self, moving: AnyFactors) -> AnyFactors:
        """Carry the derivative of the tape's last state over to the state that is returned."""
        if not self.offset.parameters:
            return moving
        y = eqx.combine(moving, self.tape.last())
        return floats(select(self.offset.realigns, moving_as(self.out.y, y), y))

    def advanced(self, entry: Entry, y: AnyFactors) -> AnyFactors:
        """The end of the round `entry` from `y`, whether or not the solve went on from it."""
        t0, t1 = entry.start.value, entry.end.value
        return self.program.advanced(t0, t1, y, self.offset.keep_all)

    def backward(
        self,
        visit: Callable[[PyTree, Entry, AnyFactors, Array], PyTree],
        carry: PyTree,
        wanted: Callable[[PyTree], Flag] | None = None,
    ) -> PyTree:
        """`backward_over` the recorded rounds. Each is visited only if `wanted(carry)`."""
        uniform, tape = self.program.uniform_steps, self.tape

        def advance(entry: Entry, y: AnyFactors) -> AnyFactors:
            return select(uniform or entry.kept, self.advanced(entry, y), y)

        def guarded(
            carry: PyTree, entry: Entry, y: AnyFactors, number: Array
        ) -> PyTree:
            if wanted is None and uniform:
                return visit(carry, entry, y, number)
            flag = (number < tape.length) & (wanted is None or wanted(carry))
            return update_if(flag, lambda x: visit(x, entry, y, number), carry)

        room = capacity(self.program, tape.entries.kept.size)
        return backward_over(tape, room, advance, guarded, carry)


def at_slots(buffers: PyTree, slots: Int[Array, " 2"]) -> PyTree:
    """The sum of the cotangents in the slots that a round saved to."""
    read = lambda x: x.at[slots].get(mode="fill", fill_value=0).sum(0)
    return jax.tree.map(read, buffers)


# For each output that has a buffer, the values in it or those of one round.
Values = dict[int, PyTree]


def _replayed(
    run: Recording,
    entries: Entry,
    end: AnyFactors,
    functions: Functions,
    y: AnyFactors,
    times: Interval,
) -> tuple[AnyFactors, Values]:
    """Run the rounds `entries` from `y` again, as a function of the last three arguments.

    Returns the last state, in the gauge of the stored `end`, and the values that were saved.
    """
    program, length = run.program.with_functions(functions), len(entries.kept)
    stepper = program.stepper(y, run.offset.keep_all)
    # Uniform steps leave no round idle, unless segments of several had to be padded.
    always_kept = length == 1 and program.uniform_steps and program.bound != 0

    def saved_again(number: int, entry: Entry, t: Array, y: AnyFactors) -> PyTree:
        output, slot = program.outputs[number], jnp.min(entry.slots[number])

        def value() -> PyTree:
            like = jax.tree.map(
                lambda x: x.at[slot].get(mode="clip"), run.buffers[number]
            )
            return run.offset.as_returned(observed(output, t, y), like)

        return loops.checkpoint(lambda: only_if(slot < output.size, value))()

    def round_(point: Point, both: tuple) -> tuple[Point, Values]:
        (t0, t1), entry = both

        def compute() -> tuple[Point, Values]:
            new, _ = deduplicated(stepper.advance, t0, t1, point)
            new = new._replace(y=program.restored(t1, new.y).y)
            return new, {k: saved_again(k, entry, t1, new.y) for k in run.buffers}

        if length <= LONGEST_SEGMENT:
            new, values = compute()
        else:  # skip the idle rounds, and let a transpose hold only the states
            saves = [
                entry.slots[k].min() < program.outputs[k].size for k in run.buffers
            ]
            busy = jnp.any(jnp.stack([entry.kept, *saves]))
            new, values = loops.checkpoint(lambda: only_if(busy, compute))()
        # The solve did not go on from an output step.
        return select(always_kept or entry.kept, new, point), values

    last, values = loops.scan(round_, stepper.at(y), (times, entries))
    # Recomputed bases may differ from the stored ones in their spare directions.
    return floats((last.y.aligned_with(end), values))


class _Segment(NamedTuple):
    number: Int[Array, ""]
    entries: Entry
    d_times: Interval


def replay(run: Recording, inputs: InputTangents) -> tuple[OutputTangents, AnyFactors]:
    """The tangents of the outputs, without sketches, and those of the tape's states."""
    program, tape = run.program, run.tape

    @loops.checkpoint
    def tangent(d_y: AnyFactors, segment: _Segment) -> tuple[AnyFactors, Values]:
        number, entries, d_times = segment

        def compute() -> tuple[AnyFactors, Values]:
            replayed = functools.partial(
                _replayed, run, entries, tape.state(number + 1)
            )
            times = Interval(entries.start.value, entries.end.value)
            primals = program.functions, tape.state(number), times
            out, moved = eqx.filter_jvp(
                replayed, primals, (inputs.functions, d_y, d_times)
            )
            return with_zeros(moved, out)

        if program.uniform_steps:
            return compute()
        used = number < tape.segments_used()
        moved, d_values = only_if(used, compute)
        return select(used, moved, d_y), d_values

    def through(carry: tuple, segment: _Segment) -> tuple[tuple, AnyFactors]:
        d_y, d_saved = carry
        d_y, d_values = tangent(d_y, segment)
        slots = segment.entries.slots
        d_saved = {k: _add_at(x, slots[k], d_values[k]) for k, x in d_saved.items()}
        return (d_y, d_saved), d_y

    d_first = with_zeros(inputs.y, floats(run.first))
    zeros = jax.tree.map(jnp.zeros_like, floats(run.buffers))
    numbers = jnp.arange(len(tape.entries.kept), dtype=np.int32)
    segments = _Segment(numbers, tape.entries, inputs.times)
    (d_y, d_saved), d_states = loops.scan(through, (d_first, zeros), segments)
    _, d_last = jax.jvp(run.as_last_state, (floats(tape.last()),), (d_y,))
    prepend = lambda x, xs: jnp.concatenate([x[None], xs])
    outputs = OutputTangents(d_first, d_last, d_saved, None)
    return outputs, jax.tree.map(prepend, d_first, d_states)


def transposed_replay(
    run: Recording, outputs: OutputTangents, zeros: InputTangents
) -> InputTangents:
    """The cotangents of the inputs by the derivative of the steps, a segment at a time."""
    transpose = jax.linear_transpose(lambda inputs: replay(run, inputs)[0], zeros)
    [inputs] = transpose(outputs._replace(sketches=None))
    return inputs


def _add_at(buffers: PyTree, slots: Array, values: PyTree) -> PyTree:
    """Add `values` to their slots. Adding, unlike writing, transposes to a plain read."""
    add = lambda b, x: b.at[slots].add(x[:, None], mode="drop")
    return jax.tree.map(add, buffers, values)


class _Carry(NamedTuple):
    """The state that the pass has come back to, its cotangent, and those gathered so far."""

    y: AnyFactors
    d_y: AnyFactors
    d_functions: Functions
    d_times: Interval


def round_by_round(
    run: Recording, outputs: OutputTangents, zeros: InputTangents
) -> InputTangents:
    """The cotangents of the inputs, shaped as `zeros`, from those of the `outputs`."""

    def visit(carry: _Carry, entry: Entry, y: AnyFactors, number: Array) -> _Carry:
        entries = jax.tree.map(lambda x: x[None], entry)
        fixed = (
            run.program.functions,
            y,
            Interval(entries.start.value, entries.end.value),
        )
        again = lambda moving: _replayed(
            run, entries, carry.y, *eqx.combine(moving, fixed)
        )
        wanted = carry.d_functions, carry.d_y, carry.d_times
        _, pull = jax.vjp(again, moving_part(wanted, fixed))
        d_saved = {k: at_slots(x, entry.slots[k]) for k, x in outputs.saved.items()}
        [(d_functions, d_y, d_times)] = pull(
            (carry.d_y, jax.tree.map(lambda x: x[None], d_saved))
        )
        d_times = store(carry.d_times, run.tape.position(number), row(d_times, 0))
        return _Carry(y, d_y, plus(carry.d_functions, d_functions), d_times)

    last = run.tape.last()
    [d_last] = jax.vjp(run.as_last_state, floats(last))[1](outputs.last)
    carry = _Carry(last, d_last, zeros.functions, zeros.times)
    carry = run.backward(visit, carry)
    return zeros._replace(
        functions=carry.d_functions,
        y=moving_part(zeros.y, plus(carry.d_y, outputs.first)),
        times=carry.d_times,
    )
