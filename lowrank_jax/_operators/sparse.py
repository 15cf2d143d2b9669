"""Operators with few entries in each row, and how a sparse matrix becomes one of them.

A band is applied as shifted slices, rows of about equal length as gathers, and anything else as
a scatter. `from_scipy` picks the first of these that suits the pattern.
"""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.experimental import sparse
from jaxtyping import Array

from .._linalg import arrays
from .._linalg.stored import stored
from .._types import AnyArray
from .base import Operator, converted

# Shifted slices beat a gather while the diagonals are this few and not mostly empty.
_MOST_DIAGONALS = 32
# XLA fuses this many padded slices into one loop.
_FUSED = 7


class Diagonal(Operator):
    entries: AnyArray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries)

    def _apply(self, rows: Array) -> Array:
        return arrays.scale(self.entries, rows)

    def _apply_transposed(self, rows: Array) -> Array:
        return self._apply(rows)


class Banded(Operator):
    """Entry (i, i + offsets[k]) is diagonals[k, i], or diagonals[k, 0] for every i."""

    diagonals: AnyArray
    offsets: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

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
        (m, n), first, last = self.shape, min(self.offsets), max(self.offsets)
        if len(self.offsets) > _FUSED and max(-first, last) < n:
            # Padded once, the rows serve every diagonal by a plain slice.
            before, after = max(-first, 0), max(m + last - n, 0)
            mode = "wrap" if self.periodic else "constant"
            wide = stored(jnp.pad(rows, [(0, 0), (before, after)], mode))
            shifted = (wide[:, before + k : before + k + m] for k in self.offsets)
        else:
            shifted = (self._shift(rows, offset, m) for offset in self.offsets)
        return arrays.total(map(arrays.scale, self.diagonals, shifted))

    def _apply_transposed(self, rows: Array) -> Array:
        return arrays.total(
            self._shift(arrays.scale(self.diagonals[k], rows), -offset, self.shape[1])
            for k, offset in enumerate(self.offsets)
        )


class Coordinate(Operator):
    """A sparse matrix of no particular pattern. Indices out of range are padding."""

    values: AnyArray
    rows: AnyArray
    columns: AnyArray
    shape: tuple[int, int] = eqx.field(static=True)

    def _apply(self, rows: Array) -> Array:
        gathered = jnp.take(rows.T, self.columns, axis=0, mode="fill", fill_value=0)
        products = arrays.scale(self.values[:, None], gathered)
        return jax.ops.segment_sum(products, self.rows, self.shape[0]).T


class Gathered(Operator):
    """Entry (i, columns[k, i]) is values[k, i], for rows of about equal length in any pattern.

    A column of −1 is padding.
    """

    values: AnyArray
    columns: AnyArray
    length: int = eqx.field(static=True)

    @staticmethod
    def of(matrix: scipy.sparse.sparray) -> "Gathered":
        a = scipy.sparse.csr_array(matrix)
        _, length = cast(tuple[int, int], a.shape)
        place = a.indptr[:-1] + np.arange(max(np.diff(a.indptr).max(), 1))[:, None]
        place = np.where(place < a.indptr[1:], place, a.nnz)
        columns = np.append(a.indices, -1).astype(np.int32)[place]
        return Gathered(np.append(a.data, 0).astype(a.dtype)[place], columns, length)

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.length

    def _apply(self, rows: Array) -> Array:
        return self.applied_along(rows, 1)

    def applied_along(self, block: Array, axis: int) -> Array:
        """Map each column of a block for axis 0, and each row for axis 1."""
        read = lambda at: block.at[(slice(None),) * axis + (at,)].get(
            mode="fill", fill_value=0, wrap_negative_indices=False
        )
        pairs = zip(self.values if axis else self.values[..., None], self.columns)
        return arrays.total(arrays.scale(x, read(at)) for x, at in pairs)


@converted.register
def from_scipy(matrix: scipy.sparse.sparray | scipy.sparse.spmatrix) -> Operator:
    """Shifted slices if the matrix is banded, periodically or not."""
    a = scipy.sparse.coo_array(matrix)
    if a.dtype == bool:
        # A repeated True is still True.
        a = a.tocsr().tocoo()
    (m, n), values = cast(tuple[int, int], a.shape), arrays.readable(a.data, "a")
    values = values.astype(np.promote_types(values.dtype, np.float32))
    # `scipy.sparse.kron` stores zeros, which would hide the pattern.
    kept = values != 0
    a = scipy.sparse.coo_array((values[kept], (a.row[kept], a.col[kept])), (m, n))
    values, offsets = a.data, a.col.astype(np.int64) - a.row
    periodic = m == n and bool(np.any(np.abs(offsets) > n // 2))
    if periodic:
        offsets = (offsets + n // 2) % n - n // 2
    present = np.union1d(offsets, [0] if a.nnz == 0 else offsets[:1]).astype(np.int64)
    if len(present) > _MOST_DIAGONALS or len(present) * m > max(8 * a.nnz, 4 * m):
        width = np.bincount(a.row).max()
        if width <= _MOST_DIAGONALS and width * m <= 4 * a.nnz:
            return Gathered.of(a)
        return Coordinate(values, a.row, a.col, (m, n))
    diagonals = np.zeros((len(present), m), values.dtype)
    np.add.at(diagonals, (np.searchsorted(present, offsets), a.row), values)
    return Banded(diagonals, tuple(present.tolist()), (m, n), periodic)


@converted.register
def from_jax_sparse(matrix: sparse.BCOO | sparse.BCSR) -> Operator:
    """As in `todense`, negative indices count from the end and others may be padding."""
    a = matrix.to_bcoo() if isinstance(matrix, sparse.BCSR) else matrix
    a = sparse.bcoo_update_layout(a, n_batch=0, n_dense=0)
    m, n = a.shape
    sizes, indices = np.array([[m, n]], np.int32), a.indices.astype(np.int32)
    indices = jnp.where(indices < 0, indices + sizes, indices)
    present = jnp.all((indices >= 0) & (indices < sizes), axis=1)
    rows, columns = jnp.where(present[:, None], indices, sizes).T
    values = a.data
    if values.dtype == bool and len(values):
        # A repeated True is still True. Sorted, it follows the True that it repeats.
        order = jnp.lexsort((~values, columns, rows))
        values, rows, columns = values[order], rows[order], columns[order]
        repeated = (jnp.diff(rows) == 0) & (jnp.diff(columns) == 0)
        values &= jnp.append(True, ~repeated)
    return Coordinate(values, rows, columns, (m, n))
