"""What the time loop records for its derivative: the times of every round, and a few states.

A round is one pass through the loop's body that ends in a kept step or a saved value. The
rounds are grouped into segments of equal length, and only the state before each segment is
stored. The others are computed again when the derivative needs them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._formats.base import AnyFactors
from .._linalg.buffers import filled, row, store
from .._linalg.stored import stored
from .._solve.clock import START, Clock, Instant
from .._solve.outcome import Entry
from .records import TapedProgram


def capacity(program: TapedProgram, rounds: int) -> int:
    """How many states reverse mode may hold, to reverse this many rounds."""
    return min(program.checkpoints or 10 * rounds.bit_length(), rounds)


class Tape(NamedTuple):
    """The record of a solve.

    Attributes:
        entries: One for each round, with two leading axes: the segment, and the place in it.
        states: The state before each segment, followed by the last state of the solve.
        length: How many rounds have been recorded. The entries beyond them are idle.
    """

    entries: Entry
    states: AnyFactors
    length: Int[Array, ""]

    @staticmethod
    def empty(program: TapedProgram, clock: Clock, y: AnyFactors) -> "Tape":
        """A tape for a solve from `y`, with room for the most rounds that it can take."""
        assert program.bound is not None
        rounds = max(1, program.bound + sum(len(x) for x in clock.ts if x is not None))
        room = capacity(program, rounds)
        # Take the shortest segments that leave room for the states inside one of them. If there
        # are none, the tape gets half the room and the backward pass the other half.
        fitting = (k for k in range(1, room + 1) if -(-rounds // k) + k - 1 <= room)
        length = next(fitting, -(-rounds // max(1, room // 2)))
        segments = -(-rounds // length)
        slots = tuple(jnp.full(2, output.size, np.int32) for output in program.outputs)
        now = Instant.at(clock.t0, START)
        idle = Entry(now, now, jnp.zeros((), bool), slots)
        spread = lambda x: jnp.broadcast_to(x, (segments, length, *x.shape))
        states = store(filled(y, (segments + 1,), 0), 0, y)
        return Tape(jax.tree.map(spread, idle), states, jnp.zeros((), np.int32))

    @property
    def segment_length(self) -> int:
        return self.entries.kept.shape[1]

    def position(self, number: Int[Array, ""]) -> tuple[Array, Array]:
        """The segment of a round, and its place in it."""
        length = np.int32(self.segment_length)
        return lax.div(number, length), lax.rem(number, length)

    def recorded(self, entry: Entry, y: AnyFactors, counts: Bool[Array, ""]) -> "Tape":
        """The tape with `entry` added if it `counts`, and with `y` if that ends a segment."""
        segments, length = self.entries.kept.shape
        segment, place = self.position(self.length)
        # An index out of range writes nothing.
        segment = jnp.where(counts, segment, segments)
        closed = jnp.where(place == length - 1, segment + 1, segments + 1)
        entries = store(self.entries, (segment, place), entry)
        states = store(self.states, closed, y)
        return Tape(entries, states, self.length + jnp.int32(counts))

    def segments_used(self) -> Int[Array, ""]:
        length = np.int32(self.segment_length)
        return lax.div(self.length + (length - 1), length)

    def ended(self, y: AnyFactors) -> "Tape":
        """The tape with `y` as its last state, which may lie inside a segment."""
        return self._replace(states=store(self.states, self.segments_used(), y))

    def state(self, segment: Int[Array, ""]) -> AnyFactors:
        """The state before `segment`.

        It is copied out. XLA would otherwise fuse the slicing into each kernel that reads the
        state, and compile all those again although the solve has them already.
        """
        copied = lambda x: stored(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x
        return jax.tree.map(copied, row(self.states, segment))

    def last(self) -> AnyFactors:
        return self.state(self.segments_used())
