"""The derivative of the time loop, in forward mode, reverse mode and their mixtures.

The loop leaves a tape of its steps and about √steps of its states. The derivative rule
replays each segment from its stored state. The rule is linear and made of scans, so JAX
transposes it for reverse mode, which then holds one segment's intermediates at a time.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._linalg import arrays, loops
from .._linalg.control import only_if, select
from .._linalg.staging import once
from .._results import is_usable
from .._states.factors import Factors
from .clock import Clock, Instant
from .march import march
from .nudge import Nudge, Perturbed
from .outcome import Outcome, Start
from .program import Point, Program, observed, regauged
from .steering import steered_march
from .tape import Entry

_checkpoint = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


def integrate(program: Program, clock: Clock, start: Start) -> Outcome:
    return _integrate((program, clock, start), perturbed=None)[0]


@eqx.filter_custom_jvp
def _integrate(
    inputs: tuple, *, perturbed: Perturbed | None
) -> tuple[Outcome, Nudge | None]:
    program, clock, start = inputs
    if perturbed is None:
        return march(
            program, clock, start, record=False, snap=True, keep_all=False
        ), None
    return steered_march(program, clock, start, perturbed)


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
    out, nudge = _integrate(*primals, perturbed=changing)
    assert nudge is not None

    # A failed member of a batch adds nothing, rather than NaN, to a shared gradient.
    usable = is_usable(out.result)
    d_program, d_clock, d_y = jax.tree.map(
        lambda x: jnp.where(usable, x, 0), (d_program, d_clock, d_start.y)
    )
    d_out = _replay(
        nudge.applied_to(program), d_program, clock, d_clock, d_y, out, nudge
    )
    if perturbed is None:
        return (out._replace(tape=None), None), (d_out._replace(tape=None), None)
    return (out, nudge), (d_out, _no_tangent(nudge))


def _no_tangent(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda _: None, tree)


def _floats(tree: PyTree) -> PyTree:
    """The part of `tree` that has tangents, with `None` elsewhere."""
    return eqx.filter(tree, eqx.is_inexact_array)


def _replay(
    program: Program,
    d_program: PyTree,
    clock: Clock,
    d_clock: PyTree,
    d_y: PyTree,
    out: Outcome,
    nudge: Nudge,
) -> Outcome:
    """The tangent of `out`."""
    tape = out.tape
    assert tape is not None
    segments, length = tape.entries.kept.shape

    def d_time(instant: Instant) -> Any:
        if not jax.tree.leaves(d_clock):
            return _no_tangent(instant)
        locate = lambda clock: clock.locate(instant)
        return Instant(eqx.filter_jvp(locate, (clock,), (d_clock,))[1], None, None)  # pyright: ignore[reportArgumentType]

    d_entries = _no_tangent(tape.entries)._replace(
        start=d_time(tape.entries.start), end=d_time(tape.entries.end)
    )
    active = [
        sub
        for sub, x in enumerate(program.outputs)
        if x.every or clock.ts[sub] is not None
    ]
    stored = {sub: out.saved[sub].values for sub in active}

    def tangent(d_y: PyTree, index: Array, entries: Entry, d_entries: Entry) -> tuple:
        def run(program: Program, y: Factors, entries: Entry) -> tuple:
            y, values = _segment(program, y, entries, stored, nudge.keep_all)
            # Recomputed bases may differ from the stored ones in their spare directions.
            return _floats((regauged(y, tape.state(index + 1)), values))

        primals = program, tape.state(index), entries
        primal, moved = eqx.filter_jvp(run, primals, (d_program, d_y, d_entries))
        return _with_zeros(moved, primal)

    @_checkpoint
    def tangent_if_used(d_y: PyTree, index: Array, *entries: Entry) -> tuple:
        compute = lambda: tangent(d_y, index, *entries)
        if program.lockstep:
            return compute()
        used = index * length < tape.length
        moved, d_values = only_if(used, compute)
        return select(used, moved, d_y), d_values

    def segment(carry: tuple, inputs: tuple) -> tuple[tuple, PyTree]:
        d_y, d_values = tangent_if_used(carry[0], *inputs)
        d_saved = {
            sub: _add_at(carry[1][sub], inputs[1].slots[sub], d_values[sub])
            for sub in active
        }
        return (d_y, d_saved), d_y

    d_first = _with_zeros(d_y, _floats(out.y))
    zeros = jax.tree.map(jnp.zeros_like, _floats(stored))
    inputs = jnp.arange(segments), tape.entries, d_entries
    (d_y, d_saved), d_states = loops.scan(segment, (d_first, zeros), inputs)

    d_out = _no_tangent(out)
    saved = [
        d._replace(times=d_time(x.times), values=d_saved.get(sub, d.values))
        for sub, (x, d) in enumerate(zip(out.saved, d_out.saved))
    ]
    d_states = jax.tree.map(
        lambda a, b: jnp.concatenate([a[None], b]), d_first, d_states
    )
    return d_out._replace(
        y=d_y,
        now=d_time(out.now),
        reached=d_time(out.reached),
        saved=tuple(saved),
        tape=d_out.tape._replace(entries=d_entries, states=d_states),
    )


def _with_zeros(tangent: PyTree, primal: PyTree) -> PyTree:
    fill = lambda t, p: t if t is not None or p is None else jnp.zeros_like(p)
    return jax.tree.map(fill, tangent, primal, is_leaf=lambda x: x is None)


def _add_at(buffers: PyTree, slots: Array, values: PyTree) -> PyTree:
    """Adding, unlike writing, transposes to a plain read of the buffer."""
    add = lambda b, x: b.at[slots].add(x[:, None], mode="drop")
    return jax.tree.map(add, buffers, values)


def _segment(
    program: Program, y: Factors, entries: Entry, stored: dict, keep_all: Array
) -> tuple[Factors, dict]:
    """Run the rounds of one segment again, with the values that they saved."""
    stepper = program.stepper(y, keep_all)
    always_kept = program.lockstep and len(entries.kept) == 1 and program.bound != 0

    def round_(point: Point, entry: Entry) -> tuple[Point, dict]:
        new = once(stepper.advance, entry.start.value, entry.end.value, point)[0]
        values = {}
        for sub, buffers in stored.items():
            output, slot = program.outputs[sub], jnp.min(entry.slots[sub])

            def value(
                output: Any = output, buffers: Any = buffers, slot: Any = slot
            ) -> PyTree:
                twin = jax.tree.map(lambda b: b.at[slot].get(mode="clip"), buffers)
                return regauged(observed(output, entry.end.value, new.y), twin)

            values[sub] = _checkpoint(lambda: only_if(slot < output.size, value))()  # noqa: B023
        return select(always_kept or entry.kept, new, point), values

    end, values = loops.scan(round_, stepper.at(y), entries)
    return end.y, values
