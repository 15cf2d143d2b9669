"""Visit the rounds of a tape backward, holding a bounded number of states.

States in between are recomputed on the binomial schedule of Griewank and Walther, "Revolve"
(2000): with s free slots and t recomputations, C(s + t, t) rounds can be reversed.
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
    """The states before the `rounds`, which rise. The first `size` are in use."""

    states: PyTree
    rounds: Array
    size: Array


def _stride(distance: Array, free: Array, room: int) -> Array:
    """How far to go before storing a state, if the wanted one is `distance` away."""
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
    """Fold `visit(carry, entry, state before it, number)` over the rounds, last first.

    `advance(entry, y)` is the state after a round. Under `vmap`, a member with a shorter tape
    also visits idle rounds beyond its end.
    """
    segments, length = tape.entries.kept.shape
    entries = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), tape.entries)
    count, room = max_member(tape.length), max(room, segments)

    def state_before(stack: _Stack, wanted: Array) -> tuple[_Stack, PyTree]:
        def one_leg(carry: tuple) -> tuple:
            stack, y, at = carry
            end = at + _stride(wanted - at, room - stack.size, room)
            y = loops.fori_loop(at, end, lambda k, y: advance(row(entries, k), y), y)
            slot = jnp.where(end < wanted, stack.size, room)
            size = stack.size + jnp.int32(end < wanted)
            return _Stack._make((*store(stack[:2], slot, (y, end)), size)), y, end

        used = jnp.arange(room, dtype=np.int32) < stack.size
        stack = stack._replace(
            size=jnp.sum(used & (stack.rounds <= wanted), dtype=np.int32)
        )
        start = stack, *row(stack[:2], stack.size - 1)
        return loops.while_loop(lambda carry: carry[2] < wanted, one_leg, start)[:2]

    def one_round(k: Array, carry: tuple) -> tuple:
        number = count - 1 - k
        stack, y = (
            (carry[0], row(tape.states, number))
            if length == 1
            else state_before(carry[0], number)
        )
        return stack, visit(carry[1], row(entries, number), y, number)

    states = jax.tree.map(lambda x: arrays.resize(x, (room, *x.shape[1:])), tape.states)
    stack = _Stack(
        states, length * jnp.arange(room, dtype=np.int32), jnp.int32(segments)
    )
    return loops.fori_loop(
        np.int32(0), count, one_round, (None if length == 1 else stack, carry)
    )[1]
