"""Reverse mode by the derivative of the steps, one round at a time.

It gives the same numbers as the transposed replay. It computes more states again, but holds the
intermediate values of only one step and keeps to any number of checkpoints.
"""

from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array

from .._formats.base import AnyFactors
from .._linalg.buffers import filled, store
from .._linalg.control import select
from .._linalg.tangents import floats, moving_part, plus
from .._solve.outcome import Entry
from .recording import Recording, at_slots
from .records import Functions, InputTangents, Interval, OutputTangents
from .replay import one_round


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
    program = run.program

    def visit(carry: _Carry, entry: Entry, y: AnyFactors, number: Array) -> _Carry:
        times = Interval(entry.start.value, entry.end.value)
        fixed = program.functions, y, times

        def again(moving: tuple) -> tuple:
            functions, y, times = eqx.combine(moving, fixed)
            own = run._replace(program=program.with_functions(functions))
            stepper = own.program.stepper(y, run.offset.keep_all)
            new, values = one_round(own, stepper, stepper.at(y), times, entry)
            # Recomputed bases may differ from the stored ones in their spare directions.
            return floats((new.y.aligned_with(carry.y), values))

        wanted = carry.d_functions, carry.d_y, carry.d_times
        _, pull = jax.vjp(again, moving_part(wanted, fixed))
        # The solve did not go on from an output step, so the cotangent of Y passes it by.
        kept = program.uniform_steps or entry.kept
        d_end = select(kept, carry.d_y, filled(carry.d_y, (), 0))
        d_saved = {k: at_slots(x, entry.slots[k]) for k, x in outputs.saved.items()}
        [(d_functions, d_y, d_times)] = pull((d_end, d_saved))
        return _Carry(
            y,
            select(kept, d_y, plus(d_y, carry.d_y)),
            plus(carry.d_functions, d_functions),
            store(carry.d_times, run.tape.position(number), d_times),
        )

    last = run.tape.last()
    [d_last] = jax.vjp(run.as_last_state, floats(last))[1](outputs.last)
    carry = _Carry(last, d_last, zeros.functions, zeros.times)
    carry = run.backward(visit, carry)
    return zeros._replace(
        functions=carry.d_functions,
        y=moving_part(zeros.y, plus(carry.d_y, outputs.first)),
        times=carry.d_times,
    )
