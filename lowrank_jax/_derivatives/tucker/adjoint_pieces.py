"""Take a step of the adjoint in pieces, where it changes much faster than the solution.

The gradient of a loss at sensors is rough. In a stiff equation it is smoothed within a small
part of a step, through states that the bases at the two ends of the step do not hold. So the
length of a piece is controlled by how much of Λ decays in it or leaves its bases.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._integrators.step import Working
from ..._linalg import arrays, loops
from ..._linalg.control import any_member, select
from ..._linalg.tangents import plus
from ..._tracing.staging import TracedFunction

# The share of Λ that may decay in one piece, or leave its bases.
_MOST_CHANGE = 0.1
_MOST_ATTEMPTS = 400


class Piece(NamedTuple):
    """One attempt to take Λ back over an interval.

    Attributes:
        wide: Λ at the end of the interval, in enlarged bases.
        core: Its core in those bases at the start.
        turned: The norm that has left its old bases by then.
        d_start: The cotangent of the interval's start.
        d_end: That of its end.
        d_parameters: Those of the field's parameters.
    """

    wide: Working
    core: Array
    turned: Float[Array, ""]
    d_start: Float[Array, ""]
    d_end: Float[Array, ""]
    d_parameters: TracedFunction


class Back(NamedTuple):
    """Λ at the start of a step, the share of it `lost` on the way, and a `Piece`'s cotangents."""

    lam: Working
    lost: Float[Array, ""]
    d_start: Float[Array, ""]
    d_end: Float[Array, ""]
    d_parameters: TracedFunction


class _Carry(NamedTuple):
    """Λ has come `back` to the time `reached`, and the next piece will have this `length`."""

    back: Back
    reached: Float[Array, ""]
    length: Float[Array, ""]
    attempts: Int[Array, ""]
    done: Bool[Array, ""]


def in_pieces(
    piece: Callable[[Array, Array, Working], Piece],
    truncated: Callable[[Working], tuple[Working, Array]],
    t0: Array,
    t1: Array,
    lam: Working,
    like: TracedFunction,
    floor: Array,
) -> Back:
    """Take Λ from `t1` back to `t0`.

    `piece(a, b, Λ)` attempts the interval from b back to a. `truncated(Λ)` gives Λ at its own
    ranks, and the norm that this drops. The cotangents of the parameters are shaped `like`, and
    a norm below `floor` is noise.
    """
    shortest = 8 * arrays.eps(t1.dtype) * jnp.maximum(jnp.abs(t0), jnp.abs(t1))

    def attempt(carry: _Carry) -> _Carry:
        old, b = carry.back, carry.reached
        spent = carry.attempts >= _MOST_ATTEMPTS
        last = spent | ~(1.1 * jnp.abs(carry.length) < jnp.abs(b - t0))
        a = jnp.where(last, t0, b - carry.length)
        new = piece(a, b, old.lam)
        size = old.lam.norm()
        unit = jnp.where(size > 0, jnp.maximum(size, floor), 1)
        share = jnp.maximum(size - arrays.frobenius(new.core), new.turned) / unit
        rough = share > _MOST_CHANGE
        taken = ~carry.done & (~rough | spent | (jnp.abs(b - a) <= shortest))
        # Choosing between the cores spares a pass over the bases.
        core = select(taken, new.core, new.wide.core)
        lam, dropped = truncated(new.wide.replace(core=core))
        accepted = Back(
            lam=old.lam,
            lost=old.lost + dropped / unit + jnp.where(rough, share, 0),
            d_start=new.d_start,
            d_end=jnp.where(b == t1, new.d_end, old.d_end),
            d_parameters=plus(old.d_parameters, new.d_parameters),
        )
        back = select(taken, accepted, old)._replace(lam=lam)
        # A share near 1 says little of how much too long the piece was.
        factor = jnp.minimum(0.8 * _MOST_CHANGE / jnp.maximum(share, 1e-3), 3)
        length = (b - a) * jnp.where(share > 0.5, 0.03, factor).astype(b.dtype)
        length = jnp.sign(length) * jnp.maximum(jnp.abs(length), shortest / 2)
        reached, done = jnp.where(taken, a, b), carry.done | (taken & last)
        return _Carry(back, reached, length, carry.attempts + 1, done)

    zeros = jax.tree.map(jnp.zeros_like, (lam.norm(), t0, t1, like))
    counts = jnp.zeros((), np.int32), jnp.zeros((), bool)
    carry = _Carry(Back(lam, *zeros), t1, t1 - t0, *counts)
    return loops.while_loop(lambda x: any_member(~x.done), attempt, carry).back
