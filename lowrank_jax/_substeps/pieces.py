"""The accept-and-reject loop of a substep that is taken in pieces.

A method tries one piece, says whether its result stands, and proposes the next piece. Adaptive
diffrax solvers, the rational exponential and the power series differ only in how they judge.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._linalg import arrays, loops
from .._linalg.control import select
from .._types import Flag


class Piece(NamedTuple):
    """An interval to try. `control` is whatever its judge remembers of earlier attempts."""

    start: Float[Array, ""]
    goal: Float[Array, ""]
    control: PyTree = None

    @property
    def length(self) -> Float[Array, ""]:
        return self.goal - self.start

    def followed(self, accepted: Bool[Array, ""], length: Float[Array, ""]) -> "Piece":
        """The piece of this `length` that comes next, or that replaces a rejected one."""
        start = jnp.where(accepted, self.goal, self.start)
        return Piece(start, start + length)


def whole(dtype: DTypeLike) -> Piece:
    """The interval from 0 to 1."""
    return Piece(jnp.zeros((), dtype), jnp.ones((), dtype))


class Attempt(NamedTuple):
    """The `value` at the end of a piece, and the verdict. Unless `viable`, the loop gives up."""

    value: PyTree
    accepted: Bool[Array, ""]
    next: Piece
    viable: Flag = True


class Progress(NamedTuple):
    """The state of the loop: the `value` at the start of the `piece` that is tried next."""

    value: PyTree
    piece: Piece
    attempts: Int[Array, ""]
    finished: Bool[Array, ""]
    viable: Bool[Array, ""]


def in_pieces(
    attempt: Callable[[PyTree, Piece], Attempt],
    value: PyTree,
    first: Piece,
    *,
    limit: int,
    end: Float[Array, ""] | int = 1,
    viable: Flag = True,
    while_loop: Callable[..., Progress] = loops.while_loop,
) -> tuple[PyTree, Bool[Array, ""]]:
    """The value at `end`, and whether it was reached within `limit` attempts.

    Nothing is tried unless the start is `viable`. The default `while_loop` has no reverse
    derivative, so a caller that needs one passes another.
    """

    def unfinished(state: Progress) -> Bool[Array, ""]:
        return state.viable & ~state.finished & (state.attempts < limit)

    def advance(state: Progress) -> Progress:
        new, accepted, piece, viable = attempt(state.value, state.piece)
        return Progress(
            value=select(accepted, new, state.value),
            piece=piece._replace(goal=jnp.minimum(piece.goal, end)),
            attempts=state.attempts + 1,
            finished=accepted & (piece.start >= end),
            viable=jnp.asarray(viable),
        )

    count, finished = jnp.zeros((), np.int32), jnp.zeros((), bool)
    start = Progress(value, first, count, finished, jnp.asarray(viable))
    last = while_loop(unfinished, advance, start)
    return last.value, last.finished & last.viable


def largest_fall(dtype: np.dtype) -> float:
    """The logarithm of the fall in norm that one piece may have: a seventh of the digits.

    An exponential that is computed as x + change has an error that is small beside x. That is
    small beside the result only if the norm has not fallen far.
    """
    return -math.log(arrays.eps(dtype)) / 7


def is_negligible(norm: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether underflow has begun to take digits, so that none are left to protect."""
    return norm < float(np.finfo(norm.dtype).tiny) / arrays.eps(norm.dtype)


def fell_too_far(before: Float[Array, ""], after: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the rounding of a vector of norm `before` spoils one of norm `after`."""
    lowest = math.exp(-largest_fall(before.dtype)) * before
    return (after < lowest) & ~is_negligible(before)
