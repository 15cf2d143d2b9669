"""Find the factors of a full array that is known while tracing."""

import functools
from collections.abc import Sequence

import numpy as np

from ..._linalg import arrays
from ..._tracing.snapshot import digest
from ..._types import AnyArray

# A full coefficient is worth factors up to this rank.
MOST_RANK = 64


def known_factors(array: AnyArray) -> Sequence[np.ndarray] | None:
    """Rows for each long axis whose outer products sum to `array`, if there are few."""
    if arrays.is_traced(array) or array.dtype.kind not in "fc":
        return None
    return _remembered(_Keyed(np.squeeze(np.asarray(array))))


@functools.lru_cache(maxsize=8)
def _remembered(keyed: "_Keyed") -> Sequence[np.ndarray] | None:
    rounding = 8 * arrays.eps(keyed.array.dtype) * float(np.abs(keyed.array).max())
    return _factors(keyed.array, rounding) if np.isfinite(rounding) else None


def _factors(array: np.ndarray, tolerance: float) -> Sequence[np.ndarray] | None:
    if array.ndim == 1:
        return [array[None]]
    if (summands := _summands(array, tolerance)) is not None:
        return summands
    if not (found := _matrix_factors(array.reshape(len(array), -1), tolerance)):
        return None
    rests = [_factors(row.reshape(array.shape[1:]), tolerance) for row in found[1]]
    counts = [len(x[0]) for x in rests if x]
    if len(counts) < len(rests) or sum(counts) > MOST_RANK:
        return None
    first = np.repeat(found[0], counts, axis=0)
    return [first, *map(np.concatenate, zip(*filter(None, rests)))]


def _summands(array: np.ndarray, tolerance: float) -> list[np.ndarray] | None:
    """The factors of a sum of functions of one axis each, such as a Laplacian's symbol.

    Any other factors of it would hide that it is a stiff part.
    """
    centre = np.unravel_index(np.argmin(np.abs(array)), array.shape)
    lines = [
        array[(*centre[:i], slice(None), *centre[i + 1 :])] for i in range(array.ndim)
    ]
    lines = [lines[0], *(line - array[centre] for line in lines[1:])]
    if np.abs(array - sum(np.ix_(*lines))).max() > tolerance:
        return None
    rows = [np.ones((array.ndim, n), array.dtype) for n in array.shape]
    for axis, line in enumerate(lines):
        rows[axis][axis] = line
    return rows


def _matrix_factors(
    matrix: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Rows x and z with xᵀz equal to a matrix to rounding, if it has few such."""
    # A sample is enough to tell most rough coefficients, at a fraction of the cost.
    sample = matrix[:: -(-matrix.shape[0] // 256), :: -(-matrix.shape[1] // 256)]
    is_rough = (
        min(sample.shape) > 2 * MOST_RANK
        and np.abs(sample).max() > tolerance
        and not _compressed(sample, tolerance)
    )
    return None if is_rough else _compressed(matrix, tolerance)


class _Keyed:
    """A matrix that compares by its entries."""

    def __init__(self, array: np.ndarray):
        self.array, self.key = array, digest(array)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


def _compressed(
    matrix: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Gaussian elimination with complete pivoting, which checks every entry as it goes."""
    rest, left, right = matrix.copy(), [], []
    for _ in range(min(MOST_RANK, min(rest.shape) // 2) + 1):
        i, j = np.unravel_index(np.argmax(np.abs(rest)), rest.shape)
        if abs(rest[i, j]) <= tolerance:
            return (np.array(left), np.array(right)) if left else None
        left.append(rest[:, j] / rest[i, j])
        right.append(rest[i].copy())
        rest -= np.outer(left[-1], right[-1])
    return None
