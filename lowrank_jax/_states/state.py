"""What `LowRank` and `Tucker` share: arithmetic, construction and printing.

A traced state may have a link (see `links.py`). Each operation here that makes a state from
another hands that link on.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree, ScalarLike

from .._checks import validating
from .._fields.expression import Expression, Factored, Index, Value
from .._formats.tucker import construct
from .._formats.tucker.combine import combined
from .._formats.tucker.compress import host_spectra
from .._formats.tucker.factors import Factors
from .._formats.tucker.from_function import from_function
from .._linalg import arrays
from .._linalg.memory import check_fits, format_shape
from .._operators.base import is_array
from .._terms import indexing
from .._terms.bodies import Multilinear
from .._terms.sum import Sum
from .._terms.term import has_dense, single_body, without_variations
from .._tracing.library_calls import is_recording, library_call, recording
from .._types import Numbers, Rank, Scalar, Self, Whole
from .base import AnyState, memory_row
from .links import Link, link_of, made_from, set_link


@validating
class State(AnyState):
    """A value with a core and orthonormal factors."""

    @abc.abstractmethod
    def _factors(self) -> Factors:
        """The working form, with the leading axes of this state."""

    @abc.abstractmethod
    def _parts(self) -> tuple[Array, Sequence[Array]]:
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

    def _map(self, fn: Callable[[Factors], PyTree]) -> PyTree:
        """`fn` of the factors of each member."""
        for _ in self._batch_shape:
            fn = jax.vmap(fn)
        return fn(self._factors())

    @property
    def _link(self) -> Link | None:
        return link_of(self)

    def _linking(self, link: Link | None) -> Self:
        set_link(self, link)
        return self

    def _derived(self, new: Self, operation: Callable) -> Self:
        """`new`, which the linear `operation` made of each member, with the link to match."""
        if (link := self._link) is None:
            return new
        return new._linking(link._replace(value=lambda x: operation(link.value(x))))

    def _members(self, pick: Callable[[Array], Array]) -> Self:
        link = self._link and self._link._replace(
            arrays=jax.tree.map(pick, self._link.arrays)
        )
        return jax.tree.map(pick, self)._linking(link)

    def _each(self, fn: Callable[[Self], PyTree]) -> PyTree:
        """`fn` of each member, as a state."""
        if not self._batch_shape:
            return fn(self)
        link = self._link
        linked = lambda y, x: y._linking(link and link._replace(arrays=x))._each(fn)
        return jax.vmap(linked)(self, link and link.arrays)

    def _for_core(self) -> Self:
        """This state with the derivative of its link moved into its core.

        That is all that a function needs whose gradient lies in the span of the bases.
        """
        if (link := self._link) is None or link.role != "adds":
            return self

        def member(state: State) -> State:
            y, variation = state._factors(), Sum(state._expression().terms[1:])
            # The variation is zero, so a change of the bases meets it only at second order.
            frame = jax.lax.stop_gradient(y) if link.first_order else y
            change = frame.core_projection().restrict(variation).astype(y.dtype)
            return state._from_factors(y.replace(core=y.core + change))

        return self._each(member)

    def _as_given(self) -> Expression | None:
        """The expression that this state equals, if it was made from traced factors."""
        return (
            self._expression() if self._link and self._link.role == "equals" else None
        )

    def _equal_to(self, value: Expression) -> Self:
        """A copy that is linked to a `value` that it equals."""
        return self._members(lambda x: x)._linking(Link(value, lambda x: x, "equals"))

    def _origin(self) -> Sum:
        """The value from which the dense model would start: this state before any truncation."""
        link = self._link
        value = link.value(link.arrays) if link and link.role == "truncates" else self
        return Sum(value._expression().terms)

    def _expression(self) -> Expression:
        self._require_one()
        # No frame: in `source + y`, `entrywise` must sample by the bases of `y`.
        terms, link = self._factors().as_sum().terms, self._link
        if link is None or link.role == "truncates":
            return Expression(terms)
        linked = link.value(link.arrays)._expression().terms
        return Expression(terms + linked if link.role == "adds" else linked)

    def _scaled(self, weight: ScalarLike) -> Self:
        y = self._factors()
        new = self._from_factors(y.replace(core=arrays.scale(weight, y.core)))
        return self._derived(new, lambda x: x._scaled(weight))

    def _combined(self, weights: Array, error_weights: Array) -> Self:
        return self._from_factors(combined(self._factors(), weights, error_weights))

    def _dense_if(self, other: PyTree, result: Factored) -> Any:
        """With a full array the result is one, so a field also runs on a dense `y`."""
        is_full = is_array(other) and other.shape == self.shape and min(self.shape) > 1
        return result.to_dense() if is_full and isinstance(result, Factored) else result

    def __add__(self, other: Value) -> Any:
        return self._dense_if(other, super().__add__(other))

    def __sub__(self, other: Value) -> Any:
        return self._dense_if(other, super().__sub__(other))

    def __mul__(self, other: Value) -> Any:
        return self._dense_if(other, super().__mul__(other))

    __radd__, __rmul__ = __add__, __mul__

    def conj(self) -> Self:
        return self._derived(jax.tree.map(arrays.conj, self), lambda x: x.conj())

    def swapaxes(self, axis1: Whole, axis2: Whole) -> Self:
        """Exchange two leading axes, or two axes of each member."""
        order, lead = arrays.swapped(self.ndim, axis1, axis2), len(self._batch_shape)
        if any(axis >= lead for axis in order[:lead]):
            raise ValueError(
                f"`axis1` and `axis2` must both be among the {lead} leading time or "
                f"batch axes of shape {self.shape}, or both after them, got {axis1} "
                f"and {axis2}."
            )
        y = self._factors()
        moved = lambda x: x.transpose(*order[:lead], lead, lead + 1)
        bases = tuple(moved(y.bases[axis - lead]) for axis in order[lead:])
        new = self._from_factors(Factors(y.core.transpose(order), bases))
        if order[:lead] != sorted(order[:lead]):
            return new
        return self._derived(
            new, lambda x: x.transpose([i - lead for i in order[lead:]])
        )

    @property
    def real(self) -> Self:
        """The real part. Of a complex state, it has twice the rank if the sizes allow."""
        if not arrays.is_complex(self):
            return self
        new = self._from_factors(self._map(construct.real_part))
        return self._derived(new, lambda x: x.real)

    def astype(self, dtype: DTypeLike) -> Self:
        """The state in single or double precision, real or complex."""
        dtype = arrays.conversion(self.dtype, dtype)
        y = jax.tree.map(lambda x: x.astype(dtype), self)
        if arrays.eps(dtype) < arrays.eps(self.dtype):
            # The bases were orthonormal only to the old precision, and a step trusts them.
            renewed = lambda x: construct.from_rows(x.core, x.bases, None)
            y = self._from_factors(y._map(renewed))
        return self._derived(y, lambda x: x.astype(dtype))

    @property
    def nbytes(self) -> int:
        """The bytes that the factors take. The full array's are `size * itemsize`."""
        core, factors = self._parts()
        return sum(x.size for x in (core, *factors)) * self.itemsize

    def to_dense(self) -> Array:
        """The full array. One too large for memory is refused before allocating."""
        if is_recording() and not self._batch_shape:
            return self._expression().to_dense()
        check_fits(self.shape, self.dtype)
        return self._each(
            lambda y: Sum(y._expression().terms).contract([None] * y.ndim)
        )

    def __getitem__(self, index: Index) -> Any:
        """Indexing only leading axes gives a state. Otherwise the result is dense."""
        if not self._batch_shape:
            return super().__getitem__(index)
        entries = lambda y, items: indexing.entries(y._expression().terms, items)
        return self._index_batch(index, entries)

    @classmethod
    def _compress(
        cls, a: Factored | Array, rank: Rank | None, rtol: Scalar | None
    ) -> Self:
        """`from_dense`, which also takes a factored value without expanding it."""
        if is_recording() and arrays.is_traced(a):
            return cls._recorded_compression(a, rank, rtol)
        y = compressed(a, rank, rtol)
        link = Link(Expression.given(a), lambda x: x, "truncates")
        y = made_from(y, Sum(link.arrays.terms), y.widths)
        return cls._from_factors(y)._linking(link)

    @classmethod
    def _recorded_compression(
        cls, a: Factored | Array, rank: Rank | None, rtol: Scalar | None
    ) -> Self:
        """`_compress` in the graph of a field, where an array may stand for a factored value."""
        a = a.to_dense() if isinstance(a, Factored) else a
        with recording(None):
            like, tree = jax.tree.flatten(
                jax.eval_shape(lambda a: compressed(a, rank, rtol), a)
            )
        run = lambda a: jax.tree.leaves(cls._compress(a, rank, rtol)._factors())
        return cls._from_factors(tree.unflatten(library_call(run, a, like=like)))

    @classmethod
    def _of_rows(cls, core: Array, rows: Sequence[Array], rank: Rank | None) -> Self:
        y = construct.from_rows(core, rows, rank)
        own = construct.largest_ranks([min(x.shape) for x in rows])
        given = tuple(map(min, own, y.widths))
        value = lambda x: Expression.of(Sum.of(Multilinear(x[0], x[1:])))
        role = "equals" if given == own else "truncates"
        link = Link(arrays.promote(core, *rows), value, role)
        y = made_from(y, Sum(value(link.arrays).terms), given)
        return cls._from_factors(y)._linking(link)

    @classmethod
    def _of_function(
        cls,
        fn: Callable[..., Numbers],
        grids: Sequence[Numbers],
        rank: Rank | None,
        rtol: Scalar | None,
    ) -> Self:
        y = from_function(fn, grids, rank, rtol)
        if isinstance(y, Factors):
            return cls._from_factors(y)
        return cls._compress(y, rank, rtol)

    def _last_share(self) -> float:
        core, factors = self._parts()
        cores = np.reshape(core, (-1, *core.shape[core.ndim - len(factors) :]))
        finite = [x for x in cores if np.isfinite(x).all() and x.any()]
        spectra = host_spectra(np.asarray(finite[-1])) if finite else []
        most = min(x.shape[-2] for x in factors)
        return max((float(x[-1] / x[0]) for x in spectra if len(x) < most), default=0.0)

    def _summary(self) -> dict[str, str]:
        core, factors = self._parts()
        if not all(eqx.is_array(x) and x.ndim >= 2 for x in (core, *factors)):
            return {}
        stored, dense = self.nbytes, self.size * self.itemsize
        ranks = [x.shape[-1] for x in factors]
        return {
            "shape": f"{format_shape(self.shape)}, {self.dtype}",
            "rank": str(ranks[0]) if len(ranks) == 2 else format_shape(ranks),
            "memory": memory_row(stored, dense),
        }


@validating
def compressed(a: Factored | Array, rank: Rank | None, rtol: Scalar | None) -> Factors:
    terms = Expression.given(a).terms
    if has_dense(terms):
        full = a.to_dense() if isinstance(a, Factored) else a
        return construct.from_dense(full, rank, rtol)
    body = single_body(without_variations(terms))
    y = construct.from_rows(body.core, body.rows, rank)
    if rank is not None and rtol is None:
        return y
    small = construct.from_dense(y.core, rank, rtol)
    return Factors(small.core, tuple(map(arrays.matmul, small.bases, y.bases)))


def check_state(y: object, name: str) -> AnyState:
    """`y`, checked to be one state that a solve can start from. `name` is for the messages."""
    if not isinstance(y, AnyState):
        raise TypeError(
            f"`{name}` must be a `LowRank` or a `Tucker`, or a `TensorTrain` or a `Tree`, "
            f"got {type(y).__name__}. Make "
            f"one with `lr.LowRank.from_dense({name}, rank=...)` or `from_factors`, or for "
            "a tensor with those of `lr.Tucker`."
        )
    if y._batch_shape:
        raise ValueError(
            f"`{name}` must be one state, but its shape {y.shape} has leading axes "
            f"{y._batch_shape}. Pick one, as in `sol.ys[-1]`, or use `jax.vmap`."
        )
    if any(any(jax.typeof(x).sharding.spec) for x in jax.tree.leaves(y)):
        raise ValueError(
            f"`{name}` must be sharded over a mesh with automatic axes, got explicit ones, "
            "the default of `jax.make_mesh`. Use `jax.sharding.Mesh(devices, names)`."
        )
    return y


def singular_values(matrices: Array) -> Array:
    """NaN for a matrix that is not finite, such as a slot that was never reached."""
    # LAPACK can loop for ever on such entries.
    finite = jnp.all(jnp.isfinite(matrices), axis=(-2, -1), keepdims=True)
    values = jnp.linalg.svd(jnp.where(finite, matrices, 0), compute_uv=False)
    return values / finite[..., 0].astype(values.dtype)
