"""The exact flow of x′ = Lx + a + bs for 0 ≤ s ≤ 1, by scaling and doubling.

The exponential of a Kronecker sum is the product of its axes' exponentials, so nothing
larger than x or one axis is formed, and no eigenvectors are needed.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._linalg import arrays, loops
from .._linalg.arrays import matmul, scale
from .._linalg.control import bounded_while
from .structure import Spectrum

_MOST_DOUBLINGS = 64


def doubling_flow(
    forms: Sequence[Any], h: Array, x: Array, a: Array | None, b: Array | None
) -> Array:
    """L is h times the Kronecker sum of `forms`, each `Entries` or a `Spectrum`."""
    parts = [scale(h, form[0]) for form in forms]
    if not (isinstance(forms[-1], Spectrum) and forms[-1].fourier):
        return _flow(parts, x, a, b).astype(x.dtype)
    out = jnp.fft.ifft(_flow(parts, *jax.tree.map(jnp.fft.fft, (x, a, b))))
    return out if arrays.is_complex(x) else out.real


def _along(part: Array, x: Array, axis: int) -> Array:
    """Apply a matrix, or the diagonal of the last axis."""
    return scale(part, x) if part.ndim == 1 else arrays.mode_product(x, part.T, axis)


def _flow(parts: list[Array], x: Array, a: Array | None, b: Array | None) -> Array:
    row_sums = lambda m: jnp.abs(m).reshape(len(m), -1).sum(1)
    size = lax.stop_gradient(arrays.total(row_sums(m).max() for m in parts))
    doublings = jnp.ceil(jnp.log2(jnp.maximum(2 * size, 1)))
    tau = jnp.ldexp(jnp.ones_like(size), -jnp.minimum(doublings, 99).astype(np.int32))
    linear = lambda z: arrays.total(_along(m, z, i) for i, m in enumerate(parts))

    # `changes` holds exp(τM) − 1, since adding the 1 would round slow modes away.
    # `forced` is the solution from zero at τ, and `ramp` the one for the constant b.
    def taylor(carry: tuple, k: Array) -> tuple[tuple, None]:
        changes, forced, ramp = carry
        changes = {
            i: scale(tau / k, parts[i] + matmul(parts[i], change))
            for i, change in changes.items()
        }
        if a is not None:
            source = a if b is None else a + scale(tau / (k + 1), b)
            forced = scale(tau / k, linear(forced) + source)
        if b is not None:
            ramp = scale(tau / k, linear(ramp) + b)
        return (changes, forced, ramp), None

    def exponential(changes: dict, tau: Array, z: Array) -> Array:
        for i, part in enumerate(parts):
            if i in changes:
                z = z + _along(changes[i], z, i)
            else:
                z = scale(jnp.exp(scale(tau, part)), z)
        return z

    def double(carry: tuple) -> tuple:
        changes, forced, ramp, tau = carry
        if forced is not None:
            forced += exponential(changes, tau, forced)
        if forced is not None and ramp is not None:
            forced += scale(tau, ramp)
            ramp += exponential(changes, tau, ramp)
        changes = {i: 2 * m + matmul(m, m) for i, m in changes.items()}
        return changes, forced, ramp, 2 * tau

    matrices = {i: m for i, m in enumerate(parts) if m.ndim == 2}
    degree = 14 if arrays.eps(x.dtype) < 1e-10 else 8
    zeros = jax.tree.map(jnp.zeros_like, (matrices, a, b))
    start = loops.scan(taylor, zeros, jnp.arange(degree, 0, -1, dtype=size.dtype))[0]
    unfinished = lambda carry: carry[-1] < 1
    changes, forced, _, tau = bounded_while(
        unfinished, double, (*start, tau), _MOST_DOUBLINGS
    )
    out = exponential(changes, tau, x)
    return jnp.where(tau == 1, out if forced is None else out + forced, jnp.nan)
