"""Give a state the directions that the field asks for, with weight zero.

Y does not change, and the step that follows is the published one. But its K- and L-steps
now see the part of F that was normal to the tangent space.
"""

import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._formats.tucker.compress import feasible, mode_svds
from .._formats.tucker.factors import Factors
from .._formats.tucker.tangent import Samples, normal_samples
from .._linalg import arrays, loops
from .._linalg.arrays import coordinates, matmul
from .._linalg.basis import enlarged, keep_rows, leading_mask
from .._linalg.control import update_on_device
from .._linalg.derivative import with_derivative_of
from .._linalg.qr import in_passes
from .._linalg.stored import stored
from .._linalg.subspace import Svd, dominant, needed, numerical_rank, svd
from .._terms.sum import Sum
from .step import Step

# The most directions that one look takes from the normal part. A start takes twice that.
_MOST_NEW = 8


def fill_padding(step: Step, y: Factors) -> Factors:
    """Y at its fixed rank, with the field's directions in place of its last spare ones."""
    if y.widths == y.shape:
        return y
    svds = mode_svds(y.core)
    ranks = [numerical_rank(s.values) for s in svds]

    def filled(y: Factors) -> Factors:
        vectors = list(map(_used_first, svds, ranks))
        used = y.restricted(list(map(keep_rows, vectors, ranks)), jnp.stack(ranks))
        used, most = lax.stop_gradient(used), min(max(y.widths), 2 * _MOST_NEW)
        nothing = jnp.zeros((), arrays.real_dtype(y.dtype))
        sampled = _sampled(step._change(used), used, most, nothing)
        samples, wanted = lax.stop_gradient(sampled)
        counts = [jnp.minimum(k, w - r) for k, w, r in zip(wanted, y.widths, ranks)]
        # A derivative may lie partly in the spare directions, which are about to go. So the used
        # ones turn as singular vectors do, and take it with them.
        unfoldings = (arrays.unfold(y.core, mode) for mode in y.modes)
        leading = map(dominant, unfoldings, svds, y.widths, ranks)
        turned = map(matmul, map(with_derivative_of, vectors, leading), y.bases)
        bases = list(map(_refilled, turned, ranks, samples, counts))
        return _moved(y, bases, jnp.stack(ranks)).replace(ranks=None)

    is_padded = functools.reduce(operator.or_, map(operator.lt, ranks, y.widths))
    return update_on_device(is_padded, filled, y)


def raise_ranks(
    step: Step, y: Factors, tolerance: Float[Array, ""], order: int
) -> tuple[Factors, tuple[Array, ...]]:
    """Y with further active directions, and those as rows weighted by the step's change.

    A direction that F reaches only through j new ones enters Y at O(hʲ⁺¹). So a method
    of higher order looks again from where an Euler step leads.
    """
    if _rounds(order) == 1:
        return _raised(foreseen_change(step, y, order), y, tolerance)

    def look(ahead: Factors, _: None) -> tuple[Factors, tuple[Array, ...]]:
        change = foreseen_change(step, ahead, order)
        ahead, added = _raised(change, ahead, tolerance)
        return ahead.plus(change), added

    ahead, added = loops.scan(look, y, length=_rounds(order))
    y = _moved(y, ahead.bases, y.active_ranks()).replace(ranks=ahead.ranks)
    return y, tuple(rows.reshape(-1, rows.shape[-1]) for rows in added)


def foreseen_change(step: Step, y: Factors, order: int) -> Sum:
    """A term that is zero at the start of a step matters only above order 2."""
    return step._change(y, 0 if order <= 2 else 0.5)


def _rounds(order: int) -> int:
    """How often a step of this order looks at the normal part."""
    return max(1, order - 1)


def _raised(
    value: Sum, y: Factors, tolerance: Array
) -> tuple[Factors, tuple[Array, ...]]:
    """Y with the directions that the normal part of `value` needs, and those as rows."""
    old, widths = y.active_ranks(), np.array(y.widths, np.int32)
    samples, wanted = _sampled(value, y, _MOST_NEW, tolerance)
    found = [x.rows for x in samples]
    ranks = feasible(jnp.minimum(old + jnp.stack(wanted), widths))
    bases = [
        enlarged((basis, before), [(rows, after - before)])[0][: len(basis)]
        for basis, rows, before, after in zip(y.bases, found, old, ranks)
    ]
    added = tuple(map(keep_rows, found, ranks - old))
    return _moved(y, bases, old).replace(ranks=ranks), added


def _sampled(
    value: Sum, y: Factors, count: int, tolerance: Array
) -> tuple[list[Samples], list[Int[Array, ""]]]:
    """Each mode's samples of the normal part, and how many of them it needs."""
    samples = [normal_samples(value, y.side(i), count) for i in y.modes]
    if len(samples) == 2:
        wanted = [_count(samples[0], tolerance)] * 2
    else:
        wanted = [_count(x, tolerance) for x in samples]
    return samples, wanted


def none_added(y: Factors, order: int) -> tuple[Array, ...]:
    """The rows that `raise_ranks` gives when it adds nothing."""
    return tuple(jnp.zeros((_rounds(order) * _MOST_NEW, n), y.dtype) for n in y.shape)


def _first(count: Int[Array, ""], rows: Array) -> Array:
    """A mask for the first `count` of these rows."""
    return leading_mask(count, len(rows))[:, None]


def _used_first(factors: Svd, rank: Array) -> Array:
    """The singular vectors as rows, those in use first.

    The spare ones follow in the order of the user's columns that they are made of, so that
    the last of those are the first to be replaced.
    """
    rows = stored(factors.u.T)
    columns = jnp.arange(rows.shape[1], dtype=arrays.real_dtype(rows.dtype))
    weighted = jnp.where(_first(rank, rows), -1, jnp.abs(rows) ** 2 * columns[None, :])
    order = jnp.argsort(jnp.sum(weighted, axis=1), stable=True)
    return rows.at[order].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _refilled(basis: Array, rank: Array, samples: Samples, count: Array) -> Array:
    """`basis` with `count` of the `samples` after its first `rank`, and orthonormal again."""
    # Exact coordinate vectors would stay blind to what the field asks for later.
    blur = arrays.eps(basis.dtype) ** 0.5 * arrays.generic(basis.shape, basis.dtype)
    old = lax.stop_gradient(basis) + jnp.where(_first(rank, basis), 0, blur)
    new = in_passes(_inserted(old, rank, samples.relative, count))
    # For a derivative, the directions in use move as before and the others make way.
    used, spare = keep_rows(basis, rank), new - keep_rows(new, rank)
    return with_derivative_of(new, used - matmul(coordinates(spare, used), used))


def _count(samples: Samples, tolerance: Array) -> Int[Array, ""]:
    """How many of the sampled directions exceed both the tolerance and rounding."""
    eps, rows = arrays.eps(samples.rows.dtype), lax.stop_gradient(samples.relative)
    squares = svd(coordinates(rows, rows)).values
    # Squaring has left only noise in the smallest of them.
    values = jnp.sqrt(jnp.where(squares > 32 * eps * jnp.sum(squares), squares, 0))
    return needed(values, jnp.maximum(tolerance / samples.size, 256 * eps), least=0)


def _rows_from(rows: Array, first: Int[Array, ""], count: int) -> Array:
    """`count` rows from number `first` on, and zeros where there are none."""
    index = first + jnp.arange(count, dtype=np.int32)
    return rows.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def _inserted(basis: Array, at: Array, rows: Array, count: Array) -> Array:
    """`basis` with `count` of `rows` before its row `at`. Its last rows drop out."""
    rows = _rows_from(rows, -at, len(basis))
    shifted = _rows_from(basis, -count, len(basis))
    later = jnp.where(_first(at + count, basis), rows, shifted)
    return jnp.where(_first(at, basis), basis, later)


def _moved(y: Factors, bases: Sequence[Array], ranks: Array) -> Factors:
    """Y in `bases`, whose first `ranks` rows hold it. Only a derivative reaches the rest."""
    y = y.moved_to(bases, ranks)
    rounding = jnp.where(y.active_entries(), 0, y.core)
    return y.replace(core=y.core - lax.stop_gradient(rounding))
