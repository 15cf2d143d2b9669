"""Products and casts that keep full precision under any JAX promotion setting.

Inside the package a basis is stored by rows, as an r×n array. Its long axis is then
contiguous, which is the faster layout for every product in a step.
"""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike, Float, Inexact, PyTree
from numpy.lib.array_utils import normalize_axis_index

from .._checks import require, validating
from .._types import Numbers, Whole
from .product import product

T = TypeVar("T")


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """The settings under which a field is traced, whatever the global ones are.

    A GPU multiplies float32 at reduced precision unless asked not to, and times may be
    wider than the state.
    """
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        yield


def is_complex(x: object) -> bool:
    return np.dtype(getattr(x, "dtype", type(x))).kind == "c"


def real_dtype(dtype: DTypeLike) -> np.dtype:
    return np.finfo(dtype).dtype


def eps(dtype: DTypeLike) -> float:
    return float(np.finfo(dtype).eps)


def common_dtype(dtypes: Iterable[DTypeLike]) -> np.dtype:
    return np.dtype(functools.reduce(np.promote_types, dtypes))


def unmasked(x: T, name: str) -> T:
    """`x` without NumPy's array subclasses, also in lists. Masked entries are refused."""
    if isinstance(x, list | tuple):
        return cast(T, [unmasked(item, name) for item in x])
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
        raise ValueError(
            f"`{name}` must have a value in every entry, got a masked array with "
            f"{np.ma.count_masked(x)} of {x.size} entries masked. Choose values for "
            "them first, as with `.filled(0)`."
        )
    return cast(T, np.asarray(x)) if isinstance(x, np.ndarray) else x


def readable(x: T, name: str) -> T:
    """`x` in a form that JAX reads as the same numbers. Most arrays already are."""
    x = unmasked(x, name)
    if isinstance(x, list):
        return cast(T, [readable(item, name) for item in x])
    if isinstance(x, int) and abs(x) >= 2**31:
        return cast(T, float(x))
    if not isinstance(x, np.ndarray | np.generic):
        return x
    dtype = x.dtype.newbyteorder("=") if not x.dtype.isnative else x.dtype
    if dtype.char in "gG":
        dtype = np.dtype(complex if dtype.kind == "c" else float)
    elif dtype.kind in "iu" and x.size:
        # Without 64-bit types, JAX would wrap a large integer around.
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(dtype))
        if limits.dtype != dtype and (x.min() < limits.min or x.max() > limits.max):
            dtype = np.dtype(float)
    return cast(T, x if dtype is x.dtype else x.astype(dtype))


def inexact(x: object, name: str) -> Array:
    """`x` as a JAX array of at least single precision."""
    x = readable(x, name)
    try:
        x = jnp.asarray(x)
    except (TypeError, ValueError) as error:
        is_numpy = isinstance(x, np.ndarray)
        got = f"an array of {x.dtype}" if is_numpy else type(x).__name__
        raise TypeError(f"`{name}` must be an array of numbers, got {got}.") from error
    if not jnp.issubdtype(x.dtype, jnp.inexact):
        return x.astype(float)
    return x.astype(np.float32 if x.dtype.itemsize < 4 else x.dtype)


def dtype_like(x: Numbers | jax.ShapeDtypeStruct, dtype: DTypeLike) -> np.dtype:
    """The precision of `dtype`, complex if and only if `x` is."""
    real = real_dtype(dtype)
    return np.promote_types(real, np.complex64) if is_complex(x) else real


def cast_like(x: Numbers, dtype: DTypeLike) -> Array:
    """`x` at the precision of `dtype`, real if it was real."""
    return jnp.asarray(readable(x, "operand")).astype(dtype_like(x, dtype))


def conversion(old: DTypeLike, new: object) -> np.dtype:
    """The dtype that `astype(new)` gives factors of dtype `old`."""
    wanted = "`dtype` must be float32, float64, complex64 or complex128"
    try:
        dtype = np.dtype(cast(DTypeLike, new))
    except TypeError:
        raise TypeError(f"{wanted}, got {new!r}.") from None
    if dtype.char not in "fdFD":
        raise TypeError(f"{wanted}, got {dtype}. Convert entries, as in `y[i, :]`.")
    if np.dtype(old).kind == "c" and dtype.kind != "c":
        raise TypeError(
            f"`dtype` must be complex for a value of {np.dtype(old)}, got {dtype}. To "
            "drop the imaginary part, take `.real` first."
        )
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def reciprocal(x: ArrayLike, dtype: DTypeLike) -> ArrayLike:
    """`1 / x` at the precision of `dtype`, however narrow the type of `x` is."""
    x = readable(x, "divisor")
    if isinstance(x, np.ndarray | np.generic):
        with np.errstate(all="ignore"):  # as in JAX, 1 / 0 is infinite and no more
            return 1 / x.astype(complex if is_complex(x) else float)
    return 1 / (cast_like(x, dtype) if isinstance(x, jax.Array) else x)


def promote(*arrays: Array) -> list[Array]:
    """The arrays, converted to their common dtype."""
    dtype = common_dtype(x.dtype for x in arrays)
    return [x.astype(dtype) for x in arrays]


def scale(weight: Numbers, x: Array) -> Array:
    """`weight * x` at the precision of `x`, broadcasting from the right."""
    if isinstance(weight, int | float) and weight == 1:
        return x
    weight, x = promote(cast_like(weight, x.dtype), x)
    return lax.expand_dims(weight, range(x.ndim - weight.ndim)) * x


def total(arrays: Iterable[Array]) -> Array:
    """The sum of arrays of one shape and of any dtypes."""
    return functools.reduce(lax.add, promote(*arrays))


def conj(x: Array) -> Array:
    """The conjugate. A real array is returned itself, so `is` still recognises it."""
    return lax.conj(x) if is_complex(x) else x


def einsum(
    a: Array, of_a: Sequence[int], b: Array, of_b: Sequence[int], out: Sequence[int]
) -> Array:
    """A full-precision product, given a label for each axis of `a`, `b` and the result."""
    # Two real products take half the multiplications of a complex one.
    if is_complex(a) and not is_complex(b):
        return lax.complex(*(einsum(x, of_a, b, of_b, out) for x in (a.real, a.imag)))
    a, b = promote(a, b)
    return product(a, of_a, b, of_b, out)


def contract(a: Array, b: Array, axis_a: int, axis_b: int) -> Array:
    """A full-precision `tensordot` over one pair of axes."""
    of_a, of_b = list(range(a.ndim)), list(range(a.ndim, a.ndim + b.ndim))
    of_b[axis_b] = of_a[axis_a]
    return einsum(a, of_a, b, of_b, [i for i in of_a + of_b if i != of_a[axis_a]])


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision."""
    return contract(a, b, -1, 0)


def coordinates(
    rows: Inexact[Array, "k n"], basis: Inexact[Array, "r n"]
) -> Inexact[Array, "k r"]:
    """The inner product of each row with each basis vector."""
    return contract(rows, conj(basis), 1, 1)


def outside(rows: Inexact[Array, "k n"], basis: Inexact[Array, "r n"]) -> Array:
    """`rows` less their part in the span of `basis`, whose rows are orthonormal or zero."""
    return rows - matmul(coordinates(rows, basis), basis)


def mode_product(core: Array, matrix: Array, mode: int) -> Array:
    """Contract axis `mode` of `core` with the first axis of `matrix`, in place."""
    labels = range(core.ndim)
    out = [core.ndim if i == mode else i for i in labels]
    return einsum(core, labels, matrix, (mode, core.ndim), out)


def mode_products(core: Array, matrices: Sequence[Array | None]) -> Array:
    """`mode_product` in every mode that has a matrix, those that shrink most first."""
    present = [(m, mode) for mode, m in enumerate(matrices) if m is not None]
    for matrix, mode in sorted(present, key=lambda p: p[0].shape[1] / p[0].shape[0]):
        core = mode_product(core, matrix, mode)
    return core


@validating
def swapped(ndim: int, axis1: Whole, axis2: Whole) -> list[int]:
    """The order of the axes once two are exchanged."""
    require("axis1", axis1, Whole, "an integer")
    require("axis2", axis2, Whole, "an integer")
    i = normalize_axis_index(int(axis1), ndim, "axis1")
    j = normalize_axis_index(int(axis2), ndim, "axis2")
    return [{i: j, j: i}.get(axis, axis) for axis in range(ndim)]


def unfold(core: Array, mode: int) -> Array:
    """The matrix whose rows are the slices of `core` along `mode`."""
    return jnp.moveaxis(core, mode, 0).reshape(core.shape[mode], -1)


def fold(matrix: Array, mode: int, shape: Sequence[int]) -> Array:
    """Undo `unfold`. The size of `mode` is taken from `matrix`."""
    rest = [n for i, n in enumerate(shape) if i != mode]
    return jnp.moveaxis(matrix.reshape(-1, *rest), 0, mode)


def resize(x: Array, shape: Sequence[int]) -> Array:
    """Cut `x` down, or extend it with zeros, at the end of each axis."""
    if x.shape == tuple(shape):
        return x
    widths = [(0, new - old, 0) for new, old in zip(shape, x.shape)]
    return lax.pad(x, np.zeros((), x.dtype), widths)


def stack(blocks: Sequence[Array]) -> Array:
    """Stack matrices of unequal sizes, padded with zeros."""
    shape = [max(sizes) for sizes in zip(*(x.shape for x in blocks))]
    return jnp.stack([resize(x, shape) for x in promote(*blocks)])


def magnitude(x: Array) -> Float[Array, ""]:
    """The size of the largest entry, or 1 if all are zero. It has no derivative."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(x)))
    return jnp.where(largest == 0, 1, largest)


def squared_norm(x: Array) -> Float[Array, ""]:
    return jnp.sum(x.real**2 + x.imag**2) if is_complex(x) else jnp.sum(x * x)


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def norm_of_scaled(weight: Array, x: Array) -> Float[Array, ""]:
    """The Frobenius norm of `weight * x`, scaled before it is squared."""
    # Without the barrier, XLA may square the weight first if all entries are equal.
    return safe_sqrt(squared_norm(lax.optimization_barrier(scale(weight, x))))


def frobenius(x: Array) -> Float[Array, ""]:
    """The Frobenius norm, free of overflow and with derivative zero at zero."""
    size = magnitude(x)
    return size * norm_of_scaled(1 / size, x)


def divisor(x: Array) -> Float[Array, ""]:
    """The Frobenius norm, or 1 if that is zero. It has no derivative."""
    size = frobenius(lax.stop_gradient(x))
    return jnp.where(size == 0, 1, size)


def generic(shape: Sequence[int], dtype: DTypeLike, seed: ArrayLike = 0) -> Array:
    """Fixed real pseudo-random entries; along the last axis, about unit vectors.

    An entry is a hash of its indices, so it needs no key, compiles to one fused loop
    and is the same on every device and sharding.
    """
    return _hashed(tuple(shape), np.dtype(dtype), seed)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _hashed(shape: tuple[int, ...], dtype: np.dtype, seed: ArrayLike) -> Array:
    word = jnp.asarray(seed).astype(np.uint32) + np.uint32(1)
    for axis in range(len(shape)):
        word = word * np.uint32(0x9E3779B1)
        word += lax.broadcasted_iota(np.uint32, tuple(shape), axis)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        word = (word ^ (word >> np.uint32(15))) * np.uint32(multiplier)
    word = (word ^ (word >> np.uint32(16))) >> np.uint32(8)
    uniform = (word.astype(np.int32).astype(real_dtype(dtype)) + 0.5) / 2**23 - 1
    return (uniform * math.sqrt(3 / shape[-1])).astype(dtype)


def uniform(count: int, seed: ArrayLike) -> Array:
    """Fixed pseudo-random numbers between 0 and 1, in single precision."""
    return (1 + generic((count,), np.float32, seed) * math.sqrt(count / 3)) / 2


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value is not known yet."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))
