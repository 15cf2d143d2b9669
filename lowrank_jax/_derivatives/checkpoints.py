"""Visit the rounds of a tape backward, holding a bounded number of states.

The states that the tape lacks are recomputed on the binomial schedule of Griewank and Walther,
"Revolve" (2000): with s free slots and t recomputations, C(s + t, t) rounds can be reversed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, PyTree

from .._linalg import arrays, loops
from .._linalg.buffers import row, store
from .._linalg.control import max_member
from .tape import Tape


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
