"""What the time loop records for its derivative, and how that is read backward.

A round is one pass through the loop's body that ends in a kept step or a saved value. The tape has
the times of every round. The rounds are grouped into segments of equal length, and only the state
before each segment is stored.

A backward pass computes the other states again, on the binomial schedule of Griewank and Walther,
"Revolve" (2000): with s free slots and t recomputations, C(s + t, t) rounds can be reversed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .._formats.base import AnyFactors
from .._linalg import arrays, loops
from .._linalg.buffers import filled, row, store
from .._linalg.control import max_member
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

    def state(self, segment: Int[Array, ""]) -> PyTree:
        """The state before `segment`.

        It is copied out. XLA would otherwise fuse the slicing into each kernel that reads the
        state, and compile all those again although the solve has them already.
        """
        copied = lambda x: stored(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x
        return jax.tree.map(copied, row(self.states, segment))

    def last(self) -> AnyFactors:
        return self.state(self.segments_used())


class _Stack(NamedTuple):
    """The stored states, and the round that each precedes. The first `size` are in use."""

    states: PyTree
    rounds: Array
    size: Array


class _Leg(NamedTuple):
    """On the way to a wanted state: `y` precedes this `round`."""

    stack: _Stack
    y: PyTree
    round: Array


def _stride(distance: Array, free: Array, room: int) -> Array:
    """How many rounds to advance before the next state is stored.

    The wanted state is `distance` rounds away, and `free` of the `room` slots are unused.
    """
    repeats = np.arange(64)
    table = scipy.special.comb(np.arange(1, room + 2)[:, None] + repeats, repeats)
    table = jnp.asarray(np.minimum(table, 2**31 - 1), np.int32)
    needed = jnp.sum(table[free] <= distance, dtype=np.int32)
    share = needed.astype(np.float32) / (needed + free + 1).astype(np.float32)
    stride = ((distance + 1).astype(np.float32) * share).astype(np.int32)
    return jnp.where(free == 0, distance, jnp.clip(stride, 1, distance))


def backward_over(
    tape: Tape, room: int, advance: Callable, visit: Callable, carry: PyTree
) -> PyTree:
    """Fold `visit(carry, entry, y, number)` over the rounds, from the last to the first.

    `y` is the state before the round, and `advance(entry, y)` must give the state after it. At
    most `room` states are held. Under `vmap`, a member with a shorter tape also visits the idle
    rounds beyond its end.
    """
    segments, length = tape.entries.kept.shape
    entry = lambda number: row(tape.entries, tape.position(number))
    count, room = max_member(tape.length), max(room, segments)

    def state_before(stack: _Stack, wanted: Array) -> tuple[_Stack, PyTree]:
        def one_leg(leg: _Leg) -> _Leg:
            stack, y, at = leg
            end = at + _stride(wanted - at, room - stack.size, room)
            y = loops.fori_loop(at, end, lambda k, y: advance(entry(k), y), y)
            slot = jnp.where(end < wanted, stack.size, room)
            states, rounds = store((stack.states, stack.rounds), slot, (y, end))
            size = stack.size + jnp.int32(end < wanted)
            return _Leg(_Stack(states, rounds, size), y, end)

        # The states beyond the wanted one have been visited, which frees their slots.
        used = jnp.arange(room, dtype=np.int32) < stack.size
        size = jnp.sum(used & (stack.rounds <= wanted), dtype=np.int32)
        top = row((stack.states, stack.rounds), size - 1)
        leg = _Leg(stack._replace(size=size), *top)
        leg = loops.while_loop(lambda leg: leg.round < wanted, one_leg, leg)
        return leg.stack, leg.y

    def one_round(k: Array, both: tuple) -> tuple:
        (stack, carry), number = both, count - 1 - k
        if length == 1:
            y = tape.state(number)
        else:
            stack, y = state_before(stack, number)
        return stack, visit(carry, entry(number), y, number)

    states = jax.tree.map(lambda x: arrays.resize(x, (room, *x.shape[1:])), tape.states)
    rounds = length * jnp.arange(room, dtype=np.int32)
    stack = None if length == 1 else _Stack(states, rounds, jnp.int32(segments))
    _, carry = loops.fori_loop(np.int32(0), count, one_round, (stack, carry))
    return carry
