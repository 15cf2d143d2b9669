"""One summand of a value, weight · body × operators, and the products of sums of them.

A field's value is a sum of such terms. The body holds the data, such as the factors of Y. The
operators, one for each axis, are applied only when the term is contracted with test bases.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ScalarLike

from .._linalg import arrays
from .._linalg.arrays import conj
from .._linalg.derivative import with_derivative_of
from .._operators.base import Composed, Operator
from .._operators.composing import row_entries
from .._operators.sparse import Diagonal
from .._tracing.dependence import Linearity
from .bodies import (
    Body,
    Cuts,
    FullVariation,
    Multilinear,
    Product,
    Tests,
    Variation,
    merge,
)
from .difference import cancelled
from .label import Label


class Dependence(NamedTuple):
    """Whether a value depends on the time, and how on the state. By default, unknown."""

    time: bool = True
    state: Linearity = Linearity.UNKNOWN


class Term(eqx.Module):
    """weight · body ×ᵢ operators[i], where `None` is the identity.

    The operators stay apart from the factors so that a projection can still see which
    factor is the unknown, and which is the very basis it projects on.
    """

    weight: ScalarLike
    body: Body
    operators: tuple[Operator | None, ...]
    depends: Dependence = eqx.field(default=Dependence(), static=True)

    @staticmethod
    def of(body: Body) -> "Term":
        return Term(1.0, body, (None,) * len(body.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = zip(self.body.shape, self.operators)
        return tuple(n if a is None else a.shape[0] for n, a in sizes)

    @property
    def precision(self) -> np.dtype:
        return arrays.real_dtype(self.body.dtype)

    @property
    def is_variation(self) -> bool:
        parts = self.body.parts if isinstance(self.body, Product) else [self.body]
        return any(isinstance(x, Variation | FullVariation) for x in parts)

    def finished(self, entries: Array) -> Array:
        """The given `entries` of this term. Those of a variation keep only their derivative."""
        if not self.is_variation:
            return entries
        return with_derivative_of(jnp.zeros_like(entries), entries)

    def scaled(self, weight: ScalarLike) -> "Term":
        if isinstance(weight, np.floating):
            weight = float(weight)
        elif isinstance(weight, np.complexfloating):
            weight = complex(weight)
        if not all(type(w) in (int, float, complex) for w in (weight, self.weight)):
            weight = arrays.scale(self.weight, arrays.cast_like(weight, self.precision))
        else:
            weight = weight * self.weight
        return dataclasses.replace(self, weight=weight)

    def conj(self) -> "Term":
        operators = tuple(a and a.conj() for a in self.operators)
        return Term(cast(Array, self.weight).conjugate(), self.body.conj(), operators)

    def transpose(self, order: Sequence[int]) -> "Term":
        operators = tuple(self.operators[i] for i in order)
        return Term(self.weight, self.body.transpose(order), operators)

    def mapped(self, a: Operator, mode: int) -> "Term":
        """Apply `a` along `mode`."""
        body, before = self.body, self.operators[mode]
        if isinstance(body, Product) and isinstance(a, Diagonal) and before is None:
            # Scaling one operand leaves a plain product, which can be multiplied on.
            first, *rest = body.parts
            first = first.replace(mode, a._apply(first.rows[mode]))
            return dataclasses.replace(self, body=Product((first, *rest)))
        operators = list(self.operators)
        operators[mode] = a if before is None else Composed(a, before)
        return dataclasses.replace(self, operators=tuple(operators))

    def applied(self, skip: int | None = None) -> Multilinear:
        """The factors with their operators applied, but for `skip`, and no weight."""
        body = self.body.expand() if isinstance(self.body, Product) else self.body
        assert isinstance(body, Multilinear)
        for mode, a in enumerate(self.operators):
            if a is not None and mode != skip:
                body = body.replace(mode, a._apply(body.rows[mode]))
        return body

    def multilinear(self) -> Multilinear:
        """The whole term as one body."""
        body = self.applied()
        return body.with_core(arrays.scale(self.weight, body.core))

    def contract(self, tests: Tests, labels: Sequence[Label] = ()) -> Array:
        if isinstance(self.body, Multilinear):
            out = arrays.scale(self.weight, self.applied().contract(tests, labels))
            return self.finished(out)
        return self.finished(self.contract_from_tests(tests))

    def contract_from_tests(self, tests: Tests) -> Array:
        """`contract` with the operators applied to the tests, which pays if those are few."""
        pulled_back = [
            test if test is None or a is None else conj(a._apply_transposed(conj(test)))
            for test, a in zip(tests, self.operators)
        ]
        out = self.body.contract(pulled_back)
        for mode, (test, a) in enumerate(zip(tests, self.operators)):
            if test is None and a is not None:
                out = a._along(out, mode)
        return arrays.scale(self.weight, out)

    def to_dense(self) -> Array:
        return self.contract([None] * len(self.operators))

    def slab_modes(self) -> set[int]:
        """The modes in which a `block` costs only its share of the whole."""
        if isinstance(self.body, Multilinear):
            return self.body.slab_modes()
        local = lambda a: a is None or row_entries(a) is not None
        return {i for i in self.body.slab_modes() if local(self.operators[i])}

    def slab(self, mode: int, indices: Array) -> Array:
        """The dense entries at `indices` of one mode."""
        if mode in self.slab_modes():
            return self.block({mode: indices})
        picks = jax.nn.one_hot(indices, self.shape[mode], dtype=self.precision)
        return self.contract(
            [picks if i == mode else None for i in range(len(self.shape))]
        )

    def block(self, cuts: Cuts) -> Array:
        """The dense entries at the given indices, which must be of its `slab_modes`."""
        if isinstance(self.body, Multilinear):
            return self.finished(self.multilinear().block(cuts))
        # A stencil in a mode that is cut reads the neighbours of each index.
        read = lambda i: (a := self.operators[i]) and row_entries(a)
        stencils = {i: rows(at) for i, at in cuts.items() if (rows := read(i))}
        out = self.body.block(
            {**cuts, **{i: x.ravel() for i, (_, x) in stencils.items()}}
        )
        for mode, a in enumerate(self.operators):
            if mode in stencils:
                out = _weighted(out, stencils[mode][0], mode)
            elif a is not None:
                out = a._along(out, mode)
        return self.finished(arrays.scale(self.weight, out))

    def is_plain_product(self) -> bool:
        return isinstance(self.body, Product) and not any(self.operators)


def _weighted(neighbours: Array, weights: Array, mode: int) -> Array:
    """The weighted sums of runs of `neighbours` along a mode. A weight of zero ignores a NaN."""
    shape = neighbours.shape
    runs = neighbours.reshape(*shape[:mode], *weights.shape, *shape[mode + 1 :])
    weights = weights.reshape(
        (1,) * mode + weights.shape + (1,) * len(shape[mode + 1 :])
    )
    return arrays.scale(weights, jnp.where(weights == 0, 0, runs)).sum(mode + 1)


def has_dense(terms: Sequence[Term]) -> bool:
    """Whether any term has no factors."""
    return not all(isinstance(term.body, Multilinear | Product) for term in terms)


def without_variations(terms: Sequence[Term]) -> tuple[Term, ...]:
    return tuple(term for term in terms if not term.is_variation)


def single_body(terms: Sequence[Term]) -> Multilinear:
    return merge([term.multilinear() for term in terms])


def _for_powers(terms: Sequence[Term]) -> Multilinear:
    """`single_body`, with what cancels against the term of the highest rank cancelled."""
    if len(terms) == 1:
        return single_body(terms)
    bodies = [term.multilinear() for term in terms]
    first = max(bodies, key=lambda x: x.core.size)
    acted_on = {tuple(a is None for a in term.operators) for term in terms}
    are_bases = len(acted_on) == 1 and all(x.core.size > 1 for x in bodies)
    return cancelled(first, [x for x in bodies if x is not first], are_bases)


def term_products(
    left: Sequence[Term], right: Sequence[Term], nonlinear: bool = False
) -> list[Term]:
    """The entrywise product of two sums without dense terms.

    A `nonlinear` one may be a power of a small difference, and guards against its rounding.
    That guard is nonlinear itself, so a state times a coefficient must go without.
    """
    is_compound = lambda terms: len(terms) > 1 or isinstance(terms[0].body, Product)
    guarded = nonlinear and all(
        is_compound(without_variations(x) or x) for x in (left, right)
    )
    merged = _for_powers if guarded else single_body

    def operands(
        terms: Sequence[Term],
    ) -> list[tuple[ScalarLike, tuple[Multilinear, ...]]]:
        rest = [term for term in terms if not term.is_plain_product()]
        products = [
            (term.weight, term.body.parts)
            for term in terms
            if isinstance(term.body, Product) and term.is_plain_product()
        ]
        products += [(1.0, (x.multilinear(),)) for x in rest if x.is_variation]
        rest = without_variations(rest)
        return products + ([(1.0, (merged(rest),))] if rest else [])

    pairs = itertools.product(operands(left), operands(right))
    return [
        Term.of(Product(a + b)).scaled(v).scaled(w)
        for (v, a), (w, b) in pairs
        if sum(isinstance(x, Variation) for x in a + b) < 2
    ]


def chain(
    left: Sequence[Term], right: Sequence[Term], nonlinear: bool = False
) -> list[Term]:
    """The matrix product of two sums without dense terms, guarded like `term_products`."""
    if nonlinear and all(len(without_variations(x)) > 1 for x in (left, right)):
        left, right = (
            [
                Term.of(_for_powers(without_variations(x))),
                *(z for z in x if z.is_variation),
            ]
            for x in (left, right)
        )

    def pair(a: Term, b: Term) -> Term:
        x, z = a.applied(skip=0), b.applied(skip=1)
        inner = arrays.contract(x.rows[1], z.rows[0], 1, 1)
        core = arrays.matmul(arrays.matmul(x.core, inner), z.core)
        labels = x.labels[0], z.labels[1], Label()
        kind = Variation if a.is_variation or b.is_variation else Multilinear
        body = kind(core, (x.rows[0], z.rows[1]), labels)
        return Term(a.weight, body, (a.operators[0], b.operators[1])).scaled(b.weight)

    pairs = itertools.product(left, right)
    return [pair(a, b) for a, b in pairs if not (a.is_variation and b.is_variation)]


def broadcast_term(x: Array, shape: Sequence[int]) -> Term:
    """A dense array with at most one axis longer than 1, spread to `shape`."""
    rows = [jnp.ones((1, n), x.dtype) for n in shape]
    core = jnp.ones((1,) * len(shape), x.dtype)
    if x.size == 1:
        return Term.of(Multilinear(core, rows)).scaled(x.reshape(()))
    rows[int(np.argmax(x.shape))] = x.reshape(1, -1)
    return Term.of(Multilinear(core, rows))
