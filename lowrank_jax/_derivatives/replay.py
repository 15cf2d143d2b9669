"""The tangent of a solve, by running the rounds of its tape again."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._formats.base import AnyFactors
from .._linalg import loops
from .._linalg.buffers import row
from .._linalg.control import only_if, select, update_if
from .._linalg.tangents import floats, with_zeros
from .._solve.outcome import Entry, Outcome
from .._solve.program import Point, Stepper, observed
from .._tracing.staging import deduplicated
from .records import Causes, Ends, TapedProgram
from .tangent_test import Run
from .tape import splits

_checkpoint = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


def stored_values(program: TapedProgram, out: Outcome) -> dict[int, PyTree]:
    return {k: out.saved[k].values for k, x in enumerate(program.outputs) if x.size}


def last_state(run: Run) -> Callable:
    """From the tape's last state to the one that the solve returns."""
    if not run.offset.parameters:
        return lambda y: y
    whole = lambda y: eqx.combine(y, run.out.tape.last())
    return lambda y: floats(
        select(run.offset.apart, run.out.y.moving_as(whole(y)), whole(y))
    )


def one_round(
    run: Run,
    stepper: Stepper,
    point: Point,
    times: tuple,
    entry: Entry,
    stored: dict,
) -> tuple[Point, dict]:
    """The end of a round, and the values that it saved, in the gauge of those `stored`."""
    new = deduplicated(stepper.advance, *times, point)[0]

    def again(sub: int) -> PyTree:
        output, slot = run.program.outputs[sub], jnp.min(entry.slots[sub])
        read = lambda buffer: buffer.at[slot].get(mode="clip")
        like = lambda: jax.tree.map(read, stored[sub])
        value = lambda: run.offset.as_returned(
            observed(output, times[1], new.y), like()
        )
        return _checkpoint(lambda: only_if(slot < output.size, value))()

    return new, {sub: again(sub) for sub in stored}


class _Part(NamedTuple):
    """The rounds from number `first` on, which start from the stored state number `state`."""

    state: Array
    first: Array
    entries: Entry
    d_times: tuple

    def split(self, count: int) -> "_Part":
        length = len(self.entries.kept) // count
        indices = jnp.arange(count, dtype=np.int32)
        fold = lambda x: x.reshape(count, length, *x.shape[1:])
        return _Part(
            indices, self.first + length * indices, *jax.tree.map(fold, self[2:])
        )

    @property
    def times(self) -> tuple:
        return self.entries.start.value, self.entries.end.value


def replay(run: Run, causes: Causes) -> tuple[Ends, PyTree]:
    """The tangents of the ends, without sketches, and of the tape's states.

    Transposed, it holds one segment's intermediates at a time. A long segment is split again.
    """
    program, tape, stored = (
        run.program,
        run.out.tape,
        stored_values(run.program, run.out),
    )
    segments, length = tape.entries.kept.shape

    @_checkpoint
    def tangent(d_y: PyTree, part: _Part, states: AnyFactors) -> tuple:
        def replayed(functions: list, y: AnyFactors, times: tuple) -> tuple:
            own = run._replace(program=program.with_functions(functions))
            y, values = _segment(own, y, times, part.entries, stored)
            # Recomputed bases may differ from the stored ones in their spare directions.
            return floats((y.aligned_with(row(states, part.state + 1)), values))

        def compute() -> tuple:
            primals = program.functions, row(states, part.state), part.times
            tangents = causes.functions, d_y, part.d_times
            primal, moved = eqx.filter_jvp(replayed, primals, tangents)
            return with_zeros(moved, primal)

        if program.uniform_steps:
            return compute()
        moved, d_values = only_if(part.first < tape.length, compute)
        return select(part.first < tape.length, moved, d_y), d_values

    def through(
        carry: tuple, part: _Part, states: AnyFactors, levels: list[int]
    ) -> tuple:
        """The tangents of Y and of the saved values after one part of the tape."""
        if not levels:
            d_y, d_values = tangent(carry[0], part, states)
            slots = part.entries.slots
            return d_y, {k: _add_at(carry[1][k], slots[k], d_values[k]) for k in stored}

        @_checkpoint
        def in_parts(carry: tuple, part: _Part, states: AnyFactors) -> tuple:
            def ahead(y: AnyFactors, part: _Part) -> tuple:
                step = lambda y: _segment(run, y, part.times, part.entries, {})[0]
                return update_if(part.first < tape.length, step, y), y

            parts = part.split(levels[0])
            starts = loops.scan(ahead, row(states, part.state), parts)[1]
            append = lambda xs, x: jnp.concatenate([xs, x[None]])
            inner = jax.tree.map(append, starts, row(states, part.state + 1))
            one = lambda carry, part: (through(carry, part, inner, levels[1:]), None)
            return loops.scan(one, carry, parts)[0]

        return in_parts(carry, part, states)

    def segment(carry: tuple, part: _Part) -> tuple[tuple, PyTree]:
        carry = through(carry, part, tape.states, splits(length))
        return carry, carry[0]

    d_first = with_zeros(causes.y, floats(run.first))
    zeros = jax.tree.map(jnp.zeros_like, floats(stored))
    indices = jnp.arange(segments, dtype=np.int32)
    parts = _Part(indices, length * indices, tape.entries, causes.times)
    (d_y, d_saved), d_states = loops.scan(segment, (d_first, zeros), parts)
    d_y = jax.jvp(last_state(run), (floats(tape.last()),), (d_y,))[1]
    prepend = lambda x, xs: jnp.concatenate([x[None], xs])
    return Ends(d_first, d_y, d_saved, None), jax.tree.map(prepend, d_first, d_states)


def _add_at(buffers: PyTree, slots: Array, values: PyTree) -> PyTree:
    """Adding, unlike writing, transposes to a plain read of the buffer."""
    add = lambda b, x: b.at[slots].add(x[:, None], mode="drop")
    return jax.tree.map(add, buffers, values)


def _segment(
    run: Run, y: PyTree, times: tuple, entries: Entry, stored: dict
) -> tuple[AnyFactors, dict]:
    """Run the rounds of one segment again, with the values that they saved."""
    program, stepper = run.program, run.program.stepper(y, run.offset.keep_all)
    # Uniform steps leave no round idle, unless segments of several had to be padded.
    single = run.out.tape.entries.kept.shape[1] == 1
    always_kept = single and program.uniform_steps and program.bound != 0

    def round_(point: Point, both: tuple) -> tuple[Point, dict]:
        new, values = one_round(run, stepper, point, both[0], both[1], stored)
        return select(always_kept or both[1].kept, new, point), values

    end, values = loops.scan(round_, stepper.at(y), (times, entries))
    return end.y, values
