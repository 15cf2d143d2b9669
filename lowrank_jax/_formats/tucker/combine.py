"""A weighted sum of nearby states, at the width of one of them.

Stacking their bases would give a core of (k r)ᵈ entries, and rows so nearly dependent
that their span has no derivative. K-steps on the sum need neither: they are exact for a
sum that has the rank, and cost what a step on k terms does.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._linalg import arrays, loops
from ..._linalg.arrays import coordinates, matmul
from ..._linalg.basis import keep_rows, leading_mask, span
from .factors import Factors

# The first sweep can barely see a direction that the bases it starts from lack.
_SWEEPS = 2


def combined(
    ys: Factors, weights: Float[Array, " k"], error_weights: Float[Array, " k"]
) -> Factors:
    """Σ weights[i] ys[i], starting from the bases of `ys[0]`.

    The sum with `error_weights` estimates the error of this one. Directions weaker than
    that are set by the error, so they are taken from the states' own subspaces instead.
    A derivative needs those where it raises the rank.
    """
    frozen, frozen_weights = lax.stop_gradient((ys, weights))

    def sweep(y: Factors, _: None) -> tuple[Factors, None]:
        ks = _k_steps(frozen, frozen_weights, y)
        return _projected(frozen, frozen_weights, list(map(span, ks, y.bases))), None

    first = Factors(frozen.core[0], tuple(basis[0] for basis in frozen.bases))
    near = loops.scan(sweep, first, length=_SWEEPS)[0]
    errors = _k_steps(frozen, lax.stop_gradient(error_weights), near)
    error = jnp.max(jnp.stack([arrays.frobenius(k) for k in errors]))
    frame = near.leading(error / arrays.divisor(near.core) + 64 * arrays.eps(ys.dtype))

    # A K-step is exact in any frame near the sum, so the frame needs no derivative.
    bases = []
    for mode, k in enumerate(_k_steps(ys, weights, frame)):
        count, own = frame.active_ranks()[mode], first.bases[mode]
        spare = _mean_subspace(frozen.bases[mode], frozen_weights)
        strong = leading_mask(count, len(k))[:, None]
        rows = jnp.where(strong, arrays.scale(1 / arrays.divisor(k), k), spare)
        bases.append(span(rows, own, weighted=keep_rows(k, count)))
    return _projected(ys, weights, bases)


def _total(fn: Callable[[Factors], Array], ys: Factors, weights: Array) -> Array:
    """The weighted sum of a linear function of each state."""
    values = jax.vmap(lambda core, bases: fn(Factors(core, bases)))(ys.core, ys.bases)
    return arrays.contract(values, arrays.cast_like(weights, ys.dtype), 0, 0)


def _k_steps(ys: Factors, weights: Array, frame: Factors) -> list[Array]:
    """The weighted sum as a K in each mode, seen through the other bases of `frame`."""
    along = lambda mode: lambda y: frame.along(y.as_sum(), mode)
    return [_total(along(mode), ys, weights) for mode in frame.modes]


def _projected(ys: Factors, weights: Array, bases: Sequence[Array]) -> Factors:
    """The projection of the weighted sum on `bases`."""
    return Factors(_total(lambda y: y.moved_to(bases).core, ys, weights), tuple(bases))


def _mean_subspace(bases: Array, weights: Array) -> Array:
    """Generic rows in the range of the weighted sum of the projectors on `bases`."""
    width = bases.shape[1]
    # Mixed, so that the last rows complete any part of that range to the whole of it.
    start = matmul(arrays.generic((width, width), bases.dtype), bases[0])
    images = jax.vmap(lambda basis: matmul(coordinates(start, basis), basis))(bases)
    return arrays.contract(images, arrays.cast_like(weights, bases.dtype), 0, 0)
