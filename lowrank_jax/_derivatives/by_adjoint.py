"""One round of the backward pass, by the adjoint equation."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._linalg import loops
from .._linalg.buffers import row, store
from .._linalg.control import select, update_if
from .._linalg.tangents import floats, moving_part
from .._solve.outcome import Entry
from .by_steps import advanced, at_slots, plus
from .records import Ends
from .tangent_test import Run


class ByAdjoint(NamedTuple):
    """Λ, the cotangents gathered so far, and the norms that tell how good they are.

    `blind` is that of the cotangents which came through factors alone.
    """

    later: PyTree
    lam: PyTree
    galerkin: PyTree
    observers: PyTree
    times: tuple
    largest: Array
    lost: Array
    blind: Array

    def taking(self, run: Run, y: PyTree, own: PyTree, sketches: PyTree) -> "ByAdjoint":
        """With the gradient of the loss in `y` added to Λ."""
        step = run.program.adjoint.step  # pyright: ignore[reportOptionalMemberAccess]
        value, error, tangent = step.gradient(y, own, sketches)
        lam, dropped = step.added(self.lam, value)
        return self._replace(
            lam=lam,
            largest=jnp.maximum(self.largest, lam.norm()),
            lost=self.lost + error + dropped,
            blind=self.blind + jnp.maximum(tangent - 3 * error, 0),
        )

    def exceeds(self, share: float) -> tuple[Array, Array]:
        return self.lost > share * self.largest, self.blind > share * self.largest


def adjoint_step(run: Run, ends: Ends, carry: ByAdjoint, *at: PyTree) -> ByAdjoint:
    (entry, y, number), program = at, run.program
    assert program.adjoint is not None
    step, new, behind = program.adjoint.step, carry.later, carry.lam
    # An output step starts an adjoint of its own, which joins Λ at the start of that step.
    if branches := bool(ends.saved) and not program.uniform_steps:
        new = update_if(~entry.kept, lambda _: advanced(run, entry, y), new)
        empty = behind.replace(core=jnp.zeros_like(behind.core))
        carry = carry._replace(lam=select(entry.kept, behind, empty))
    t0, t1 = entry.start.value, entry.end.value
    d_t1 = jnp.zeros_like(t1)
    for sub in ends.saved:
        saved = jnp.min(entry.slots[sub]) < program.outputs[sub].size
        taking = functools.partial(_with_saved, run, ends, entry, new, sub)
        carry, d_t1 = update_if(saved, taking, (carry, d_t1))
    moving = moving_part(carry.galerkin, step.galerkin)
    wanted = moving, bool(jax.tree.leaves(carry.times)), carry.largest
    lam, share, *times, moved = step.backward(t0, t1, y, new, carry.lam, *wanted)
    # What is left of a gradient that has decayed may act for longer than all the rest.
    dropped = share * carry.largest
    if branches:
        joined = lambda _: step.added(lam, behind.as_sum())
        lam, more = update_if(~entry.kept, joined, (lam, jnp.zeros_like(dropped)))
        dropped += more
    times = moving_part(carry.times, (times[0], times[1] + d_t1))
    return carry._replace(
        later=y,
        lam=lam,
        galerkin=plus(carry.galerkin, moved),
        times=store(carry.times, number, times),
        largest=jnp.maximum(carry.largest, lam.norm()),
        lost=carry.lost + dropped,
    )


def _with_saved(
    run: Run, ends: Ends, entry: Entry, y: PyTree, sub: int, both: tuple
) -> tuple[ByAdjoint, Array]:
    """The carry and the cotangent of the time, with what output `sub` saved of `y`."""
    (carry, d_time), adjoint, slots = both, run.program.adjoint, entry.slots[sub]
    assert adjoint is not None and ends.sketches is not None
    own, observer = at_slots(ends.saved[sub], slots), adjoint.observers[sub]
    stored = row(run.out.saved[sub].values, jnp.min(slots))
    if observer is None:
        sketches = at_slots(ends.sketches.saved[sub], slots)
        return carry.taking(run, stored, own, sketches), d_time

    def observed(moving: PyTree, t: Array, moved: PyTree, sketches: PyTree) -> PyTree:
        value = eqx.combine(moving, observer)(t, eqx.combine(moved, y), sketches)
        return floats(run.offset.as_returned(value, stored))

    moving = moving_part(carry.observers[sub], observer)
    inputs = moving, entry.end.value, floats(y), adjoint.step.sketches(y)
    moved, time, own, sketches = jax.vjp(observed, *loops.varying(inputs))[1](own)
    observers = tuple(
        plus(x, moved) if k == sub else x for k, x in enumerate(carry.observers)
    )
    return carry._replace(observers=observers).taking(
        run, y, own, sketches
    ), d_time + time
