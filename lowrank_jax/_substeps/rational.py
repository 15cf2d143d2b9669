"""The flow of x′ = Lx + source(s) for 0 ≤ s ≤ 1, by shifted solves.

The exponential is replaced by a power of its (k − 2, k) Padé approximant, which is at
most 1 in the left half-plane and vanishes at infinity. It is applied factor by factor,
since its partial fractions are large and cancel.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg import arrays, loops
from .._linalg.arrays import scale
from .._operators.kronecker import KroneckerSum
from .doubling import Source

HIGHEST_DEGREE = 8


def _upper_roots(degree: int, order: int, sign: int) -> list[complex]:
    """The roots above the real axis of a Padé numerator, or denominator for sign −1."""
    weight = lambda j: sign**j * math.comb(degree, j) / math.perm(order, j)
    polynomial = np.polynomial.Polynomial(list(map(weight, range(degree + 1))))
    roots = polynomial.roots()
    roots -= polynomial(roots) / polynomial.deriv()(roots)
    return sorted(roots[roots.imag > 0], key=lambda z: -z.imag)


@functools.cache
def _factors(count: int, real: bool) -> np.ndarray:
    """Rows (p, α, β, w₀, w₁, w₂) for `count` factors α + β/(p − z).

    The powers sᵏ/k! of the time are unknowns too, on which the factors act alike. A factor's solve
    turns them into the wₖ, which weigh the derivatives of the source.

    On real data a conjugate pair of factors is the real part of one such expression.
    """
    degree = min(count, HIGHEST_DEGREE)
    pieces, order = count // degree, 2 * degree - 2
    poles, zeros = _upper_roots(degree, order, -1), _upper_roots(degree - 2, order, 1)
    inverse_zeros = [1 / q for q in zeros] + [0]
    rows, powers = [], np.array([1.0, 0, 0])
    for p, w in list(zip(poles, inverse_zeros)) * pieces:
        p, w = p * pieces, w / pieces
        pair = [(p, w), (np.conj(p), np.conj(w))]
        factors = [(p, p * w, p * (1 - p * w)) for p, w in pair]
        if real:
            (_, alpha, beta), (other, gamma, delta) = factors
            factors = [(p, alpha * gamma, 2 * beta * (gamma + delta / (other - p)))]
        for p, alpha, beta in factors:
            weights = np.convolve(powers, p ** -np.arange(1.0, 4))[:3]
            rows.append((p, alpha, beta, *weights))
            powers = alpha * powers + beta * weights
            powers = powers.real if real else powers
    return np.array(rows)


def rational_flow(
    linear: KroneckerSum,
    solve: Callable,
    poles: int,
    h: Array,
    x: Array,
    source: Source,
) -> Array:
    """x(1), where L is h times `linear`, and `solve` is its `resolvent`."""
    # Solving for the change of x keeps the solves' rounding in proportion to it.
    slope = sum(source[:1], scale(h, linear(x)))
    real, dtype = not arrays.is_complex(x), np.promote_types(x.dtype, np.complex64)

    def factor(change: Array, row: Array) -> tuple[Array, None]:
        p, alpha, beta, *weights = row
        right = sum(map(scale, weights, (slope, *source[1:])), change.astype(dtype))
        change = scale(alpha, change) + beta * solve(p, h, right)
        return change.real if real else change, None

    table = jnp.asarray(_factors(poles, real), dtype)
    return x + loops.scan(factor, jnp.zeros_like(x), table)[0]
