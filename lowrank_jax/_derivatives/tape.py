"""What the time loop records for its derivative: every round, and a few states."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._formats.base import AnyFactors
from .._linalg.buffers import filled, row, store
from .._solve.clock import START, Clock, Instant
from .._solve.outcome import Entry
from .records import TapedProgram

_MOST_PARTS = 32


def splits(length: int) -> list[int]:
    """Into how many parts to split a long segment, level by level, to reach single rounds."""
    levels = math.ceil(math.log(length, _MOST_PARTS) - 1e-9)
    return [math.ceil(length ** (1 / levels) - 1e-9)] * levels if levels > 1 else []


def most_rounds(program: TapedProgram, clock: Clock) -> int:
    assert program.bound is not None
    return max(1, program.bound + sum(len(x) for x in clock.ts if x is not None))


def capacity(program: TapedProgram, rounds: int) -> int:
    """How many states reverse mode may hold."""
    return min(program.checkpoints or 10 * rounds.bit_length(), rounds)


class Tape(NamedTuple):
    """The rounds by segment, the state before each segment and after the last."""

    entries: Entry
    states: AnyFactors
    length: Array

    @staticmethod
    def empty(program: TapedProgram, clock: Clock, y: AnyFactors) -> "Tape":
        rounds = most_rounds(program, clock)
        room = capacity(program, rounds)
        # The shortest segments that leave room for the states inside one, or else half the room.
        fitting = (k for k in range(1, room + 1) if -(-rounds // k) + k - 1 <= room)
        length = next(fitting, -(-rounds // max(1, room // 2)))
        length = math.prod(splits(length)) if length > _MOST_PARTS else length
        segments = -(-rounds // length)
        slots = tuple(jnp.full(2, output.size, np.int32) for output in program.outputs)
        now = Instant.at(clock.t0, START)
        idle = Entry(now, now, jnp.zeros((), bool), slots)
        spread = lambda x: jnp.broadcast_to(x, (segments, length, *x.shape))
        states = store(filled(y, (segments + 1,), 0), 0, y)
        return Tape(jax.tree.map(spread, idle), states, jnp.zeros((), np.int32))

    def recorded(self, entry: Entry, y: AnyFactors, counts: Array) -> "Tape":
        """With `entry` if it `counts`, and the state after it if it ends a segment."""
        segments, length = self.entries.kept.shape
        segment, place = jnp.divmod(self.length, length)
        segment = jnp.where(counts, segment, segments)
        closed = jnp.where(place == length - 1, segment + 1, segments + 1)
        entries = store(self.entries, (segment, place), entry)
        states = store(self.states, closed, y)
        return Tape(entries, states, self.length + jnp.int32(counts))

    def segments_used(self) -> Array:
        return -(-self.length // self.entries.kept.shape[1])

    def ended(self, y: AnyFactors) -> "Tape":
        return self._replace(states=store(self.states, self.segments_used(), y))

    def state(self, segment: Array) -> AnyFactors:
        """The state before `segment`."""
        return row(self.states, segment)

    def last(self) -> AnyFactors:
        return self.state(self.segments_used())
