"""The arithmetic of factored values, such as `a @ y + 2 * z` for states `y` and `z`.

It computes nothing at first. Each operation appends terms or operators to an `Expression`, which
is evaluated only when entries, a norm or a projection are asked for. What cannot stay factored
raises an error, and never forms a full array unasked.

A field does not get these values, but traced arrays (see `graph.py`). A state that it closes over
meets those as one equation of the graph.
"""

import abc
import functools
import math
import operator as op
from collections.abc import Callable, Iterable, Sequence
from types import EllipsisType
from typing import Any, TypeGuard, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree, ScalarLike
from numpy.lib.array_utils import normalize_axis_tuple

from .._checks import validating
from .._linalg import arrays
from .._linalg.memory import check_fits
from .._operators.base import (
    Matrix,
    Operator,
    OperatorLike,
    along_any,
    as_operator,
    is_array,
    is_operator_like,
    is_scalar,
    mismatch,
)
from .._operators.scipy_products import boxed_for_scipy
from .._operators.sparse import Diagonal
from .._terms import indexing
from .._terms.bodies import Full, Multilinear
from .._terms.real_part import real_terms
from .._terms.sum import Sum
from .._terms.term import Term, broadcast_term, chain, has_dense, term_products
from .._tracing.library_calls import StandIn, is_recording, library_call, recording
from .._types import AnyArray, Whole

WAYS_OUT = (
    "`lr.lift(fn)(y)` runs any `jax.numpy` function on factored values, and "
    "`lr.entrywise(fn, y)` interpolates a function of each entry. `.to_dense()` gives the "
    "full array, as `lr.Dense` does for a field."
)

Axes = int | Sequence[int]
Index = ArrayLike | slice | EllipsisType | Sequence

_UFUNCS = {
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.divide: "truediv",
    np.matmul: "matmul",
}


class SwappedArguments(TypeError):
    """A factored value stands where an operator should."""


def _refusal(what: str) -> TypeError:
    return TypeError(f"{what} cannot stay factored. {WAYS_OUT}")


def is_factored(x: object) -> TypeGuard["Factored"]:
    return isinstance(x, Factored)


def full_arrays(tree: PyTree) -> PyTree:
    """The pytree with each factored value in it multiplied out."""
    full = lambda x: x.to_dense() if is_factored(x) else x
    return jax.tree.map(full, tree, is_leaf=is_factored)


def _is_operand(x: object) -> bool:
    return isinstance(x, Factored) or is_scalar(x) or is_array(x)


def _meets_arrays(method: Callable) -> Callable:
    """In a graph, a traced matrix may stand for a factored value, so JAX must do the arithmetic."""

    @functools.wraps(method)
    def wrapped(self: "Factored", other: PyTree) -> PyTree:
        if (
            recording.value is StandIn.ARRAY
            and arrays.is_traced(other)
            and is_array(other)
            and other.ndim > 1
        ):
            return getattr(self.to_dense(), method.__name__)(other)
        return method(self, other)

    return wrapped


class _OnClassOnly:
    """A method that reads as `None` on an instance.

    NumPy's ufuncs look for `__array_ufunc__` on the class. A masked array looks on the
    instance, and leaves `masked * y` to `y` only if it finds `None`.
    """

    def __init__(self, method: Callable):
        self.method = method

    def __get__(self, instance: object, owner: type | None = None) -> Callable | None:
        return self.method if instance is None else None


@validating
class Factored(eqx.Module):
    """A matrix or tensor held as factors: a state, or an expression in states."""

    @abc.abstractmethod
    def _expression(self) -> "Expression": ...

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype:
        return self._expression().dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def _precision(self) -> np.dtype:
        return self._expression().terms[0].precision

    def _as_given(self) -> "Expression | None":
        """The factors that the user gave, if they are traced and this is all of them."""
        return None

    def _scaled(self, weight: ScalarLike) -> "Factored":
        x = self._expression()
        return x._with(term.scaled(weight) for term in x.terms)

    def _applied(self, a: Operator, axis: int) -> "Factored":
        x = self._expression()
        return x._apply(a, normalize_axis_tuple(axis, x.ndim, "axis")[0])

    @_meets_arrays
    def __add__(self, other: "Value") -> "Factored":
        if not _is_operand(other):
            return NotImplemented
        x = self._expression()
        if type(other) in (int, float) and other == 0:  # as `sum` starts with
            return x._with(x.terms)
        z = x._operand(other, "add")
        return x._with(x.terms + z.terms)

    __radd__ = __add__

    def __neg__(self) -> "Factored":
        return self._scaled(-1.0)

    def __pos__(self) -> "Factored":
        return self

    @_meets_arrays
    def __sub__(self, other: "Value") -> "Factored":
        if not _is_operand(other):
            return NotImplemented
        return self + -self._expression()._operand(other, "subtract")

    def __rsub__(self, other: "Value") -> "Factored":
        return -self + other

    @_meets_arrays
    def __mul__(self, other: "Value") -> "Factored":
        if is_array(other) or is_scalar(other):
            other = arrays.readable(other, "operand")
        if is_scalar(other):
            return self._scaled(other)
        if not (isinstance(other, Factored) or is_array(other)):
            return NotImplemented
        x = self._expression()
        if not isinstance(other, Factored) and sum(n > 1 for n in other.shape) <= 1:
            mode = int(np.argmax(x._broadcast_shape(other.shape, "multiply")))
            if other.size == 1:
                return x._scaled(other.reshape(()))
            weights = Diagonal(other.reshape(-1))
            return x._with(term.mapped(weights, mode) for term in x.terms)
        z = x._operand(other, "multiply")
        if has_dense(x.terms + z.terms):
            product = op.mul(*arrays.promote(x.to_dense(), z.to_dense()))
            return x._with([Term.of(Full(product))])
        return x._with(term_products(x.terms, z.terms, nonlinear=True))

    __rmul__ = __mul__

    @_meets_arrays
    def __truediv__(self, other: "Value") -> "Factored":
        if isinstance(other, Factored):
            raise _refusal("Division by a factored value")
        if not _is_operand(other):
            return NotImplemented
        return self * arrays.reciprocal(other, self._precision)

    def __rtruediv__(self, other: "Value") -> "Factored":
        raise _refusal("Division by a factored value")

    def __pow__(self, power: Whole | float) -> "Factored":
        if not isinstance(power, int | float | np.integer) or power % 1 or power < 0:
            raise _refusal(f"`y ** {power}`, a power that is not a fixed whole number,")
        if power == 0:
            return self._expression()._operand(1.0, "power")
        return functools.reduce(op.mul, [self] * int(power))

    @_meets_arrays
    def __matmul__(self, other: "Factored | OperatorLike") -> "Result":
        x = self._expression()
        if isinstance(other, Factored):
            return x._chain(other._expression())
        if not is_operator_like(other):
            return NotImplemented
        if is_array(other) and other.ndim == 1:
            return x._dot(other, x.ndim - 1)
        return x._apply(as_operator(other), x.ndim - 1, from_right=True)

    @_meets_arrays
    def __rmatmul__(self, other: "Factored | OperatorLike") -> "Result":
        if not is_operator_like(other):
            return NotImplemented
        x = self._expression()
        if is_array(other) and other.ndim == 1:
            return x._dot(other, x.ndim - 2)
        return x._apply(as_operator(other), x.ndim - 2)

    def transpose(self, *order: Axes) -> "Factored":
        """Permute the axes. With no argument, reverse them."""
        x = self._expression()
        given = np.hstack(cast(tuple, order)).tolist() if order else ()
        axes = normalize_axis_tuple(given, x.ndim)
        if order and len(axes) != x.ndim:
            raise ValueError(f"`transpose` needs all {x.ndim} axes, got {order}.")
        axes = axes or tuple(reversed(range(x.ndim)))
        return x._with(term.transpose(axes) for term in x.terms)

    @property
    def T(self) -> "Factored":
        return self.transpose()

    def conj(self) -> "Factored":
        x = self._expression()
        return x._with(term.conj() for term in x.terms)

    def conjugate(self) -> "Factored":
        return self.conj()

    def swapaxes(self, axis1: Whole, axis2: Whole) -> "Factored":
        """Exchange two axes."""
        return self.transpose(arrays.swapped(self.ndim, axis1, axis2))

    @property
    def mT(self) -> "Factored":
        """The last two axes exchanged."""
        return self.swapaxes(-2, -1)

    @property
    def real(self) -> "Factored":
        """The real part, with a real dtype and up to twice the rank."""
        x = self._expression()
        return x._with(real_terms(x.terms) if arrays.is_complex(x) else x.terms)

    @property
    def imag(self) -> "Factored":
        """The imaginary part, like `real`."""
        return self._scaled(-1j).real if arrays.is_complex(self) else self._scaled(0.0)

    def astype(self, dtype: DTypeLike) -> "Factored":
        """The value in single or double precision, real or complex."""
        x = self._expression()
        dtype = arrays.conversion(x.dtype, dtype)
        if dtype == x.dtype:
            return x._with(x.terms)
        # Weights and operators take the precision of what they act on.
        convert = lambda body: jax.tree.map(lambda a: a.astype(dtype), body)
        return x._with(Term(t.weight, convert(t.body), t.operators) for t in x.terms)

    def copy(self) -> "Factored":
        """The same value in new buffers, which outlive a donation of the old ones."""
        if arrays.is_traced(self):
            return self
        return jax.tree.map(lambda x: x.copy() if isinstance(x, Array) else x, self)

    @property
    def itemsize(self) -> int:
        """The bytes of one entry."""
        return self.dtype.itemsize

    def sum(self, axis: Axes | None = None, keepdims: bool = False) -> "Result":
        """Sum over axes. The result is dense if at most one axis is left."""
        x = self._expression()
        modes = normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
        ones = {mode: jnp.ones(x.shape[mode], x.terms[0].precision) for mode in modes}
        return x._reduce(ones, keepdims)

    def mean(self, axis: Axes | None = None, keepdims: bool = False) -> "Result":
        """The mean over axes, like `sum`."""
        summed = self.sum(axis, keepdims)
        return summed * (summed.size / self.size)

    def diagonal(self) -> Array:
        """The entries whose indices are all equal, as a dense vector."""
        x = self._expression()
        return indexing.entries(x.terms, [np.arange(min(x.shape))] * x.ndim)

    def trace(self) -> Array:
        """The sum of the diagonal."""
        return jnp.sum(self.diagonal())

    @property
    def __jax_array__(self) -> Callable[[], Array]:
        """While a graph is recorded, `jax.numpy` may take this value, which stays factored."""
        if recording.value is not StandIn.ARRAY:
            raise AttributeError("__jax_array__")
        return self.to_dense

    def to_dense(self) -> Array:
        """The full array. One too large for memory is refused before allocating."""
        x = self._expression()
        if is_recording():
            return recorded_entries(x)
        check_fits(x.shape, x.terms[0].precision)
        return Sum(x.terms).contract([None] * x.ndim)

    def __getitem__(self, index: Index) -> Any:
        x = self._expression()
        return indexing.entries(x.terms, indexing.normalise(index, x.shape))

    def __abs__(self) -> "Factored":
        raise _refusal("`abs(y)` (for its square, write `y * y.conj()`)")

    def __lt__(self, other: "Value") -> "Factored":
        raise _refusal("A comparison")

    __le__ = __gt__ = __ge__ = __lt__

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> np.ndarray:
        if (box := boxed_for_scipy(self)) is None:
            raise _refusal("A conversion to a NumPy array")
        return box

    @_OnClassOnly
    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **kw: object
    ) -> "Result":
        if method != "__call__" or kw or ufunc not in _UFUNCS:
            raise _refusal(f"`numpy.{ufunc.__name__}`")
        name, (left, right) = _UFUNCS[ufunc], inputs
        if left is self:
            return getattr(self, f"__{name}__")(right)
        return getattr(self, f"__r{name}__")(left)

    def __array_function__(
        self, fn: Callable, types: Iterable[type], args: tuple, kwargs: dict
    ) -> int | tuple[int, ...]:
        if fn in (np.shape, np.ndim, np.size) and len(args) == 1:
            return getattr(self, fn.__name__)
        raise _refusal(f"`{fn.__module__}.{fn.__name__}`")


# What the algebra works on.
Value = Factored | ArrayLike
# What it gives, where at most one axis may be left.
Result = Factored | Array


class Expression(Factored):
    """A sum of factored terms that has not been evaluated.

    Attributes:
        frame: Inside a solve, the state that this came from. `entrywise` samples by its bases.
    """

    terms: tuple[Term, ...]
    frame: Multilinear | None = None

    @staticmethod
    def of(value: Sum) -> "Expression":
        return Expression(value.terms, value.frame)

    @staticmethod
    def given(x: Factored | Array) -> "Expression":
        """A factored value or a full array, as an expression."""
        return (
            x._expression()
            if isinstance(x, Factored)
            else Expression((Term.of(Full(x)),))
        )

    def _expression(self) -> "Expression":
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        return self.terms[0].shape

    @property
    def dtype(self) -> np.dtype:
        [first, *others] = self.terms
        is_plain = type(first.weight) is float and not any(first.operators)
        if is_plain and not others:
            return first.body.dtype
        with recording(None):
            return jax.eval_shape(lambda: self.sum()).dtype

    def __repr__(self) -> str:
        return f"Expression(shape={self.shape}, terms={len(self.terms)})"

    def _with(self, terms: Iterable[Term]) -> Factored:
        """The sum of `terms`, which were computed from this value."""
        terms = tuple(terms)
        if recording.value is StandIn.ALGEBRA and has_dense(terms):
            return TracedEntries(_recorded_sum(terms))
        return Expression(terms, self.frame if terms[0].shape == self.shape else None)

    def _broadcast_shape(self, shape: tuple[int, ...], verb: str) -> tuple[int, ...]:
        padded = (1,) * (self.ndim - len(shape)) + shape
        fits = all(k in (1, n) for k, n in zip(padded, self.shape))
        if len(shape) > self.ndim or not fits:
            raise ValueError(
                f"Cannot {verb} values of shapes {self.shape} and {shape}."
            )
        return padded

    def _operand(self, other: "Value", verb: str) -> "Expression":
        """`other` as an expression of this shape."""
        if isinstance(other, Factored):
            other = other._expression()
            if other.shape != self.shape:
                raise ValueError(
                    f"Cannot {verb} values of shapes {self.shape} and {other.shape}."
                )
            return other
        other = arrays.cast_like(other, self.terms[0].precision)
        padded = self._broadcast_shape(other.shape, verb)
        if sum(n > 1 for n in padded) <= 1:
            return Expression((broadcast_term(other.reshape(padded), self.shape),))
        if padded != self.shape:
            raise _refusal(f"Broadcasting shape {other.shape} to {self.shape}")
        return Expression.given(other.reshape(padded))

    def _apply(self, a: Operator, mode: int, from_right: bool = False) -> Factored:
        if from_right and a.shape[0] != self.shape[mode]:
            raise ValueError(f"Cannot multiply shapes {self.shape} @ {a.shape}.")
        a = a.T if from_right else a
        if a.shape[1] != self.shape[mode]:
            raise mismatch(a.shape, self.shape, mode)
        return self._with(term.mapped(a, mode) for term in self.terms)

    def _chain(self, other: "Expression") -> Factored:
        if (self.ndim, other.ndim) != (2, 2) or self.shape[1] != other.shape[0]:
            raise ValueError(f"Cannot multiply shapes {self.shape} @ {other.shape}.")
        if not has_dense(self.terms + other.terms):
            return self._with(chain(self.terms, other.terms, nonlinear=True))
        if is_recording():
            product = arrays.matmul(self.to_dense(), other.to_dense())
            return self._with([Term.of(Full(product))])
        if has_dense(other.terms):
            return self._apply(Matrix(other.to_dense()), 1, from_right=True)
        return other._apply(Matrix(self.to_dense()), 0)

    def _dot(self, vector: AnyArray, mode: int) -> "Result":
        if len(vector) != self.shape[mode]:
            raise ValueError(
                f"A vector of shape {vector.shape} cannot meet axis {mode} of a value "
                f"of shape {self.shape}."
            )
        return self._reduce({mode: arrays.cast_like(vector, self.terms[0].precision)})

    def _reduce(self, vectors: dict[int, Array], keepdims: bool = False) -> "Result":
        """Contract each mode in `vectors` with its vector."""
        modes, left = tuple(vectors), [i for i in range(self.ndim) if i not in vectors]
        tests = [
            arrays.conj(vectors[i])[None] if i in vectors else None
            for i in range(self.ndim)
        ]
        if len(left) <= 1 or has_dense(self.terms):
            out = Sum(self.terms).contract(tests)
            return out if keepdims else out.squeeze(modes)

        def reduced(term: Term) -> Term:
            body = term.multilinear()
            rows = [x if i in left else arrays.matmul(x, vectors[i])[:, None]
                    for i, x in enumerate(body.rows)]  # fmt: skip
            if keepdims:
                return Term.of(type(body)(body.core, tuple(rows)))
            sums = [None if i in left else x for i, x in enumerate(rows)]
            core = arrays.mode_products(body.core, sums).squeeze(modes)
            return Term.of(type(body)(core, tuple(rows[i] for i in left)))

        return Expression(tuple(map(reduced, self.terms)))


class TracedEntries(Factored):
    """A traced array with the methods of a factored value, for a function that needs those.

    Each method adds its dense operations to the graph at once, and wraps their result again.
    So the one leaf is always the array itself, as `jax.grad` and its like assume.
    """

    entries: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    def _expression(self) -> Expression:
        return Expression.given(self.entries)


def wrapped_like(given: "Value", result: Array) -> Factored | Array:
    """The `result` of an operation in a graph, with the algebra's methods if `given` has them."""
    is_wrapped = recording.value is StandIn.ALGEBRA and isinstance(given, Factored)
    return TracedEntries(result) if is_wrapped else result


def recorded_entries(x: Factored) -> Array:
    """The full array of `x` in a graph. An interpreter gets the factored value back."""
    if isinstance(x, Expression) and has_dense(x.terms):
        return _recorded_sum(x.terms)
    return library_call(lambda x: x, x, like=jax.ShapeDtypeStruct(x.shape, x.dtype))


def _recorded_sum(terms: Sequence[Term]) -> Array:
    """An array among the terms may stand for a factored value, so JAX must see it."""

    def entries(term: Term) -> Array:
        if isinstance(term.body, Full):
            return term.to_dense()
        like = jax.ShapeDtypeStruct(term.shape, Expression((term,)).dtype)
        return library_call(lambda x: x, Expression((term,)), like=like)

    return arrays.total(map(entries, terms))


@validating
def apply(a: OperatorLike, y: Value, axis: int) -> "Result":
    """Apply the operator `a` along one axis of a state of any format, or of a dense array.

    For a matrix, `apply(a, y, 0)` is `a @ y` and `apply(a, y, 1)` is `y @ a.T`.
    """
    if isinstance(a, Factored):
        raise SwappedArguments(
            "`apply(a, y, axis)` takes the operator first, but `a` is a factored value."
        )
    a = as_operator(a)
    return along_any(a, y if hasattr(y, "_applied") else arrays.inexact(y, "y"), axis)
