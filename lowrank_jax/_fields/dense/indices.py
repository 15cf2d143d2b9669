"""Primitives that move entries: slices, pads, gathers, scatters and reshapes.

Each says, for every axis of its operand, which index an entry of its result reads. Where
the modes read independently, that is one sparse operator for each.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ScalarLike

from ..._linalg import arrays
from ..._operators.composing import picking
from ..._terms.blockwise import Blockwise
from ..._terms.bodies import Sparse
from ..._terms.term import Term
from ..._types import AnyArray
from .arithmetic import add, at_points
from .blocks import blockwise
from .layouts import as_lazy, common_layout, finest
from .masks import box, outside, outside_points, restricted
from .settings import Shape, as_factor, as_traced_type, is_large
from .values import Held, Layout, Lazy, NotSeparable, Spread, compact, formed, spread


class Reads(NamedTuple):
    """Indices into one axis, or −1 for none, that vary along `axes` of the other array."""

    axes: tuple[int, ...]
    indices: AnyArray


def _flat(
    reads: Sequence[Reads], sizes: Sequence[int], shape: Shape, axes: Sequence[int]
) -> AnyArray:
    """One index into the flattened `sizes`, for each entry along `axes` of `shape`."""
    xp = jnp if arrays.is_traced([x.indices for x in reads]) else np
    total, valid = xp.zeros([shape[a] for a in axes], int), True
    for (own, indices), n in zip(reads, sizes):
        lengths = [shape[a] if a in own else 1 for a in axes]
        indices = xp.asarray(indices).reshape(lengths)
        total, valid = total * n + indices, valid & (indices >= 0)
    return xp.where(valid, total, -1).ravel()


def _axes(reads: Iterable[Reads]) -> tuple[int, ...]:
    return tuple(sorted({axis for x in reads for axis in x.axes}))


def _overlap(layout: Layout, shape: Shape) -> bool:
    long = [axis for mode in layout for axis in mode if shape[axis] > 1]
    return len(long) > len(set(long))


def as_lazy_value(x: Held) -> Lazy:
    return (
        x if isinstance(x, Lazy) else as_lazy(x, x.shape, common_layout([x], x.shape))
    )


def _owning(x: Lazy, axes: tuple[int, ...]) -> Lazy:
    """With a mode of size 1 for `axes`: one that has lost its own, or else a new one."""
    if () not in x.layout:
        return x.with_mode(axes)
    at = x.layout.index(())
    return dataclasses.replace(x, layout=(*x.layout[:at], axes, *x.layout[at + 1 :]))


def reading(value: Held, reads: Sequence[Reads], shape: Shape) -> Held:
    """The array of `shape` whose entries are those that `reads` name, or zero."""
    x = as_lazy_value(value)
    grown = lambda mode: is_large(shape[a] for a in _axes(reads[i] for i in mode))
    if not isinstance(value, Lazy) and any(len(m) > 1 and grown(m) for m in x.layout):
        x = as_lazy(value, value.shape, finest(value.shape))
    for axis, (_, indices) in enumerate(reads):
        trivial = (
            not arrays.is_traced(indices)
            and np.size(indices) == 1
            and np.all(indices == 0)
        )
        if not trivial and not any(axis in mode for mode in x.layout):
            x = _owning(x, (axis,))
    layout = tuple(_axes(reads[a] for a in mode) for mode in x.layout)
    flat = lambda mode, axes: _flat(
        [reads[a] for a in mode], [x.axes[a] for a in mode], shape, axes
    )
    if _overlap(layout, shape):
        if is_large(shape) and 4 * math.prod(shape) > math.prod(x.shape):
            raise NotSeparable
        points = [jnp.asarray(flat(mode, range(len(shape)))) for mode in x.layout]
        valid = functools.reduce(jnp.logical_and, [p >= 0 for p in points])
        entries = jnp.where(valid, at_points(x, points), 0)
        return as_traced_type(entries, x.dtype).reshape(shape)
    operators = [
        picking(flat(mode, axes), n) for mode, axes, n in zip(x.layout, layout, x.sizes)
    ]
    x = x.mapped(operators, shape, layout)
    # Along the axes that no index follows, the entries repeat.
    for axis, n in enumerate(shape):
        if n > 1 and not any(axis in mode for mode in x.layout):
            x = _owning(x, (axis,))
            operators = [
                picking(np.zeros(n), 1) if axis in mode else None for mode in x.layout
            ]
            x = x.mapped(operators, shape, x.layout)
    return x


def _with(shape: Shape, changes: Mapping[int, AnyArray]) -> list[Reads]:
    return [
        Reads((a,), changes[a] if a in changes else np.arange(n))
        for a, n in enumerate(shape)
    ]


def broadcast(x: Held, shape: Shape, axes: Sequence[int]) -> Held:
    if not isinstance(x, Lazy):
        array = x.array if isinstance(x, Spread) else x
        own, array = dict(zip(axes, array.shape)), array.transpose(np.argsort(axes))
        return spread(array.reshape([own.get(a, 1) for a in range(len(shape))]), shape)
    index = lambda n, m: np.arange(n) if n == m else np.zeros(m, int)
    return reading(
        x, [Reads((a,), index(n, shape[a])) for a, n in zip(axes, x.shape)], shape
    )


def transpose(x: Held, order: Sequence[int]) -> Held:
    shape = tuple(x.shape[a] for a in order)
    if isinstance(x, Spread):
        return Spread(x.array.transpose(order), shape)
    if not isinstance(x, Lazy):
        return x.transpose(order)
    return reading(
        x,
        [Reads((list(order).index(a),), np.arange(n)) for a, n in enumerate(x.shape)],
        shape,
    )


def reshape(x: Held, shape: Shape) -> Held:
    if not isinstance(x, Lazy | Spread):
        return x.reshape(shape)
    x = as_lazy_value(x)
    if shape == x.axes:
        return dataclasses.replace(x, view=None)
    # A run of axes of one mode must become a run of new axes.
    owner = {axis: i for i, mode in enumerate(x.layout) for axis in mode}
    long = [axis for axis, n in enumerate(x.axes) if n > 1]
    new = iter(axis for axis, n in enumerate(shape) if n > 1)
    layout: list[tuple[int, ...]] = [()] * len(x.layout)
    for mode, run in itertools.groupby(long, owner.__getitem__):
        left = math.prod(x.axes[axis] for axis in run)
        while left > 1:
            axis = next(new)
            if left % shape[axis]:
                return _reshape_across(x, shape, mode)
            layout[mode], left = (*layout[mode], axis), left // shape[axis]
    return dataclasses.replace(
        x, axes=shape, layout=tuple(layout), view=None, inside=None
    )


def _reshape_across(x: Lazy, shape: Shape, mode: int) -> Held:
    """A new axis runs from `mode` into the next. They become one if either is short."""
    own = [a for a in x.layout[mode] if x.axes[a] > 1]
    later = [a for a, n in enumerate(x.axes) if n > 1 and a > own[0] and a not in own]
    other = (
        next(i for i, axes in enumerate(x.layout) if later[0] in axes)
        if later
        else mode
    )
    joined = tuple(sorted(x.layout[mode] + x.layout[other]))
    rest = [axes for i, axes in enumerate(x.layout) if i not in (mode, other)]
    if other == mode or is_large(x.axes[a] for a in joined):
        return dataclasses.replace(x, view=shape)
    x = as_lazy(dataclasses.replace(x, view=None), x.axes, (*rest, joined))
    return reshape(x, shape)


def sliced(x: Held, indices: Mapping[int, AnyArray]) -> Held:
    """With other `indices` along some axes, where −1 gives a zero."""
    shape = tuple(len(indices[a]) if a in indices else n for a, n in enumerate(x.shape))
    if 0 in shape:
        return np.zeros(shape, x.dtype)
    return reading(x, _with(x.shape, indices), shape)


def summed(values: Sequence[Held], shape: Shape) -> Lazy:
    layout = common_layout(values, shape)
    return functools.reduce(add, [as_lazy(x, shape, layout) for x in values])


def _placed(x: Held, like: Sequence[Held], indices: Mapping[int, AnyArray]) -> Held:
    """`sliced`, for a small piece that will meet values with the modes of `like`."""
    lazy = [z for z in like if isinstance(z, Lazy) and z.terms]
    if lazy and not isinstance(x, Lazy):
        layout = lazy[0].layout
        missing = [
            a
            for a, n in enumerate(x.shape)
            if n > 1 and not any(a in mode for mode in layout)
        ]
        x = as_lazy(x, x.shape, (*layout, *((a,) for a in missing)))
    return sliced(x, indices)


def concatenate(values: Sequence[Held], axis: int) -> Held:
    starts = np.cumsum([0, *(x.shape[axis] for x in values)])
    places = [np.arange(starts[-1]) - start for start in starts]
    inside = lambda x, at: np.where((at >= 0) & (at < x.shape[axis]), at, -1)
    parts = [
        _placed(x, values, {axis: inside(x, at)})
        for x, at in zip(values, places)
        if x.shape[axis]
    ]
    return summed(parts, parts[0].shape)


def pad(x: Held, fill: AnyArray, config: Sequence[tuple], shape: Shape) -> Held:
    def indices(n: int, m: int, low: int, interior: int) -> np.ndarray:
        at, between = np.divmod(np.arange(m) - low, interior + 1)
        return np.where((between == 0) & (at >= 0) & (at < n), at, -1)

    maps = {
        a: indices(x.shape[a], shape[a], low, gap)
        for a, (low, _, gap) in enumerate(config)
    }
    out = sliced(x, maps)
    if not arrays.is_traced(fill) and np.asarray(fill) == 0:
        return out
    return _filled(out, _with(shape, maps), fill)


def _filled(x: Held, reads: Sequence[Reads], fill: ScalarLike) -> Held:
    """`x`, which is zero where `reads` names no entry, with `fill` there."""
    shape = x.shape
    fill = (jnp if arrays.is_traced(fill) else np).asarray(fill, x.dtype)

    def is_read(reads: Sequence[Reads], axes: Sequence[int]) -> AnyArray:
        return _flat(reads, [0] * len(reads), shape, axes) >= 0

    if not isinstance(x, Lazy):
        keep = is_read(reads, range(len(shape))).reshape(shape)
        return jnp.where(keep, formed(x), fill)
    own = [[r for r in reads if set(r.axes) & set(mode)] for mode in x.layout]
    loose = [r for r in reads if not any(r is z for group in own for z in group)]
    inside = box(list(map(is_read, own, x.layout)), is_read(loose, _axes(loose)).all())
    if not arrays.is_traced(fill) and not np.isfinite(fill):
        # Its zeros in the other modes would turn an infinite factor into NaN.
        mask = x.holding((), [] if inside.is_zero() else [inside])
        choose = lambda keep, entries: jnp.where(keep != 0, entries, fill)
        return blockwise(choose, [mask, x], x, x.dtype)
    return add(x, restricted(as_lazy(fill, shape, x.layout), outside(inside)))


def window(
    starts: Sequence[AnyArray], sizes: Sequence[int], shape: Shape
) -> list[Reads]:
    """As `dynamic_slice` reads, with its start moved so that the window fits."""
    xp = jnp if arrays.is_traced(starts) else np
    first = [xp.clip(start, 0, n - k) for start, k, n in zip(starts, sizes, shape)]
    return [
        Reads((a,), np.arange(k) + (0 if k == shape[a] else first[a]))
        for a, k in enumerate(sizes)
    ]


def _component(indices: Held, k: int) -> AnyArray:
    """`indices[..., k]`, with size 1 along the axes where it is known to repeat."""
    if isinstance(indices, Lazy | Spread):
        one = sliced(indices, {len(indices.shape) - 1: np.array([k])})
        indices, k = formed(one) if (small := compact(one)) is None else small, 0
    return (indices if arrays.is_traced(indices) else np.asarray(indices))[..., k]


def gathered(
    operand: Shape,
    indices: Held,
    numbers: lax.GatherDimensionNumbers,
    sizes: Sequence[int],
    drops: bool,
) -> list[Reads]:
    """What a gather reads. A window out of range is moved inside, unless it `drops`."""
    count = len(numbers.offset_dims) + len(indices.shape) - 1
    batch = [a for a in range(count) if a not in numbers.offset_dims]
    skipped = {*numbers.collapsed_slice_dims, *numbers.operand_batching_dims}
    offsets = dict(
        zip((a for a in range(len(operand)) if a not in skipped), numbers.offset_dims)
    )
    paired = dict(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims)
    )
    reads = []
    for a, (n, k) in enumerate(zip(operand, sizes)):
        if a in paired:
            reads.append(Reads((batch[paired[a]],), np.arange(n)))
            continue
        start, axes = np.zeros((), int), []
        if a in numbers.start_index_map:
            start = _component(indices, numbers.start_index_map.index(a)).astype(int)
            # An axis along which the index is the same does not tie the modes together.
            varies = lambda i, start=start: (
                start.shape[i] > 1
                and (arrays.is_traced(start) or np.ptp(start, axis=i).any())
            )
            axes = [axis for i, axis in enumerate(batch) if varies(i)]
            start = start[tuple(slice(None) if axis in axes else 0 for axis in batch)]
        own = jnp if arrays.is_traced(start) else np
        at = own.clip(start, 0, n - k)[..., None] + np.arange(k)
        at = own.where((at[..., 0] == start)[..., None], at, -1) if drops else at
        if a in offsets:
            at = at.transpose(np.argsort([*axes, offsets[a]]))
            axes = [*axes, offsets[a]]
        reads.append(Reads(tuple(sorted(axes)), at))
    return reads


def gather(x: Held, reads: Sequence[Reads], shape: Shape, fill: ScalarLike) -> Held:
    out = reading(x, reads, shape)
    risky = [r for r in reads if arrays.is_traced(r.indices) or np.any(r.indices < 0)]
    if not risky or fill == 0:
        return out
    return _filled(out, risky, fill)


def scatter(value: Held, updates: Held, reads: Sequence[Reads], replaces: bool) -> Lazy:
    """Add `updates` at the entries that `reads` names, or put them in their place."""
    shape, own = value.shape, updates.shape
    if isinstance(updates, Lazy) and not (isinstance(value, Lazy) and value.terms):
        # The updates know better than a constant which axes belong together.
        sets = [
            tuple(a for a, r in enumerate(reads) if set(r.axes) & set(mode))
            for mode in updates.layout
        ]
        sets = [
            *filter(None, sets),
            *((a,) for a in range(len(shape)) if not any(a in s for s in sets)),
        ]
        x = (
            as_lazy_value(value)
            if _overlap(tuple(sets), shape)
            else as_lazy(value, shape, tuple(sorted(sets)))
        )
    else:
        x = as_lazy_value(value)
    for axis in range(len(shape)):
        x = x if any(axis in mode for mode in x.layout) else _owning(x, (axis,))
    layout = tuple(_axes(reads[a] for a in mode) for mode in x.layout)
    # Updates that all go to one entry follow no index, so the first mode takes them.
    loose = [
        a for a, n in enumerate(own) if n > 1 and not any(a in mode for mode in layout)
    ]
    layout = (tuple(sorted([*layout[0], *loose])), *layout[1:])
    flat = lambda mode, axes: _flat(
        [reads[a] for a in mode], [shape[a] for a in mode], own, axes
    )
    if _overlap(layout, own):
        points = [flat(mode, range(len(own))) for mode in x.layout]
        return _scatter_points(x, points, as_factor(formed(updates)).ravel(), replaces)
    places = list(map(flat, x.layout, layout))
    if not replaces:
        operators = [(a := picking(at, n)) and a.T for at, n in zip(places, x.sizes)]
        return add(x, as_lazy(updates, own, layout).mapped(operators, shape, x.layout))
    writers = list(map(_writers, places, x.sizes))
    put = [picking(at, len(old)) for at, old in zip(writers, places)]
    kept = restricted(x, outside(box([at >= 0 for at in writers])))
    return add(kept, as_lazy(updates, own, layout).mapped(put, shape, x.layout))


def _writers(places: AnyArray, size: int) -> AnyArray:
    """For each of `size` places, one update that goes there, or −1."""
    order = np.arange(np.size(places))
    if isinstance(places, jax.Array):
        return (
            jnp.full(size, -1)
            .at[jnp.where(places < 0, size, places)]
            .max(order, mode="drop")
        )
    writers = np.full(size + 1, -1)
    writers[places] = order
    return writers[:-1]


def _scatter_points(
    x: Lazy, places: Sequence[AnyArray], values: Array, replaces: bool
) -> Lazy:
    points = list(map(jnp.asarray, places))
    valid = functools.reduce(jnp.logical_and, [p >= 0 for p in points])
    if replaces:
        # Of the updates to one entry, the last one counts.
        order = jnp.lexsort(points)
        differs = functools.reduce(
            jnp.logical_or, [jnp.diff(p[order]) != 0 for p in points]
        )
        valid &= jnp.zeros_like(valid).at[order].set(jnp.append(differs, True))

    def sparse(values: Array) -> Lazy:
        at = tuple(jnp.maximum(p, 0) for p in points)
        return x.holding([Term.of(Sparse(at, jnp.where(valid, values, 0), x.sizes))])

    if not replaces or not (x.terms or x.outers):
        return add(x, sparse(values))
    if not any(isinstance(term.body, Blockwise) for term in x.terms):
        with contextlib.suppress(NotSeparable):
            return add(restricted(x, outside_points(places, x.sizes)), sparse(values))
    choose = lambda hit, new, old: jnp.where(hit != 0, new, old)
    inputs = sparse(as_factor(jnp.ones(len(values)))), sparse(values), x
    return blockwise(choose, inputs, x, x.dtype)
