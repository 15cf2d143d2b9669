"""Take a step of the adjoint in pieces, where it changes much faster than the solution.

The gradient of a loss at sensors is rough. In a stiff equation it is smoothed within a small
part of a step, through states that the bases at the two ends of the step do not hold.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._integrators.step import Working
from ..._linalg import arrays, loops
from ..._linalg.control import any_member, select

# The share of Λ that may decay in one piece, or leave its bases.
_MOST_CHANGE = 0.1
_MOST_ATTEMPTS = 400


class Back(NamedTuple):
    """Λ at the start of an interval, the share of it lost on the way, and the cotangents of
    both ends and of the parameters."""

    lam: Working
    lost: Array
    start: Array
    end: Array
    parameters: PyTree


class _Carry(NamedTuple):
    back: Back
    reached: Array
    length: Array
    attempts: Array
    done: Array


def in_pieces(
    piece: Callable,
    truncated: Callable,
    t0: Array,
    t1: Array,
    lam: Working,
    like: PyTree,
    floor: Array,
) -> Back:
    """From `t1` back to `t0`. The parameters are shaped `like`, and a norm below `floor` is noise.

    `piece(a, b, Λ)` gives Λ in wider bases, its core there at `a`, the norm that has left the old
    bases, and the cotangents. `truncated(Λ)` gives it at its own ranks, and the dropped norm.
    """
    shortest = 8 * arrays.eps(t1.dtype) * jnp.maximum(jnp.abs(t0), jnp.abs(t1))

    def attempt(carry: _Carry) -> _Carry:
        old, b = carry.back, carry.reached
        spent = carry.attempts >= _MOST_ATTEMPTS
        last = spent | ~(1.1 * jnp.abs(carry.length) < jnp.abs(b - t0))
        a = jnp.where(last, t0, b - carry.length)
        wide, core, turned, (d_a, d_b, moved) = piece(a, b, old.lam)
        size = old.lam.norm()
        unit = jnp.where(size > 0, jnp.maximum(size, floor), 1)
        share = jnp.maximum(size - arrays.frobenius(core), turned) / unit
        rough = share > _MOST_CHANGE
        taken = ~carry.done & (~rough | spent | (jnp.abs(b - a) <= shortest))
        # Choosing between the cores spares a pass over the bases.
        lam, dropped = truncated(wide.replace(core=select(taken, core, wide.core)))
        lost = old.lost + dropped / unit + jnp.where(rough, share, 0)
        moved = jax.tree.map(jnp.add, old.parameters, moved)
        new = a, lost, d_a, jnp.where(b == t1, d_b, old.end), moved
        reached, *gathered = select(taken, new, (b, *old[1:]))
        # A share near 1 says little of how much too long the piece was.
        factor = jnp.minimum(0.8 * _MOST_CHANGE / jnp.maximum(share, 1e-3), 3)
        length = (b - a) * jnp.where(share > 0.5, 0.03, factor).astype(b.dtype)
        length = jnp.sign(length) * jnp.maximum(jnp.abs(length), shortest / 2)
        done = carry.done | (taken & last)
        return _Carry(Back(lam, *gathered), reached, length, carry.attempts + 1, done)

    zeros = jax.tree.map(jnp.zeros_like, (lam.norm(), t0, t1, like))
    counts = jnp.zeros((), np.int32), jnp.zeros((), bool)
    carry = _Carry(Back(lam, *zeros), t1, t1 - t0, *counts)
    return loops.while_loop(lambda x: any_member(~x.done), attempt, carry).back
