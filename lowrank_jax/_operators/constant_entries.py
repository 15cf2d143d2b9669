"""Give an operator whose entries are known while tracing the form that its values suit.

Equal operators then become one object, however they were written. So terms that share one
can be merged, and the trace of a step shows which projections it has already made.
"""

import functools
import math

import equinox as eqx
import jax
import jax.core
import numpy as np
import scipy.sparse
from jax.extend import core
from jaxtyping import Array, DTypeLike

from .._linalg import arrays
from .._tracing.dependence import Linearity, linearity
from .._tracing.equations import equations_in
from .._tracing.memo import Memo, digest
from .._tracing.trace_keys import trace_key
from .._types import Numbers
from .base import Added, Composed, Conjugated, Matrix, Operator, Scaled, Transposed
from .composing import WIDEST, Mapped, RealPart, Static, Transform, interned
from .fourier import Fourier
from .function import Function
from .sparse import Banded, Coordinate, Diagonal, Gathered
from .structure import COMPOSITE, atoms_of

# Up to this length, a dense product beats a pair of FFTs.
_SHORT_FFT = 64
_remembered = Memo(128)

_SPARSE = Banded | Coordinate | Diagonal | Gathered | Static
_OPAQUE = Fourier | Function | Mapped | RealPart | Transform


class Axial(Operator):
    """A small matrix along one axis of the grid that a row is the flattening of.

    Neighbours along that axis are `stride` apart.
    """

    entries: np.ndarray
    size: int = eqx.field(static=True)
    stride: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def _apply(self, rows: Array) -> Array:
        lines = rows.reshape(-1, len(self.entries), *[self.stride] * (self.stride > 1))
        matrix = arrays.cast_like(self.entries.T, rows.dtype)
        return arrays.mode_product(lines, matrix, 1).reshape(rows.shape)


def fastest(a: Operator | None, dtype: DTypeLike) -> Operator | None:
    """`a` in its fastest form, for rows of the precision of `dtype`. `None` is the identity."""
    if a is None:
        return None
    atoms, is_known = atoms_of(a), not arrays.is_traced(a)
    if is_known and all(isinstance(x, _SPARSE) for x in atoms):
        leaves, tree = jax.tree.flatten(a)
        key = tree, *(digest(np.asarray(x)) for x in leaves)
        return _remembered(key, lambda: _as_pattern(a))
    opaque = any(isinstance(x, _OPAQUE) for x in atoms)
    if is_known and opaque and not isinstance(a, Transform):
        found = _without_ffts(a, dtype)
        if found is not None:
            return found
    if not isinstance(a, COMPOSITE) or (is_known and not opaque):
        return a
    part = lambda x: (fastest(x, dtype) or x) if isinstance(x, Operator) else x
    return jax.tree.map(part, a, is_leaf=lambda x: x is not a)


def _as_pattern(a: Operator) -> Operator | None:
    matrix = _entries(a)
    # Copies, since the user may write into the arrays that the key was taken from.
    copy = lambda x: x.copy() if isinstance(x, np.ndarray) else x
    return jax.tree.map(copy, a) if matrix is None else interned(matrix).operator


def _wide(x: Numbers) -> np.ndarray:
    return np.asarray(x).astype(complex if arrays.is_complex(x) else float)


def _entries(a: Operator) -> scipy.sparse.csr_array | None:
    """As a SciPy matrix, or `None` if a product in it would fill in."""
    if isinstance(a, Added | Composed):
        left, right = _entries(a.left), _entries(a.right)
        if left is None or right is None:
            return None
        if isinstance(a, Added):
            return left + right
        widths = [int(np.diff(x.indptr).max()) for x in (left, right)]
        return left @ right if min(widths) <= 1 and max(widths) <= WIDEST else None
    if isinstance(a, Conjugated | Scaled | Transposed):
        if (inner := _entries(a.inner)) is None:
            return None
        if isinstance(a, Scaled):
            return inner * _wide(a.weight).item()
        return inner.T.tocsr() if isinstance(a, Transposed) else inner.conj()
    if isinstance(a, Static):
        return a.pattern.matrix
    (m, n), rows = a.shape, np.arange(a.shape[0])
    if isinstance(a, Banded):
        values, columns = a.diagonals, rows + np.array(a.offsets)[:, None]
        columns = columns % n if a.periodic else columns
    elif isinstance(a, Coordinate):
        values, rows, columns = a.values, np.asarray(a.rows), np.asarray(a.columns)
    elif isinstance(a, Gathered):
        values, columns = a.values, np.asarray(a.columns)
    else:
        assert isinstance(a, Diagonal)
        values, columns = a.entries, rows
    values, rows, columns = np.broadcast_arrays(_wide(values), rows, columns)
    inside = (columns >= 0) & (columns < n) & (rows < m)
    return scipy.sparse.csr_array(
        (values[inside], (rows[inside], columns[inside])), (m, n)
    )


def _without_ffts(a: Operator, dtype: DTypeLike) -> Operator | None:
    """A dense matrix in place of short FFTs, if `a` acts along their axis alone."""
    # Nothing can run at once inside a `shard_map`.
    if a.shape[0] != a.shape[1] or not jax.sharding.get_abstract_mesh().empty:
        return None
    block = jax.ShapeDtypeStruct((2, a.shape[1]), dtype)
    try:
        trace = jax.make_jaxpr(lambda x: a._apply(x))(block)
    except Exception:  # it needs complex rows, or its fault shows when it is applied
        return None
    ffts = (x for x in equations_in(trace.jaxpr) if x.primitive.name == "fft")
    lengths = {math.prod(x.params["fft_lengths"]) for x in ffts}
    if len(lengths) != 1 or trace.effects or arrays.is_traced(trace.consts):
        return None
    [length] = lengths
    if length > _SHORT_FFT or linearity(trace.jaxpr, 0) != [Linearity.AFFINE]:
        return None
    return _remembered(trace_key(trace), lambda: _probed(trace, length))


def _probed(trace: core.ClosedJaxpr, length: int) -> Operator | None:
    """Read the matrix off unit vectors, and keep it if generic vectors agree."""
    [block] = jax.tree.leaves(trace.in_avals)
    n, dtype = block.shape[1], block.dtype
    run = jax.jit(functools.partial(jax.core.eval_jaxpr, trace.jaxpr, trace.consts))

    def image(rows: np.ndarray) -> np.ndarray:
        with jax.core.eval_context():
            return np.asarray(run(rows.astype(dtype))[0])

    unit = lambda at: np.broadcast_to(np.arange(n) == at, block.shape)
    generic = np.random.default_rng(0).normal(size=(2, n)).astype(dtype)
    first, expected = image(unit(0))[0], image(generic)
    stride = max(1, int(np.gcd.reduce(np.flatnonzero(first)))) if n > length else 1
    if n % (stride * length):
        return None
    line = stride * np.arange(length)
    columns = [image(unit(at))[0, line] for at in line]
    matrix = np.stack(columns, axis=1)
    got = (matrix @ generic.reshape(-1, length, stride)).reshape(2, n)
    # Line by line, since a faint line may have a matrix of its own.
    bound = np.linalg.norm(generic.reshape(-1, length, stride), axis=1, keepdims=True)
    bound = 16 * arrays.eps(dtype) * np.linalg.norm(matrix, 2) * bound
    if not np.all(np.abs(got - expected).reshape(-1, length, stride) <= bound):
        return None
    return Matrix(matrix) if n == length else Axial(matrix, n, stride)
