"""The small equations that a step solves: one mode's basis, and the core."""

import abc
import dataclasses
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._algebra.bodies import Leaf
from .._algebra.expression import Expression
from .._algebra.terms import Term
from .._linalg import arrays
from .._linalg.arrays import conj, matmul
from .equation import Equation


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
        return Expression((Term.of(Leaf(x, self.bases)),), self.bases)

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
        return -_against(self.q, value._contract(self.bases), self.mode)


@dataclasses.dataclass(frozen=True, eq=False)
class BasisProblem(Subproblem):
    """The K-step of one mode: Y = q ×_mode K, with the other bases fixed.

    K is stored by rows, like a basis. The L-step of a matrix is mode 1's K-step.
    """

    mode: int
    q: Array

    def embed(self, x: Array) -> Expression:
        leaf = Leaf(self.q, self.bases).replace(self.mode, x)
        return Expression((Term.of(leaf),), self.bases)

    def restrict(self, value: Expression) -> Array:
        return self.plan(value, None)[1](None)

    def plan(self, value: Expression, k: Array | None) -> tuple[Array | None, Callable]:
        """`restrict`, with the one product that involves `k` left to the caller.

        Returns `weights` and `finish`, where `finish(weights @ k)` is the restriction.
        A factored term is operator(small @ rows). Terms that share rows and operator
        add their small matrices, and those that share rows make one product.
        """
        tests = [None if i == self.mode else b for i, b in enumerate(self.bases)]
        parts, blocks, smalls = [], {}, defaultdict(lambda: defaultdict(list))
        for term in value.terms:
            if not isinstance(term.body, Leaf):
                parts.append(_against(self.q, term.contract(tests), self.mode))
                continue
            leaf, a = term.applied(skip=self.mode), term.operators[self.mode]
            rows, overlaps = leaf.rows[self.mode], leaf.overlaps(tests)
            overlaps[self.mode] = None
            if leaf.core is self.q and all(x is None for x in overlaps):
                parts.append(arrays.scale(term.weight, a._apply(rows) if a else rows))
                continue
            if leaf.core is self.q and self.q.ndim == 2:
                small = arrays.transposed(next(x for x in overlaps if x is not None))
            else:
                tested = arrays.mode_products(leaf.core, overlaps)
                small = _against(self.q, tested, self.mode)
            blocks[id(rows)], blocks[id(a)] = rows, a
            smalls[id(rows)][id(a)].append(arrays.scale(term.weight, small))

        def stacked(key: int) -> Array:
            return jnp.concatenate(
                arrays.promote(*map(arrays.total, smalls[key].values()))
            )

        def finish(product: Array | None) -> Array:
            mapped = []
            for key, group in smalls.items():
                whole = product if key == id(k) else matmul(stacked(key), blocks[key])
                assert whole is not None
                pieces = zip(map(blocks.get, group), jnp.split(whole, len(group)))
                mapped += [a._apply(piece) if a else piece for a, piece in pieces]
            return arrays.total(parts + mapped)

        return stacked(id(k)) if id(k) in smalls else None, finish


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
        weights, finishes = [], []
        for problem, k in zip(self.problems, ks):
            small, finish = problem.plan(self.equation.value(t, problem.embed(k)), k)
            weights.append(jnp.zeros((0, len(k)), k.dtype) if small is None else small)
            finishes.append(finish)
        products = jax.vmap(matmul)(arrays.stack(weights), x)
        slopes = [
            finish(arrays.resize(product, (len(small), k.shape[1])))
            for finish, product, small, k in zip(finishes, products, weights, ks)
        ]
        return arrays.stack(slopes).astype(x.dtype)


def _against(q: Array, tensor: Array, mode: int) -> Array:
    """Contract all modes but one with conj(q). That mode becomes the last axis."""
    if q.ndim == 2:  # the identity
        return arrays.unfold(tensor, mode).T
    return arrays.contract(
        conj(arrays.unfold(q, mode)), arrays.unfold(tensor, mode), 1, 1
    )
