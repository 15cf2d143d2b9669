"""The exact flow of x′ = Lx + source(s) for 0 ≤ s ≤ 1, by scaling and doubling.

The exponential of a Kronecker sum is the product of its axes' exponentials, so nothing
larger than x or one axis is formed, and no eigenvectors are needed.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, PyTree

from .._linalg import arrays, loops
from .._linalg.arrays import matmul, scale
from .._linalg.control import bounded_while
from .._operators.structure import Entries, Spectrum

_MOST_DOUBLINGS = 64
# A power is rescaled when its largest entry is further from 1 than this factor.
_RANGE = 2.0**12


# A source that is a polynomial in s, as its value and its derivatives at s = 0.
Source = tuple[Array, ...]


def moved_on(source: Source, s: Array | float) -> Source:
    """The value and the derivatives of the polynomial at `s`."""
    term = lambda k, x: scale(s**k / math.factorial(k), x) if k else x
    tails = (source[j:] for j in range(len(source)))
    return tuple(arrays.total(term(*x) for x in enumerate(tail)) for tail in tails)


def doubling_flow(
    forms: Sequence[Entries | Spectrum], h: Array, x: Array, source: Source
) -> Array:
    """x(1), where L is h times the Kronecker sum of `forms`. Only the last may be a spectrum."""
    parts = [scale(h, form[0]) for form in forms]
    if not (isinstance(forms[-1], Spectrum) and forms[-1].fourier):
        return _flow(parts, x, source).astype(x.dtype)
    out = jnp.fft.ifft(_flow(parts, *jax.tree.map(jnp.fft.fft, (x, source))))
    return out if arrays.is_complex(x) else out.real


def _along(part: Array, x: Array, axis: int) -> Array:
    """Apply a matrix, or the diagonal of the last axis."""
    return scale(part, x) if part.ndim == 1 else arrays.mode_product(x, part.T, axis)


class _Power(NamedTuple):
    """The matrix exp(log_scale) (diag(ones) + rest), where each of `ones` is 0 or 1.

    Adding the 1 to a diagonal entry near 1 would round a slow mode away, and taking it
    from an entry near 0 would round away what a strong decay leaves. So each is held
    as its distance from the nearer of the two.

    The scale is kept apart because growth on one axis may be undone by decay on another,
    as when a collision's gain and loss lie on different axes. Each alone would overflow.
    """

    ones: Inexact[Array, " n"]
    rest: Inexact[Array, "n n"]
    log_scale: Float[Array, ""]

    def along(self, x: Array, axis: int) -> Array:
        """Apply the matrix, without its scale, along an axis of x."""
        ones = lax.expand_dims(self.ones, range(1, x.ndim - axis))
        return scale(ones, x) + _along(self.rest, x, axis)

    def squared(self) -> "_Power":
        ones, rest, log_scale = self
        rest = (ones[:, None] + ones[None]) * rest + matmul(rest, rest)
        size = lax.stop_gradient(jnp.max(jnp.abs(rest + jnp.diag(ones))))
        size = jnp.where((size > _RANGE) | ((size > 0) & (size < 1 / _RANGE)), size, 1)
        ones, rest = scale(1 / size, ones), scale(1 / size, rest)
        nearer = ((ones + jnp.diagonal(rest)).real > 0.5).astype(ones.dtype)
        log_scale = 2 * log_scale + jnp.log(size)
        return _Power(nearer, rest + jnp.diag(ones - nearer), log_scale)


class _Interval(NamedTuple):
    """The flow from time 0 to `tau`.

    Attributes:
        powers: exp(τM) for the matrix M of each axis that has one.
        forced: The solutions that start from zero, for the source and for each of its
            derivatives. That of a later interval is their Taylor polynomial in the delay.
        tau: The length.
    """

    powers: dict[int, _Power]
    forced: Source
    tau: Float[Array, ""]


def _flow(parts: list[Array], x: Array, source: Source) -> Array:
    """`parts` holds a matrix for each axis, or a diagonal for the last. NaN if they are huge."""

    def exponential(interval: _Interval, z: Array) -> Array:
        for i, power in interval.powers.items():
            z = power.along(z, i)
        exponents = [power.log_scale for power in interval.powers.values()]
        exponents += [scale(interval.tau, part) for part in parts if part.ndim == 1]
        return scale(jnp.exp(arrays.total(exponents)), z)

    def double(half: _Interval) -> _Interval:
        powers, forced, tau = half
        pairs = zip(forced, moved_on(forced, tau))
        forced = tuple(exponential(half, first) + second for first, second in pairs)
        powers = {i: power.squared() for i, power in powers.items()}
        return _Interval(powers, forced, 2 * tau)

    first = _first_interval(parts, source, x.dtype)
    whole = bounded_while(lambda x: x.tau < 1, double, first, _MOST_DOUBLINGS)
    out = exponential(whole, x)
    out = out + whole.forced[0] if source else out
    return jnp.where(whole.tau == 1, out, jnp.nan)


def _first_interval(parts: list[Array], source: Source, dtype: np.dtype) -> _Interval:
    """The flow over a power of two τ with τ‖L‖ ≤ 1/2, by a Taylor series."""
    row_sums = lambda m: jnp.abs(m).reshape(len(m), -1).sum(1)
    size = lax.stop_gradient(arrays.total(row_sums(m).max() for m in parts))
    doublings = jnp.ceil(jnp.log2(jnp.maximum(2 * size, 1)))
    tau = jnp.ldexp(jnp.ones_like(size), -jnp.minimum(doublings, 99).astype(np.int32))
    linear = lambda z: arrays.total(_along(m, z, i) for i, m in enumerate(parts))

    # `changes` holds exp(sM) − 1. The system is affine and autonomous, since the source
    # and its derivatives are among its unknowns.
    def slope(unknowns: tuple) -> tuple:
        changes, forced, values = unknowns
        changes = {i: parts[i] + matmul(parts[i], x) for i, x in changes.items()}
        forced = tuple(linear(z) + value for z, value in zip(forced, values))
        return changes, forced, (*values[1:], *map(jnp.zeros_like, values[-1:]))

    matrices = {i: m for i, m in enumerate(parts) if m.ndim == 2}
    degree = 14 if arrays.eps(dtype) < 1e-10 else 8
    zeros = jax.tree.map(jnp.zeros_like, (matrices, source))
    changes, forced, _ = taylor_flow(slope, (*zeros, source), tau, degree)
    powers = {
        i: _Power(jnp.ones(len(m), m.dtype), m, jnp.zeros_like(m[0, 0].real))
        for i, m in changes.items()
    }
    return _Interval(powers, forced, tau)


def taylor_flow(slope: Callable, x: PyTree, h: Array, degree: int) -> PyTree:
    """The flow of x′ = slope(x) over `h`, for an affine slope, by Horner's rule."""

    def nest(z: PyTree, k: Array) -> tuple[PyTree, None]:
        return jax.tree.map(lambda a, b: a + arrays.scale(h / k, b), x, slope(z)), None

    return loops.scan(nest, x, jnp.arange(degree, 0, -1, dtype=h.dtype))[0]
