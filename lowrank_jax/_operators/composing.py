"""Operators that a trace gives piece by piece, put together so that their structure shows.

`jnp.roll` is two slices and a concatenation, and a spectral derivative is two FFTs around
a product. Composed here, they become a periodic band and a Fourier multiplier.
"""

import functools
import math
import operator
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, PyTree

from .._linalg import arrays
from .._tracing.memo import digest
from .base import Composed, Matrix, Operator, Wrapper
from .fourier import Fourier, mirror
from .sparse import Banded, Coordinate, Diagonal, Gathered, from_scipy

# A pattern with more entries in a row is no stencil.
WIDEST = 64


class Pattern:
    """A sparse matrix that is known while tracing. Equal ones are mostly one object."""

    def __init__(self, matrix: scipy.sparse.sparray):
        self.matrix = scipy.sparse.csr_array(matrix)
        self.matrix.eliminate_zeros()
        self.shape = cast(tuple[int, int], self.matrix.shape)
        self.width = int(np.diff(self.matrix.indptr).max())

    @functools.cached_property
    def operator(self) -> "Static | None":
        """`None` for the identity."""
        m, n = self.shape
        unit = m == n == self.matrix.nnz and np.all(self.matrix.diagonal() == 1)
        return None if unit else Static(self)

    @functools.cached_property
    def form(self) -> Operator:
        """The fastest operator with these entries."""
        a, (m, n) = from_scipy(self.matrix), self.shape
        if not isinstance(a, Banded):
            return a
        columns = np.arange(m) + np.array(a.offsets)[:, None]
        inside = a.periodic | ((columns >= 0) & (columns < n))
        first = np.take_along_axis(a.diagonals, inside.argmax(1)[:, None], 1)
        if np.all((a.diagonals == first) | ~inside):
            return Banded(first, a.offsets, a.shape, a.periodic)
        return Diagonal(a.diagonals[0]) if a.offsets == (0,) and m == n else a

    @functools.cached_property
    def symmetry(self) -> int:
        """1 if it is Hermitian, −1 if it is skew-Hermitian, and otherwise or if zero 0."""
        a, (m, n) = self.matrix, self.shape
        if m != n or not a.nnz or not np.all(np.isfinite(a.data)):
            return 0
        return next((x for x in (1, -1) if not (a != x * a.T.conj()).nnz), 0)

    @functools.cached_property
    def by_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries of each row and their columns, padded with zeros to one width."""
        a = Gathered.of(self.matrix)
        return np.asarray(a.values).T, np.maximum(a.columns, 0).T


_patterns = weakref.WeakValueDictionary[Hashable, Pattern]()


def interned(matrix: scipy.sparse.sparray) -> Pattern:
    """The one `Pattern` with these entries."""
    a = scipy.sparse.csr_array(matrix, copy=True)
    a.sum_duplicates()
    a.eliminate_zeros()
    indices = (x.astype(np.int64) for x in (a.indptr, a.indices))
    key = a.shape, digest(a.data), *map(digest, indices)
    return _patterns.setdefault(key, Pattern(a))


class Static(Operator):
    """The operator of a `Pattern`. It has no leaves, so it stays known under `jit`."""

    pattern: Pattern = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def _real(self) -> bool:
        return not arrays.is_complex(self.pattern.matrix)

    @property
    def T(self) -> Operator:
        return Static(_transposed(self.pattern))

    def _apply(self, rows: Array) -> Array:
        return self.pattern.form._apply(rows)

    def _apply_transposed(self, rows: Array) -> Array:
        return self.T._apply(rows)


class Masked(Operator):
    """Zero where `keep` is false, even if the entry there is NaN."""

    keep: Array | np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.keep), len(self.keep)

    def _apply(self, rows: Array) -> Array:
        return jnp.where(self.keep[None], rows, 0)


class Mapped(Operator):
    """`fn(parameters, rows)`, which is linear in each row, and `real` if they are."""

    fn: Callable = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)
    parameters: PyTree = None
    real: bool = eqx.field(default=True, static=True)

    @property
    def _real(self) -> bool:
        leaves = jax.tree.leaves(self.parameters)
        return self.real and not any(map(arrays.is_complex, leaves))

    def _apply(self, rows: Array) -> Array:
        return self.fn(self.parameters, rows)


class Transform(Operator):
    """The FFT or its inverse, along one of the `axes` that a row is the flattening of."""

    axes: tuple[int, ...] = eqx.field(static=True)
    axis: int = eqx.field(static=True)
    inverse: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.axes), math.prod(self.axes)

    @property
    def _real(self) -> bool:
        return False

    def _apply(self, rows: Array) -> Array:
        fft = jnp.fft.ifft if self.inverse else jnp.fft.fft
        return fft(rows.reshape(-1, *self.axes), axis=self.axis + 1).reshape(rows.shape)


class RealPart(Wrapper):
    """The operator whose entries are the real parts of those of `inner`."""

    @property
    def _real(self) -> bool:
        return True

    def _apply(self, rows: Array) -> Array:
        if arrays.is_complex(rows):
            return lax.complex(self._apply(rows.real), self._apply(rows.imag))
        return self.inner._apply(rows).real

    def _apply_transposed(self, rows: Array) -> Array:
        return RealPart(self.inner.T)._apply(rows)


def real_part(a: Operator, weight: complex | int = 1) -> Operator | None:
    """The operator whose entries are the real parts of those of `weight * a`."""
    if isinstance(a, Diagonal):
        return Diagonal(arrays.scale(weight, jnp.asarray(a.entries)).real)
    if isinstance(a, Fourier):
        values = weight * a.multiplier
        values = (values + mirror(values).conj()) / 2
        is_identity = isinstance(values, np.ndarray) and np.all(values == 1)
        return None if is_identity else Fourier(values, True)
    return RealPart(a * weight)


def picking(sources: np.ndarray | Array, length: int) -> Operator | None:
    """x ↦ x[sources], with zeros where a source is negative."""
    if isinstance(sources, np.ndarray):
        return _picking(sources.astype(np.int32).tobytes(), length).operator
    size, columns = len(sources), jnp.where(sources < 0, length, sources)
    return Coordinate(
        np.ones(size, np.float32), jnp.arange(size), columns, (size, length)
    )


# A field is interpreted once for each projection, and meets the same patterns each time.
@functools.lru_cache(maxsize=64)
def _picking(sources: bytes, length: int) -> Pattern:
    columns = np.frombuffer(sources, np.int32)
    rows = np.flatnonzero(columns >= 0)
    entries = np.ones(len(rows)), (rows, columns[rows])
    return Pattern(scipy.sparse.csr_array(entries, (len(columns), length)))


@functools.lru_cache(maxsize=64)
def _transposed(a: Pattern) -> Pattern:
    return Pattern(a.matrix.T)


@functools.lru_cache(maxsize=128)
def _product(a: Pattern, b: Pattern) -> Pattern:
    return Pattern(a.matrix @ b.matrix)


# 1.0 equals 1 + 0j, but a real field must not get the pattern that a complex one left.
@functools.lru_cache(maxsize=128, typed=True)
def _combination(
    size: int, patterns: tuple[Pattern | None, ...], *weights: complex | float | int
) -> Pattern:
    matrix = lambda a: a.matrix if a else scipy.sparse.eye_array(size)
    parts = (weight * matrix(a) for weight, a in zip(weights, patterns))
    return interned(functools.reduce(operator.add, parts))


def combined(pairs: Sequence[tuple], size: int) -> Pattern | None:
    """Σ weight · operator over the `pairs`, if all are known now. `None` is the identity."""
    known = lambda w, a: (
        type(w) in (int, float, complex) and isinstance(a, Static | None)
    )
    if not all(known(*pair) for pair in pairs):
        return None
    patterns = tuple(a and a.pattern for _, a in pairs)
    return _combination(size, patterns, *(weight for weight, _ in pairs))


def _is_diagonal(a: Operator) -> bool:
    if isinstance(a, Static):
        return a.pattern.matrix.nnz == int(
            np.count_nonzero(a.pattern.matrix.diagonal())
        )
    return isinstance(a, Diagonal | Masked)


def applied(vector: Array | np.ndarray, a: Operator) -> Array | np.ndarray:
    """`a` times one vector, in NumPy if both are known."""
    if isinstance(vector, np.ndarray) and isinstance(a, Static):
        return a.pattern.matrix @ vector
    if isinstance(a, Static) and a.pattern.width == 1:
        # The zeros in a band would turn an infinity that is not picked into NaN.
        return Gathered.of(a.pattern.matrix)._apply(jnp.asarray(vector)[None])[0]
    if isinstance(a, Diagonal) and not arrays.is_traced(vector, a):
        return np.asarray(vector) * np.asarray(a.entries)
    if isinstance(a, Diagonal):
        # XLA would multiply the constants of a chain first, and those alone may underflow.
        return lax.optimization_barrier(a._apply(jnp.asarray(vector)[None])[0])
    return a._apply(jnp.asarray(vector)[None])[0]


def composed(a: Operator | None, b: Operator | None) -> Operator | None:
    """a ∘ b, where `None` is the identity. The last one applied stays outermost."""
    if a is None or b is None:
        return a or b
    if isinstance(a, Transform) and a.inverse and len(a.axes) == 1:
        between, rest = [], b
        while isinstance(rest, Composed) and _is_diagonal(rest.left):
            between, rest = [rest.left, *between], rest.right
        first, rest = (
            (rest.left, rest.right) if isinstance(rest, Composed) else (rest, None)
        )
        if isinstance(first, Transform) and (first.axes, first.inverse) == (
            a.axes,
            False,
        ):
            values = functools.reduce(applied, between, np.ones(a.shape[0]))
            return composed(Fourier(values, False), rest) if between else rest
    last, rest = (b.left, b.right) if isinstance(b, Composed) else (b, None)
    if isinstance(a, Static) and isinstance(last, Static):
        # A broadcast after a sum would fill the whole matrix.
        if a.pattern.width * last.pattern.width <= WIDEST or a.shape[0] <= WIDEST:
            return composed(_product(a.pattern, last.pattern).operator, rest)
    elif isinstance(a, Diagonal | Masked) and isinstance(last, Diagonal):
        return composed(Diagonal(applied(last.entries, a)), rest)
    elif (
        isinstance(a, Static)
        and isinstance(last, Matrix)
        and 2 * a.shape[0] <= a.shape[1]
    ):
        return composed(Matrix(a._apply(jnp.asarray(last.entries).T).T), rest)
    return Composed(a, b)


def final_form(a: Operator | None) -> Operator | None:
    """`a` without `Static` parts, as the queries of structure know it."""
    is_static = lambda x: isinstance(x, Static)
    if any(map(is_static, jax.tree.leaves(a, is_leaf=is_static))):
        return jax.tree.map(
            lambda x: x.pattern.form if is_static(x) else x, a, is_leaf=is_static
        )
    return a


def row_entries(a: Operator) -> Callable | None:
    """From row numbers to those rows' entries and columns, if each row has few."""
    if isinstance(a, Static) and a.pattern.width <= 9:
        return lambda rows: tuple(jnp.asarray(x)[rows] for x in a.pattern.by_rows)
    if isinstance(a, Diagonal):
        return lambda rows: (jnp.asarray(a.entries)[rows, None], rows[:, None])
    if isinstance(a, Masked):
        return lambda rows: (jnp.asarray(a.keep, float)[rows, None], rows[:, None])
    if not isinstance(a, Composed):
        return None
    left, right = row_entries(a.left), row_entries(a.right)
    if left is None or right is None:
        return None

    def entries(rows: Array) -> tuple[Array, Array]:
        outer, middle = left(rows)
        inner, columns = right(middle.ravel())
        values = arrays.scale(outer.reshape(-1, 1), inner)
        return values.reshape(len(rows), -1), columns.reshape(len(rows), -1)

    return entries
