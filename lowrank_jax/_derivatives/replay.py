"""Forward mode: the tangent of a solve, by running the rounds of its tape again.

The replay is linear in the tangents and made of scans, so JAX can transpose it and differentiate
it again. Its transpose is the usual route of reverse mode, and holds the intermediate values of
one segment at a time.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._formats.base import AnyFactors
from .._linalg import loops
from .._linalg.control import only_if, select
from .._linalg.tangents import floats, with_zeros
from .._solve.outcome import Entry
from .._solve.program import Point, Stepper, observed
from .._tracing.staging import deduplicated
from .recording import Recording
from .records import Functions, InputTangents, Interval, OutputTangents
from .thresholds import LONGEST_SEGMENT

# For each output that has a buffer, the values in it or those of one round.
Values = dict[int, PyTree]


def one_round(
    run: Recording, stepper: Stepper, point: Point, times: Interval, entry: Entry
) -> tuple[Point, Values]:
    """The end of a round, and the values that it saved, in the gauge of those in the buffers."""
    new, _ = deduplicated(stepper.advance, times.start, times.end, point)

    def saved_again(number: int, buffer: PyTree) -> PyTree:
        output, slot = run.program.outputs[number], jnp.min(entry.slots[number])

        def value() -> PyTree:
            like = jax.tree.map(lambda x: x.at[slot].get(mode="clip"), buffer)
            return run.offset.as_returned(observed(output, times.end, new.y), like)

        return loops.checkpoint(lambda: only_if(slot < output.size, value))()

    return new, {k: saved_again(k, buffer) for k, buffer in run.buffers.items()}


def _rounds(
    run: Recording, y: AnyFactors, times: Interval, entries: Entry
) -> tuple[AnyFactors, Values]:
    """The end of one segment that starts from `y`, and the values that its rounds saved."""
    program, length = run.program, run.tape.segment_length
    stepper = program.stepper(y, run.offset.keep_all)
    # Uniform steps leave no round idle, unless segments of several had to be padded.
    always_kept = length == 1 and program.uniform_steps and program.bound != 0

    def round_(point: Point, both: tuple[Interval, Entry]) -> tuple[Point, Values]:
        times, entry = both
        compute = lambda: one_round(run, stepper, point, times, entry)
        if length <= LONGEST_SEGMENT:
            new, values = compute()
        else:  # skip the idle rounds, and let a transpose hold only the states
            saves = [
                entry.slots[k].min() < program.outputs[k].size for k in run.buffers
            ]
            busy = jnp.any(jnp.stack([entry.kept, *saves]))
            new, values = loops.checkpoint(lambda: only_if(busy, compute))()
        return select(always_kept or entry.kept, new, point), values

    end, values = loops.scan(round_, stepper.at(y), (times, entries))
    return end.y, values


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

        def replayed(functions: Functions, y: AnyFactors, times: Interval) -> tuple:
            own = run._replace(program=program.with_functions(functions))
            y, values = _rounds(own, y, times, entries)
            # Recomputed bases may differ from the stored ones in their spare directions.
            return floats((y.aligned_with(tape.state(number + 1)), values))

        def compute() -> tuple[AnyFactors, Values]:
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
