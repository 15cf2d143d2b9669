"""The settings of one run of the interpreter: what counts as large, and the precision of factors.

The functions here bring weights, vectors and factors to that precision.
"""

import contextvars
import math
from collections.abc import Iterable
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, ScalarLike

from ..._linalg import arrays
from ..._types import AnyArray

A = TypeVar("A", bound=AnyArray)
Shape = tuple[int, ...]


class Limits(NamedTuple):
    """The settings of one run of the interpreter.

    Attributes:
        limit: Arrays of up to this many entries are simply formed.
        precision: The real type of all factors.
        states: The shapes of the factored arguments, which stay factored however small.
        given: The numbers of the labels of the arguments' factors, which count as finite.
        most_rank: A product of a higher rank is not multiplied out, but taken entry by entry.
        expected_rank: In that test, factors count as having at least this rank.
        most_evaluations: Functions that are nested between stencils evaluate the inner ones
            again for each neighbour. Beyond this many evaluations for an entry, the inner ones
            are interpolated, or else the full array is formed.
        samples: Whether the nodes will be sampled.
    """

    limit: int
    precision: np.dtype
    states: frozenset[Shape]
    given: frozenset[int] = frozenset()
    most_rank: float | int = math.inf
    expected_rank: int = 1
    most_evaluations: int = 128
    samples: bool = False


LIMITS: contextvars.ContextVar[Limits] = contextvars.ContextVar("limits")


def is_large(shape: Iterable[int]) -> bool:
    """Whether an array of this shape is held by its factors."""
    shape, limits = tuple(shape), LIMITS.get()
    is_vector = sum(n != 1 for n in shape) <= 1
    return shape in limits.states or (not is_vector and math.prod(shape) > limits.limit)


def as_factor(x: ArrayLike) -> Array:
    """`x` as a JAX array, at the precision of the factors."""
    return arrays.cast_like(x, LIMITS.get().precision)


def as_vector(x: ArrayLike) -> AnyArray:
    """Like `as_factor`, but in NumPy if it is known, so that its zeros can be seen."""
    if arrays.is_traced(x):
        return as_factor(x)
    return np.asarray(x, arrays.dtype_like(x, LIMITS.get().precision))


def is_number(weight: ArrayLike) -> bool:
    return type(weight) in (float, complex)


def as_weight(x: AnyArray) -> ScalarLike:
    """A Python number if it is known, so that it can enter a stencil."""
    if arrays.is_traced(x):
        return as_factor(x.reshape(()))
    value = np.asarray(x).item()
    return value if isinstance(value, complex) else float(value)


def times(v: ScalarLike, w: ScalarLike) -> ScalarLike:
    if type(v) is float and v == 1:
        return w
    if any(is_number(x) and x == 0 for x in (v, w)):
        return 0.0
    return v * w if is_number(v) and is_number(w) else arrays.scale(w, as_factor(v))


def as_traced_type(x: A, dtype: DTypeLike) -> A:
    """Entries that were computed in floating point, as the type that the trace has."""
    kind = np.dtype(dtype).kind
    if x.dtype != dtype and eqx.is_inexact_array(x):
        x = x if kind == "c" else x.real  # pyright: ignore[reportAssignmentType, reportAttributeAccessIssue]
        x = cast(A, x.round()) if kind in "biu" else x
    return cast(A, x.astype(dtype))
