"""The small equations that a step solves: one mode's basis, and the core."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg import arrays
from .._linalg.arrays import conj, matmul
from .._operators.base import Operator
from .._terms.bodies import Multilinear
from .._terms.term import Term
from .equation import Equation
from .expression import Expression


@dataclasses.dataclass(frozen=True, eq=False)
class Subproblem(abc.ABC):
    """x′ = restrict(F(t, embed(x))), where `embed` and `restrict` are linear."""

    equation: Equation
    bases: tuple[Array, ...]

    @abc.abstractmethod
    def embed(self, x: Array) -> Any: ...

    @abc.abstractmethod
    def restrict(self, value: Any) -> Array: ...

    def rhs(self, t: Array, x: Array) -> Array:
        return self.restrict(self.equation.value(t, self.embed(x))).astype(x.dtype)

    def increment(self, t0: Array, t1: Array, x: Array) -> Array:
        """The exact change of x, for `Increments`."""
        like = self.embed(x)
        before, after = (self.restrict(self.equation.given(t, like)) for t in (t0, t1))
        return (after - before).astype(x.dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class CoreProblem(Subproblem):
    """The Galerkin equation for the core in fixed bases."""

    def embed(self, x: Array) -> Expression:
        return Expression((Term.of(Multilinear(x, self.bases)),), self.bases)

    def restrict(self, value: Expression) -> Array:
        return value._contract(self.bases)


@dataclasses.dataclass(frozen=True, eq=False)
class BackwardProblem(Subproblem):
    """Projector splitting's equation for s in core = q ×_mode s, with its minus sign."""

    mode: int
    q: Array

    def embed(self, x: Array) -> Expression:
        core = arrays.mode_product(self.q, x, self.mode)
        return CoreProblem(self.equation, self.bases).embed(core)

    def restrict(self, value: Expression) -> Array:
        return -against(self.q, value._contract(self.bases), self.mode)


class _Pending(NamedTuple):
    """The summand operator(small @ rows) of a K-step's right-hand side."""

    small: Array
    rows: Array
    operator: Operator | None

    def finish(self, product: Array) -> Array:
        return self.operator._apply(product) if self.operator else product


@dataclasses.dataclass(frozen=True, eq=False)
class BasisProblem(Subproblem):
    """The K-step of one mode: Y = q ×_mode K, with the other bases fixed.

    K is stored by rows, like a basis. The L-step of a matrix is mode 1's K-step.
    """

    mode: int
    q: Array

    def embed(self, x: Array) -> Expression:
        leaf = Multilinear(self.q, self.bases).replace(self.mode, x)
        return Expression((Term.of(leaf),), self.bases)

    def restrict(self, value: Expression) -> Array:
        ready, pending = self.summands(value)
        return arrays.total(
            ready + [x.finish(matmul(x.small, x.rows)) for x in pending]
        )

    def summands(self, value: Expression) -> tuple[list[Array], list[_Pending]]:
        """The parts of the restriction, and those that still need a product with rows.

        Terms that share their rows and their operator share that product too.
        """
        tests = [None if i == self.mode else b for i, b in enumerate(self.bases)]
        ready, groups = [], {}
        for term in value.terms:
            if not isinstance(term.body, Multilinear):
                ready.append(against(self.q, term.contract(tests), self.mode))
                continue
            leaf, a = term.applied(skip=self.mode), term.operators[self.mode]
            rows, overlaps = leaf.rows[self.mode], leaf.overlaps(tests)
            overlaps[self.mode] = None
            others = [x for x in overlaps if x is not None]
            if leaf.core is self.q and not others:
                ready.append(arrays.scale(term.weight, a._apply(rows) if a else rows))
                continue
            if leaf.core is self.q and self.q.ndim == 2:
                tested = others[0].T if self.mode else others[0]
            else:
                tested = arrays.mode_products(leaf.core, overlaps)
            group = groups.setdefault((id(rows), id(a)), (rows, a, []))
            group[2].append(arrays.scale(term.weight, tested))
        return ready, [
            _Pending(against(self.q, arrays.total(cores), self.mode), rows, a)
            for rows, a, cores in groups.values()
        ]


@dataclasses.dataclass(frozen=True, eq=False)
class StackedProblem(Subproblem):
    """The K-steps of all modes as one equation, on K's padded to a common size."""

    problems: Sequence[BasisProblem]
    shapes: Sequence[tuple]

    def embed(self, x: Array) -> list[Expression]:
        ks = map(arrays.resize, x, self.shapes)
        return [problem.embed(k) for problem, k in zip(self.problems, ks)]

    def restrict(self, value: Sequence[Expression]) -> Array:
        return arrays.stack([p.restrict(f) for p, f in zip(self.problems, value)])

    def rhs(self, t: Array, x: Array) -> Array:
        """As `restrict` would give it, but with the modes' products as one batch."""
        ks = list(map(arrays.resize, x, self.shapes))
        parts = [
            problem.summands(self.equation.value(t, problem.embed(k)))
            for problem, k in zip(self.problems, ks)
        ]
        weights = [
            _one_below_another([p.small for p in pending if p.rows is k], k)
            for (_, pending), k in zip(parts, ks)
        ]
        products = jax.vmap(matmul)(arrays.stack(weights), x)
        slopes = []
        for (ready, pending), k, product in zip(parts, ks, products):
            for p in pending:
                if p.rows is k:
                    own, product = product[: len(k), : k.shape[1]], product[len(k) :]
                else:
                    own = matmul(p.small, p.rows)
                ready.append(p.finish(own))
            slopes.append(arrays.total(ready))
        return arrays.stack(slopes).astype(x.dtype)


def _one_below_another(smalls: Sequence[Array], k: Array) -> Array:
    return jnp.concatenate(arrays.promote(jnp.zeros((0, len(k)), k.dtype), *smalls))


def against(q: Array, tensor: Array, mode: int) -> Array:
    """Contract all modes but one with conj(q). That mode becomes the last axis."""
    if q.ndim == 2:  # the identity
        return arrays.unfold(tensor, mode).T
    return arrays.contract(
        conj(arrays.unfold(q, mode)), arrays.unfold(tensor, mode), 1, 1
    )
