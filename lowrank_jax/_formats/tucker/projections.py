"""The small equations that a step solves: one mode's basis, and the core.

Each is x′ = restrict(F(embed(x))) with linear `embed` and `restrict`, in the orthonormal
rows of a `frame`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ScalarLike

from ..._linalg import arrays
from ..._linalg.arrays import conj, coordinates, matmul
from ..._operators import block_products
from ..._operators.base import Matrix, Operator
from ..._operators.kronecker import KroneckerSum
from ..._operators.sparse import Diagonal
from ..._terms import merge_terms
from ..._terms.bodies import Multilinear
from ..._terms.label import Label
from ..._terms.sum import Sum
from ..._terms.term import Dependence
from ..._tracing.dependence import Linearity
from ..base import AbstractProjection


@dataclasses.dataclass(frozen=True, eq=False)
class CoreProjection(AbstractProjection):
    """The Galerkin equation for the core in fixed bases."""

    frame: Multilinear

    def embed(self, x: Array) -> Sum:
        return Sum.of(self.frame.with_core(x), frame=self.frame)

    def restrict(self, value: Sum) -> Array:
        return value.contract(self.frame.rows, self.frame.labels)

    def linear_part(self, operators: Sequence) -> KroneckerSum:
        return KroneckerSum(tuple(map(_projected, operators[0], self.frame.rows)))


@dataclasses.dataclass(frozen=True, eq=False)
class BasisProjection(AbstractProjection):
    """The K-step of one mode: Y = q ×_mode K in the other bases, for the frame's core q.

    K is stored by rows, like a basis. The L-step of a matrix is mode 1's K-step. `core` is
    that of Y at the start, in the frame's bases. For a matrix, `wider` may be an enlargement of the
    other basis, on which the Galerkin step will project the same constant operators.
    """

    frame: Multilinear
    mode: int
    core: Array | None = None
    wider: Array | None = None

    @property
    def state(self) -> Multilinear:
        """The frame that a field sees. A tensor's tangent space depends on its core."""
        return self.frame if self.core is None else self.frame.with_core(self.core)

    def embed(self, x: Array) -> Sum:
        return Sum.of(self.frame.replace(self.mode, x), frame=self.state)

    def restrict(self, value: Sum) -> Array:
        ready, blocks = self.summands(value)
        return block_products.total(
            ready + [block_products.combination(*x) for x in blocks.values()]
        )

    def linear_part(self, operators: Sequence) -> KroneckerSum:
        (q, bases), mode = (self.frame.core, self.frame.rows), self.mode
        along = lambda i: _projected(operators[0][i], bases[i])._along(q, i)
        moved = arrays.total(along(i) for i in range(q.ndim) if i != mode)
        small = coordinates(arrays.unfold(moved, mode), arrays.unfold(q, mode)).T
        own = operators[0][mode] or Diagonal(jnp.zeros(bases[mode].shape[1], q.dtype))
        return KroneckerSum((Matrix(small), own))

    def against(self, tensor: Array) -> Array:
        """Contract all other modes with conj(q). This mode becomes the last axis."""
        q, unfolded = self.frame.core, arrays.unfold(tensor, self.mode)
        if q.ndim == 2:  # the identity
            return unfolded.T
        return arrays.contract(conj(arrays.unfold(q, self.mode)), unfolded, 1, 1)

    def summands(self, value: Sum) -> tuple[list[Array], dict[Label, "_Block"]]:
        """The finished parts of the restriction, and by their rows those that are not.

        Terms that share their rows and their operator share the product with the rows too.
        """
        frame, mode, blocks, groups = self.frame, self.mode, {}, {}
        tests = [None if i == mode else basis for i, basis in enumerate(frame.rows)]
        factored = lambda term: isinstance(term.body, Multilinear)
        ready = [
            self.against(x.contract(tests)) for x in value.terms if not factored(x)
        ]
        terms = merge_terms.simplified(list(filter(factored, value.terms)))
        is_constant = value.depends == Dependence(False, Linearity.AFFINE)
        wider = self.wider if is_constant else None
        seen = merge_terms.overlaps(terms, tests, frame.labels, wider=wider)
        for term, overlaps in zip(terms, seen):
            body, a = term.body, term.operators[mode]
            assert isinstance(body, Multilinear)
            block = blocks.setdefault(
                body.labels[mode], _Block(body.rows[mode], [], [])
            )
            others = [x for x in overlaps if x is not None]
            has_q = body.labels[-1] == frame.labels[-1]
            if has_q and not others:
                block.scaled.append((term.weight, a))
                continue
            if has_q and len(tests) == 2:
                tested = others[0].T if mode else others[0]
            else:
                tested = arrays.mode_products(body.core, overlaps)
            group = groups.setdefault((body.labels[mode], id(a)), (block, a, []))
            group[2].append(arrays.scale(term.weight, tested))
        for block, a, cores in groups.values():
            block.mixed.append((self.against(arrays.total(cores)), a))
        return ready, blocks


class _Block(NamedTuple):
    """The arguments of `block_products.combination`."""

    rows: Array
    mixed: list[tuple[Array, Operator | None]]
    scaled: list[tuple[ScalarLike, Operator | None]]


@dataclasses.dataclass(frozen=True, eq=False)
class BackwardProjection(AbstractProjection):
    """Projector splitting's equation for s in core = q ×_mode s, with its minus sign."""

    forward: BasisProjection

    def slope(self, field: Callable[[Sum], Sum], x: Array) -> Array:
        frame, mode = self.forward.frame, self.forward.mode
        core = arrays.mode_product(frame.core, x, mode)
        galerkin = CoreProjection(self.forward.state)
        return -self.forward.against(galerkin.slope(field, core))

    def linear_part(self, operators: Sequence) -> KroneckerSum:
        frame, mode = self.forward.frame, self.forward.mode
        others = self.forward.linear_part(operators).axes[0]
        return KroneckerSum(
            (-others, -_projected(operators[0][mode], frame.rows[mode]))
        )


@dataclasses.dataclass(frozen=True, eq=False)
class StackedProjection(AbstractProjection):
    """The K-steps of all modes as one equation, on K's of `shapes` padded to one size."""

    sides: Sequence[BasisProjection]
    shapes: Sequence[tuple[int, ...]]

    def slope(self, field: Callable[[Sum], Sum], x: Array) -> Array:
        """The products of all modes with their own K are one batch."""
        parts, weights = [], []
        for side, k in zip(self.sides, map(arrays.resize, x, self.shapes)):
            body = side.frame.replace(side.mode, k)
            ready, blocks = side.summands(field(Sum.of(body, frame=side.state)))
            own = blocks.pop(body.labels[side.mode], _Block(k, [], []))
            ready += [block_products.combination(*block) for block in blocks.values()]
            ready += (
                [block_products.combination(k, [], own.scaled)] if own.scaled else []
            )
            smalls = jnp.zeros((0, len(k)), k.dtype), *(x for x, _ in own.mixed)
            weights.append(jnp.concatenate(arrays.promote(*smalls)))
            parts.append((ready, [a for _, a in own.mixed]))
        products = jax.vmap(matmul)(arrays.stack(weights), x)
        for (ready, own), (r, n), product in zip(parts, self.shapes, products):
            mixed = (product[j * r :][:r, :n] for j in range(len(own)))
            ready += [a._apply(rows) if a else rows for a, rows in zip(own, mixed)]
        return arrays.stack([arrays.total(ready) for ready, _ in parts])


def _projected(a: Operator | None, basis: Array) -> Operator:
    if a is None:
        return Matrix(jnp.zeros((len(basis),) * 2, basis.dtype))
    return Matrix(coordinates(a._apply(basis), basis).T)
