"""The flow of x′ = Lx + a + bs for 0 ≤ s ≤ 1, by shifted solves.

The exponential is replaced by a power of its (k − 2, k) Padé approximant, which is at
most 1 in the left half-plane and vanishes at infinity. It is applied factor by factor,
since its partial fractions are large and cancel.

It has no error estimate, and fails in two ways that both show in the norm. Its error is relative
to the start, so it cannot follow a strong decay, and it damps oscillation and growth that are
too fast for it. Where the norm behaves in either way, the step is taken in pieces.
"""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._linalg import arrays, loops
from .._linalg.arrays import frobenius, scale
from .._linalg.control import bounded_while, update_if
from .._operators.kronecker import KroneckerSum
from .._tracing.staging import TracedFunction
from .doubling import Source
from .pieces import Attempt, Piece, Progress, in_pieces, whole

HIGHEST_DEGREE = 8
_MOST_ATTEMPTS = 1024
# Fewer poles damp by design: they are chosen to be cheap, and serve to find bases.
_ACCURATE_POLES = 16


def _upper_roots(degree: int, order: int, sign: int) -> list[complex]:
    """The roots above the real axis of a Padé numerator, or denominator for sign −1."""
    weight = lambda j: sign**j * math.comb(degree, j) / math.perm(order, j)
    polynomial = np.polynomial.Polynomial(list(map(weight, range(degree + 1))))
    roots = polynomial.roots()
    roots -= polynomial(roots) / polynomial.deriv()(roots)
    return sorted(roots[roots.imag > 0], key=lambda z: -z.imag)


@functools.cache
def _factors(count: int, real: bool) -> np.ndarray:
    """Rows (p, α, β, θ) for `count` factors α + β/(p − z), each applied from time θ.

    On real data a conjugate pair of factors is the real part of one such expression.
    """
    degree = min(count, HIGHEST_DEGREE)
    pieces, order = count // degree, 2 * degree - 2
    poles, zeros = _upper_roots(degree, order, -1), _upper_roots(degree - 2, order, 1)
    inverse_zeros = [1 / q for q in zeros] + [0]
    rows, time = [], 0
    for p, w in list(zip(poles, inverse_zeros)) * pieces:
        p, w = p * pieces, w / pieces
        pair = [(p, w), (np.conj(p), np.conj(w))]
        factors = [(p, p * w, p * (1 - p * w)) for p, w in pair]
        if real:
            (_, alpha, beta), (other, gamma, delta) = factors
            factors = [(p, alpha * gamma, 2 * beta * (gamma + delta / (other - p)))]
        for p, alpha, beta in factors:
            rows.append((p, alpha, beta, time))
            time += (beta / p**2).real if real else beta / p**2
    return np.array(rows)


def _one_piece(
    linear: KroneckerSum,
    solve: Callable,
    poles: int,
    h: Array,
    x: Array,
    source: Source,
) -> Array:
    """x(1), where L is h times `linear`, and `solve` is its `resolvent`."""
    a, b = source
    # Solving for the change of x keeps the solves' rounding in proportion to it.
    slope = scale(h, linear(x)) if a is None else scale(h, linear(x)) + a
    real, dtype = not arrays.is_complex(x), np.promote_types(x.dtype, np.complex64)

    def factor(change: Array, row: Array) -> tuple[Array, None]:
        p, alpha, beta, time = row
        right = change.astype(dtype) + scale(1 / p, slope)
        if b is not None:
            right += scale((time + 1 / p) / p, b)
        change = scale(alpha, change) + beta * solve(p, h, right)
        return change.real if real else change, None

    table = jnp.asarray(_factors(poles, real), dtype)
    return x + loops.scan(factor, jnp.zeros_like(x), table)[0]


def rational_flow(
    linear: KroneckerSum,
    solve: Callable,
    poles: int,
    h: Array,
    x: Array,
    source: Source,
) -> tuple[Array, Bool[Array, ""]]:
    """`_one_piece`, or several where that would be inaccurate, and whether they reached the end."""
    real = arrays.real_dtype(x.dtype)
    # The logarithm of the largest change in norm for one piece. A fall by the last bound
    # costs a seventh of the digits.
    largest = min(max(poles / 6, 2), -math.log(arrays.eps(real)) / 7)

    def attempt(x: Array, piece: Piece) -> Attempt:
        length, own = piece.length, _restricted(source, piece)
        span = length.astype(h.dtype) * h
        new = _one_piece(linear, solve, poles, span, x, own)

        before, after = (jnp.max(jnp.abs(lax.stop_gradient(z))) for z in (x, new))
        fall = jnp.log(before) - jnp.log(after)
        wrong = (fall > largest) & ~_is_negligible(before)
        if poles >= _ACCURATE_POLES:
            frozen = lax.stop_gradient((span, x, new, own))
            wrong |= _norm_strays(linear, *frozen, length, largest)
        # A solution that ends at exactly zero would have us divide for ever.
        wrong &= length > 4 * arrays.eps(real) * piece.start
        factor = 0.8 * largest / jnp.where(fall > 0, fall, 0)
        factor = jnp.clip(factor, 1 / 16, jnp.where(wrong, 0.5, 2))
        length = jnp.maximum(factor * length, 2 * arrays.eps(real) * piece.goal)
        length = jnp.where(_is_negligible(after) & ~wrong, 1, length).astype(real)
        # A value that is not finite is the result, and the caller reports it.
        spoiled = ~jnp.isfinite(after)
        piece = piece._replace(goal=jnp.where(spoiled, 1, piece.goal))
        return Attempt(new, ~wrong | spoiled, piece.followed(~wrong | spoiled, length))

    return in_pieces(attempt, x, whole(real), limit=_MOST_ATTEMPTS, while_loop=_repeat)


def _restricted(source: Source, piece: Piece) -> Source:
    """The source on `piece`, in a time that runs from 0 to 1 there."""
    constant, ramp = source
    if constant is not None and ramp is not None:
        constant = constant + scale(piece.start, ramp)
    return Source(
        None if constant is None else scale(piece.length, constant),
        None if ramp is None else scale(piece.length**2, ramp),
    )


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
    sources = [z for z in source if z is not None]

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


def _is_negligible(norm: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether underflow has begun to take digits, so that none are left to protect."""
    return norm < float(np.finfo(norm.dtype).tiny) / arrays.eps(norm.dtype)
