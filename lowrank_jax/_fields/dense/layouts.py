"""Bring values to one layout, so that their terms can be added or multiplied.

A layout says which axes form each mode. A plain array becomes a `Lazy` here: a vector as an outer
product, and a full coefficient by its low-rank factors if it has any.
"""

import dataclasses
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np

from ..._linalg import arrays
from ..._terms.blockwise import Blockwise
from ..._terms.bodies import Full, Multilinear
from ..._terms.term import Term
from .coefficients import MOST_RANK, known_factors
from .settings import LIMITS, Shape, as_factor, as_vector, as_weight, is_large
from .values import Held, Layout, Lazy, NotSeparable, Outer, Spread, by_modes, compact

# Up to this rank, a full coefficient gets a term for each pair of factors.
_MOST_OUTERS = 8


def finest(shape: Shape) -> Layout:
    return tuple((axis,) for axis, n in enumerate(shape) if n != 1)


def _long(mode: Iterable[int], shape: Shape) -> list[int]:
    return [axis for axis in mode if shape[axis] != 1]


def common_layout(values: Sequence[Held], shape: Shape) -> Layout:
    """A layout that all values can take: that of the one whose terms have the fewest modes."""
    lazy = [x for x in values if isinstance(x, Lazy)]
    if lazy:
        count = lambda x: sum(n > 1 for n in x.sizes)
        best = min(lazy, key=lambda x: (not x.terms, count(x)))
        return best.layout
    # What varies over several axes and is still small may as well be one mode.
    groups = [set(mode) for mode in finest(shape)]
    for small in (x.array.shape if isinstance(x, Spread) else x.shape for x in values):
        own = set(_long(range(len(small)), small))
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
    if isinstance(array, np.ndarray) and not array.any():
        return empty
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
    found = known_factors(array, LIMITS.get().precision)
    if found and (len(found[0]) <= _MOST_OUTERS or len(varying) > 2):
        outers = [outer(1.0) for _ in found[0]]
        for mode, rows in zip(varying, found):
            outers = [x.with_vector(mode, as_vector(v)) for x, v in zip(outers, rows)]
        return empty.holding((), [x for x in outers if not x.is_zero()])
    rows = [as_factor(jnp.ones((1, n))) for n in empty.sizes]
    if found:
        ranks = [len(found[0]) if i in varying else 1 for i in range(len(rows))]
        core = jnp.eye(len(found[0])).reshape(ranks)
        rows[varying[0]], rows[varying[1]] = map(as_factor, found)
    elif array.size // max(array.shape) <= MOST_RANK and not is_large(array.shape):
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
    """Whether `x` is a large array that is known now, and of low rank."""
    array = x.array if isinstance(x, Spread) else x
    if isinstance(array, Lazy) or not is_large(array.shape):
        return False
    return bool(known_factors(array, LIMITS.get().precision))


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
