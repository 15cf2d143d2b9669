"""The exact flow of x′ = Lx + a + bs for 0 ≤ s ≤ 1, by scaling and doubling.

The exponential of a Kronecker sum is the product of its axes' exponentials, so nothing
larger than x or one axis is formed, and no eigenvectors are needed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._linalg import arrays
from .._linalg.arrays import matmul, scale
from .._linalg.control import bounded_while
from .._linalg.taylor import taylor_flow
from .._operators.structure import Spectrum

_MOST_DOUBLINGS = 64
# A power is rescaled when its largest entry is further from 1 than this factor.
_RANGE = 2.0**12


# The a and b of a source a + bs. `None` is zero.
Source = tuple[Array | None, Array | None]


def doubling_flow(forms: Sequence[tuple], h: Array, x: Array, ab: Source) -> Array:
    """L is h times the Kronecker sum of `forms`, each `Entries` or a `Spectrum`."""
    parts = [scale(h, form[0]) for form in forms]
    if not (isinstance(forms[-1], Spectrum) and forms[-1].fourier):
        return _flow(parts, x, *ab).astype(x.dtype)
    out = jnp.fft.ifft(_flow(parts, *jax.tree.map(jnp.fft.fft, (x, *ab))))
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
        """The product without the scale."""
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


def _flow(parts: list[Array], x: Array, a: Array | None, b: Array | None) -> Array:
    row_sums = lambda m: jnp.abs(m).reshape(len(m), -1).sum(1)
    size = lax.stop_gradient(arrays.total(row_sums(m).max() for m in parts))
    doublings = jnp.ceil(jnp.log2(jnp.maximum(2 * size, 1)))
    tau = jnp.ldexp(jnp.ones_like(size), -jnp.minimum(doublings, 99).astype(np.int32))
    linear = lambda z: arrays.total(_along(m, z, i) for i, m in enumerate(parts))

    # `changes` holds exp(τM) − 1, and later each becomes a `_Power`.
    # `forced` is the solution from zero at τ, and `ramp` the one for the constant b.
    # All three solve affine equations, if the time s is one of the unknowns.
    def slope(unknowns: tuple) -> tuple:
        changes, forced, ramp, s = unknowns
        changes = {i: parts[i] + matmul(parts[i], x) for i, x in changes.items()}
        if a is not None:
            forced = linear(forced) + (a if b is None else a + scale(s, b))
        return changes, forced, ramp if b is None else linear(ramp) + b, 0 * s + 1

    def exponential(powers: dict, tau: Array, z: Array) -> Array:
        for i, power in powers.items():
            z = power.along(z, i)
        exponents = [power.log_scale for power in powers.values()]
        exponents += [scale(tau, part) for part in parts if part.ndim == 1]
        return scale(jnp.exp(arrays.total(exponents)), z)

    def double(carry: tuple) -> tuple:
        powers, forced, ramp, tau = carry
        if forced is not None:
            forced += exponential(powers, tau, forced)
        if forced is not None and ramp is not None:
            forced += scale(tau, ramp)
            ramp += exponential(powers, tau, ramp)
        return {i: p.squared() for i, p in powers.items()}, forced, ramp, 2 * tau

    matrices = {i: m for i, m in enumerate(parts) if m.ndim == 2}
    degree = 14 if arrays.eps(x.dtype) < 1e-10 else 8
    zeros = jax.tree.map(jnp.zeros_like, (matrices, a, b, tau))
    start = taylor_flow(slope, zeros, tau, degree)
    powers = {
        i: _Power(jnp.ones(len(m), m.dtype), m, jnp.zeros_like(m[0, 0].real))
        for i, m in start[0].items()
    }
    unfinished = lambda carry: carry[-1] < 1
    powers, forced, _, tau = bounded_while(
        unfinished, double, (powers, *start[1:3], tau), _MOST_DOUBLINGS
    )
    out = exponential(powers, tau, x)
    return jnp.where(tau == 1, out if forced is None else out + forced, jnp.nan)
