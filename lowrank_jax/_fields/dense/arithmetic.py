"""Sums, products and other functions of each entry that can be done on factors.

The operands have one layout. A sum appends terms, and a product with a coefficient that is an
outer product scales the factors. A few other functions separate, such as exp(f(x) + g(z)). Each
rule keeps the dense value to rounding, and raises `NotSeparable` where it cannot.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, ScalarLike

from ..._linalg import arrays
from ..._operators.composing import real_part
from ..._operators.sparse import Diagonal
from ..._terms import indexing
from ..._terms.blockwise import Blockwise
from ..._terms.bodies import Body, Full, Multilinear, Product, Sparse, labels_of
from ..._terms.label import UNIT
from ..._terms.merge_terms import gathered, joined_terms
from ..._terms.real_part import real_terms
from ..._terms.term import Term, has_dense, term_products
from ..._types import AnyArray
from .settings import LIMITS, as_factor, as_vector, as_weight, is_number, times
from .values import Held, Lazy, NotSeparable, Outer, Spread

T = TypeVar("T")

# Beyond this many terms, a product is not multiplied out.
_MOST_TERMS = 64


def scaled(x: Lazy, weight: ScalarLike) -> Lazy:
    outers = [Outer(times(outer.weight, weight), outer.vectors) for outer in x.outers]
    return x.holding((term.scaled(weight) for term in x.terms), outers)


def constant(like: Lazy, value: float) -> Lazy:
    return like.holding((), [Outer(value, (None,) * len(like.layout))])


def _joined_outers(a: Outer, b: Outer) -> Outer | None:
    """Outer products that differ in at most one vector, as one."""

    def same(v: AnyArray | None, w: AnyArray | None) -> bool:
        if isinstance(v, np.ndarray) and isinstance(w, np.ndarray):
            return v is w or np.array_equal(v, w)
        return v is w

    differ = [i for i, pair in enumerate(zip(a.vectors, b.vectors)) if not same(*pair)]
    if len(differ) != 1:
        return None if differ else Outer(a.weight + b.weight, a.vectors)
    [mode] = differ
    parts = [
        (x.weight, np.ones(1) if (v := x.vectors[mode]) is None else v) for x in (a, b)
    ]
    first, second = (as_vector(w) * as_vector(v) for w, v in parts)
    return Outer(1.0, a.vectors).with_vector(mode, first + second)


def add(x: Lazy, z: Lazy) -> Lazy:
    terms = gathered(x.terms + z.terms, joined_terms)
    outers = gathered(x.outers + z.outers, _joined_outers)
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
        term.weight, Sparse(body.points, lax.mul(*values), body.shape), term.operators
    )


def at_points(x: Lazy, points: Sequence[Array]) -> Array:
    """The entries at one vector of indices for each mode."""
    terms = x.as_sum().terms
    if any(not isinstance(term.body, Multilinear | Product | Full) for term in terms):
        raise NotSeparable
    return indexing.entries(terms, points)


def _rank(x: Lazy) -> float | int:
    """About the rank of a matrix whose products cost as much as those of `x`."""

    def of_body(body: Body) -> float:
        if isinstance(body, Product):
            return math.prod(map(of_body, body.parts))
        assert isinstance(body, Multilinear)
        least = LIMITS.get().expected_rank ** sum(n > 1 for n in body.shape)
        return math.sqrt(max(body.core.size, least))

    return len(x.outers) + sum(of_body(term.body) for term in x.terms)


def multiply(x: Lazy, z: Lazy) -> Lazy:
    """The entrywise product. A coefficient scales the factors, and other ranks multiply."""
    if x.inside is not None and x.inside is z.inside:  # |y|² is y ȳ
        return real(multiply(x.inside, conjugate(x.inside)))
    if x.terms and not z.terms:
        x, z = z, x
    in_blocks = z.terms and all(isinstance(t.body, Blockwise) for t in z.terms)
    if in_blocks and len(x.outers) > 1:
        raise NotSeparable  # one visit of each entry is cheaper, and nothing cancels
    if min(len(v.terms + v.outers) for v in (x, z)) > 1:
        x, z = _centred(x), _centred(z)
    if x.terms or any(len(outer.varying()) > 1 for outer in x.outers):
        x, z = _balanced(x), _balanced(z) if x.terms or not z.terms else z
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
    if _rank(x) * _rank(z) > LIMITS.get().most_rank:
        raise NotSeparable
    nonlinear = bool(x.terms) and x.is_nonlinear_with(z)
    product = x.holding(term_products(x.as_sum().terms, z.as_sum().terms, nonlinear))
    return dataclasses.replace(product, frame=x.frame or z.frame)


def power(x: Lazy, exponent: int) -> Lazy:
    if x.inside is not None and exponent % 2 == 0 and exponent > 0:
        return power(multiply(x, x), exponent // 2)
    if not x.terms and len(x.outers) == 1:
        weight, vectors = _balanced(x).outers[0]
        vectors = tuple(
            None if v is None else as_factor(v) ** exponent for v in vectors
        )
        return x.holding((), [Outer(as_factor(weight) ** exponent, vectors)])
    if exponent < 0:
        raise NotSeparable
    return functools.reduce(multiply, [x] * exponent) if exponent else constant(x, 1.0)


def conjugate(x: Lazy) -> Lazy:
    flip = lambda v: None if v is None else v.conj()
    outers = [Outer(w.conjugate(), tuple(map(flip, vs))) for w, vs in x.outers]
    new = x.holding((term.conj() for term in x.terms), outers)
    return dataclasses.replace(new, frame=x.frame and x.frame.conj())


def _expanded(
    weight: ScalarLike, parts: Sequence[Sequence[T]]
) -> Iterator[tuple[ScalarLike, tuple[T, ...]]]:
    """The real part of weight · Π (re + i im), for parts that are `(re,)` or `(re, im)`."""
    for choice in itertools.product(*map(enumerate, parts)):
        turns = sum(k for k, _ in choice)
        if turns % 2 == 0 or arrays.is_complex(weight):
            number = cast(complex, weight)
            own = number.imag if turns % 2 else number.real
            if type(own) is not float or own != 0:
                yield (
                    times(own, -1.0) if turns % 4 in (1, 2) else own,
                    tuple(x for _, x in choice),
                )


def _is_interpolant(body: Body) -> bool:
    """Whether it may be the interpolant of a node: it has no factor of an argument's."""
    limits, labels = LIMITS.get(), labels_of(body)
    is_new = not any(x.number in limits.given - {UNIT.number} for x in labels)
    return limits.samples and bool(labels) and is_new


def real(x: Lazy) -> Lazy:
    """The real part. It has real terms wherever a body is real."""
    terms, outers = [], []
    for term in x.terms:
        # Real factors halve the cost of sampling an interpolant in turn.
        if _is_interpolant(term.body):
            terms += real_terms([term])
            continue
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


def _by_mode(x: Lazy) -> tuple[dict[int, AnyArray], AnyArray]:
    """A sum of functions of one mode each, as a vector for each mode and a constant."""
    if x.terms or any(len(outer.varying()) > 1 for outer in x.outers):
        raise NotSeparable
    total, parts = as_vector(0.0), {}
    for weight, vectors in x.outers:
        for mode, v in enumerate(vectors):
            if v is not None:
                parts[mode] = parts.get(mode, 0) + as_vector(weight) * as_vector(v)
        if all(v is None for v in vectors):
            total = total + as_vector(weight)
    return parts, total


def _nearest(target: float, v: AnyArray, counts: AnyArray) -> AnyArray:
    """The number nearest to `target` in the range of the entries of `v` that count."""
    xp = jnp if arrays.is_traced(v) else np
    low = xp.min(xp.where(counts, v, np.inf))
    high = xp.max(xp.where(counts, v, -np.inf))
    found = xp.where(low <= high, xp.clip(target, low, high), target).astype(v.dtype)
    return lax.stop_gradient(found) if xp is jnp else found


def _centred(x: Lazy) -> Lazy:
    """If it is a sum like x − z, with the offsets of the summands cancelled beforehand.

    Multiplied out, the squares of large offsets would cancel instead.
    """
    is_sum = not x.terms and all(len(outer.varying()) <= 1 for outer in x.outers)
    if not is_sum or len(x.outers) < 2 or arrays.is_complex(x):
        return x
    parts, total = _by_mode(x)
    if len(parts) < 2 or any(map(arrays.is_complex, [total, *parts.values()])):
        return x
    offsets = {mode: _nearest(0.0, v, abs(v) < np.inf) for mode, v in parts.items()}
    parts = {mode: v - offsets[mode] for mode, v in parts.items()}
    parts[min(parts)] = parts[min(parts)] + (sum(offsets.values()) + total)
    ones = Outer(1.0, (None,) * len(x.layout))
    return x.holding((), itertools.starmap(ones.with_vector, parts.items()))


def _scale_of(v: AnyArray) -> ScalarLike:
    """What brings the range of magnitudes in `v` to 1, so that products stay in range."""
    scale = _nearest(1.0, abs(v), (abs(v) > 0) & (abs(v) < np.inf))
    is_harmless = not arrays.is_traced(scale) and 2**-8 < scale < 2**8
    return 1.0 if is_harmless else as_weight(scale)


def _balanced(x: Lazy) -> Lazy:
    """Move the scale of each coefficient into its weight, so that no product of two overflows."""
    if x.dtype.kind not in "fc":
        return x

    def outer(weight: ScalarLike, vectors: tuple) -> Outer:
        scales = [1.0 if v is None else _scale_of(v) for v in vectors]
        vectors = tuple(None if v is None else v / s for v, s in zip(vectors, scales))
        weight = functools.reduce(times, scales, weight)
        if not all(map(is_number, scales)):  # XLA would take the scales apart again
            weight = lax.optimization_barrier(weight)
        return Outer(weight, vectors)

    def term(own: Term) -> Term:
        entries = [
            a.entries if isinstance(a, Diagonal) else None for a in own.operators
        ]
        weight, vectors = outer(own.weight, tuple(entries))
        pairs = zip(own.operators, vectors)
        return Term(
            weight, own.body, tuple(a if v is None else Diagonal(v) for a, v in pairs)
        )

    return x.holding(map(term, x.terms), itertools.starmap(outer, x.outers))


def exponential(x: Lazy) -> Lazy:
    """The exponential of a sum of functions of one mode each, as the product of theirs.

    If no entry exceeds 1, neither does a factor, so one underflows only where the product
    does. Otherwise the factors share the largest exponent in proportion to their ranges.
    """
    parts, total = _by_mode(x)
    if not parts:
        return x.holding((), [Outer(jnp.exp(total), (None,) * len(x.layout))])
    parts, total = {i: as_factor(v) for i, v in parts.items()}, as_factor(total)
    real_parts = {i: lax.stop_gradient(v.real) for i, v in parts.items()}
    tops = {i: _nearest(np.inf, v, jnp.isfinite(v)) for i, v in real_parts.items()}
    tops = {i: jnp.where(jnp.isfinite(top), top, 0) for i, top in tops.items()}
    ranges = {
        i: 1 + jnp.max(jnp.where(jnp.isfinite(v), tops[i] - v, 0))
        for i, v in real_parts.items()
    }
    largest = sum(tops.values()) + total
    # A constant of −∞ gives factors of zero, as it should.
    vectors = {
        i: jnp.exp(v - tops[i] + largest * (ranges[i] / sum(ranges.values())))
        for i, v in parts.items()
    }
    return x.holding((), [Outer(1.0, tuple(map(vectors.get, range(len(x.layout)))))])


def _wave(x: Lazy, weight: ScalarLike) -> Lazy:
    """The real part of `weight * exp(i x)`, which is the cosine or the sine."""
    if arrays.is_complex(x):
        raise NotSeparable
    parts, total = _by_mode(_centred(x))
    turn = lambda v: jnp.exp(arrays.scale(1j, as_factor(v.real)))
    vectors = [turn(parts[i]) if i in parts else None for i in range(len(x.layout))]
    if arrays.is_traced(total) or total != 0:
        weight = times(weight, turn(total))
    return real(x.holding((), [Outer(weight, tuple(vectors))]))


def _cosh(x: Lazy) -> Lazy:
    return scaled(add(exponential(x), exponential(scaled(x, -1.0))), 0.5)


def _absolute(x: Lazy) -> Lazy:
    if x.terms or len(x.outers) != 1:
        raise NotSeparable
    weight, vectors = x.outers[0]
    vectors = tuple(None if v is None else abs(v) for v in vectors)
    return x.holding((), [Outer(abs(weight), vectors)])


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


def _convert(x: Lazy, new_dtype: np.dtype) -> Lazy:
    kind = "f" if jnp.issubdtype(new_dtype, jnp.floating) else np.dtype(new_dtype).kind
    if kind in "biu" and x.dtype.kind not in "biu":
        raise NotSeparable
    if x.terms and kind in "fc" and x.dtype.kind in "fc":
        finest = max(float(jnp.finfo(x.dtype).eps), arrays.eps(LIMITS.get().precision))
        if arrays.eps(new_dtype) > finest:  # it rounds each entry
            raise NotSeparable
    return real(x) if kind == "f" and arrays.is_complex(x) else x


def _power(x: Lazy, z: Lazy) -> Lazy:
    weight = (
        z.outers[0].weight if len(z.outers) == 1 and not z.outers[0].varying() else None
    )
    if z.terms or type(weight) is not float or weight % 1 or abs(weight) > 16:
        raise NotSeparable
    return power(x, int(weight))


def with_derivative_if(flag: Array | bool, x: Held) -> Held:
    """`x`, which passes on a derivative only if `flag` holds, even one that is NaN."""

    def guarded(leaf: PyTree) -> PyTree:
        if not (isinstance(leaf, jax.Array) and eqx.is_inexact_array(leaf)):
            return leaf
        if flag is False:
            return lax.stop_gradient(leaf)
        return (
            jnp.where(flag, leaf, lax.stop_gradient(leaf))
            if arrays.is_traced(leaf)
            else leaf
        )

    if isinstance(x, Lazy):
        return x.holding(*jax.tree.map(guarded, (x.terms, x.outers)))
    return Spread(guarded(x.array), x.shape) if isinstance(x, Spread) else guarded(x)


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
    "stop_gradient": functools.partial(with_derivative_if, False),
}


def separable(name: str, values: Sequence[Lazy], parameters: dict) -> Lazy:
    """An entrywise primitive by the algebra of terms, or `NotSeparable`."""
    if name == "integer_pow":
        out = power(values[0], parameters["y"])
    elif name == "convert_element_type":
        out = _convert(values[0], parameters["new_dtype"])
    else:
        out = SEPARABLE[name](*values)
    # The entries may be in range although the product of the constants is not.
    limits = np.finfo(LIMITS.get().precision)
    weights = (x.weight for x in out.terms + out.outers)
    known = (abs(w) for w in weights if isinstance(w, float | complex) and w != 0)
    if not all(float(limits.tiny) <= w <= float(limits.max) for w in known):
        raise NotSeparable
    return out
