"""Split an approximate exponential into pieces, where one would lose the solution.

The error of a rational approximation, like the rounding of x + change, is small beside
the x that it starts from. So it is small beside the result only if the norm has not
fallen far. The approximation also damps oscillation and growth that are too fast for it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._linalg import arrays, loops
from .._linalg.arrays import frobenius, scale
from .._linalg.control import bounded_while, select, update_if
from .._tracing.staging import TracedFunction
from .doubling import Source

_MOST_ATTEMPTS = 1024
# Fewer poles damp by design: they are chosen to be cheap, and serve to find bases.
_ACCURATE_POLES = 16


def _largest_fall(dtype: np.dtype) -> float:
    """The logarithm of the fall in norm that costs a seventh of the digits."""
    return -math.log(arrays.eps(dtype)) / 7


def _is_negligible(norm: Array) -> Bool[Array, ""]:
    """Whether underflow has begun to take digits, so that none are left to protect."""
    return norm < float(np.finfo(norm.dtype).tiny) / arrays.eps(norm.dtype)


def fell_too_far(before: Array, after: Array) -> Bool[Array, ""]:
    """Whether the rounding of a vector of norm `before` spoils one of norm `after`."""
    lowest = math.exp(-_largest_fall(before.dtype)) * before
    return (after < lowest) & ~_is_negligible(before)


class _Progress(NamedTuple):
    """x at the fraction `done` of the step, and the length of the next piece to try."""

    x: Array
    done: Float[Array, ""]
    length: Float[Array, ""]
    attempts: Int[Array, ""]


def flow_in_pieces(
    flow: Callable, linear: Callable, poles: int, h: Array, x: Array, ab: Source
) -> tuple[Array, Bool[Array, ""]]:
    """`flow(h, x, ab)`, mostly in one piece, and whether the end was reached.

    `flow` solves x′ = h linear(x) + a + bs for 0 ≤ s ≤ 1, with `poles` poles.
    """
    real, (a, b) = arrays.real_dtype(x.dtype), ab
    largest = min(max(poles / 6, 2), _largest_fall(real))

    def attempt(s: _Progress) -> _Progress:
        end = jnp.minimum(s.done + s.length, 1)
        length = end - s.done
        ramp = None if b is None else scale(length**2, b)
        source = a if a is None or b is None else a + scale(s.done, b)
        source = None if source is None else scale(length, source)
        span = length.astype(h.dtype) * h
        new = flow(span, s.x, (source, ramp))

        before, after = (jnp.max(jnp.abs(lax.stop_gradient(z))) for z in (s.x, new))
        fall = jnp.log(before) - jnp.log(after)
        wrong = (fall > largest) & ~_is_negligible(before)
        if poles >= _ACCURATE_POLES:
            wrong |= _strays(linear, (span, s.x, new, source, ramp), length, largest)
        # A solution that ends at exactly zero would have us divide for ever.
        wrong &= length > 4 * arrays.eps(real) * s.done
        factor = 0.8 * largest / jnp.where(fall > 0, fall, 0)
        factor = jnp.clip(factor, 1 / 16, jnp.where(wrong, 0.5, 2))
        length = jnp.maximum(factor * length, 2 * arrays.eps(real) * end)
        length = jnp.where(_is_negligible(after) & ~wrong, 1, length)
        end = jnp.where(jnp.isfinite(after), end, 1)
        x, done = select(wrong & jnp.isfinite(after), (s.x, s.done), (new, end))
        return _Progress(x, done, length.astype(real), s.attempts + 1)

    start = _Progress(x, jnp.zeros((), real), jnp.ones((), real), jnp.zeros((), int))
    last = _repeat((TracedFunction(attempt, start), start))
    return last.x, last.done >= 1


def _strays(linear: Callable, piece: tuple, length: Array, largest: float) -> Array:
    """Whether the piece grows too fast, or loses norm that the equation does not."""
    h, x, new, a, b = lax.stop_gradient(piece)
    sources = [z for z in (a, b) if z is not None]

    def rate(z: Array, sources: list[Array]) -> Array:
        """The derivative of log ‖z‖."""
        slope, inverse = sum(sources, scale(h, linear(z))), 1 / arrays.divisor(z)
        return jnp.sum(arrays.conj(scale(inverse, z)) * slope).real * inverse

    slowest = jnp.minimum(rate(x, sources[:1]), rate(new, sources))
    before, after, supply = frobenius(x), frobenius(new), sum(map(frobenius, sources))
    grows = (slowest > largest) | (after > math.exp(2 * largest) * (before + supply))
    # Rough data must not split every step, but a step that is split should be accurate.
    eps = arrays.eps(x.dtype)
    tolerance = jnp.where(length < 1, eps**0.5, eps**0.25).astype(length.dtype)
    # For a normal operator the rate only rises. The 2 leaves room for the others.
    least = 2 * jnp.minimum(slowest, 0) - tolerance * length - 100 * eps
    loses = after + supply < jnp.exp(least) * before
    return (grows | loses) & ~_is_negligible(before + supply)


def _unfinished(s: _Progress) -> Bool[Array, ""]:
    return (s.done < 1) & (s.attempts < _MOST_ATTEMPTS)


@eqx.filter_custom_jvp
def _repeat(inputs: tuple) -> _Progress:
    attempt, start = inputs
    return loops.while_loop(_unfinished, attempt, start)


@_repeat.def_jvp
def _repeat_jvp(primals: tuple, tangents: tuple) -> tuple:
    """A `while_loop` has no reverse derivative, and one piece must not pay for many."""

    def repeat(inputs: tuple) -> _Progress:
        attempt, start = inputs
        loop = lambda s: bounded_while(_unfinished, attempt, s, _MOST_ATTEMPTS)
        first = attempt(start)
        rest = jax.checkpoint(loop)  # pyright: ignore[reportPrivateImportUsage]
        return update_if(_unfinished(first), rest, first)

    return eqx.filter_jvp(repeat, primals, tangents)
