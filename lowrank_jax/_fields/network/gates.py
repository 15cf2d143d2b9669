"""Write an operator on several axes, a *gate*, as a sum of products of operators on one.

A gate does not say how its size divides among its axes, so this waits until it meets a value.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike
from numpy.lib.array_utils import normalize_axis_tuple

from ..._formats.tree.exact_dependence import interpolation
from ..._operators.base import Matrix, Operator
from ..._types import AnyArray
from .operator_parts import MOST_PRODUCTS, Shape, in_numpy


def _factors(matrix: AnyArray, sizes: Shape) -> list[tuple[AnyArray, ...]]:
    """Tuples of a matrix for each axis, whose Kronecker products sum to `matrix`.

    Each block of the matrix gives a product. Known blocks that depend on others give none.
    """
    n, m = sizes[0], len(matrix) // sizes[0]
    if len(sizes) == 1:
        return [(matrix,)]
    blocks = matrix.reshape(n, m, n, m).swapaxes(1, 2).reshape(n * n, -1)
    weights = np.eye(n * n)
    if isinstance(blocks, np.ndarray) and np.isfinite(blocks).all():
        weights = interpolation(blocks, blocks.dtype)
    return [
        (first, *others)
        for first, block in zip(weights.T.reshape(-1, n, n), blocks)
        if first.any()
        for others in _factors(block.reshape(m, m), sizes[1:])
    ]


def on_single_axes(
    terms: Iterable[tuple[ArrayLike, dict]], shape: Shape
) -> list[tuple[ArrayLike, dict]]:
    """Terms without gates that have the same sum, on a value of this `shape`."""
    terms, out = list(terms), []
    gates = {id(a): a for _, operators in terms for a in operators.values()}

    @functools.cache
    def factors(key: int, sizes: Shape) -> list[tuple[AnyArray, ...]]:
        a = gates[key]
        if a.shape != (math.prod(sizes),) * 2:
            raise ValueError(
                f"An operator on axes of the sizes {sizes} must be a square matrix of size "
                f"{math.prod(sizes)}, got shape {a.shape}."
            )
        with jax.ensure_compile_time_eval():
            entries = a.entries if type(a) is Matrix else a.to_dense()
        return _factors(in_numpy(entries), sizes)

    def choices(axes: int | tuple[int, ...], a: Operator) -> Sequence[dict]:
        if isinstance(axes, int):
            return [{axes: a}]
        sizes = tuple(shape[k] for k in axes)
        return [dict(zip(axes, x)) for x in factors(id(a), sizes)]

    for coefficient, operators in terms:
        named = [int(k) for axes in operators for k in np.atleast_1d(axes)]
        normalize_axis_tuple(named, len(shape), "axes")
        each = list(itertools.starmap(choices, operators.items()))
        if len(each) > 1 and math.prod(map(len, each)) > MOST_PRODUCTS:
            raise ValueError(
                f"A term makes more than {MOST_PRODUCTS} products. Apply its operators on "
                "several axes one after the other, with `lr.apply`."
            )
        for chosen in itertools.product(*each):
            out.append((coefficient, {k: a for x in chosen for k, a in x.items()}))
    return out
