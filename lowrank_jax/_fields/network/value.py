"""The arithmetic of trains and trees, which builds a lazy sum of operators times networks.

Nothing is multiplied out until entries or a norm are asked for. In a field, the pieces that act on
the unknown are kept apart from the others. So a step gets one operator, which it may treat as
stiff, and one source.
"""

import abc
import functools
import math
import operator as op
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike
from numpy.lib.array_utils import normalize_axis_tuple

from ..._checks import validating
from ..._formats.tree import algebra, construct, contract
from ..._formats.tree.gauge import orthonormalised
from ..._formats.tree.layout import Layout
from ..._formats.tree.network import Network
from ..._formats.tree.permute import permuted
from ..._formats.tree.rounding import MANY_NODES, Image, summed
from ..._linalg import arrays
from ..._linalg.memory import check_fits
from ..._operators.base import (
    Operator,
    as_operator,
    is_array,
    is_operator_like,
    is_scalar,
)
from ..._operators.sparse import Diagonal
from ..._terms import indexing
from ..._tracing.library_calls import is_recording
from ..._types import Whole
from ..expression import Axes, Expression, Factored, Index, recorded_entries
from . import operator_parts as parts
from .entries import entries
from .operator_parts import IDENTITY, Cores, Parts, Products


class Piece(NamedTuple):
    """An operator times a network. `None` stands for the unknown of a field."""

    operator: Parts
    network: Network | None


def refusal(what: str) -> TypeError:
    return TypeError(
        f"{what} has no form as a train or tree. Those have sums, entrywise products, "
        "`lr.apply` and `lr.SumOfProducts`, with others of the same tree. `.to_dense()` gives "
        "the full array."
    )


@validating
class NetworkValue(abc.ABC):
    """What states of the tree formats share with the expressions in them."""

    # NumPy then leaves `array * y` to `__rmul__`.
    __array_ufunc__ = None

    @abc.abstractmethod
    def _pieces(self) -> tuple[Piece, ...]: ...

    @property
    def _unknown(self) -> Network | None:
        """The value of a field's unknown, if this depends on it."""
        return None

    def _network_of(self, piece: Piece) -> Network:
        network = self._unknown if piece.network is None else piece.network
        assert network is not None
        return network

    @property
    def _layout(self) -> Layout:
        piece = self._pieces()[0]
        layout = self._network_of(piece).layout
        return layout.with_shape(piece.operator[0].shape_from(layout.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._layout.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        leaves = jax.tree.leaves((self._pieces(), self._unknown))
        is_complex = any(map(arrays.is_complex, leaves))
        return np.promote_types(
            self._precision, np.complex64 if is_complex else np.float32
        )

    @property
    def _precision(self) -> np.dtype:
        return arrays.real_dtype(self._network_of(self._pieces()[0]).dtype)

    def _with(self, pieces: Iterable[Piece], *others: "NetworkValue") -> "NetworkValue":
        pieces = tuple(pieces)
        if all(piece.network is not None for piece in pieces):
            return NetworkExpression(pieces)
        return FieldValue(
            pieces, next(x._unknown for x in (self, *others) if x._unknown)
        )

    def _images(self) -> list[Image]:
        """Each network of this sum, with the sum of the operators that act on it."""
        groups: dict[int, tuple[Network, list]] = {}
        for piece in self._pieces():
            network = self._network_of(piece)
            groups.setdefault(id(network), (network, []))[1].extend(piece.operator)
        return [parts.image(tuple(own), y) for y, own in groups.values()]

    def _networks(self) -> list[Network]:
        return [summed([image], self.shape) for image in self._images()]

    def _evaluated(self, levelled: bool = False) -> Network:
        """As one network. If `levelled`, its scale lies in its exponent alone."""
        if levelled and self._layout.count > MANY_NODES:
            return algebra.added([orthonormalised(x)[0] for x in self._networks()])
        return summed(self._images(), self.shape)

    def _expression(self) -> Expression:
        return Expression.given(self.to_dense())

    def _scaled(self, weight: ArrayLike) -> "NetworkValue":
        scaled = lambda x: x._replace(operator=parts.scaled(x.operator, weight))
        return self._with(map(scaled, self._pieces()))

    def _operated(self, operator: Parts) -> "NetworkValue":
        parts.shape_from(operator, self.shape)
        groups: dict[int, Piece] = {}
        for own, network in self._pieces():
            earlier = groups.get(id(network), Piece((), None)).operator
            groups[id(network)] = Piece(earlier + own, network)
        chained = lambda x: x._replace(operator=parts.chained(operator, x.operator))
        return self._with(map(chained, groups.values()))

    def _applied(self, a: Operator, axis: int) -> "NetworkValue":
        [axis] = normalize_axis_tuple(axis, self.ndim, "axis")
        return self._operated((Products.single({axis: a}),))

    def _is_full(self, other: object) -> bool:
        """Whether the result with `other` is a full array, as `other` is."""
        return is_array(other) and other.shape == self.shape and not self._unknown

    def _operand(self, other: object, verb: str) -> "NetworkValue":
        if isinstance(other, NetworkValue):
            if other.shape != self.shape:
                raise ValueError(
                    f"Cannot {verb} values of shapes {self.shape} and {other.shape}."
                )
            if other._layout != self._layout:
                raise refusal(f"To {verb} values on different trees")
            return other
        if not (is_scalar(other) or is_array(other)):
            raise refusal(f"To {verb} a {type(other).__name__}")
        vectors = construct.ones(self._layout, self._precision)
        ones = of_network(construct.from_vectors(vectors, self._layout))
        return cast(NetworkValue, ones * other)

    def __add__(self, other: "Operand") -> "Result":
        if self._is_full(other):
            return op.add(*arrays.promote(self.to_dense(), jnp.asarray(other)))
        if type(other) in (int, float, complex) and other == 0:  # as `sum` starts
            return self
        other = self._operand(other, "add")
        return self._with(self._pieces() + other._pieces(), other)

    def __neg__(self) -> "NetworkValue":
        return self._scaled(-1.0)

    def __pos__(self) -> "NetworkValue":
        return self

    def __sub__(self, other: "Operand") -> "Result":
        return self + -1.0 * other

    def __rsub__(self, other: "Operand") -> "Result":
        return -self + other

    def __mul__(self, other: "Operand") -> "Result":
        if is_scalar(other):
            return self._scaled(arrays.readable(other, "operand"))
        if self._is_full(other):
            return op.mul(*arrays.promote(self.to_dense(), jnp.asarray(other)))
        if is_array(other):
            return self._weighted(arrays.inexact(other, "operand"))
        other = self._operand(other, "multiply")
        if bool(self._unknown) == bool(other._unknown):
            return of_network(algebra.multiplied(self._evaluated(), other._evaluated()))
        y, weights = (self, other) if self._unknown else (other, self)
        shapes = tuple((n, n) for n in self.shape)
        return y._operated((Cores(1, algebra.diagonal(weights._evaluated()), shapes),))

    __radd__, __rmul__ = __add__, __mul__

    def _weighted(self, weights: Array) -> "NetworkValue":
        axes = [k - weights.ndim for k, n in enumerate(weights.shape) if n > 1]
        if weights.ndim > self.ndim or any(
            weights.shape[k] != self.shape[k] for k in axes
        ):
            raise ValueError(
                f"Cannot combine values of shapes {self.shape} and {weights.shape}."
            )
        if len(axes) > 1:
            raise refusal(f"A dense array of shape {weights.shape}")
        if not axes:
            return self._scaled(weights.reshape(()))
        return self._applied(Diagonal(weights.ravel()), axes[0])

    def __truediv__(self, other: "Operand") -> "Result":
        if not (is_scalar(other) or is_array(other)):
            raise refusal("Division by a factored value")
        return self * arrays.reciprocal(other, self._precision)

    def __pow__(self, power: Whole | float) -> "Result":
        if not isinstance(power, int | float | np.integer) or power % 1 or power < 1:
            raise refusal(f"`y ** {power}`")
        return product([self] * int(power))

    def __matmul__(self, other: object) -> "Result":
        if is_array(other) and other.ndim == 1:
            return self._applied(as_operator(other[None]), -1).sum(-1)
        return self._applied(_matrix(other).T, -1)

    def __rmatmul__(self, other: object) -> "Result":
        if is_array(other) and other.ndim == 1:
            return self._applied(as_operator(other[None]), -2).sum(-2)
        return self._applied(_matrix(other), -2)

    def conj(self) -> "NetworkValue":
        return of_network(self._evaluated().conj()) if arrays.is_complex(self) else self

    @property
    def real(self) -> "NetworkValue":
        """The real part, with a real dtype and up to twice the rank."""
        if not arrays.is_complex(self):
            return self
        return of_network(algebra.real_part(self._evaluated()))

    @property
    def imag(self) -> "NetworkValue":
        """The imaginary part, like `real`."""
        return self._scaled(-1j).real

    def astype(self, dtype: DTypeLike) -> "NetworkValue":
        """The value in single or double precision, real or complex."""
        dtype = arrays.conversion(self.dtype, dtype)
        if arrays.real_dtype(dtype) == self._precision:
            return self if dtype == self.dtype else self._scaled(1 + 0j)
        return of_network(self._evaluated().astype(dtype))

    def sum(self, axis: Axes | None = None, keepdims: bool = False) -> "Result":
        """Sum over axes, which gives a marginal. It is dense if at most one axis is left."""
        y, every = self._evaluated(), range(self.ndim)
        axes = set(normalize_axis_tuple(every if axis is None else axis, self.ndim))
        kept = tuple(k for k in every if k not in axes)
        ones = construct.ones(y.layout, y.dtype)
        if len(kept) > 1 and keepdims:
            rows = {k: as_operator(np.ones((1, self.shape[k]))) for k in axes}
            return self._operated((Products.single(rows),))
        if len(kept) > 1:
            return self._of_network(contract.reduced(y, ones, kept))
        out = contract.entries(y, ones, kept)
        return jnp.expand_dims(out, sorted(axes)) if keepdims else out

    def _of_network(self, y: Network) -> "NetworkValue":
        return of_network(y)

    def mean(self, axis: Axes | None = None, keepdims: bool = False) -> "Result":
        """The mean over axes, like `sum`."""
        axes = normalize_axis_tuple(
            range(self.ndim) if axis is None else axis, self.ndim
        )
        by_size = {n: Diagonal(np.full(n, 1 / n)) for n in set(self.shape)}
        weights = Products.single({k: by_size[self.shape[k]] for k in axes})
        return self._operated((weights,)).sum(axes, keepdims)

    def to_dense(self) -> Array:
        """The full array. One too large for memory is refused before allocating."""
        if is_recording():
            return recorded_entries(cast(Factored, self))
        check_fits(self.shape, self.dtype)
        return arrays.total(map(contract.to_dense, self._networks()))

    def __getitem__(self, index: Index) -> Any:
        out = entries(self._evaluated(), indexing.normalise(index, self.shape))
        return self._of_network(out) if isinstance(out, Network) else out

    def transpose(self, *order: Axes) -> "NetworkValue":
        """Permute the axes, as a state does."""
        axes = permutation(order, self.ndim)
        return self._of_network(permuted(self._evaluated(), axes))

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise refusal("A NumPy array")


Operand = NetworkValue | ArrayLike
# A result is dense if an operand is a full array, or if at most one axis is left.
Result = NetworkValue | Array


@validating
def permutation(order: Sequence[Axes], ndim: int, lead: int = 0) -> tuple[int, ...]:
    """The arguments of `transpose` as axes. By default all but the `lead` first are reversed."""
    if not order:
        return *range(lead), *reversed(range(lead, ndim))
    axes = normalize_axis_tuple(np.hstack(cast(tuple, order)).tolist(), ndim)
    if len(axes) != ndim:
        raise ValueError(f"`transpose` needs all {ndim} axes, got {order}.")
    if any(axis >= lead for axis in axes[:lead]):
        raise ValueError(
            f"The {lead} leading time or batch axes must stay in front, got the order {axes}."
        )
    return axes


def _matrix(a: object) -> Operator:
    if not is_operator_like(a):
        raise refusal(f"`@` with a {type(a).__name__}")
    return as_operator(a)


class NetworkExpression(NetworkValue, Factored):  # pyright: ignore[reportIncompatibleMethodOverride]
    """A sum of operators times trains or trees that has not been evaluated."""

    pieces: tuple[Piece, ...]

    def _pieces(self) -> tuple[Piece, ...]:
        return self.pieces

    def __repr__(self) -> str:
        return f"Expression(axes={self.ndim}, terms={len(self.pieces)})"


class FieldValue(NetworkValue):
    """An expression in the unknown of a field.

    It is no pytree, so JAX cannot take its factors for its entries, and a piece that is
    marked as the unknown is always just that.
    """

    def __init__(self, pieces: Sequence[Piece], unknown: Network | None):
        self.pieces, self.unknown = tuple(pieces), unknown

    def _pieces(self) -> tuple[Piece, ...]:
        return self.pieces

    @property
    def _unknown(self) -> Network | None:
        return self.unknown

    def __repr__(self) -> str:
        return f"FieldValue(axes={self.ndim}, terms={len(self.pieces)})"


def total(values: Iterable[NetworkValue]) -> NetworkValue:
    return functools.reduce(lambda y, z: cast(NetworkValue, y + z), values)


def product(values: Iterable[NetworkValue]) -> NetworkValue:
    return functools.reduce(lambda y, z: cast(NetworkValue, y * z), values)


def of_network(y: Network) -> NetworkExpression:
    return NetworkExpression((Piece(IDENTITY, y),))


def unknown(y: Network) -> FieldValue:
    return FieldValue([Piece(IDENTITY, None)], y)
