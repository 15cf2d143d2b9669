"""The real part of a sum of terms, as terms with real factors."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg import arrays
from .bodies import Body, Cuts, Full, Multilinear, Product, Tests
from .term import Term


class RealOf(Body):
    """The real part of a term that has no factors."""

    term: Term

    @property
    def shape(self) -> tuple[int, ...]:
        return self.term.shape

    @property
    def dtype(self) -> np.dtype:
        return self.term.precision

    def conj(self) -> "RealOf":
        return self

    def transpose(self, order: Sequence[int]) -> "RealOf":
        return RealOf(self.term.transpose(order))

    def contract(self, tests: Tests) -> Array:
        if not any(map(arrays.is_complex, tests)):
            return self.term.contract(tests).real
        return (self.term.contract(tests) + self.term.conj().contract(tests)) / 2

    def block(self, cuts: Cuts) -> Array:
        return self.term.block(cuts).real

    def slab_modes(self) -> set[int]:
        return self.term.slab_modes()


def real_terms(terms: Sequence[Term]) -> list[Term]:
    return [part for term in terms for part in _real(term)]


def _real(term: Term) -> list[Term]:
    body, has_real_operators = term.body, all(a._real for a in term.operators if a)
    if isinstance(body, Full):
        return [Term.of(Full(term.to_dense().real))]
    if not isinstance(body, Multilinear | Product):
        return [Term.of(RealOf(term))]
    if isinstance(body, Multilinear) or not has_real_operators:
        return [Term.of(split(term.multilinear())[0])]
    # Expanding a product would multiply the ranks, so multiply out (a + ib)(c + id)...
    first, *rest = body.parts
    first = first.with_core(arrays.scale(term.weight, first.core))
    summands: list[tuple[int, tuple[Multilinear, ...]]] = [(0, ())]
    for part in first, *rest:
        halves = list(enumerate(split(part)))
        summands = [(k + j, (*xs, x)) for k, xs in summands for j, x in halves]
    return [
        Term((-1.0) ** (power // 2), Product(parts), term.operators)
        for power, parts in summands
        if power % 2 == 0
    ]


def split(body: Multilinear) -> list[Multilinear]:
    """The real part and, if it is complex, the imaginary one. They share their rows."""
    core = body.core
    for mode, rows in enumerate(body.rows):
        if arrays.is_complex(rows):
            body = body.replace(mode, jnp.concatenate([rows.real, rows.imag]))
            core = jnp.concatenate(arrays.promote(core, arrays.scale(1j, core)), mode)
    parts = [core.real, core.imag] if arrays.is_complex(core) else [core]
    return [body.with_core(x) for x in parts]
