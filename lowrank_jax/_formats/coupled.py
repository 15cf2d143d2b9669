"""Several states and plain arrays that evolve together."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from .._linalg import arrays
from .._operators.kronecker import BlockDiagonal
from .._terms.bodies import Full, Multilinear
from .._terms.joint import Joint, Structure, entries_of
from .._terms.sum import Sum
from .base import AbstractFactors, AbstractProjection, is_factors
from .tucker.factors import Factors
from .tucker.projections import BasisProjection, CoreProjection


class Coupled(AbstractFactors[Joint]):
    """Its `core` is the cores and plain arrays of all parts, as one vector.

    So a Galerkin step advances them all at once, which keeps a method's order.
    """

    members: tuple[Factors | Array, ...]
    structure: Structure = eqx.field(static=True)

    @property
    def parts(self) -> tuple:
        return self.members

    def with_parts(self, parts: Sequence) -> "Coupled":
        return Coupled(tuple(parts), self.structure)

    def _each(
        self, fn: Callable, *others: Sequence, plain: Callable = lambda *_: None
    ) -> tuple:
        """`fn` of each factored part and its entries in `others`, and `plain` of the rest."""
        rows = zip(self.members, *others)
        return tuple((fn if is_factors(row[0]) else plain)(*row) for row in rows)

    def _small(self) -> list[Array]:
        return [x.core if isinstance(x, Factors) else x for x in self.members]

    @property
    def ranks(self) -> tuple | None:
        ranks = self._each(lambda x: x.ranks)
        return ranks if jax.tree.leaves(ranks) else None

    @property
    def shape(self) -> tuple:
        return tuple(x.shape for x in self.members)

    @property
    def widths(self) -> tuple:
        return self._each(lambda x: x.widths)

    @property
    def dtype(self) -> np.dtype:
        return arrays.common_dtype(x.dtype for x in self.members)

    @property
    def core(self) -> Array:
        return _joined(self._small())

    def replace(self, **changes: PyTree) -> "Coupled":
        new = self
        if "core" in changes:
            cores = _split(changes.pop("core"), self._small())
            with_core = lambda x, core: x.replace(core=core)
            new = self.with_parts(self._each(with_core, cores, plain=lambda _, z: z))
        for name, values in changes.items():
            values = values or [None] * len(self.members)
            new = new._mapped(
                lambda x, value, name=name: x.replace(**{name: value}), values
            )
        return new

    def core_projection(self) -> "JointProjection":
        """The Galerkin equation for all cores and plain arrays."""
        own = self._each(Factors.core_projection)
        return JointProjection(own, self._small(), self.structure)

    @property
    def modes(self) -> range:
        """Those of the part that has the most."""
        return range(max(len(x.shape) for x in self.members if is_factors(x)))

    def paired_axes(self, field: Callable) -> list[list[int]]:
        """For each part, its axis in the K-steps of each of the `modes`.

        Axes go together if `field` hands the basis of one on to the other, so a part may be
        stored transposed. The others go by their number. A part with fewer axes repeats one.
        """
        states = {at: x for at, x in enumerate(self.members) if isinstance(x, Factors)}
        owners = {
            label.number: (at, axis)
            for at, x in states.items()
            for axis, label in enumerate(x.labels)
        }
        links = set()

        def note_links() -> None:
            for at, value in enumerate(field(self).parts):
                bodies = [
                    x.body for x in value.terms if isinstance(x.body, Multilinear)
                ]
                for axis, label in (
                    x for z in bodies for x in enumerate(z.labels[:-1])
                ):
                    if source := owners.get(label.number):
                        links.update([(source, (at, axis)), ((at, axis), source)])

        if len(states) > 1:
            jax.eval_shape(note_links)
        mode_of: dict[tuple[int, int], int] = {}
        axes: list[list[int]] = [[] for _ in self.members]
        for at in sorted(states, key=lambda at: -len(states[at].shape)):
            own, chosen = states[at].modes, {}
            # If a part is read both as it is and transposed, its own order wins.
            for here, there in sorted(links, key=lambda x: (x[0][1] != x[1][1], x)):
                if (
                    here[0] == at
                    and there in mode_of
                    and here[1] not in chosen.values()
                ):
                    chosen.setdefault(mode_of[there], here[1])
            free = iter([axis for axis in own if axis not in chosen.values()])
            axes[at] = [
                chosen[i] if i in chosen else next(free, i % len(own))
                for i in self.modes
            ]
            mode_of |= {(at, axis): axes[at].index(axis) for axis in own}
        return axes

    def basis_projection(
        self, mode: int, axes: Sequence[Sequence[int]]
    ) -> tuple["JointProjection", Array]:
        """The K-steps of all parts in one mode as one equation, and its initial value.

        `axes` are the `paired_axes`. The plain arrays move in each mode.
        """
        found = self._each(lambda x, own: x.basis_projection(own[mode]), axes)
        sides, ks = zip(*(own or (None, x) for own, x in zip(found, self.members)))
        projection = JointProjection(sides, ks, self.structure)
        return projection, projection.join(ks)

    def active_ranks(self) -> tuple:
        return self._each(Factors.active_ranks)

    def as_sum(self) -> Joint:
        parts = self._each(Factors.as_sum, plain=lambda x: Sum.of(Full(x)))
        return Joint(parts, self.structure)

    def norm(self) -> Array:
        return arrays.frobenius(self.core)

    def distance(self, other: "Coupled") -> Array:
        apart = lambda x, z: arrays.frobenius(x - z)
        sizes = self._each(Factors.distance, other.members, plain=apart)
        return lax.stop_gradient(_total_size(sizes))

    def subspaces(self) -> dict[str, PyTree]:
        return {"bases": self._each(lambda x: x.bases)}

    def resized(self, widths: Sequence) -> "Coupled":
        return self._mapped(Factors.resized, widths)

    def completed(self) -> "Coupled":
        return self._mapped(Factors.completed)

    def leading(self, level: Array) -> "Coupled":
        return self._mapped(lambda x: x.leading(level))

    def least_share(self) -> Array:
        shares = jax.tree.leaves(self._each(Factors.least_share))
        return jnp.min(jnp.stack(arrays.promote(*shares)))

    def projected_on(self, other: "Coupled") -> "Coupled":
        return self._mapped(Factors.projected_on, other.members)

    def aligned_with(self, other: "Coupled") -> "Coupled":
        return self._mapped(Factors.aligned_with, other.members)

    def plus(self, value: Joint) -> "Coupled":
        added = lambda x, z: x + entries_of(z).astype(x.dtype)
        return self.with_parts(self._each(Factors.plus, value.parts, plain=added))

    def tangent_part(self, value: Joint) -> Joint:
        parts = self._each(Factors.tangent_part, value.parts)
        return value.with_parts([x or own for x, own in zip(parts, value.parts)])

    def normal_size(self, value: Joint, seed: Int[Array, ""]) -> Array:
        sizes = self._each(lambda x, z: x.normal_size(z, seed), value.parts)
        return _total_size(jax.tree.leaves(sizes))


@dataclasses.dataclass(frozen=True, eq=False)
class JointProjection(AbstractProjection):
    """The small equations of all parts of a coupled state as one system, on one vector.

    Attributes:
        projections: Each state's own, and `None` for a plain array, which is not projected.
        like: Arrays with the shapes and types of the unknown of each part.
        structure: That of the coupled state.
        held: The numbers of the parts that stand still.
    """

    projections: Sequence[CoreProjection | BasisProjection | None]
    like: Sequence[Array]
    structure: Structure
    held: Sequence[int] = ()

    def split(self, x: Array) -> list[Array]:
        """The unknown of each part."""
        return _split(x, self.like)

    def join(self, unknowns: Sequence[Array]) -> Array:
        return _joined(unknowns)

    def embed(self, x: Array) -> Joint:
        pairs = zip(self.projections, self.split(x))
        parts = tuple(own.embed(z) if own else Sum.of(Full(z)) for own, z in pairs)
        return Joint(parts, self.structure)

    def restrict(self, value: Joint) -> Array:
        def restricted(at: int, value: Sum) -> Array:
            own, like = self.projections[at], self.like[at]
            if at in self.held:
                return jnp.zeros_like(like)
            return (own.restrict if own else entries_of)(value).astype(like.dtype)

        return self.join([restricted(*pair) for pair in enumerate(value.parts)])

    def linear_part(self, operators: Sequence) -> BlockDiagonal:
        blocks = tuple(
            own.linear_part([operators[at]]) if own and at not in self.held else None
            for at, own in enumerate(self.projections)
        )
        return BlockDiagonal(blocks, self.split, self.join)


def _joined(parts: Sequence[Array]) -> Array:
    return jnp.concatenate([x.ravel() for x in arrays.promote(*parts)])


def _split(vector: Array, like: Sequence[Array]) -> list[Array]:
    parts = jnp.split(vector, np.cumsum([x.size for x in like])[:-1])
    parts = [x if arrays.is_complex(z) else x.real for x, z in zip(parts, like)]
    return [x.astype(z.dtype).reshape(z.shape) for x, z in zip(parts, like)]


def _total_size(sizes: Iterable[Array]) -> Array:
    return arrays.frobenius(jnp.stack(arrays.promote(*sizes)))
