"""The derivative of the time loop, in forward mode, reverse mode and their mixtures.

The loop leaves a tape of its steps and about √steps of its states. The derivative rule
replays each segment from its stored state. The rule is linear and made of scans, so JAX
transposes it for reverse mode, which then holds one segment's intermediates at a time.
With few `checkpoints` a segment is long, so it is split again in the same way.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._formats.base import AbstractFactors, is_factors
from .._linalg import arrays, loops
from .._linalg.buffers import row
from .._linalg.control import only_if, select, update_if
from .._results import is_usable
from .._solve.clock import Clock, Instant
from .._solve.loop import run_loop
from .._solve.outcome import Entry, Outcome, Start
from .._solve.program import Point, observed
from .._tracing.staging import deduplicated
from .perturbation import Offset, Perturbed
from .program import TapedProgram
from .steering import run_steered
from .tape import splits

_checkpoint = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


def integrate(program: TapedProgram, clock: Clock, start: Start) -> Outcome:
    return _integrate((program, clock, start), perturbed=None)[0]


@eqx.filter_custom_jvp
def _integrate(
    inputs: tuple, *, perturbed: Perturbed | None
) -> tuple[Outcome, Offset | None]:
    program, clock, start = inputs
    if perturbed is None:
        return run_loop(program, clock, start), None
    return run_steered(program, clock, start, perturbed)


@_integrate.def_jvp
@arrays.numerics()
def _integrate_jvp(
    primals: tuple, tangents: tuple, *, perturbed: Perturbed | None
) -> tuple:
    ((program, clock, _),), ((d_program, d_clock, d_start),) = primals, tangents
    if program.bound is None:
        raise ValueError(
            "A derivative of `solve` needs a bound on the number of steps: pass an "
            "integer `max_steps`, got None."
        )
    if perturbed is None:
        changing = Perturbed.of(d_program, d_clock)
    else:  # this rule is differentiating its own call below
        changing = dataclasses.replace(perturbed, twice=True)
    out, offset = _integrate(*primals, perturbed=changing)
    assert offset is not None

    # A failed member of a batch adds nothing, rather than NaN, to a shared gradient.
    usable = is_usable(out.result)
    moved = d_program, d_clock, d_start.y
    moved = jax.tree.map(lambda x: jnp.where(usable, x, 0), moved)
    d_out = _replay(offset.applied_to(program), clock, moved, out, offset.keep_all)
    if perturbed is None:
        return (out._replace(tape=None), None), (d_out._replace(tape=None), None)
    return (out, offset), (d_out, _no_tangent(offset))


def _no_tangent(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda _: None, tree)


def _floats(tree: PyTree) -> PyTree:
    """The part of `tree` that has tangents, with `None` elsewhere."""
    return eqx.filter(tree, eqx.is_inexact_array)


class _Part(NamedTuple):
    """The rounds from number `first` on, which start from the stored state number `state`."""

    state: Array
    first: Array
    entries: Entry
    d_entries: Entry

    def split(self, count: int) -> "_Part":
        length = len(self.entries.kept) // count
        indices = jnp.arange(count, dtype=np.int32)
        fold = lambda x: x.reshape(count, length, *x.shape[1:])
        return _Part(
            indices, self.first + length * indices, *jax.tree.map(fold, self[2:])
        )


def _time_tangent(clock: Clock, d_clock: PyTree, instant: Instant) -> PyTree:
    if not jax.tree.leaves(d_clock):
        return _no_tangent(instant)
    moved = eqx.filter_jvp(lambda clock: clock.locate(instant), (clock,), (d_clock,))[1]
    return _no_tangent(instant)._replace(value=moved)


def _replay(
    program: TapedProgram, clock: Clock, tangents: tuple, out: Outcome, keep_all: Array
) -> Outcome:
    """The tangent of `out`, from the `tangents` of the program, the clock and the start."""
    d_program, d_clock, d_y = tangents
    tape = out.tape
    segments, length = tape.entries.kept.shape

    d_time = functools.partial(_time_tangent, clock, d_clock)
    d_entries = _no_tangent(tape.entries)._replace(
        start=d_time(tape.entries.start), end=d_time(tape.entries.end)
    )
    stored = {k: out.saved[k].values for k, x in enumerate(program.outputs) if x.size}

    @_checkpoint
    def tangent(d_y: PyTree, part: _Part, states: AbstractFactors) -> tuple:
        def replayed(
            program: TapedProgram, y: AbstractFactors, entries: Entry
        ) -> tuple:
            y, values = _segment(program, y, entries, stored, keep_all)
            # Recomputed bases may differ from the stored ones in their spare directions.
            return _floats((_aligned(y, row(states, part.state + 1)), values))

        def compute() -> tuple:
            primals = program, row(states, part.state), part.entries
            tangents = d_program, d_y, part.d_entries
            primal, moved = eqx.filter_jvp(replayed, primals, tangents)
            return _with_zeros(moved, primal)

        if program.uniform_steps:
            return compute()
        moved, d_values = only_if(part.first < tape.length, compute)
        return select(part.first < tape.length, moved, d_y), d_values

    def through(
        carry: tuple, part: _Part, states: AbstractFactors, levels: list[int]
    ) -> tuple:
        """The tangents of Y and of the saved values after one part of the tape."""
        if not levels:
            d_y, d_values = tangent(carry[0], part, states)
            slots = part.entries.slots
            return d_y, {k: _add_at(carry[1][k], slots[k], d_values[k]) for k in stored}

        @_checkpoint
        def in_parts(carry: tuple, part: _Part, states: AbstractFactors) -> tuple:
            parts = part.split(levels[0])

            def ahead(
                y: AbstractFactors, part: _Part
            ) -> tuple[AbstractFactors, AbstractFactors]:
                step = lambda y: _segment(program, y, part.entries, {}, keep_all)[0]
                return update_if(part.first < tape.length, step, y), y

            starts = loops.scan(ahead, row(states, part.state), parts)[1]
            append = lambda xs, x: jnp.concatenate([xs, x[None]])
            inner = jax.tree.map(append, starts, row(states, part.state + 1))
            one = lambda carry, part: (through(carry, part, inner, levels[1:]), None)
            return loops.scan(one, carry, parts)[0]

        return in_parts(carry, part, states)

    def segment(carry: tuple, part: _Part) -> tuple[tuple, PyTree]:
        levels = [] if program.checkpoints is None else splits(length)
        carry = through(carry, part, tape.states, levels)
        return carry, carry[0]

    d_first = _with_zeros(d_y, _floats(out.y))
    zeros = jax.tree.map(jnp.zeros_like, _floats(stored))
    indices = jnp.arange(segments, dtype=np.int32)
    parts = _Part(indices, length * indices, tape.entries, d_entries)
    (d_y, d_saved), d_states = loops.scan(segment, (d_first, zeros), parts)

    d_out = _no_tangent(out)
    saved = [
        d._replace(times=d_time(x.times), values=d_saved.get(sub, d.values))
        for sub, (x, d) in enumerate(zip(out.saved, d_out.saved))
    ]
    prepend = lambda x, xs: jnp.concatenate([x[None], xs])
    d_states = jax.tree.map(prepend, d_first, d_states)
    d_tape = d_out.tape._replace(entries=d_entries, states=d_states)
    d_out = d_out._replace(now=d_time(out.now), reached=d_time(out.reached))
    return d_out._replace(y=d_y, saved=tuple(saved), tape=d_tape)


def _aligned(tree: PyTree, like: PyTree) -> PyTree:
    """`tree`, with each state in it turned to the gauge that it has in `like`."""
    turn = lambda y, other: y.aligned_with(other) if is_factors(y) else y
    return jax.tree.map(turn, tree, like, is_leaf=is_factors)


def _with_zeros(tangent: PyTree, primal: PyTree) -> PyTree:
    fill = lambda t, p: t if t is not None or p is None else jnp.zeros_like(p)
    return jax.tree.map(fill, tangent, primal, is_leaf=lambda x: x is None)


def _add_at(buffers: PyTree, slots: Array, values: PyTree) -> PyTree:
    """Adding, unlike writing, transposes to a plain read of the buffer."""
    add = lambda b, x: b.at[slots].add(x[:, None], mode="drop")
    return jax.tree.map(add, buffers, values)


def _segment(
    program: TapedProgram, y: PyTree, entries: Entry, stored: dict, keep_all: Array
) -> tuple[AbstractFactors, dict]:
    """Run the rounds of one segment again, with the values that they saved."""
    stepper = program.stepper(y, keep_all)
    # Uniform steps leave no round idle, unless segments of several had to be padded.
    single = len(entries.kept) == 1 and program.checkpoints is None
    always_kept = single and program.uniform_steps and program.bound != 0

    def round_(point: Point, entry: Entry) -> tuple[Point, dict]:
        t0, t1 = entry.start.value, entry.end.value
        new = deduplicated(stepper.advance, t0, t1, point)[0]

        def again(sub: int) -> PyTree:
            output, slot = program.outputs[sub], jnp.min(entry.slots[sub])
            read = lambda buffer: buffer.at[slot].get(mode="clip")
            like = lambda: jax.tree.map(read, stored[sub])
            value = lambda: _aligned(observed(output, t1, new.y), like())
            return _checkpoint(lambda: only_if(slot < output.size, value))()

        values = {sub: again(sub) for sub in stored}
        return select(always_kept or entry.kept, new, point), values

    end, values = loops.scan(round_, stepper.at(y), entries)
    return end.y, values
