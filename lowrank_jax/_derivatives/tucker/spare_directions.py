"""Spare directions that carry the gradient of a loss in Y through the factors alone.

A `jit` or a `scan` passes on only the factors of a state. The cotangent of a basis is the
product of the gradient with the other bases and the core, so a direction of weight zero learns
nothing. Under a derivative such directions therefore get a *faint* weight, far below rounding.
That changes no value, but their cotangents then hold the gradient's products with generic
vectors, to all digits. If they outnumber its rank, Nyström's formula recovers the gradient.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._formats.tucker.compress import mode_svds
from ..._formats.tucker.construct import from_rows
from ..._formats.tucker.factors import Factors
from ..._linalg import arrays
from ..._linalg.arrays import conj, coordinates, frobenius, matmul, scale
from ..._linalg.basis import span
from ..._linalg.derivative import with_derivative_of
from ..._linalg.subspace import svd


def _weight(norm: Array) -> Array:
    """The size of the faint entries in a core of this norm. A zero core gets some too."""
    least = float(np.finfo(norm.dtype).tiny) ** 0.3
    return jnp.maximum(norm, least) * arrays.eps(norm.dtype) ** 1.5


def _row_norms(core: Array, mode: int) -> Array:
    return jax.vmap(frobenius)(arrays.unfold(core, mode))


def _gains(y: Factors, spare: Sequence[Array]) -> list[Array]:
    """√n for each spare direction, and 1 for the others.

    A generic unit vector sees only about 1/√n of another vector, and this makes up for that.
    """
    dtype = arrays.real_dtype(y.dtype)
    return [jnp.where(x, n**0.5, 1).astype(dtype) for x, n in zip(spare, y.shape)]


def spare_counts(spare: Sequence[Array]) -> Array:
    """For each entry of a core, how many of its directions are `spare`."""
    return arrays.total(jnp.ix_(*(x.astype(np.int32) for x in spare)))


def with_faint_weights(y: Factors, level: float = 0) -> Factors:
    """Y with faint weights on the directions that are at most `level` of its norm."""
    core = lax.stop_gradient(y.core)
    norm = frobenius(core)
    spare = [_row_norms(core, mode) <= level * norm for mode in y.modes]
    counts = spare_counts(spare)
    if core.ndim == 2:
        pattern = jnp.equal(*jnp.ix_(*map(jnp.cumsum, spare))).astype(norm.dtype)
    else:
        pattern = arrays.generic(core.shape, norm.dtype, 7)
    gains = (x / n**0.5 for x, n in zip(_gains(y, spare), y.shape))
    faint = _weight(norm) * pattern * math.prod(jnp.ix_(*gains))
    faint = jnp.where(counts > 1, faint, 0).astype(y.dtype)
    return y.replace(
        core=with_derivative_of(jnp.where(counts > 0, faint, core), y.core)
    )


def without_faint_weights(y: Factors) -> Factors:
    """Y, or exactly zero if it has only faint weights.

    Beside any other weight they are below rounding. Alone, a step would take them for real.
    """
    core = lax.stop_gradient(y.core)
    zero = jnp.all(jnp.abs(core) <= 2 * _weight(jnp.zeros_like(y.norm())))
    return y.replace(core=with_derivative_of(jnp.where(zero, 0, core), y.core))


def ready_to_carry(y: Factors) -> Factors:
    """Y in its singular directions, with faint weights on those that are rounding."""
    vectors = [x.u.T for x in mode_svds(lax.stop_gradient(y.core))]
    return with_faint_weights(y.restricted(vectors), 4 * arrays.eps(y.dtype))


@arrays.numerics()
def carried_gradient(y: Factors, cotangent: Factors) -> tuple[Factors, Bool[Array, ""]]:
    """The gradient in Y from the cotangent of its factors, and whether that is all of it."""
    core, *turns = map(conj, (cotangent.core, *cotangent.bases))
    if y.widths == y.shape:
        return y.replace(core=core), jnp.ones((), bool)
    most = 2 * y.core.size * _weight(y.norm())
    spare = [_row_norms(y.core, mode) <= most for mode in y.modes]
    found = [_range(y, mode, spare, core, turns[mode]) for mode in y.modes]
    rows, flags, sizes = zip(*found)
    gradient = from_rows(core, rows, None)
    # An inverse of noise would show as a norm far above that of the samples.
    bounded = gradient.norm() <= 10 * arrays.total(sizes)
    return gradient, bounded & jnp.all(jnp.stack(flags))


def _range(
    y: Factors, mode: int, spare: Sequence[Array], core: Array, turn: Array
) -> tuple[Array, Array, Array]:
    """Nyström's formula in one mode, from the cotangents `core` and `turn` of core and basis.

    Returns the rows that make `core` the gradient, whether they can be trusted, and roughly the
    norm of the gradient.
    """
    basis, gains, eps = y.bases[mode], _gains(y, spare), arrays.eps(y.dtype)
    (width, n), gain = basis.shape, gains[mode]
    if width == n:
        return basis, jnp.ones((), bool), frobenius(core)
    weights = gain * _row_norms(scale(1 / math.prod(jnp.ix_(*gains)), y.core), mode)
    generic = (spare[mode] & (weights > 0))[:, None]
    # The other rows have the rounding of the largest, so they stay as small as they are.
    unit = 1 / jnp.where(generic, weights[:, None], arrays.divisor(y.core))
    samples, own = scale(unit, turn), scale(unit, arrays.unfold(y.core, mode))
    inside = coordinates(arrays.unfold(core, mode), own).T
    stated = coordinates(samples, basis)
    outside, seen = samples - matmul(stated, basis), scale(gain, inside)
    turned = _least_squares(seen, outside, 64 * eps)

    tests, count = jnp.where(generic, samples, 0), jnp.sum(generic, dtype=np.int32)
    values = svd(coordinates(tests, span(tests))).values
    beyond = frobenius(jnp.where(generic, outside, 0)) * (n / (n - width)) ** 0.5
    among = jnp.where(spare[mode], seen, 0)
    misfits = [
        # The samples have a direction to spare,
        values[jnp.maximum(count - 1, 0)],
        # the tests see all that is in them,
        frobenius(outside - matmul(seen, turned)),
        frobenius(outside) - 100 * frobenius(among),
        # and no rule on the way has damped the turning of the spare directions.
        frobenius(jnp.where(generic, stated - inside, 0)),
        frobenius(jnp.where(generic, among, 0)) - 10 * width**0.5 * beyond,
    ]
    size = jnp.maximum(jnp.maximum(values[0], frobenius(outside)), frobenius(core))
    limit = max(1e-4, 1e4 * eps) * size
    whole = (count > 0) & jnp.all(jnp.stack(misfits) <= limit)
    return basis + scale(gain[:, None], jnp.where(whole, turned, 0)), whole, size


def _least_squares(matrix: Array, rows: Array, level: float) -> Array:
    """Solve `matrix` x = `rows` by least squares, ignoring singular values below `level`."""
    u, values, vh = svd(matrix)
    kept = (values > level * values[0])[:, None]
    inverted = jnp.where(kept, 1 / jnp.where(kept, values[:, None], 1), 0)
    # A formed inverse would spread the rounding of its largest entries over all directions.
    return matmul(conj(vh).T, scale(inverted, matmul(conj(u).T, rows)))
