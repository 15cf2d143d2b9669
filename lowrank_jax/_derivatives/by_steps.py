"""One round of the backward pass, by the derivative of its step."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._formats.base import AnyFactors
from .._linalg.buffers import filled, store
from .._linalg.control import select
from .._linalg.tangents import floats, moving_part
from .._solve.outcome import Entry
from .records import Ends
from .replay import one_round, stored_values
from .tangent_test import Run


def plus(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, a, b)


def at_slots(buffers: PyTree, slots: Array) -> PyTree:
    read = lambda x: x.at[slots].get(mode="fill", fill_value=0).sum(0)
    return jax.tree.map(read, buffers)


class BySteps(NamedTuple):
    """The cotangent `y` of the factors `later`, and those gathered so far."""

    later: PyTree
    y: PyTree
    functions: list
    times: tuple


def reverse_step(run: Run, ends: Ends, carry: BySteps, *at: PyTree) -> BySteps:
    (entry, y, number), program = at, run.program

    def again(functions: list, moved: PyTree, times: tuple) -> PyTree:
        own = program.with_functions(eqx.combine(functions, program.functions))
        stepper = own.stepper(y, run.offset.keep_all)
        start = stepper.at(eqx.combine(moved, y))
        times = eqx.combine(times, (entry.start.value, entry.end.value))
        new, values = one_round(
            run._replace(program=own),
            stepper,
            start,
            times,
            entry,
            stored_values(program, run.out),
        )
        # Recomputed bases may differ from the stored ones in their spare directions.
        return floats((new.y.aligned_with(carry.later), values))

    times = moving_part(carry.times, (entry.start.value, entry.end.value))
    pull = jax.vjp(
        again, moving_part(carry.functions, program.functions), floats(y), times
    )[1]
    kept, nothing = program.uniform_steps or entry.kept, filled(carry.y, (), 0)
    saved = {sub: at_slots(x, entry.slots[sub]) for sub, x in ends.saved.items()}
    functions, before, times = pull((select(kept, carry.y, nothing), saved))
    before = select(kept, before, plus(before, carry.y))
    times = store(carry.times, number, times)
    return BySteps(y, before, plus(carry.functions, functions), times)


def advanced(run: Run, entry: Entry, y: AnyFactors) -> AnyFactors:
    stepper = run.program.stepper(y, run.offset.keep_all)
    return stepper.advance(entry.start.value, entry.end.value, stepper.at(y))[0].y
