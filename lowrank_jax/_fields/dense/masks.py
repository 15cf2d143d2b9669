"""Masks that are unions of boxes, and selection by them.

A box is an `Outer` of zeros and ones. The boxes of a mask are disjoint, so a selection is
a sum in which each entry has one nonzero summand. Nothing is subtracted, and so nothing
that is masked away can cancel against what is kept.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
import numpy as np

from ..._linalg import arrays
from ..._operators.base import Operator
from ..._operators.composing import Masked, picking
from ..._terms.bodies import Sparse
from ..._terms.term import has_dense
from ..._terms.unused_entries import Mask, cleared, without_unused_entries
from ..._types import AnyArray
from .arithmetic import add, multiply
from .settings import LIMITS, as_vector, as_weight
from .values import Lazy, NotSeparable, Outer, compact

Boxes = tuple[Outer, ...]

# Each box gets a copy of the terms that it selects.
_MOST_BOXES = 32


def box(masks: Sequence[Mask | None], flag: Mask = np.True_) -> Outer:
    """The entries that every mode's mask keeps, or none unless `flag` holds."""
    out = Outer(as_weight(as_vector(flag)), (None,) * len(masks))
    for mode, mask in enumerate(masks):
        out = out if mask is None else out.with_vector(mode, as_vector(mask))
    return out


def _masks(x: Outer) -> tuple[list[Mask | None], Mask]:
    """Undo `box`."""
    masks = [None if v is None else v != 0 for v in x.vectors]
    return masks, as_vector(x.weight) != 0


def _few(boxes: Iterable[Outer]) -> Boxes:
    boxes = tuple(x for x in boxes if not x.is_zero())
    if len(boxes) > _MOST_BOXES:
        raise NotSeparable
    return boxes


def _intersection(left: Boxes, right: Boxes) -> Boxes:
    def pair(x: Outer, z: Outer) -> Outer:
        (first, p), (second, q) = _masks(x), _masks(z)
        both = lambda a, b: b if a is None else a if b is None else a & b
        return box(list(map(both, first, second)), p & q)

    return _few(pair(x, z) for x in left for z in right)


def outside(x: Outer) -> Boxes:
    """The complement of a box: for each mode, the entries that leave the box first there."""
    masks, flag = _masks(x)
    free = [None] * len(masks)
    leaving = [
        box([*masks[:mode], ~mask, *free[mode + 1 :]], flag)
        for mode, mask in enumerate(masks)
        if mask is not None
    ]
    return _few([box(free, ~flag), *leaving])


def outside_points(points: Sequence[AnyArray], sizes: Sequence[int]) -> Boxes:
    """The complement of a few points. One with a negative index is no point."""
    count = len(points[0])
    if count * (len(sizes) - 1) >= _MOST_BOXES:
        raise NotSeparable
    xp = jnp if arrays.is_traced(points) else np
    valid = functools.reduce(xp.logical_and, [p >= 0 for p in points])
    hits = [p[:, None] == xp.arange(n)[None] for p, n in zip(points, sizes)]
    free = [None] * len(sizes)
    boxes = [box([~xp.any(hits[0] & valid[:, None], 0), *free[1:]])]
    for k in range(count):
        alike = valid
        for mode in range(1, len(sizes)):
            # The points that share the indices before `mode` get one box, from the first.
            alike = alike & (points[mode - 1] == points[mode - 1][k])
            others = ~xp.any(hits[mode] & alike[:, None], 0)
            masks = [*(x[k] for x in hits[:mode]), others, *free[mode + 1 :]]
            boxes.append(box(masks, valid[k] & ~xp.any(alike[:k])))
    return _few(boxes)


def restricted(x: Lazy, boxes: Iterable[Outer]) -> Lazy:
    """`x` in the boxes and zero elsewhere, even if `x` is not finite there."""
    return functools.reduce(add, (_in_box(x, z) for z in boxes), x.holding(()))


def _in_box(x: Lazy, own: Outer) -> Lazy:
    masks, flag = _masks(own)

    def operator(mask: Mask | None) -> Operator | None:
        if mask is None or arrays.is_traced(mask):
            return None if mask is None else Masked(jnp.asarray(mask))
        return picking(np.where(mask, np.arange(mask.size), -1), mask.size)

    x = x.mapped(list(map(operator, masks)), x.axes, x.layout)
    if not arrays.is_traced(own):
        return x
    # If the box turns out empty, any factor may be the one that is not finite.
    for mask in masks:
        flag = flag if mask is None else flag & mask.any()
    terms = [without_unused_entries(term, LIMITS.get().given, flag) for term in x.terms]
    outers = [
        Outer(jnp.where(flag, as_vector(weight), 0), cleared(vectors, flag))
        for weight, vectors in x.outers
    ]
    return x.holding(terms, outers)


def _sides(x: Lazy) -> tuple[Boxes, Boxes]:
    """The boxes in which a mask is true, and those in which it is false."""
    if x.dtype != bool or x.terms:
        raise NotSeparable
    everything = (box([None] * len(x.layout)),)
    if x.complement is not None:
        return x.outers, x.complement
    return x.outers, functools.reduce(_intersection, map(outside, x.outers), everything)


def _mask(like: Lazy, true: Boxes, false: Boxes) -> Lazy:
    return dataclasses.replace(like.holding((), _few(true)), complement=_few(false))


def _not(x: Lazy) -> Lazy:
    return _mask(x, *_sides(x)[::-1])


def _and(x: Lazy, z: Lazy) -> Lazy:
    (true, false), (also, otherwise) = _sides(x), _sides(z)
    return _mask(x, _intersection(true, also), false + _intersection(true, otherwise))


def _select(which: Lazy, *cases: Lazy) -> Lazy:
    is_zero = not (cases[0].terms or cases[0].outers)
    if which.terms and all(isinstance(term.body, Sparse) for term in which.terms):
        if which.dtype != bool or which.outers or not is_zero:
            raise NotSeparable
        return multiply(which, cases[1])  # as in `jnp.diag`
    varying = {i for outer in which.outers for i in outer.varying()}
    if not which.terms and len(varying) <= 1:
        index, modes = compact(which), range(len(which.layout))
        assert index is not None
        masks = [index.ravel().astype(int) == k for k in range(len(cases))]
        choices = [
            _few([box([x if i == min(varying, default=0) else None for i in modes])])
            for x in masks
        ]
    else:
        choices = _sides(which)[::-1]
    # Entries without factors are better visited once, and selected on the way.
    if any(len(z) > 1 and has_dense(x.terms) for x, z in zip(cases, choices)):
        raise NotSeparable
    return functools.reduce(add, map(restricted, cases, choices))


LOGICAL: dict[str, Callable] = {
    "select_n": _select,
    "and": _and,
    "or": lambda x, z: _not(_and(_not(x), _not(z))),
    "not": _not,
}
