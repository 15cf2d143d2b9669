"""Bring values to one layout, so that their terms can meet."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np

from ..._linalg import arrays
from ..._terms.blockwise import Blockwise
from ..._terms.bodies import Full, Multilinear
from ..._terms.term import Term
from ..._tracing.snapshot import digest
from ..._types import AnyArray
from .values import (
    Held,
    Layout,
    Lazy,
    NotSeparable,
    Outer,
    Shape,
    Spread,
    as_factor,
    as_vector,
    as_weight,
    by_modes,
    compact,
    is_large,
)

# A full coefficient is worth factors up to this rank, and a term for each up to the next.
_MOST_RANK, _MOST_OUTERS = 64, 8


def finest(shape: Shape) -> Layout:
    return tuple((axis,) for axis, n in enumerate(shape) if n != 1)


def _long(mode: Iterable[int], shape: Shape) -> list[int]:
    return [axis for axis in mode if shape[axis] != 1]


def common_layout(values: Sequence[Held], shape: Shape) -> Layout:
    """That of the value whose terms have the fewest modes."""
    lazy = [x for x in values if isinstance(x, Lazy)]
    if lazy:
        count = lambda x: sum(n > 1 for n in x.sizes)
        best = min(lazy, key=lambda x: (not x.terms, count(x)))
        return best.layout
    # What varies over several axes and is still small may as well be one mode.
    groups = [set(mode) for mode in finest(shape)]
    for array in map(compact, values):
        own = set(_long(range(np.ndim(array)), np.shape(array)))  # pyright: ignore[reportCallIssue, reportArgumentType]
        joined = set().union(*(group for group in groups if group & own))
        if joined and not is_large(shape[axis] for axis in joined):
            groups = [joined, *(group for group in groups if not group & own)]
    return tuple(sorted(tuple(sorted(group)) for group in groups))


def as_lazy(x: Held, shape: Shape, layout: Layout) -> Lazy:
    """`x`, broadcast to `shape`, with these modes."""
    if isinstance(x, Lazy):
        return _aligned(x, layout)
    array = x.array if isinstance(x, Spread) else x
    array = by_modes(
        array if arrays.is_traced(array) else np.asarray(array), shape, layout
    )
    # Zeros in the other factors would turn these into NaN.
    if isinstance(array, np.ndarray) and not np.isfinite(array).all():
        raise NotSeparable
    empty = Lazy((), (), shape, layout, np.dtype(x.dtype))
    varying = [i for i, n in enumerate(array.shape) if n > 1]
    outer = lambda w, *vectors: Outer(
        w,
        tuple(map(dict(zip(varying, map(as_vector, vectors))).get, range(len(layout)))),
    )
    if not varying:
        weight = as_weight(array)
        return empty.holding((), [] if outer(weight).is_zero() else [outer(weight)])
    if len(varying) == 1:
        return empty.holding((), [outer(1.0, array.ravel())])
    found = len(varying) == 2 and _matrix_factors(array)
    if found and len(found[0]) <= _MOST_OUTERS:
        return empty.holding((), [outer(1.0, *pair) for pair in zip(*found)])
    rows = [as_factor(jnp.ones((1, n))) for n in empty.sizes]
    if found:
        ranks = [len(found[0]) if i in varying else 1 for i in range(len(rows))]
        core = jnp.eye(len(found[0])).reshape(ranks)
        rows[varying[0]], rows[varying[1]] = map(as_factor, found)
    elif array.size // max(array.shape) <= _MOST_RANK and not is_large(array.shape):
        # The short modes get the identity for a basis, and the long one the entries.
        long = int(np.argmax(array.shape))
        for i in varying:
            rows[i] = as_factor(
                arrays.unfold(jnp.asarray(array), i).T
                if i == long
                else jnp.eye(array.shape[i])
            )
        core = arrays.fold(jnp.eye(len(rows[long])), long, array.shape)
    elif array.shape == empty.sizes:
        return empty.holding([Term.of(Full(as_factor(array)))])
    else:
        array, free = as_factor(array), tuple((i, i) for i in range(len(layout)))
        return empty.holding(
            [Term.of(Blockwise(lambda x: x, (array,), empty.sizes, array.dtype, free))]
        )
    return empty.holding([Term.of(Multilinear(as_factor(core), rows))])


def has_factors(x: Held) -> bool:
    """Whether `x` is a large matrix that is known now, and of low rank."""
    array = x.array if isinstance(x, Spread) else x
    if isinstance(array, Lazy) or not is_large(array.shape):
        return False
    varying = _long(range(array.ndim), array.shape)
    return len(varying) == 2 and bool(_matrix_factors(array))


def _matrix_factors(array: AnyArray) -> tuple[np.ndarray, np.ndarray] | None:
    """Rows x and z with xᵀz equal to a matrix to rounding, if it is known and has such."""
    if arrays.is_traced(array) or array.dtype.kind not in "fc":
        return None
    matrix = np.squeeze(np.asarray(array))
    # A sample is enough to tell most rough coefficients, at a fraction of the cost.
    sample = matrix[:: -(-matrix.shape[0] // 256), :: -(-matrix.shape[1] // 256)]
    is_rough = (
        min(sample.shape) > 2 * _MOST_RANK
        and sample.any()
        and not _compressed(_Keyed(sample))
    )
    return None if is_rough else _compressed(_Keyed(matrix))


class _Keyed:
    """A matrix that compares by its entries."""

    def __init__(self, array: np.ndarray):
        self.array, self.key = array, digest(array)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


@functools.lru_cache(maxsize=8)
def _compressed(matrix: _Keyed) -> tuple[np.ndarray, np.ndarray] | None:
    """Gaussian elimination with complete pivoting, which checks every entry as it goes."""
    rest, left, right = matrix.array.copy(), [], []
    tolerance = 8 * arrays.eps(rest.dtype) * np.abs(rest).max()
    for _ in range(min(_MOST_RANK, min(rest.shape) // 2) + 1):
        i, j = np.unravel_index(np.argmax(np.abs(rest)), rest.shape)
        if not np.isfinite(tolerance):
            break
        if abs(rest[i, j]) <= tolerance:
            return (np.array(left), np.array(right)) if left else None
        left.append(rest[:, j] / rest[i, j])
        right.append(rest[i].copy())
        rest -= np.outer(left[-1], right[-1])
    return None


def _aligned(x: Lazy, layout: Layout) -> Lazy:
    if x.layout == layout:
        return x
    own = [_long(mode, x.axes) for mode in x.layout]
    spare, groups = [i for i, axes in enumerate(own) if not axes], []
    for mode in layout:
        wanted = _long(mode, x.axes)
        group = sorted(
            (i for i, axes in enumerate(own) if set(axes) & set(wanted)),
            key=own.__getitem__,
        )
        if [axis for i in group for axis in own[i]] != wanted:
            return _split(x, layout)
        if not group and not spare:
            x, spare = x.with_mode(), [len(x.layout)]
        groups.append(group or [spare.pop(0)])
    return dataclasses.replace(x.regrouped(groups), layout=layout)


def _split(x: Lazy, layout: Layout) -> Lazy:
    """Modes that straddle those of `layout` need their entries."""
    array = compact(x)
    if array is None:
        raise NotSeparable
    return as_lazy(array, x.axes, layout)
