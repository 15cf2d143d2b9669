"""All that fields, substeps, the time loop and its derivative know of a format."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Int, PyTree

from .._operators.kronecker import BlockDiagonal, KroneckerSum
from .._terms.joint import Terms
from .._types import Self

if TYPE_CHECKING:  # pyright would take an abstract variable for a field
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

_Value = TypeVar("_Value", bound=Terms)


class AnyFactors(eqx.Module):
    """A solution in the form that steps work on, as the time loop and its derivative know it.

    Its arrays have static `widths`. When the rank adapts, `ranks` counts the directions
    that are active, and the others are zero. Otherwise it is `None`. An `other` is of
    the same format.
    """

    ranks: AbstractVar[PyTree]
    shape: AbstractVar[tuple]
    widths: AbstractVar[tuple]
    dtype: AbstractVar[np.dtype]

    def replace(self, **changes: PyTree) -> Self:
        """A copy with other arrays, such as `replace(core=...)`."""
        return dataclasses.replace(self, **changes)

    @property
    def parts(self) -> tuple:
        """The states and plain arrays that it consists of."""
        return (self,)

    def with_parts(self, parts: Sequence) -> Self:
        return parts[0]

    def _mapped(self, fn: Callable, *others: Sequence) -> Self:
        """With `fn(part, its entry in each of others)` for each part but the plain arrays."""
        rows = zip(self.parts, *others)
        return self.with_parts([fn(*x) if is_factors(x[0]) else x[0] for x in rows])

    def promoted(self, complex_: Sequence[bool]) -> Self:
        """With the parts that are marked made complex."""
        wider = lambda x, flag: (
            x.astype(np.promote_types(x.dtype, np.complex64)) if flag else x
        )
        return self.with_parts(list(map(wider, self.parts, complex_)))

    def active_ranks(self) -> PyTree:
        return jnp.asarray(self.widths, np.int32) if self.ranks is None else self.ranks

    def astype(self, dtype: DTypeLike) -> Self:
        convert = lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x
        return jax.tree.map(convert, self)

    @abc.abstractmethod
    def norm(self) -> Array:
        """The Frobenius norm of Y."""

    @abc.abstractmethod
    def distance(self, other: PyTree) -> Array:
        """The norm of the difference, to rounding. It has no derivative."""

    @abc.abstractmethod
    def subspaces(self) -> dict[str, PyTree]:
        """The arrays that fix the Galerkin space, by the names that `replace` takes."""

    @abc.abstractmethod
    def resized(self, widths: Sequence) -> Self:
        """The same Y with inactive directions added or removed."""

    @abc.abstractmethod
    def completed(self) -> Self:
        """The same Y at a fixed rank, with generic directions for its inactive ones."""

    @abc.abstractmethod
    def least_share(self) -> Array:
        """The smallest singular value of any unfolding, over its largest. It is 0 for Y = 0."""

    def has_room(self, level: float) -> Array:
        """Whether a singular value is below `level` times the largest."""
        return self.least_share() <= level

    @abc.abstractmethod
    def projected_on(self, other: PyTree) -> Self:
        """The orthogonal projection of Y on the Galerkin space of `other`."""

    @abc.abstractmethod
    def aligned_with(self, other: PyTree) -> Self:
        """The same Y in the gauge of `other`, which spans the same spaces."""


class AbstractFactors(AnyFactors, Generic[_Value]):
    """A format whose fields are sums of terms, each with factors of its own.

    The parameter is the type of such a sum: `Sum` for one state, and `Joint` for several.
    """

    @abc.abstractmethod
    def as_sum(self) -> _Value:
        """Y as a field takes it."""

    @abc.abstractmethod
    def leading(self, level: Array) -> Self:
        """Y with a tail of relative size `level` made inactive."""

    @abc.abstractmethod
    def plus(self, value: _Value) -> Self:
        """Y plus the projection of `value` on the Galerkin space of Y."""

    @abc.abstractmethod
    def tangent_part(self, value: _Value) -> _Value:
        """The orthogonal projection of `value` on the tangent space at Y."""

    @abc.abstractmethod
    def normal_size(self, value: _Value, seed: Int[Array, ""]) -> Array:
        """An estimate of the norm of the rest of `value`, from a few generic vectors."""


class AbstractProjection:
    """It turns Y′ = F(Y) into an equation for one small array x, such as K or the core."""

    def embed(self, x: Array) -> Terms:
        """The Y that x stands for."""
        raise NotImplementedError

    def restrict(self, value: PyTree) -> Array:
        """The x whose Y is nearest to `value`."""
        raise NotImplementedError

    def slope(self, field: Callable, x: Array) -> Array:
        """x′."""
        return self.restrict(field(self.embed(x)))

    def split(self, x: Array) -> list[Array]:
        """The unknown of each part of Y."""
        return [x]

    def join(self, unknowns: Sequence[Array]) -> Array:
        return unknowns[0]

    def linear_part(self, operators: Sequence) -> KroneckerSum | BlockDiagonal | None:
        """What one operator on each axis of Y does to x, if that is a Kronecker sum.

        `operators` has those of each part of Y.
        """
        return None


def is_factors(x: object) -> bool:
    return isinstance(x, AnyFactors)
