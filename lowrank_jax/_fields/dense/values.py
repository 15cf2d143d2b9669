"""What the interpreter holds in place of an array that is too large to form.

A `Spread` is a small array that is broadcast. A `Lazy` is a sum of terms. Its axes are grouped
into modes, and it has factors along each mode: for `y.reshape(n, n, m)` of a matrix, the first two
axes are one mode. Whatever is linear and stays within one mode is an operator on that mode, and a
reshape inside a mode changes nothing.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ScalarLike

from ..._linalg import arrays
from ..._linalg.memory import check_fits
from ..._operators.base import Composed, Operator
from ..._operators.composing import Masked, Static, applied, composed
from ..._operators.sparse import Diagonal
from ..._terms.blockwise import Blockwise
from ..._terms.bodies import Body, Full, Multilinear, Product, Sparse
from ..._terms.label import UNIT, Label
from ..._terms.real_part import RealOf
from ..._terms.sum import Sum
from ..._terms.term import Term, has_dense
from ..._terms.unused_entries import without_unused_entries
from ..._types import AnyArray
from ..expression import Expression
from .settings import (
    LIMITS,
    A,
    Shape,
    as_factor,
    as_traced_type,
    as_vector,
    as_weight,
    is_large,
    is_number,
    times,
)

# The axes of each mode, in rising order. An axis of size 1 need not belong to any.
Layout = tuple[tuple[int, ...], ...]


class NotSeparable(Exception):
    """A rule does not apply, so the operation needs the entries themselves."""


@dataclasses.dataclass(frozen=True, eq=False)
class Spread:
    """A small array that is broadcast to `shape`, along its axes of size 1."""

    array: AnyArray
    shape: Shape

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype


class Outer(NamedTuple):
    """A weight times one vector for each mode, where `None` is all ones."""

    weight: ScalarLike
    vectors: tuple[AnyArray | None, ...]

    def varying(self) -> list[int]:
        return [i for i, v in enumerate(self.vectors) if v is not None]

    def is_zero(self) -> bool:
        return is_number(self.weight) and bool(self.weight == 0)

    def with_vector(self, mode: int, vector: AnyArray) -> "Outer":
        """With another `vector` in `mode`. A constant one goes into the weight instead."""
        known = isinstance(vector, np.ndarray)
        constant = len(vector) == 1 or (known and np.all(vector == vector[0]))
        weight = times(self.weight, as_weight(vector[:1])) if constant else self.weight
        own = None if constant else vector
        return Outer(weight, (*self.vectors[:mode], own, *self.vectors[mode + 1 :]))

    def mapped(self, a: Operator, mode: int) -> "Outer":
        own = self.vectors[mode]
        if own is None and isinstance(a, Diagonal):
            return self.with_vector(mode, as_vector(a.entries))
        own = as_vector(np.ones(a.shape[1])) if own is None else own
        if isinstance(a, Masked | Static) and not is_number(self.weight):
            # The weight may be infinite, so it must not meet the zeros that `a` leaves.
            own = arrays.scale(self.weight, as_factor(own))
            return Outer(1.0, self.vectors).with_vector(mode, applied(own, a))
        return self.with_vector(mode, as_vector(applied(own, a)))

    def term(self, sizes: Shape) -> Term:
        ones = lambda *shape: jnp.ones(shape, LIMITS.get().precision)
        rows = [
            ones(1, n) if v is None else as_factor(v)[None]
            for v, n in zip(self.vectors, sizes)
        ]
        return Term.of(Multilinear(ones(*[1] * len(sizes)), rows)).scaled(self.weight)


@dataclasses.dataclass(frozen=True, eq=False)
class Lazy:
    """The sum of `terms` and `outers`, which are tensors with one axis for each mode.

    Attributes:
        axes: The shape that `layout` refers to.
        dtype: What the trace takes it for. Terms hold truth values as 0 and 1, and the
            terms of a real value may be complex.
        view: The shape that the trace sees, if a reshape has mixed the modes.
        frame: The bases of the state that it came from.
        inside: For an absolute value, what it is of.
        complement: For a mask, the boxes in which it is false, if they are at hand.
    """

    terms: tuple[Term, ...]
    outers: tuple[Outer, ...]
    axes: Shape
    layout: Layout
    dtype: np.dtype
    view: Shape | None = None
    frame: Multilinear | None = None
    inside: "Lazy | None" = None
    complement: tuple[Outer, ...] | None = None

    @staticmethod
    def of(value: Sum | Expression, dtype: DTypeLike) -> "Lazy":
        layout = tuple((axis,) for axis in range(len(value.shape)))
        return Lazy(
            value.terms, (), value.shape, layout, np.dtype(dtype), frame=value.frame
        )

    @property
    def shape(self) -> Shape:
        return self.axes if self.view is None else self.view

    @property
    def sizes(self) -> Shape:
        return tuple(math.prod(self.axes[a] for a in mode) for mode in self.layout)

    def holding(self, terms: Iterable[Term], outers: Iterable[Outer] = ()) -> "Lazy":
        return dataclasses.replace(
            self, terms=tuple(terms), outers=tuple(outers), inside=None, complement=None
        )

    def is_nonlinear_with(self, other: "Lazy") -> bool:
        """Whether their product may be a power of a difference, which needs a guard.

        It is not if one comes from the unknown and the other is a coefficient.
        """
        return (self.frame is None) == (other.frame is None)

    def evaluable_terms(self) -> tuple[Term, ...]:
        """The terms, with zeros in the entries that were sliced or masked away."""
        return tuple(without_unused_entries(x, LIMITS.get().given) for x in self.terms)

    def entrywise_body(self) -> Blockwise | None:
        """Its one `Blockwise` body with the type of the trace, if it consists of nothing else."""
        if self.outers or len(self.terms) != 1:
            return None
        [term] = self.terms
        is_plain = (
            is_number(term.weight) and term.weight == 1 and not any(term.operators)
        )
        if not (is_plain and isinstance(term.body, Blockwise)):
            return None
        is_alike = arrays.is_complex(term.body) == arrays.is_complex(self)
        return dataclasses.replace(term.body, kind=self.dtype) if is_alike else None

    def as_sum(self) -> Sum:
        outers = self.outers or (
            () if self.terms else (Outer(0.0, (None,) * len(self.layout)),)
        )
        return Sum(self.evaluable_terms() + tuple(x.term(self.sizes) for x in outers))

    def mapped(
        self, operators: Sequence[Operator | None], axes: Shape, layout: Layout
    ) -> "Lazy":
        """With an operator applied to each mode, which gives it the new `axes`."""
        terms, outers = self.terms, self.outers
        for mode, a in enumerate(operators):
            if a is None:
                continue
            # Terms that had one operator still have one, so that they can merge.
            made = {id(b): composed(a, b) for b in (x.operators[mode] for x in terms)}
            terms = [
                _with_operator(x, a, mode, both)
                for x in terms
                if not _is_zero(both := made[id(x.operators[mode])])
            ]
            outers = [x.mapped(a, mode) for x in outers]
            outers = [x for x in outers if not x.is_zero()]
        return Lazy(
            tuple(terms), tuple(outers), axes, layout, self.dtype, frame=self.frame
        )

    def with_mode(self, axes: tuple[int, ...] = ()) -> "Lazy":
        """With one more mode, of size 1."""
        outers = [Outer(x.weight, (*x.vectors, None)) for x in self.outers]
        new = self.holding(map(_with_mode, self.terms), outers)
        return dataclasses.replace(new, layout=(*self.layout, axes), frame=None)

    def regrouped(self, groups: Sequence[Sequence[int]]) -> "Lazy":
        """With each group of modes as one, flattened in that order. Others have size 1."""
        kept = [i for group in groups for i in group]
        order = kept + [i for i in range(len(self.layout)) if i not in kept]
        counts = list(map(len, groups))
        if kept == list(range(len(self.layout))) and set(counts) <= {1}:
            return self
        terms = [
            _regrouped(x if order == sorted(order) else x.transpose(order), counts)
            for x in self.terms
        ]
        outers = [_regrouped_outer(x, groups, self.sizes) for x in self.outers]
        layout = tuple(sum((self.layout[i] for i in group), ()) for group in groups)
        permutes = self.frame and len(kept) == len(order) == len(groups)
        frame = self.frame.transpose(order) if self.frame and permutes else None
        return dataclasses.replace(
            self.holding(terms, outers), layout=layout, frame=frame
        )


# Any value of the interpreter.
Held = Lazy | Spread | AnyArray


def _is_zero(a: Operator | None) -> bool:
    a = a.left if isinstance(a, Composed) else a
    return isinstance(a, Static) and not a.pattern.matrix.nnz


def _with_operator(term: Term, a: Operator, mode: int, both: Operator | None) -> Term:
    if isinstance(a, Diagonal) and term.is_plain_product():
        return term.mapped(a, mode)
    operators = (*term.operators[:mode], both, *term.operators[mode + 1 :])
    return Term(term.weight, term.body, operators)


def _with_mode(term: Term) -> Term:
    """The term with one more mode, of size 1, at the end."""

    def with_unit(body: Multilinear) -> Multilinear:
        rows = *body.rows, jnp.ones((1, 1), body.core.dtype)
        labels = *body.labels[:-1], UNIT, body.labels[-1].widened()
        return type(body)(body.core[..., None], rows, labels)

    def widened(body: Body) -> Body:
        if isinstance(body, Multilinear):
            return with_unit(body)
        if isinstance(body, Product):
            return Product(tuple(map(with_unit, body.parts)))
        if isinstance(body, Sparse):
            points = *body.points, jnp.zeros_like(body.points[0])
            return Sparse(points, body.values, (*body.shape, 1))
        if isinstance(body, Full):
            return Full(body.array[..., None])
        if isinstance(body, RealOf):
            return RealOf(_with_mode(body.term))
        assert isinstance(body, Blockwise)
        fn = lambda *slabs: body.fn(*slabs)[..., None]
        return dataclasses.replace(body, fn=fn, shape=(*body.shape, 1))

    return Term(term.weight, widened(term.body), (*term.operators, None))


def _regrouped(term: Term, counts: list[int]) -> Term:
    """Join runs of `counts` modes, and drop the modes after them."""
    if set(counts) <= {1} and len(counts) == len(term.shape):
        return term
    term = without_unused_entries(term, LIMITS.get().given)
    if has_dense([term]):
        return _regrouped_entries(term, counts)
    body = term.body.expand() if isinstance(term.body, Product) else term.body
    assert isinstance(body, Multilinear)
    core, rows, labels, operators, start = body.core, [], [], [], 0
    given = body.rows
    mapped = lambda i: a._apply(given[i]) if (a := term.operators[i]) else given[i]
    dropped = range(sum(counts), core.ndim)
    undone = all(body.labels[i] == UNIT and term.operators[i] is None for i in dropped)
    for mode in () if undone else dropped:
        core = arrays.mode_product(core, mapped(mode), mode)
    for count in counts:
        group, start = range(start, start + count), start + count
        if count == 1:
            rows.append(body.rows[group[0]])
        else:
            check_fits(
                [math.prod(term.shape[i] * core.shape[i] for i in group)], core.dtype
            )
            rows.append(functools.reduce(jnp.kron, arrays.promote(*map(mapped, group))))
        labels.append(body.labels[group[0]] if count == 1 else Label())
        operators.append(term.operators[group[0]] if count == 1 else None)
    own = (
        body.labels[-1].widened(-len(dropped))
        if undone and set(counts) == {1}
        else Label()
    )
    body = type(body)(core.reshape(list(map(len, rows))), rows, (*labels, own))
    return Term(term.weight, body, tuple(operators))


def _regrouped_entries(term: Term, counts: list[int]) -> Term:
    """The same for a term without factors. A mode that stays as it is gives the slabs."""
    starts = np.cumsum([0, *counts]).tolist()
    runs = list(zip(starts, starts[1:]))
    size = tuple(math.prod(term.shape[a:b]) for a, b in runs)
    free = {
        k: a for k, (a, b) in enumerate(runs) if b == a + 1 and a in term.slab_modes()
    }
    if not free or isinstance(term.body, Full):
        check_fits(size, term.precision)
        return Term.of(Full(term.to_dense().reshape(size)))
    fn = lambda slab: slab.reshape([math.prod(slab.shape[a:b]) for a, b in runs])
    kind = jax.eval_shape(lambda: Sum((term,)).sketch(1)).dtype
    return Term.of(Blockwise(fn, (Sum((term,)),), size, kind, tuple(free.items())))


def _regrouped_outer(x: Outer, groups: Sequence[Sequence[int]], sizes: Shape) -> Outer:
    weight, vectors = x.weight, []
    for i, v in enumerate(x.vectors):
        if v is not None and not any(i in group for group in groups):
            weight = times(weight, as_factor(v)[0])
    for group in groups:
        own = [x.vectors[i] for i in group]
        if all(v is None for v in own):
            vectors.append(None)
            continue
        full = [
            as_factor(jnp.ones(sizes[i]) if v is None else v)
            for i, v in zip(group, own)
        ]
        vectors.append(functools.reduce(jnp.kron, arrays.promote(*full)))
    return Outer(weight, tuple(vectors))


def by_modes(array: AnyArray, axes: Shape, layout: Layout) -> AnyArray:
    """An array that broadcasts to `axes`, with one axis for each mode: its size, or 1."""
    xp = jnp if isinstance(array, jax.Array) else np
    array = array.reshape((1,) * (len(axes) - array.ndim) + array.shape)
    varying = [mode if any(array.shape[a] > 1 for a in mode) else () for mode in layout]
    order = [a for mode in varying for a in mode]
    array = xp.broadcast_to(array, [n if a in order else 1 for a, n in enumerate(axes)])
    array = array.transpose(order + [a for a in range(len(axes)) if a not in order])
    return array.reshape([math.prod(axes[a] for a in mode) for mode in varying])


def by_axes(array: A, axes: Shape, layout: Layout) -> A:
    """Undo `by_modes`."""
    order = [a for mode, n in zip(layout, array.shape) if n > 1 for a in mode]
    turned = array.reshape([axes[a] for a in order]).transpose(np.argsort(order))
    return cast(A, turned.reshape([n if a in order else 1 for a, n in enumerate(axes)]))


def compact(x: Held) -> AnyArray | None:
    """A small array that broadcasts to `x`, if there is one."""
    if not isinstance(x, Lazy):
        return x.array if isinstance(x, Spread) else x
    varying = {i for outer in x.outers for i in outer.varying()}
    if x.terms or x.view is not None or is_large(x.sizes[i] for i in varying):
        return None
    # Known integers stay known, since they may be indices.
    known = x.dtype.kind in "biu" and not arrays.is_traced(x.outers)
    convert = np.asarray if known else as_factor
    total = convert(np.zeros([1] * len(x.layout)))
    for weight, vectors in x.outers:
        part = convert(weight).reshape([1] * total.ndim)
        for i, v in enumerate(vectors):
            shape = [-1 if k == i else 1 for k in range(total.ndim)]
            part = part if v is None else part * convert(v).reshape(shape)
        total = total + part
    return by_axes(as_traced_type(total, x.dtype), x.axes, x.layout)


def spread(array: AnyArray, shape: Shape) -> Held:
    """`array` broadcast to `shape`, which is not done if that is large."""
    array = array.reshape((1,) * (len(shape) - array.ndim) + array.shape)
    if array.shape == shape:
        return array
    if is_large(shape):
        return Spread(array, shape)
    return (jnp if isinstance(array, jax.Array) else np).broadcast_to(array, shape)


def formed(x: Held) -> AnyArray:
    """All entries of `x`."""
    if not isinstance(x, Lazy | Spread):
        return x
    check_fits(x.shape, x.dtype)
    if (small := compact(x)) is not None:
        return jnp.broadcast_to(small, x.shape)
    assert isinstance(x, Lazy)
    if (body := x.entrywise_body()) is not None:
        mode = min(body.slab_modes())
        whole = body.block({mode: jnp.arange(body.shape[mode])})
        return by_axes(whole, x.axes, x.layout).reshape(x.shape)

    def entries(term: Term) -> Array:
        if isinstance(term.body, Multilinear):
            return term.to_dense()
        # A few rows of an operator are cheaper to pull back than its result is to form.
        few = [
            a is not None and 4 * a.shape[0] <= min(a.shape[1], 128)
            for a in term.operators
        ]
        eye = lambda n: jnp.eye(n, dtype=term.precision)
        return term.contract([eye(n) if x else None for x, n in zip(few, term.shape)])

    total = as_traced_type(arrays.total(map(entries, x.as_sum().terms)), x.dtype)
    return by_axes(total, x.axes, x.layout).reshape(x.shape)
