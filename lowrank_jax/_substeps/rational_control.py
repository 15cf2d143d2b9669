"""Apply a rational approximation of the exponential in pieces, where one would be inaccurate.

The approximation has no error estimate. It fails in two ways, and both show in the norm: its
error is relative to the start, so it cannot follow a strong decay, and it damps oscillation and
growth that are too fast for it. A piece is rejected if its norm behaves in either way.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._linalg import arrays, loops
from .._linalg.arrays import frobenius, scale
from .._linalg.control import bounded_while, update_if
from .._tracing.staging import TracedFunction
from .doubling import Source, moved_on
from .pieces import (
    Attempt,
    Piece,
    Progress,
    in_pieces,
    is_negligible,
    largest_fall,
    whole,
)

_MOST_ATTEMPTS = 1024
# Fewer poles damp by design: they are chosen to be cheap, and serve to find bases.
_ACCURATE_POLES = 16


def flow_in_pieces(
    flow: Callable[[Array, Array, Source], Array],
    linear: Callable[[Array], Array],
    poles: int,
    h: Array,
    x: Array,
    source: Source,
) -> tuple[Array, Bool[Array, ""]]:
    """`flow(h, x, source)`, mostly in one piece, and whether the end was reached.

    `flow` solves x′ = h linear(x) + source(s) for 0 ≤ s ≤ 1, with `poles` poles.
    """
    real = arrays.real_dtype(x.dtype)
    # The logarithm of the largest change in norm that one piece can follow.
    largest = min(max(poles / 6, 2), largest_fall(real))

    def attempt(x: Array, piece: Piece) -> Attempt:
        length, own = piece.length, _restricted(source, piece)
        span = length.astype(h.dtype) * h
        new = flow(span, x, own)

        before, after = (jnp.max(jnp.abs(lax.stop_gradient(z))) for z in (x, new))
        fall = jnp.log(before) - jnp.log(after)
        wrong = (fall > largest) & ~is_negligible(before)
        if poles >= _ACCURATE_POLES:
            frozen = lax.stop_gradient((span, x, new, own))
            wrong |= _norm_strays(linear, *frozen, length, largest)
        # A solution that ends at exactly zero would have us divide for ever.
        wrong &= length > 4 * arrays.eps(real) * piece.start
        factor = 0.8 * largest / jnp.where(fall > 0, fall, 0)
        factor = jnp.clip(factor, 1 / 16, jnp.where(wrong, 0.5, 2))
        length = jnp.maximum(factor * length, 2 * arrays.eps(real) * piece.goal)
        length = jnp.where(is_negligible(after) & ~wrong, 1, length).astype(real)
        # A value that is not finite is the result, and the caller reports it.
        spoiled = ~jnp.isfinite(after)
        piece = piece._replace(goal=jnp.where(spoiled, 1, piece.goal))
        return Attempt(new, ~wrong | spoiled, piece.followed(~wrong | spoiled, length))

    return in_pieces(attempt, x, whole(real), limit=_MOST_ATTEMPTS, while_loop=_repeat)


def _restricted(source: Source, piece: Piece) -> Source:
    """The source on `piece`, in a time that runs from 0 to 1 there."""
    derivatives = enumerate(moved_on(source, piece.start), 1)
    return tuple(scale(piece.length**k, x) for k, x in derivatives)


def _norm_strays(
    linear: Callable[[Array], Array],
    h: Array,
    x: Array,
    new: Array,
    source: Source,
    length: Float[Array, ""],
    largest: float,
) -> Bool[Array, ""]:
    """Whether a piece from `x` to `new` grows too fast, or loses norm that the equation keeps."""

    def rate(z: Array, sources: Source) -> Array:
        """The derivative of log ‖z‖."""
        slope, inverse = sum(sources, scale(h, linear(z))), 1 / arrays.divisor(z)
        return jnp.sum(arrays.conj(scale(inverse, z)) * slope).real * inverse

    slowest = jnp.minimum(rate(x, source[:1]), rate(new, moved_on(source, 1.0)[:1]))
    before, after, supply = frobenius(x), frobenius(new), sum(map(frobenius, source))
    grows = (slowest > largest) | (after > math.exp(2 * largest) * (before + supply))
    # Rough data must not split every step, but a step that is split should be accurate.
    eps = arrays.eps(x.dtype)
    tolerance = jnp.where(length < 1, eps**0.5, eps**0.25).astype(length.dtype)
    # For a normal operator the rate only rises. The 2 leaves room for the others.
    least = 2 * jnp.minimum(slowest, 0) - tolerance * length - 100 * eps
    loses = after + supply < jnp.exp(least) * before
    return (grows | loses) & ~is_negligible(before + supply)


def _repeat(unfinished: Callable, body: Callable, start: Progress) -> Progress:
    """A `while_loop` with both derivatives, which is cheap if it ends after one round."""
    return _while_loop((TracedFunction(body, start), start), unfinished=unfinished)


@eqx.filter_custom_jvp
def _while_loop(
    inputs: tuple[TracedFunction, Progress], *, unfinished: Callable
) -> Progress:
    return loops.while_loop(unfinished, *inputs)


@_while_loop.def_jvp
def _while_loop_jvp(
    primals: tuple, tangents: tuple, *, unfinished: Callable
) -> tuple[Progress, Progress]:
    """Reverse mode needs a bounded loop. The first round is taken outside it, as most end there."""

    def repeat(inputs: tuple[TracedFunction, Progress]) -> Progress:
        body, start = inputs
        first = body(start)
        rest = lambda state: bounded_while(unfinished, body, state, _MOST_ATTEMPTS)
        return update_if(unfinished(first), loops.checkpoint(rest), first)

    return eqx.filter_jvp(repeat, primals, tangents)
