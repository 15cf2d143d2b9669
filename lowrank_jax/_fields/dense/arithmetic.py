"""Entrywise operations on values of one layout."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, ScalarLike

from ..._linalg import arrays
from ..._operators.composing import Masked, combined, real_part
from ..._operators.sparse import Diagonal
from ..._terms import indexing
from ..._terms.bodies import Full, Multilinear, Product, Sparse
from ..._terms.term import Term, has_dense, term_products
from ..._types import AnyArray
from .values import (
    Lazy,
    NotSeparable,
    Outer,
    as_factor,
    as_vector,
    by_modes,
    compact,
    is_number,
    times,
)

T = TypeVar("T")

# Beyond this many terms, a product is not multiplied out.
_MOST_TERMS = 64


def scaled(x: Lazy, weight: ScalarLike) -> Lazy:
    outers = [Outer(times(outer.weight, weight), outer.vectors) for outer in x.outers]
    return x.holding((term.scaled(weight) for term in x.terms), outers)


def constant(like: Lazy, value: float) -> Lazy:
    return like.holding((), [Outer(value, (None,) * len(like.layout))])


def _gathered(items: Iterable[T], join: Callable[[T, T], T | None]) -> list[T]:
    """The items, each joined to the first earlier one that takes it."""
    out: list[T] = []
    for item in items:
        for k, earlier in enumerate(out):
            if (both := join(earlier, item)) is not None:
                out[k] = both
                break
        else:
            out.append(item)
    return out


def _joined_terms(a: Term, b: Term) -> Term | None:
    """Terms of one body that differ in at most one operator, as one."""
    labelled = isinstance(a.body, Multilinear) and isinstance(b.body, Multilinear)
    if not (a.body is b.body or (labelled and a.body.labels == b.body.labels)):  # pyright: ignore[reportAttributeAccessIssue]
        return None
    differ = [i for i, (p, q) in enumerate(zip(a.operators, b.operators)) if p is not q]
    known = all(type(x.weight) in (float, complex) for x in (a, b))
    # A weight that is traced may depend on the time, which the other term should not.
    if not known or len(differ) > 1:
        return None
    if not differ:
        return Term(a.weight + b.weight, a.body, a.operators)
    [mode] = differ
    pairs = [(x.weight, x.operators[mode]) for x in (a, b)]
    if (both := combined(pairs, a.body.shape[mode])) is None:
        return None
    return Term(
        1.0, a.body, (*a.operators[:mode], both.operator, *a.operators[mode + 1 :])
    )


def _joined_outers(a: Outer, b: Outer) -> Outer | None:
    def same(v: AnyArray | None, w: AnyArray | None) -> bool:
        known = isinstance(v, np.ndarray) and isinstance(w, np.ndarray)
        return v is w or (known and np.array_equal(v, w))  # pyright: ignore[reportArgumentType]

    differ = [i for i, pair in enumerate(zip(a.vectors, b.vectors)) if not same(*pair)]
    if len(differ) != 1:
        return None if differ else Outer(a.weight + b.weight, a.vectors)
    [mode] = differ
    parts = [
        (x.weight, np.ones(1) if (v := x.vectors[mode]) is None else v) for x in (a, b)
    ]
    total = sum(as_vector(w) * as_vector(v) for w, v in parts)
    return Outer(1.0, a.vectors).with_vector(mode, total)  # pyright: ignore[reportArgumentType]


def add(x: Lazy, z: Lazy) -> Lazy:
    terms = _gathered(x.terms + z.terms, _joined_terms)
    outers = _gathered(x.outers + z.outers, _joined_outers)
    total = x.holding(terms, (outer for outer in outers if not outer.is_zero()))
    return dataclasses.replace(total, frame=x.frame or z.frame)


def subtract(x: Lazy, z: Lazy) -> Lazy:
    return add(x, scaled(z, -1.0))


def _times_outer(x: Lazy, outer: Outer) -> Lazy:
    operators = [None if v is None else Diagonal(v) for v in outer.vectors]
    return scaled(x.mapped(operators, x.axes, x.layout), outer.weight)


def _times_sparse(term: Term, z: Lazy) -> Term:
    body = term.body
    if not isinstance(body, Sparse) or any(term.operators):
        raise NotSeparable
    values = arrays.promote(body.values, at_points(z, body.points))
    return Term(
        term.weight, Sparse(body.points, lax.mul(*values), body.size), term.operators
    )


def at_points(x: Lazy, points: Sequence[Array]) -> Array:
    """The entries at one vector of indices for each mode."""
    terms = x.as_sum().terms
    if any(not isinstance(term.body, Multilinear | Product | Full) for term in terms):
        raise NotSeparable
    return indexing.entries(terms, points)


def multiply(x: Lazy, z: Lazy) -> Lazy:
    if x.inside is not None and x.inside is z.inside:
        return real(multiply(x.inside, conjugate(x.inside)))
    if x.terms and not z.terms:
        x, z = z, x
    if not x.terms and len(x.outers) * len(z.terms + z.outers) <= _MOST_TERMS:
        parts = (_times_outer(z, outer) for outer in x.outers)
        return functools.reduce(add, parts, z.holding(()))
    for a, b in (x, z), (z, x):
        if (
            a.terms
            and not a.outers
            and all(isinstance(t.body, Sparse) for t in a.terms)
        ):
            return b.holding([_times_sparse(term, b) for term in a.terms])
    if has_dense(x.terms + z.terms):
        raise NotSeparable
    product = x.holding(term_products(x.as_sum().terms, z.as_sum().terms))
    return dataclasses.replace(product, frame=x.frame or z.frame)


def power(x: Lazy, exponent: int) -> Lazy:
    if x.inside is not None and exponent % 2 == 0 and exponent > 0:
        return power(multiply(x, x), exponent // 2)
    if not x.terms and len(x.outers) == 1:
        weight, vectors = x.outers[0]
        vectors = tuple(
            None if v is None else as_factor(v) ** exponent for v in vectors
        )
        return x.holding((), [Outer(as_factor(weight) ** exponent, vectors)])
    if exponent < 0:
        raise NotSeparable
    return functools.reduce(multiply, [x] * exponent) if exponent else constant(x, 1.0)


def conjugate(x: Lazy) -> Lazy:
    flip = lambda v: None if v is None else v.conj()
    outers = [Outer(w.conjugate(), tuple(map(flip, vs))) for w, vs in x.outers]  # pyright: ignore[reportAttributeAccessIssue]
    new = x.holding((term.conj() for term in x.terms), outers)
    return dataclasses.replace(new, frame=x.frame and x.frame.conj())


def _expanded(
    weight: ScalarLike, parts: Sequence[Sequence[T]]
) -> Iterator[tuple[ScalarLike, tuple[T, ...]]]:
    """The real part of weight · Π (re + i im), for parts that are `(re,)` or `(re, im)`."""
    for choice in itertools.product(*map(enumerate, parts)):
        turns = sum(k for k, _ in choice)
        if turns % 2 == 0 or arrays.is_complex(weight):
            own = weight.imag if turns % 2 else weight.real  # pyright: ignore[reportAttributeAccessIssue]
            if type(own) is not float or own != 0:
                yield (
                    times(own, -1.0) if turns % 4 in (1, 2) else own,
                    tuple(x for _, x in choice),
                )


def real(x: Lazy) -> Lazy:
    """The real part. It has real terms wherever a body is real."""
    terms, outers = [], []
    for term in x.terms:
        if arrays.is_complex(term.body):
            terms += [term.scaled(0.5), term.conj().scaled(0.5)]
            continue
        split = lambda a: (
            [a] if a is None or a._real else [real_part(a), real_part(a, -1j)]
        )
        parts = _expanded(term.weight, list(map(split, term.operators)))
        terms += [Term(weight, term.body, operators) for weight, operators in parts]
    for weight, vectors in x.outers:
        pairs = [
            [jnp.real(v), jnp.imag(v)]
            if v is not None and arrays.is_complex(v)
            else [v]
            for v in vectors
        ]
        outers += itertools.starmap(Outer, _expanded(weight, pairs))
    return x.holding(terms, outers)


def exponential(x: Lazy) -> Lazy:
    """That of a sum of functions of one mode each is their product."""
    if x.terms or any(len(outer.varying()) > 1 for outer in x.outers):
        raise NotSeparable
    total, parts = as_factor(0.0), {}
    for outer in x.outers:
        for mode in outer.varying():
            parts[mode] = (
                parts.get(mode, 0) + as_factor(outer.weight) * outer.vectors[mode]  # pyright: ignore[reportOperatorIssue]
            )  # pyright: ignore[reportOperatorIssue]
        total = total if outer.varying() else total + as_factor(outer.weight)
    # No factor overflows unless the product does.
    tops = {mode: lax.stop_gradient(jnp.max(v.real)) for mode, v in parts.items()}
    vectors = {mode: jnp.exp(v - tops[mode]) for mode, v in parts.items()}
    weight = jnp.exp(total + sum(tops.values()))
    return x.holding((), [Outer(weight, tuple(map(vectors.get, range(len(x.layout)))))])


def _wave(x: Lazy, weight: complex | float) -> Lazy:
    if arrays.is_complex(x):
        raise NotSeparable
    return real(scaled(exponential(scaled(x, 1j)), weight))


def _masked(x: Lazy, keep: Array, mode: int) -> Lazy:
    """Zero where `keep` is false along `mode`, even if the value there is NaN.

    If it is one flag for all entries, every factor may be what is not finite.
    """
    modes = range(len(x.layout)) if len(keep) == 1 else [mode]
    masks = [
        Masked(jnp.broadcast_to(keep, (n,))) if i in modes else None
        for i, n in enumerate(x.sizes)
    ]
    finite = lambda w: w if is_number(w) else jnp.where(jnp.any(keep), w, 0)

    def cleared(term: Term) -> Term:
        body = term.body
        if isinstance(body, Multilinear) and len(keep) == 1:
            body = body.with_core(finite(body.core))
        return Term(finite(term.weight), body, term.operators)

    def weighted(outer: Outer) -> Outer:
        weight = jnp.broadcast_to(as_factor(outer.weight), x.sizes[mode : mode + 1])
        return Outer(1.0, outer.vectors).mapped(Diagonal(weight), mode)

    x = x.holding(map(cleared, x.terms), map(weighted, x.outers))
    return x.mapped(masks, x.axes, x.layout)


def _select(which: Lazy, *cases: Lazy) -> Lazy:
    varying = {i for outer in which.outers for i in outer.varying()}
    if not which.terms and len(varying) <= 1:
        index = by_modes(compact(which), which.axes, which.layout)  # pyright: ignore[reportArgumentType]
        index, mode = jnp.ravel(index).astype(int), min(varying, default=0)
        return functools.reduce(
            add, (_masked(x, index == k, mode) for k, x in enumerate(cases))
        )
    if which.dtype != bool:
        raise NotSeparable
    if any(
        not isinstance(term.body, Multilinear | Product | Sparse)
        for x in (which, *cases)
        for term in x.terms
    ):
        raise NotSeparable
    return add(cases[0], multiply(which, subtract(cases[1], cases[0])))


def _cosh(x: Lazy) -> Lazy:
    return scaled(add(exponential(x), exponential(scaled(x, -1.0))), 0.5)


def _absolute(x: Lazy) -> Lazy:
    if x.terms or len(x.outers) != 1:
        raise NotSeparable
    weight, vectors = x.outers[0]
    vectors = tuple(None if v is None else abs(v) for v in vectors)
    return x.holding((), [Outer(abs(weight), vectors)])  # pyright: ignore[reportArgumentType]


def _logical(rule: Callable) -> Callable:
    def checked(*values: Lazy) -> Lazy:
        if any(x.dtype != bool or x.terms for x in values):
            raise NotSeparable
        return rule(*values)

    return checked


def _divide(x: Lazy, z: Lazy) -> Lazy:
    if x.dtype.kind not in "fc" or z.terms or len(z.outers) != 1:
        raise NotSeparable
    weight, vectors = z.outers[0]
    known = type(weight) in (float, complex) and weight != 0
    inverse = 1 / (weight if known else as_factor(weight))
    return _times_outer(
        x,
        Outer(inverse, tuple(None if v is None else 1 / as_factor(v) for v in vectors)),
    )


def _convert(x: Lazy, new_dtype: np.dtype, **_: PyTree) -> Lazy:
    kinds = "buifc"
    kind = "f" if jnp.issubdtype(new_dtype, jnp.floating) else np.dtype(new_dtype).kind
    if kind == "f" and arrays.is_complex(x):
        return real(x)
    if kinds.find(kind) < kinds.find(x.dtype.kind):
        raise NotSeparable
    return x


def _power(x: Lazy, z: Lazy) -> Lazy:
    weight = (
        z.outers[0].weight if len(z.outers) == 1 and not z.outers[0].varying() else None
    )
    if z.terms or type(weight) is not float or weight % 1 or abs(weight) > 16:
        raise NotSeparable
    return power(x, int(weight))


def _stopped(x: Lazy) -> Lazy:
    stop = lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf
    return x.holding(*jax.tree.map(stop, (x.terms, x.outers)))


# These take the operands alone.
SEPARABLE: dict[str, Callable] = {
    "add": add,
    "add_any": add,
    "sub": subtract,
    "mul": multiply,
    "div": _divide,
    "neg": lambda x: scaled(x, -1.0),
    "square": lambda x: power(x, 2),
    "pow": _power,
    "conj": conjugate,
    "real": real,
    "imag": lambda x: real(scaled(x, -1j)),
    "complex": lambda x, z: add(x, scaled(z, 1j)),
    "exp": exponential,
    "cos": lambda x: _wave(x, 1.0),
    "sin": lambda x: _wave(x, -1j),
    "cosh": _cosh,
    "abs": _absolute,
    "select_n": _select,
    "and": _logical(multiply),
    "or": _logical(lambda x, z: subtract(add(x, z), multiply(x, z))),
    "not": _logical(lambda x: subtract(constant(x, 1.0), x)),
    "stop_gradient": _stopped,
}


def separable(name: str, values: Sequence[Lazy], parameters: dict) -> Lazy:
    """An entrywise primitive by the algebra of terms, or `NotSeparable`."""
    if name == "integer_pow":
        return power(values[0], parameters["y"])
    if name == "convert_element_type":
        return _convert(values[0], **parameters)
    if name not in SEPARABLE:
        raise NotSeparable
    return SEPARABLE[name](*values)
