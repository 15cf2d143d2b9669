"""Linear operators on one axis, and their sums, products and transposes.

An operator is a pytree that knows how to map a block of rows. Combining operators computes
nothing: it builds a small tree, whose structure the stiff substeps can later read. `make.py` has
the public functions that make concrete ones.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeGuard, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.sparse.linalg
from jax.experimental.sparse import JAXSparse
from jaxtyping import Array, PyTree, ScalarLike

from .._checks import validating
from .._linalg import arrays
from .._linalg.memory import check_fits
from .._tracing.library_calls import is_recording, library_call
from .._types import AnyArray, Numbers

if TYPE_CHECKING:  # pyright would take an abstract variable for a field
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


def is_array(x: object) -> TypeGuard[AnyArray]:
    return isinstance(x, AnyArray)


def is_scalar(x: object) -> TypeGuard[ScalarLike]:
    return isinstance(x, int | float | complex | AnyArray) and np.ndim(x) == 0


def along_any(a: "Operator", y: PyTree, axis: int) -> PyTree:
    """`a` along an axis of a dense array, or of a factored value of any format."""
    return y._applied(a, axis) if hasattr(y, "_applied") else a._along(y, axis)


def recorded_image(fn: Callable, a: PyTree, y: PyTree, shape: Sequence[int]) -> Array:
    """`fn(a, y)` as one equation of a graph, where `a` holds operators that act on `y`."""
    is_function = lambda x: hasattr(x, "_for_graph")
    if any(map(is_function, jax.tree.leaves(a, is_leaf=is_function))):
        prepared = lambda x: x._for_graph(y.dtype) if is_function(x) else x
        a = jax.tree.map(prepared, a, is_leaf=is_function)
    parts = jax.tree.leaves(a, is_leaf=lambda x: isinstance(x, Operator))
    is_real = lambda x: x._real if isinstance(x, Operator) else not arrays.is_complex(x)
    dtype = np.promote_types(y.dtype, "f" if all(map(is_real, parts)) else "F")
    return library_call(fn, a, y, like=jax.ShapeDtypeStruct(shape, dtype))


@validating
class Operator(eqx.Module):
    """A linear map with `@`, `.T`, `.conj()`, scalar `*` and `+`.

    It acts on factored values and on dense arrays, at the precision of what it acts on.
    """

    # NumPy then leaves `array @ operator` to `__rmatmul__`.
    __array_ufunc__ = None

    shape: AbstractVar[tuple[int, int]]

    @property
    def _real(self) -> bool:
        """Whether the entries are known to be real: by default, if all parts are."""
        parts = eqx.tree_flatten_one_level(self)[0]
        inner = (x._real for x in parts if isinstance(x, Operator))
        return all(inner) and not any(map(arrays.is_complex, parts))

    @abc.abstractmethod
    def _apply(self, rows: Array) -> Array:
        """Map each row of a k×n block."""

    def _apply_transposed(self, rows: Array) -> Array:
        block = jax.ShapeDtypeStruct((len(rows), self.shape[1]), rows.dtype)
        # A complex operator widens real rows, and a transpose needs one dtype throughout.
        dtype = jax.eval_shape(lambda x: self._apply(x), block).dtype
        block = jax.ShapeDtypeStruct(block.shape, dtype)
        apply = lambda x: self._apply(x).astype(dtype)
        return jax.linear_transpose(apply, block)(rows.astype(dtype))[0]

    def _along(self, x: Array, axis: int) -> Array:
        """Apply to one axis of a dense array."""
        if not -x.ndim <= axis < x.ndim or x.shape[axis] != self.shape[1]:
            raise mismatch(self.shape, x.shape, axis)
        if is_recording() and x.ndim > 1:
            shape = list(x.shape)
            shape[axis] = self.shape[0]
            return recorded_image(
                functools.partial(along_any, axis=axis), self, x, shape
            )
        moved = jnp.moveaxis(x, axis, -1)
        rows = self._apply(moved.reshape(-1, self.shape[1]))
        return jnp.moveaxis(rows.reshape(*moved.shape[:-1], self.shape[0]), -1, axis)

    @property
    def T(self) -> "Operator":
        return Transposed(self)

    def conj(self) -> "Operator":
        return self if self._real else Conjugated(self)

    def to_dense(self) -> Array:
        check_fits((max(self.shape), self.shape[1]), jnp.result_type(float))
        return self._apply(jnp.eye(self.shape[1])).T

    def __matmul__(self, other: object) -> Any:
        if isinstance(other, AnyArray):
            return self._along(arrays.inexact(other, "x"), max(other.ndim - 2, 0))
        if (other := _operand(other)) is None:
            return NotImplemented
        if self.shape[1] != other.shape[0]:
            raise mismatch(self.shape, other.shape, 0)
        return Composed(self, other)

    def __rmatmul__(self, other: object) -> Any:
        if isinstance(other, AnyArray):
            return self.T._along(arrays.inexact(other, "x"), -1)
        return NotImplemented if (other := _operand(other)) is None else other @ self

    def __mul__(self, other: object) -> "Operator":
        if is_scalar(other):
            return Scaled(weight=arrays.readable(other, "weight"), inner=self)
        raise TypeError(
            f"`*` scales an operator by a number, got {type(other).__name__}. Apply it with "
            "`a @ y`, and scale rows afterwards: `w[:, None] * (a @ y)`."
        )

    __rmul__ = __mul__

    def __truediv__(self, other: object) -> "Operator":
        if not is_scalar(other):
            return NotImplemented
        return self * arrays.reciprocal(other, jnp.result_type(float))

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __add__(self, other: object) -> "Operator":
        if (other := _operand(other)) is None:
            return NotImplemented
        if self.shape != other.shape:
            shapes = f"{self.shape} and {other.shape}"
            raise ValueError(f"Cannot add operators of shapes {shapes}.")
        return Added(self, other)

    __radd__ = __add__

    def __sub__(self, other: object) -> "Operator":
        # Negated as an operator, since booleans and unsigned integers have no negative.
        return NotImplemented if (other := _operand(other)) is None else self + -other

    def __rsub__(self, other: object) -> "Operator":
        return -self + other


_Sparse = scipy.sparse.sparray | scipy.sparse.spmatrix | JAXSparse
# A dense or sparse matrix of JAX, NumPy or SciPy, or an operator of lineax or of ours.
OperatorLike = Numbers | _Sparse | lineax.AbstractLinearOperator | Operator


@functools.singledispatch
def converted(a: object) -> Operator:
    """Another library's matrix as ours. Unless its type is registered, it is an array."""
    return Matrix(cast(AnyArray, arrays.readable(a, "a")))


@converted.register
def _(a: scipy.sparse.linalg.LinearOperator) -> Operator:
    raise scipy_operator_refusal()


def is_operator_like(a: object) -> bool:
    """Whether `as_operator` should take `a`, or say why it cannot."""
    registered = converted.dispatch(type(a)) is not converted.dispatch(object)
    return registered or isinstance(a, Operator) or is_array(a)


def as_operator(a: object) -> Operator:
    """A matrix of any library as an operator. NumPy's entries stay in NumPy, and so stay known."""
    if not is_operator_like(a):
        raise TypeError(
            "An operator must be an array, a SciPy sparse matrix, a BCOO, a lineax "
            f"operator or `lr.operator(fn, shape=...)`, got {type(a).__name__}."
        )
    # A lineax operator has no `shape`.
    if (shape := getattr(a, "shape", None)) is not None and len(shape) != 2:
        raise ValueError(f"An operator must have two axes, got shape {shape}.")
    return a if isinstance(a, Operator) else converted(a)


def _operand(x: object) -> Operator | None:
    """`x` as an operator, if it is a matrix of any library."""
    if not is_operator_like(x) or (isinstance(x, AnyArray) and x.ndim != 2):
        return None
    return as_operator(x)


def scipy_operator_refusal() -> TypeError:
    return TypeError(
        "An operator must be one that JAX can trace, got a SciPy `LinearOperator`. Pass "
        "the array or sparse matrix behind it, or write its product with `jax.numpy` "
        "and pass `lr.operator(fn, shape=(m, n))`."
    )


def mismatch(operator: tuple, value: tuple, axis: int) -> ValueError:
    return ValueError(
        f"An operator of shape {tuple(operator)} cannot act on axis {axis} of a value "
        f"of shape {tuple(value)}: that axis must have size {operator[1]}."
    )


class Matrix(Operator):
    entries: AnyArray

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.entries.shape[1]

    def _apply(self, rows: Array) -> Array:
        return arrays.contract(rows, arrays.cast_like(self.entries, rows.dtype), 1, 1)

    def _apply_transposed(self, rows: Array) -> Array:
        return arrays.matmul(rows, arrays.cast_like(self.entries, rows.dtype))


class Wrapper(Operator):
    """An operator that is made from another, by default of the same shape."""

    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape


class Transposed(Wrapper):
    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[1], self.inner.shape[0]

    @property
    def T(self) -> Operator:
        return self.inner

    def _apply(self, rows: Array) -> Array:
        return self.inner._apply_transposed(rows)

    def _apply_transposed(self, rows: Array) -> Array:
        return self.inner._apply(rows)


class Conjugated(Wrapper):
    def conj(self) -> Operator:
        return self.inner

    def _apply(self, rows: Array) -> Array:
        return arrays.conj(self.inner._apply(arrays.conj(rows)))

    def _apply_transposed(self, rows: Array) -> Array:
        return arrays.conj(self.inner._apply_transposed(arrays.conj(rows)))


class Scaled(Wrapper):
    weight: Numbers

    def _apply(self, rows: Array) -> Array:
        return arrays.scale(self.weight, self.inner._apply(rows))

    def _apply_transposed(self, rows: Array) -> Array:
        return arrays.scale(self.weight, self.inner._apply_transposed(rows))


class _Pair(Operator):
    left: Operator
    right: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]


class Added(_Pair):
    def _apply(self, rows: Array) -> Array:
        return arrays.total(a._apply(rows) for a in (self.left, self.right))

    def _apply_transposed(self, rows: Array) -> Array:
        return arrays.total(a._apply_transposed(rows) for a in (self.left, self.right))


class Composed(_Pair):
    def _apply(self, rows: Array) -> Array:
        return self.left._apply(self.right._apply(rows))

    def _apply_transposed(self, rows: Array) -> Array:
        return self.right._apply_transposed(self.left._apply_transposed(rows))
