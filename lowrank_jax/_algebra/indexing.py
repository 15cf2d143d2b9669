"""NumPy's indexing for a sum of terms, computing only the entries asked for."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._linalg import arrays
from .._linalg.memory import check_fits
from .bodies import Full, Leaf, Product
from .terms import Term


def normalise(index: Any, shape: Sequence[int]) -> list[Any]:
    """One slice or integer array for each axis. Known indices are checked."""
    items, mask_sizes = [], {}
    for item in index if isinstance(index, tuple) else (index,):
        if isinstance(item, slice) or item is Ellipsis:
            items.append(item)
            continue
        item = arrays.unmasked(item, "index")
        item = jnp.asarray(item) if arrays.is_traced(item) else np.asarray(item)
        if item.dtype.kind == "b" and isinstance(item, np.ndarray) and item.ndim:
            hits = np.nonzero(item)
            items.extend(hits)
            mask_sizes.update(zip(map(id, hits), item.shape))
        elif item.dtype.kind in "iu":
            items.append(item)
        elif item.size == 0:
            items.append(item.astype(int))
        else:
            raise IndexError(
                "A factored value takes integers, slices, `...`, integer arrays and "
                f"untraced masks as indices, got {index!r}."
            )
    given = sum(item is not Ellipsis for item in items)
    if given > len(shape) or len(items) > given + 1:
        raise IndexError(f"Too many indices for shape {tuple(shape)}: {index!r}.")
    at = next((i for i, item in enumerate(items) if item is Ellipsis), len(items))
    items[at : at + 1] = [slice(None)] * (len(shape) - given)
    for axis, (item, n) in enumerate(zip(items, shape)):
        if mask_sizes.get(id(item), n) != n:
            raise IndexError(
                f"A mask of size {mask_sizes[id(item)]} does not fit axis {axis} of "
                f"shape {tuple(shape)}."
            )
        if isinstance(item, np.ndarray) and np.any((item < -n) | (item >= n)):
            raise IndexError(
                f"Index {item} is out of range for axis {axis} of size {n}."
            )
    # In a narrow type, counting from the end of a long axis would overflow.
    return [item if isinstance(item, slice) else item.astype(int) for item in items]


def points_position(items: Sequence[Any]) -> int:
    """As in NumPy, points replace adjacent array indices and otherwise come first."""
    picked = [i for i, item in enumerate(items) if not isinstance(item, slice)]
    return picked[0] if picked and picked[-1] - picked[0] < len(picked) else 0


def entries(terms: Sequence[Term], index: Any) -> Array:
    items = normalise(index, terms[0].shape)
    return arrays.total(_term_entries(term, items) for term in terms)


def _term_entries(term: Term, items: list[Any]) -> Array:
    if isinstance(term.body, Full):
        return term.to_dense()[tuple(items)]
    if isinstance(term.body, Product) and term.is_plain_product():
        parts = arrays.promote(*(_leaf_entries(x, items) for x in term.body.leaves))
        return arrays.scale(term.weight, functools.reduce(lax.mul, parts))
    return _leaf_entries(term.leaf(), items)


def _leaf_entries(leaf: Leaf, items: list[Any]) -> Array:
    d = len(items)
    picked = [mode for mode in range(d) if not isinstance(items[mode], slice)]
    points = np.broadcast_shapes(*(items[mode].shape for mode in picked))
    point_axes = list(range(2 * d, 2 * d + len(points)))
    operands, output, shape = [], [], list(points)
    core, *all_rows = arrays.promote(leaf.core, *leaf.rows)
    for mode, (rows, item) in enumerate(zip(all_rows, items)):
        if mode in picked:
            item = item.reshape((1,) * (len(points) - item.ndim) + item.shape)
            operands += [rows[:, item], [mode, *point_axes]]
        else:
            operands += [rows[:, item], [mode, d + mode]]
            output.append(d + mode)
            shape.append(operands[-2].shape[1])
    check_fits(shape, core.dtype)
    at = points_position(items)
    output[at:at] = point_axes
    return jnp.einsum(
        core, list(range(d)), *operands, output, precision=lax.Precision.HIGHEST
    )
