"""A solve that has been run and taped, which is where every route of its derivative starts."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Int, PyTree

from .._formats.base import AnyFactors
from .._linalg.control import select, update_if
from .._linalg.tangents import floats
from .._solve.outcome import Entry, Outcome
from .._types import Flag
from .checkpoints import backward_over
from .formats import moving_as
from .offsets import Offset
from .records import TapedProgram
from .tape import Tape, capacity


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
        stepper = self.program.stepper(y, self.offset.keep_all)
        end, _ = stepper.advance(entry.start.value, entry.end.value, stepper.at(y))
        return end.y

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
