"""Give a state the directions that the field asks for, with weight zero.

Y does not change, and the step that follows is the published one. But its K- and L-steps
now see the part of F that was normal to the tangent space.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._formats.tucker.compress import feasible, mode_svds
from .._formats.tucker.factors import Factors
from .._formats.tucker.tangent import normal_samples
from .._linalg import arrays, loops
from .._linalg.arrays import coordinates, matmul
from .._linalg.basis import enlarged, keep_rows, leading_mask
from .._linalg.control import update_on_device
from .._linalg.derivative import with_derivative_of
from .._linalg.qr import in_passes
from .._linalg.subspace import Svd, needed, svd
from .._terms.sum import Sum
from .step import Step

# The most directions that one look takes from the normal part. A start takes twice that.
_MOST_NEW = 8


def fill_padding(step: Step, y: Factors) -> Factors:
    """Y at its fixed rank, with the field's directions in place of its last spare ones."""
    if y.widths == y.shape:
        return y
    svds, nothing = mode_svds(y.core), jnp.zeros((), arrays.real_dtype(y.dtype))
    ranks = jnp.stack([needed(s.values, nothing, least=0) for s in svds])

    def filled(y: Factors) -> Factors:
        turned = y.restricted(list(map(_used_first, svds, ranks)), ranks)
        core = jnp.where(turned.active_entries(), turned.core, 0)
        used = lax.stop_gradient(turned.replace(core=core))
        most = min(max(y.widths), 2 * _MOST_NEW)
        sampled = _sampled(step._change(used), used, most, nothing)
        samples, wanted = lax.stop_gradient(sampled)
        counts = jnp.minimum(wanted, np.array(y.widths, np.int32) - ranks)
        bases = list(map(_refilled, turned.bases, ranks, samples, counts))
        return _moved(y, bases, ranks).replace(ranks=None)

    return update_on_device(jnp.any(ranks < np.array(y.widths, np.int32)), filled, y)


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
    return max(1, order - 1)


def _raised(
    value: Sum, y: Factors, tolerance: Array
) -> tuple[Factors, tuple[Array, ...]]:
    old, widths = y.active_ranks(), np.array(y.widths, np.int32)
    samples, wanted = _sampled(value, y, _MOST_NEW, tolerance)
    ranks = feasible(jnp.minimum(old + wanted, widths))
    bases = [
        enlarged((basis, before), [(rows, after - before)])[0][: len(basis)]
        for basis, rows, before, after in zip(y.bases, samples, old, ranks)
    ]
    added = tuple(map(keep_rows, samples, ranks - old))
    return _moved(y, bases, old).replace(ranks=ranks), added


def _sampled(
    value: Sum, y: Factors, count: int, tolerance: Array
) -> tuple[list[Array], Int[Array, " modes"]]:
    """Each mode's samples of the normal part, and how many of them it needs."""
    ranks = y.active_ranks()
    samples = [normal_samples(value, y.side(i), ranks, count) for i in y.modes]
    if len(samples) == 2:
        wanted = [_count(*samples[0], tolerance)] * 2
    else:
        wanted = [_count(*x, tolerance) for x in samples]
    return [rows for rows, _ in samples], jnp.stack(wanted)


def none_added(y: Factors, order: int) -> tuple[Array, ...]:
    """The rows that `raise_ranks` gives when it adds nothing."""
    return tuple(jnp.zeros((_rounds(order) * _MOST_NEW, n), y.dtype) for n in y.shape)


def _first(count: Int[Array, ""], rows: Array) -> Array:
    return leading_mask(count, len(rows))[:, None]


def _used_first(factors: Svd, rank: Array) -> Array:
    """The singular vectors as rows, the spare ones in the order of the user's columns."""
    rows = factors.u.T
    place = jnp.where(leading_mask(rank, len(rows)), -1, jnp.abs(rows).argmax(axis=1))
    return rows[jnp.argsort(place, stable=True)]


def _refilled(basis: Array, rank: Array, rows: Array, count: Array) -> Array:
    """`basis` with `count` of `rows` after its first `rank`, and orthonormal again."""
    # Exact coordinate vectors would stay blind to what the field asks for later.
    blur = arrays.eps(basis.dtype) ** 0.5 * arrays.generic(basis.shape, basis.dtype)
    old = lax.stop_gradient(basis) + jnp.where(_first(rank, basis), 0, blur)
    new = in_passes(_inserted(old, rank, rows, count))
    # For a derivative, the directions in use move as before and the others make way.
    used, spare = keep_rows(basis, rank), new - keep_rows(new, rank)
    return with_derivative_of(new, used - matmul(coordinates(spare, used), used))


def _count(rows: Array, size: Array, tolerance: Array) -> Int[Array, ""]:
    """How many directions of `rows` exceed the tolerance, and the rounding of `size`."""
    eps, unit = arrays.eps(rows.dtype), arrays.divisor(rows)
    rows = arrays.scale(1 / unit, lax.stop_gradient(rows))
    squares = svd(coordinates(rows, rows)).values
    values = unit * jnp.sqrt(jnp.where(squares > 32 * eps, squares, 0))
    return needed(values, jnp.maximum(tolerance, 256 * eps * size), least=0)


def _rows_from(rows: Array, first: Int[Array, ""], count: int) -> Array:
    """`count` rows from number `first` on, and zeros where there are none."""
    index = first + jnp.arange(count, dtype=np.int32)
    return rows.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def _inserted(basis: Array, at: Array, rows: Array, count: Array) -> Array:
    """`basis` with `count` of `rows` before its row `at`. Its last rows drop out."""
    rows = _rows_from(arrays.scale(1 / arrays.divisor(rows), rows), -at, len(basis))
    shifted = _rows_from(basis, -count, len(basis))
    later = jnp.where(_first(at + count, basis), rows, shifted)
    return jnp.where(_first(at, basis), basis, later)


def _moved(y: Factors, bases: Sequence[Array], ranks: Array) -> Factors:
    """Y in `bases`, whose first `ranks` rows hold it. Only a derivative reaches the rest."""
    y = y.moved_to(bases, ranks)
    rounding = jnp.where(y.active_entries(), 0, y.core)
    return y.replace(core=y.core - lax.stop_gradient(rounding))
