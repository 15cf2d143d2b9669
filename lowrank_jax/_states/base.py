"""What the loop, solutions, files and plots know of a state of any format."""

import abc
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._checks import validating
from .._fields.equation import Equation
from .._fields.expression import Factored, Index
from .._formats.base import AnyFactors
from .._linalg.memory import format_bytes
from .._summary import Summarised
from .._terms import indexing
from .._terms.sum import Sum
from .._types import Args, Self


@validating
class AnyState(Summarised, Factored):
    """A value in one of the formats. Leading axes are time or batch."""

    @abc.abstractmethod
    def _factors(self) -> AnyFactors:
        """The working form, with the leading axes of this state."""

    @classmethod
    @abc.abstractmethod
    def _from_factors(cls, y: PyTree) -> Self: ...

    @property
    @abc.abstractmethod
    def _batch_shape(self) -> tuple[int, ...]: ...

    @abc.abstractmethod
    def _combined(self, weights: Array, error_weights: Array) -> Self:
        """The weighted sum of nearby states along the leading axis, at their width."""

    @abc.abstractmethod
    def _last_share(self) -> float:
        """The last member's smallest singular value over its largest, if it could have more."""

    @classmethod
    def _public_ranks(cls, ranks: Array) -> Array:
        """Active ranks as `Solution.ranks` shows them."""
        return ranks

    def _equation(self, field: object, args: Args) -> Equation:
        """A user's field and `args`, as an equation for states like this one."""
        return Equation.of(field, args)

    def _origin(self) -> Sum | None:
        """The value that this state was made from, if its format has an adjoint to read that."""
        return None

    def _members(self, pick: Callable[[Array], Array]) -> Self:
        return jax.tree.map(pick, self)

    def _each(self, fn: Callable[[Self], PyTree]) -> PyTree:
        """`fn` of each member, as a state."""
        return jax.vmap(lambda y: y._each(fn))(self) if self._batch_shape else fn(self)

    def _require_one(self) -> None:
        if self._batch_shape:
            raise ValueError(
                f"This state has leading time or batch axes {self._batch_shape}. Pick one "
                "member, as in `sol.ys[-1]`, or map over them with `jax.vmap`."
            )

    def _index_batch(
        self, index: Index, entries: Callable[[Self, tuple], Array]
    ) -> Self | Array:
        """Index a state that has leading axes. `entries(member, items)` indexes one member."""
        lead = len(self._batch_shape)
        try:
            items = indexing.normalise(index, self.shape)
        except IndexError as error:
            raise IndexError(
                f"{error} The first {lead} of the axes {self.shape} are time or batch: "
                "pick a state first, as in `sol.ys[-1]`."
            ) from None
        members, inner = tuple(items[:lead]), tuple(items[lead:])
        picked = self._members(lambda x: x[members])
        if all(isinstance(item, slice) and item == slice(None) for item in inner):
            return picked
        gathers = [
            [getattr(x, "ndim", 0) > 0 for x in part] for part in (members, inner)
        ]
        if any(gathers[0]) and any(gathers[1]):
            raise IndexError(
                "Index the leading axes first, as in `ys[times][:, rows, columns]`."
            )
        out = picked._each(lambda y: entries(y, inner))
        # NumPy places the axes of array indices by looking at the whole index.
        count = max((x.ndim for x in items if not isinstance(x, slice)), default=0)
        now = indexing.points_position(members)
        if any(gathers[1]):
            now = len(picked._batch_shape) + indexing.points_position(inner)
        due = indexing.points_position(items)
        places = range(now, now + count), range(due, due + count)
        return jax.tree.map(lambda x: jnp.moveaxis(x, *places), out)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Self | Array]:
        return (self[k] for k in range(len(self)))


def memory_row(stored: int, dense: int) -> str:
    if dense > 10**21:
        return f"{format_bytes(stored)}, against {format_bytes(dense)} dense"
    ratio = dense / max(stored, 1)
    saving = f"{ratio:,.{int(ratio < 10)}f} times less than" if ratio > 1 else "against"
    return f"{format_bytes(stored)}, {saving} {format_bytes(dense)} dense"
