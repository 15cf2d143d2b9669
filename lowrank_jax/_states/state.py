"""What `LowRank` and `Tucker` share: leading axes, indexing and printing."""

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._fields.expression import Expression, Factored
from .._formats.tucker import construct
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._linalg.memory import check_fits, format_bytes, format_shape
from .._operators.base import is_array
from .._summary import Summarised
from .._terms import indexing
from .._terms.term import has_dense, single_body


class State(Summarised, Factored):
    """A value with orthonormal factors. Leading axes are time or batch."""

    @abc.abstractmethod
    def _factors(self) -> Factors:
        """The working form, with the leading axes of this state."""

    @classmethod
    @abc.abstractmethod
    def _from_factors(cls, y: Factors) -> Any: ...

    @abc.abstractmethod
    def _parts(self) -> tuple[Any, Any]:
        """The core and the n×r factors, as they are stored."""

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self._parts()[1][0].shape[:-2]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array that this stands for, leading axes included."""
        return self._batch_shape + tuple(x.shape[-2] for x in self._parts()[1])

    @property
    def dtype(self) -> np.dtype:
        return self._parts()[0].dtype

    @property
    def _precision(self) -> np.dtype:
        return arrays.real_dtype(self.dtype)

    def _map(self, fn: Callable[[Factors], Any]) -> Any:
        for _ in self._batch_shape:
            fn = jax.vmap(fn)
        return fn(self._factors())

    def _expression(self) -> Expression:
        if self._batch_shape:
            raise ValueError(
                f"This state of shape {self.shape} has leading time or batch axes "
                f"{self._batch_shape}. Pick one member, as in `sol.ys[-1]`, or map "
                "over them with `jax.vmap`."
            )
        # No frame: in `source + y`, `entrywise` must sample by the bases of `y`.
        return Expression(Expression.of(self._factors()).terms)

    def _scaled(self, weight: Any) -> Any:
        y = self._factors()
        return self._from_factors(y._replace(core=arrays.scale(weight, y.core)))

    def _dense_if(self, other: Any, result: Any) -> Any:
        """With a full array the result is one, so a field also runs on a dense `y`."""
        is_full = is_array(other) and other.shape == self.shape and min(self.shape) > 1
        return result.to_dense() if is_full else result

    def __add__(self, other: Any) -> Any:
        return self._dense_if(other, super().__add__(other))

    def __sub__(self, other: Any) -> Any:
        return self._dense_if(other, super().__sub__(other))

    def __mul__(self, other: Any) -> Any:
        return self._dense_if(other, super().__mul__(other))

    __radd__, __rmul__ = __add__, __mul__

    def conj(self) -> Any:
        return jax.tree.map(arrays.conj, self)

    def to_dense(self) -> Array:
        """The full array. One too large for memory is refused before allocating."""
        check_fits(self.shape, self.dtype)
        return self._map(lambda y: Expression.of(y).to_dense())

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        """Indexing only leading axes gives a state. Otherwise the result is dense."""
        lead = len(self._batch_shape)
        if not lead:
            return super().__getitem__(index)
        try:
            items = indexing.normalise(index, self.shape)
        except IndexError as error:
            raise IndexError(
                f"{error} The first {lead} of the axes {self.shape} are time or batch: "
                "pick a state first, as in `sol.ys[-1]`."
            ) from None
        members, inner = tuple(items[:lead]), tuple(items[lead:])
        picked = jax.tree.map(lambda x: x[members], self)
        if all(isinstance(item, slice) and item == slice(None) for item in inner):
            return picked
        gathers = [[np.ndim(x) > 0 for x in part] for part in (members, inner)]
        if any(gathers[0]) and any(gathers[1]):
            raise IndexError(
                "Index the leading axes first, as in `ys[times][:, rows, columns]`."
            )
        out = picked._map(lambda y: indexing.entries(Expression.of(y).terms, inner))
        # NumPy places the axes of array indices by looking at the whole index.
        count = max((x.ndim for x in items if not isinstance(x, slice)), default=0)
        now = indexing.points_position(members)
        if any(gathers[1]):
            now = len(picked._batch_shape) + indexing.points_position(inner)
        due = indexing.points_position(items)
        return jnp.moveaxis(out, range(now, now + count), range(due, due + count))

    @classmethod
    def _compress(cls, a: Any, rank: Any, rtol: Any) -> Any:
        """`from_dense`, which also takes a factored value without expanding it."""
        if not isinstance(a, Factored):
            return cls._from_factors(construct.from_dense(a, rank, rtol))
        x = a._expression()
        if has_dense(x.terms):
            return cls._compress(x.to_dense(), rank, rtol)
        leaf = single_body(x.terms)
        y = construct.from_rows(leaf.core, leaf.rows, rank)
        if rank is None or rtol is not None:
            small = construct.from_dense(y.core, rank, rtol)
            bases = tuple(map(arrays.matmul, small.bases, y.bases))
            y = Factors(small.core, bases)
        return cls._from_factors(y)

    def _summary(self) -> dict[str, str]:
        core, factors = self._parts()
        if not all(eqx.is_array(x) and x.ndim >= 2 for x in (core, *factors)):
            return {}
        stored = sum(x.size for x in (core, *factors)) * self.dtype.itemsize
        dense = math.prod(self.shape) * self.dtype.itemsize
        ranks = [x.shape[-1] for x in factors]
        ratio = dense / max(stored, 1)
        saving = (
            f"{ratio:,.{int(ratio < 10)}f} times less than" if ratio > 1 else "against"
        )
        return {
            "shape": f"{format_shape(self.shape)}, {self.dtype}",
            "rank": str(ranks[0]) if len(ranks) == 2 else format_shape(ranks),
            "memory": f"{format_bytes(stored)}, {saving} {format_bytes(dense)} dense",
        }


def singular_values(matrices: Array) -> Array:
    """NaN for a matrix that is not finite, such as a slot that was never reached."""
    # LAPACK can loop for ever on such entries.
    finite = jnp.all(jnp.isfinite(matrices), axis=(-2, -1), keepdims=True)
    values = jnp.linalg.svd(jnp.where(finite, matrices, 0), compute_uv=False)
    return values / finite[..., 0].astype(values.dtype)
