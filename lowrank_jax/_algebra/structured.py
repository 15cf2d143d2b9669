"""Operators with structure, and the public functions that make operators."""

from collections.abc import Callable, Sequence
from operator import index
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.sparse
from jax import lax
from jax.experimental import sparse
from jaxtyping import Array

from .._linalg import arrays
from .operators import Matrix, Operator, is_array

# Shifted slices beat a gather while the diagonals are this few and not mostly empty.
_MOST_DIAGONALS = 32


class Diagonal(Operator):
    entries: Any

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries)

    @property
    def _real(self) -> bool:
        return not arrays.is_complex(self.entries)

    def _apply(self, rows: Array) -> Array:
        return arrays.scale(self.entries, rows)

    def _apply_transposed(self, rows: Array) -> Array:
        return self._apply(rows)


class Banded(Operator):
    """Entry (i, i + offsets[k]) is diagonals[k, i], or diagonals[k, 0] for every i."""

    diagonals: Any
    offsets: tuple[int, ...] = eqx.field(static=True)
    size: tuple[int, int] = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def _real(self) -> bool:
        return not arrays.is_complex(self.diagonals)

    def _shift(self, rows: Array, offset: int, length: int) -> Array:
        """Column i of the result is column i + offset of `rows`."""
        if self.periodic:
            return jnp.roll(rows, -offset, axis=1)
        first, last = max(offset, 0), min(length + offset, rows.shape[1])
        if first >= last:
            return jnp.zeros((len(rows), length), rows.dtype)
        widths = [(0, 0, 0), (first - offset, length + offset - last, 0)]
        return lax.pad(rows[:, first:last], np.zeros((), rows.dtype), widths)

    def _apply(self, rows: Array) -> Array:
        return arrays.total(
            arrays.scale(self.diagonals[k], self._shift(rows, offset, self.size[0]))
            for k, offset in enumerate(self.offsets)
        )

    def _apply_transposed(self, rows: Array) -> Array:
        return arrays.total(
            self._shift(arrays.scale(self.diagonals[k], rows), -offset, self.size[1])
            for k, offset in enumerate(self.offsets)
        )


class Coordinate(Operator):
    """A sparse matrix of no particular pattern. Indices out of range are padding."""

    values: Any
    rows: Any
    columns: Any
    size: tuple[int, int] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def _real(self) -> bool:
        return not arrays.is_complex(self.values)

    def _apply(self, rows: Array) -> Array:
        gathered = jnp.take(rows.T, self.columns, axis=0, mode="fill", fill_value=0)
        products = arrays.scale(self.values[:, None], gathered)
        return jax.ops.segment_sum(products, self.rows, self.size[0]).T

    def _apply_transposed(self, rows: Array) -> Array:
        m, n = self.size
        return Coordinate(self.values, self.columns, self.rows, (n, m))._apply(rows)


class Fourier(Operator):
    multiplier: Any
    real: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.multiplier), len(self.multiplier)

    @property
    def _real(self) -> bool:
        return self.real

    def _apply(self, rows: Array) -> Array:
        n = self.shape[0]
        if self.real and not arrays.is_complex(rows):
            spectrum = arrays.scale(self.multiplier[: n // 2 + 1], jnp.fft.rfft(rows))
            return jnp.fft.irfft(spectrum, n)
        return jnp.fft.ifft(arrays.scale(self.multiplier, jnp.fft.fft(rows)))

    def _apply_transposed(self, rows: Array) -> Array:
        return Fourier(_mirror(self.multiplier), self.real)._apply(rows)


def _mirror(multiplier: Any) -> Any:
    """The multiplier at the negated frequencies."""
    return (np if isinstance(multiplier, np.ndarray) else jnp).roll(multiplier[::-1], 1)


class Function(Operator):
    fn: Any
    size: tuple[int, int] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def _real(self) -> bool:
        return False

    def _apply(self, rows: Array) -> Array:
        columns = self.fn(rows.T)
        if jnp.shape(columns) != (self.size[0], len(rows)):
            raise ValueError(
                f"The function of an operator of shape {self.size} must map a block of "
                f"shape {rows.T.shape} to shape {(self.size[0], len(rows))}, got "
                f"{jnp.shape(columns)}."
            )
        return arrays.cast_like(columns, rows.dtype).T


def _lineax_product(a: Any, columns: Array) -> Array:
    dtype = a.in_structure().dtype
    apply = lambda x: jax.vmap(a.mv, 1, 1)(x.astype(dtype))
    if arrays.is_complex(columns) and dtype.kind != "c":
        parts = apply(columns.real), arrays.scale(1j, apply(columns.imag))
        return arrays.total(parts)
    return apply(columns)


def _from_lineax(a: Any) -> Operator:
    structures = a.out_structure(), a.in_structure()
    if not all(isinstance(s, jax.ShapeDtypeStruct) and s.ndim == 1 for s in structures):
        raise ValueError(
            f"A lineax operator must map vectors to vectors, got one from "
            f"{structures[1]} to {structures[0]}."
        )
    size = structures[0].shape[0], structures[1].shape[0]
    return Function(jax.tree_util.Partial(_lineax_product, a), size)


def _from_scipy(a: Any) -> Operator:
    a = scipy.sparse.coo_array(a)
    (m, n), values = a.shape, a.data.astype(np.promote_types(a.dtype, np.float32))
    offsets = a.col.astype(np.int64) - a.row
    periodic = m == n and bool(np.any(np.abs(offsets) > n // 2))
    if periodic:
        offsets = (offsets + n // 2) % n - n // 2
    present = np.union1d(offsets, [0] if a.nnz == 0 else offsets[:1]).astype(np.int64)
    if len(present) > _MOST_DIAGONALS or len(present) * m > max(8 * a.nnz, 4 * m):
        return Coordinate(values, a.row, a.col, (m, n))
    diagonals = np.zeros((len(present), m), values.dtype)
    np.add.at(diagonals, (np.searchsorted(present, offsets), a.row), values)
    return Banded(diagonals, tuple(present.tolist()), (m, n), periodic)


def is_operator_like(a: Any) -> bool:
    kinds = Operator, sparse.BCOO, lineax.AbstractLinearOperator
    return isinstance(a, kinds) or scipy.sparse.issparse(a) or is_array(a)


def as_operator(a: Any) -> Operator:
    """`operator` for matrices. NumPy entries stay as they are, so traces share them."""
    if isinstance(a, Operator):
        return a
    if isinstance(a, lineax.AbstractLinearOperator):
        return _from_lineax(a)
    if not is_operator_like(a):
        raise TypeError(
            "An operator must be an array, a SciPy sparse matrix, a BCOO, a lineax "
            f"operator or `lr.operator(fn, shape=...)`, got {type(a).__name__}."
        )
    if a.ndim != 2:
        raise ValueError(f"An operator must have two axes, got shape {a.shape}.")
    if scipy.sparse.issparse(a):
        return _from_scipy(a)
    if isinstance(a, sparse.BCOO):
        a = sparse.bcoo_update_layout(a, n_batch=0, n_dense=0)
        return Coordinate(a.data, a.indices[:, 0], a.indices[:, 1], tuple(a.shape))
    return Matrix(np.asarray(a) if isinstance(a, np.matrix) else a)


def _size(n: Any, name: str) -> int:
    if isinstance(n, int | np.integer) and n >= 1:
        return index(n)
    raise ValueError(f"`{name}` must be a positive integer, got {n!r}.")


def _on_device(a: Operator) -> Operator:
    with jax.ensure_compile_time_eval():
        move = lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x
        return jax.tree.map(move, a)


def operator(a: Any, shape: Sequence[int] | None = None) -> Operator:
    """Make a linear operator that acts on factored values and on dense arrays.

    The result has `@`, `.T`, `.conj()`, scalar `*`, `+` and `.to_dense()`. It is a
    pytree, so it can be passed in `args` and its entries can be differentiated.

    Args:
        a: A JAX or NumPy matrix, a SciPy sparse matrix, a BCOO, a lineax operator, or
            a linear function from an n×k block of columns to an m×k block. A banded
            SciPy matrix, periodic or not, is applied as shifted slices.
        shape: `(m, n)`. Required for a function.
    """
    if callable(a) and not is_operator_like(a):
        if shape is None or len(shape) != 2:
            raise ValueError(
                f"An operator made from a function needs `shape=(m, n)`, got {shape}."
            )
        is_tree = not jax.tree_util.all_leaves([a])
        fn: Callable = a if is_tree else jax.tree_util.Partial(a)
        return Function(fn, (_size(shape[0], "shape"), _size(shape[1], "shape")))
    made = as_operator(arrays.inexact(a, "a") if isinstance(a, list | tuple) else a)
    if shape is not None and tuple(shape) != made.shape:
        raise ValueError(f"`shape` is {tuple(shape)}, but `a` has shape {made.shape}.")
    return _on_device(made)


def stencil(weights: Any, n: int, boundary: str = "dirichlet") -> Operator:
    """A centred finite-difference stencil on `n` points, applied in O(n).

    `stencil([a, b, c], n) @ x` has entries a x[i-1] + b x[i] + c x[i+1].

    Args:
        weights: An odd number of weights. They may be traced.
        n: The number of grid points.
        boundary: `"dirichlet"` reads zeros beyond the ends, `"periodic"` wraps around.
    """
    weights, n = arrays.inexact(weights, "weights"), _size(n, "n")
    if weights.ndim != 1 or len(weights) % 2 == 0:
        raise ValueError(
            "`weights` must be a vector of odd length, so that it has a centre, got "
            f"shape {weights.shape}."
        )
    if boundary not in ("dirichlet", "periodic"):
        raise ValueError(
            f'`boundary` must be "dirichlet" or "periodic", got {boundary!r}. '
            "For any other, pass a SciPy sparse matrix to `lr.operator`."
        )
    reach = len(weights) // 2
    offsets = tuple(range(-reach, reach + 1))
    return Banded(weights[:, None], offsets, (n, n), boundary == "periodic")


def fourier(multiplier: Any, *, real: bool | None = None) -> Operator:
    """The operator x ↦ ifft(multiplier · fft(x)), applied in O(n log n).

    Args:
        multiplier: One value for each frequency, in the order of `fftfreq`.
        real: Whether the operator is real, so that real values stay real. By default
            it is if `multiplier` is not traced and m(−k) = conj(m(k)). `True` takes
            the real part of the operator. Use it for a traced multiplier, and for
            `1j * k` on an even grid, whose unpaired Nyquist mode it drops.
    """
    concrete = not arrays.is_traced(multiplier)
    multiplier = np.asarray(multiplier) if concrete else jnp.asarray(multiplier)
    if multiplier.ndim != 1 or multiplier.size == 0:
        raise ValueError(
            f"`multiplier` must be a vector, got shape {multiplier.shape}."
        )
    mirrored = _mirror(multiplier).conj()
    if real is None:
        real = concrete and _agree(multiplier, mirrored)
    if real:
        multiplier = (multiplier + mirrored) / 2
    return _on_device(Fourier(multiplier, real))


def _agree(a: Any, b: Any) -> bool:
    tolerance = 8 * arrays.eps(np.promote_types(a.dtype, np.float32)) * np.abs(a).max()
    return bool(np.abs(a - b).max() <= tolerance)
