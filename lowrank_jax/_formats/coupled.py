"""Several states and plain arrays that evolve together."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from .._linalg import arrays
from .._operators.kronecker import BlockDiagonal
from .._terms.bodies import Full
from .._terms.joint import Joint, Structure, entries_of
from .._terms.sum import Sum
from .base import AbstractFactors, AbstractProjection, is_factors
from .tucker.factors import Factors


class Coupled(AbstractFactors):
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

    def _each(self, fn: Callable, *others: Sequence) -> tuple:
        """`fn` of each factored part and its entries in `others`, and `None` for the rest."""
        rows = zip(self.members, *others)
        return tuple(fn(*row) if is_factors(row[0]) else None for row in rows)

    def _mapped(self, fn: Callable, *others: Sequence) -> "Coupled":
        new = self._each(fn, *others)
        return self.with_parts(
            [old if x is None else x for x, old in zip(new, self.members)]
        )

    def _small(self) -> list[Array]:
        return [x.core if isinstance(x, Factors) else x for x in self.members]

    @property
    def ranks(self) -> tuple | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        ranks = self._each(lambda x: x.ranks)
        return ranks if jax.tree.leaves(ranks) else None

    @property
    def shape(self) -> tuple:  # pyright: ignore[reportIncompatibleVariableOverride]
        return tuple(x.shape for x in self.members)

    @property
    def widths(self) -> tuple:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._each(lambda x: x.widths)

    @property
    def dtype(self) -> np.dtype:  # pyright: ignore[reportIncompatibleVariableOverride]
        return arrays.common_dtype(x.dtype for x in self.members)

    @property
    def core(self) -> Array:
        return _joined(self._small())

    def replace(self, **changes: PyTree) -> "Coupled":
        new = self
        if "core" in changes:
            pairs = zip(self.members, _split(changes.pop("core"), self._small()))
            new = self.with_parts(
                [x.replace(core=z) if isinstance(x, Factors) else z for x, z in pairs]
            )
        for name, values in changes.items():
            values = values or [None] * len(self.members)
            new = new._mapped(
                lambda x, value, name=name: x.replace(**{name: value}), values
            )
        return new

    def core_projection(self) -> "JointProjection":
        return JointProjection(self, (True,) * len(self.members))

    def active_ranks(self) -> tuple:
        return self._each(Factors.active_ranks)

    def as_sum(self) -> Joint:
        parts = [
            x.as_sum() if isinstance(x, Factors) else Sum.of(Full(x))
            for x in self.members
        ]
        return Joint(tuple(parts), self.structure)

    def norm(self) -> Array:
        return arrays.frobenius(self.core)

    def distance(self, other: "Coupled") -> Array:
        def apart(x: Factors | Array, z: PyTree) -> Array:
            return x.distance(z) if isinstance(x, Factors) else arrays.frobenius(x - z)

        return lax.stop_gradient(_total_size(map(apart, self.members, other.members)))

    def subspaces(self) -> dict[str, PyTree]:
        return {"bases": self._each(lambda x: x.bases)}

    def resized(self, widths: Sequence) -> "Coupled":
        return self._mapped(Factors.resized, widths)

    def completed(self) -> "Coupled":
        return self._mapped(Factors.completed)

    def leading(self, level: Array) -> "Coupled":
        return self._mapped(lambda x: x.leading(level))

    def has_room(self, level: float) -> Array:
        return jnp.any(
            jnp.stack(jax.tree.leaves(self._each(lambda x: x.has_room(level))))
        )

    def projected_on(self, other: "Coupled") -> "Coupled":
        return self._mapped(Factors.projected_on, other.members)

    def aligned_with(self, other: "Coupled") -> "Coupled":
        return self._mapped(Factors.aligned_with, other.members)

    def making_room_for(self, other: "Coupled", level: float) -> "Coupled":
        return self._mapped(lambda x, z: x.making_room_for(z, level), other.members)

    def moving_as(self, other: "Coupled") -> "Coupled":
        return other._mapped(lambda z, x: x.moving_as(z), self.members)

    def plus(self, value: Joint) -> "Coupled":
        def added(x: Factors | Array, z: Sum) -> Factors | Array:
            return (
                x.plus(z)
                if isinstance(x, Factors)
                else x + entries_of(z).astype(x.dtype)
            )

        return self.with_parts(list(map(added, self.members, value.parts)))

    def tangent_part(self, value: Joint) -> Joint:
        parts = self._each(Factors.tangent_part, value.parts)
        return value.with_parts([x or own for x, own in zip(parts, value.parts)])

    def normal_size(self, value: Joint, seed: Int[Array, ""]) -> Array:
        sizes = self._each(lambda x, z: x.normal_size(z, seed), value.parts)
        return _total_size(jax.tree.leaves(sizes))


@dataclasses.dataclass(frozen=True, eq=False)
class JointProjection(AbstractProjection):
    """The Galerkin equation for the `core` of a coupled state. Some parts may stand still."""

    y: Coupled
    moving: tuple[bool, ...]

    def slope(self, field: Callable, x: Array) -> Array:
        y = self.y.replace(core=x)

        def restricted(
            part: Factors | Array, small: Array, value: Sum, moves: bool
        ) -> Array:
            if not moves:
                return jnp.zeros_like(small)
            if isinstance(part, Factors):
                return part.core_projection().restrict(value).astype(small.dtype)
            return entries_of(value).astype(small.dtype)

        values = field(y.as_sum()).parts
        return _joined(
            list(map(restricted, y.members, y._small(), values, self.moving))
        )

    def linear_part(self, operators: Sequence) -> BlockDiagonal:
        block = lambda x, own, moves: (
            x.core_projection().linear_part([own]) if moves else None
        )
        split = functools.partial(_split, like=self.y._small())
        return BlockDiagonal(
            self.y._each(block, operators, self.moving), split, _joined
        )


def _joined(parts: Sequence[Array]) -> Array:
    return jnp.concatenate([x.ravel() for x in arrays.promote(*parts)])


def _split(vector: Array, like: Sequence[Array]) -> list[Array]:
    parts = jnp.split(vector, np.cumsum([x.size for x in like])[:-1])
    parts = [x if arrays.is_complex(z) else x.real for x, z in zip(parts, like)]
    return [x.astype(z.dtype).reshape(z.shape) for x, z in zip(parts, like)]


def _total_size(sizes: Iterable[Array]) -> Array:
    return arrays.frobenius(jnp.stack(arrays.promote(*sizes)))
