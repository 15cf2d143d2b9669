"""Linear dependence among the known numbers of an operator, judged entry by entry.

An SVD would judge it in the Frobenius norm, which averages over all states. A weak coupling or a
projector is negligible in that norm, and yet is all that acts on some state. Here each number
must be reproduced to its own rounding, however small it is beside the others.
"""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import scipy.sparse
from jax.typing import DTypeLike
from jaxtyping import Inexact, Int
from scipy.sparse.csgraph import connected_components, structural_rank

from ..._linalg import arrays
from .truncate import rounding

Number = float | complex


def _noise(sizes: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """The rounding of numbers of these sizes. What is not a normal number has no digits."""
    return rounding(np.dtype(dtype)) * sizes + 4 * float(np.finfo(dtype).tiny)


def interpolation(
    matrix: Inexact[np.ndarray, "m n"], dtype: DTypeLike
) -> Inexact[np.ndarray, "m m"]:
    """Weights W with W @ matrix = matrix, whose columns are zero except for a few pivot rows.

    Gaussian elimination goes on until each entry that is left is rounding of what was
    subtracted from it. A row that the pivot rows then fail to give stands for itself.
    """
    left, sizes = matrix.copy(), np.abs(matrix)
    units = np.maximum(sizes.max(axis=0), np.finfo(float).tiny)
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    weights, summed = 0 * identity, sizes.copy()
    while (unexplained := np.abs(left) > _noise(summed, dtype)).any():
        heights = np.abs(left) / units
        column = np.argmax(np.max(heights * unexplained, axis=0))
        rows = np.flatnonzero(unexplained.any(axis=1))
        pivot = rows[np.argmax(heights[rows, column])]
        factors = left[rows, column, None] / left[pivot, column]
        weights[rows] += factors * (identity[pivot] - weights[pivot])
        summed[rows] += np.abs(factors * left[pivot])
        left[rows] -= factors * left[pivot]
        left[pivot], left[rows, column], weights[pivot] = 0, 0, identity[pivot]
    summed = sizes + np.abs(weights) @ sizes
    # A weak coupling must not be left to the difference of strong ones.
    most = np.where(sizes > 0, sizes / arrays.eps(dtype) ** 0.25, np.inf)
    allowed = 2 * _noise(np.minimum(summed, most), dtype)
    holds = np.all(np.abs(weights @ matrix - matrix) <= allowed, axis=1)
    return np.where(holds[:, None], weights, identity)


def skeleton_rows(
    entries: Mapping[tuple[Hashable, Hashable], Number], dtype: DTypeLike
) -> Iterator[tuple[Hashable, list[tuple[Number, Hashable]]]]:
    """Fewer rows that give a sparse matrix, whose `entries` are keyed by row and column.

    Each item is a row and a list of the rows that take a multiple of it, with those multiples.
    The list is empty for a row that is not needed. A block of the matrix is left out if its
    numbers show no lower rank than its pattern does.
    """
    rows, columns = {}, {}
    at = [
        (rows.setdefault(i, len(rows)), columns.setdefault(j, len(columns)))
        for i, j in entries
    ]
    if min(len(rows), len(columns)) < 2:
        return
    names, indices = list(rows), tuple(np.array(at, np.int32).T)
    matrix = scipy.sparse.csr_array((list(entries.values()), indices))
    pattern = scipy.sparse.csr_array((np.ones(len(at)), indices))
    count, labels = connected_components(pattern @ pattern.T)
    for label in range(count):
        members = np.flatnonzero(labels == label)
        if len(members) == 1:
            continue
        own = pattern[members]
        block = matrix[members][:, np.unique(own.indices)].toarray()
        weights = interpolation(block, dtype)
        if weights.any(axis=0).sum() < structural_rank(own):
            for row, shares in zip(members, weights.T):
                takers = np.flatnonzero(shares)
                yield names[row], [(shares[k], names[members[k]]) for k in takers]


def multiples(
    matrices: Inexact[np.ndarray, "k n n"],
) -> tuple[Int[np.ndarray, " k"], Inexact[np.ndarray, " k"]]:
    """For each matrix, the number of one that it is a multiple of, and the factor."""
    dtype, count = matrices.dtype, len(matrices)
    flat = matrices.reshape(count, matrices.shape[-1] ** 2)
    flat = flat.astype(np.promote_types(dtype, float))
    peaks = flat[np.arange(count), np.argmax(np.abs(flat), axis=1)]
    peaks = np.where(peaks == 0, 1, peaks)
    numbers, factors, first = np.arange(count), np.ones_like(peaks), {}
    # The matrix nearest to size 1 stands for the others, which keeps the factors in range.
    for k in np.argsort(np.abs(np.log(np.abs(peaks))), kind="stable"):
        other = first.setdefault((np.round(flat[k] / peaks[k], 3) + 0.0).tobytes(), k)
        factor = peaks[k] / peaks[other]
        miss = np.abs(factor * flat[other] - flat[k])
        if other != k and np.all(miss <= _noise(np.abs(flat[k]), dtype)):
            numbers[k], factors[k] = other, factor
    return numbers, factors
