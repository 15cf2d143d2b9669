"""Find low-rank factors of a full array that is known while tracing, such as a coefficient.

They come from Gaussian elimination with complete pivoting. They are used only if they give each
entry to most of its digits, and not just the array in norm, so that no small entry is spoilt.
"""

import functools
from collections.abc import Sequence

import numpy as np

from ..._linalg import arrays
from ..._tracing.memo import Memo, digest
from ..._types import AnyArray

# A full coefficient is worth factors up to this rank.
MOST_RANK = 64
_remembered = Memo(8)


def known_factors(array: AnyArray, precision: np.dtype) -> Sequence[np.ndarray] | None:
    """Rows for each long axis whose outer products sum to `array`, if there are few.

    They hold entry by entry, when they are multiplied out at that `precision`.
    """
    if arrays.is_traced(array) or array.dtype.char not in "fdFD":
        return None
    eps = max(arrays.eps(array.dtype), arrays.eps(precision))
    entries = np.squeeze(np.asarray(array))
    return _remembered((digest(entries), eps), lambda: _checked_factors(entries, eps))


def _checked_factors(array: np.ndarray, eps: float) -> Sequence[np.ndarray] | None:
    rounding = 8 * arrays.eps(array.dtype) * float(np.abs(array).max())
    with np.errstate(all="ignore"):
        if not np.isfinite(rounding) or not (found := _factors(array, rounding)):
            return None
        candidates = _with_constant(array, found, rounding), found
        return next((x for x in candidates if x and _holds(x, array, eps)), None)


def _unfolded(rows: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The two factors of the unfolding along the first axis."""
    pair = lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1)
    return rows[0], functools.reduce(pair, rows[1:], np.ones_like(rows[0][:, :1]))


def _holds(rows: Sequence[np.ndarray], array: np.ndarray, eps: float) -> bool:
    """Whether each entry keeps most of its digits, despite truncation and cancellation.

    Where a coefficient passes through zero, no entry has digits of its own. So an entry
    in a narrow valley is measured by the valley's lower side, though never by more than
    the largest entry on each line through it.
    """
    left, right = _unfolded(rows)
    error = np.abs((left.T @ right).reshape(array.shape) - array)
    error += eps * (np.abs(left).T @ np.abs(right)).reshape(array.shape)
    size = np.abs(array)
    sides = size.copy()
    for axis, n in enumerate(array.shape):
        at, reach = np.arange(n), max(n // 8, 1)
        before = np.where(at < reach, at + reach, at - reach)
        after = np.where(at + reach < n, at + reach, at - reach)
        lower = np.minimum(size.take(before, axis), size.take(after, axis))
        np.maximum(sides, lower, out=sides)
    for axis in range(array.ndim):
        np.minimum(sides, size.max(axis, keepdims=True), out=sides)
    return bool(np.all(error <= eps**0.6 * sides + np.finfo(array.dtype).tiny / eps))


def _with_constant(
    array: np.ndarray, rows: Sequence[np.ndarray], tolerance: float
) -> list[np.ndarray] | None:
    """Factors of a coefficient of one sign whose first term is a constant, if it has one.

    A diffusivity 1 + f(x) g(z) has a stiff part only in this form. What is left must be
    smaller than the constant, or it could not be treated explicitly.
    """
    is_additive = all(
        sum(np.any(x[k] != x[k, 0]) for x in rows) <= 1 for k in range(len(rows[0]))
    )
    if is_additive or arrays.is_complex(array) or array.min() * array.max() <= 0:
        return None
    weights = []
    for factor in _unfolded(rows):
        ones = np.ones(factor.shape[1])
        weights.append(np.linalg.lstsq(factor.T.astype(float), ones)[0])
        if np.abs(weights[-1] @ factor - ones).max() > arrays.eps(array.dtype) ** 0.6:
            return None
    # Taking this constant away lowers the rank. The middle of the range does not.
    constant = 1 / (weights[0] @ weights[1])
    if not np.abs(array - constant).max() < abs(constant):
        constant = (float(array.min()) + float(array.max())) / 2
    rest = _factors(array - array.dtype.type(constant), tolerance)
    if not rest:
        return None
    first = [np.ones((1, n), array.dtype) for n in array.shape]
    first[0] *= constant
    return list(map(np.concatenate, zip(first, rest)))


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
