"""NumPy's indexing for a sum of terms, computing only the entries asked for."""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._linalg import arrays
from .._linalg.memory import check_fits
from .bodies import Full, Multilinear, Product
from .term import Term, has_dense

Item = slice | np.ndarray | Array


def normalise(index: object, shape: Sequence[int]) -> list[Item]:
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
        if (size := mask_sizes.get(id(item), n)) != n:
            where = f"axis {axis} of shape {tuple(shape)}"
            raise IndexError(f"A mask of size {size} does not fit {where}.")
        if isinstance(item, np.ndarray) and np.any((item < -n) | (item >= n)):
            where = f"axis {axis} of size {n}"
            raise IndexError(f"Index {item} is out of range for {where}.")
    # In a narrow type, counting from the end of a long axis would overflow.
    return [item if isinstance(item, slice) else item.astype(int) for item in items]


def points_position(items: Sequence[Item]) -> int:
    """As in NumPy, points replace adjacent array indices and otherwise come first."""
    picked = [i for i, item in enumerate(items) if not isinstance(item, slice)]
    return picked[0] if picked and picked[-1] - picked[0] < len(picked) else 0


def entries(terms: Sequence[Term], items: Sequence[Item]) -> Array:
    """The dense entries at a normalised index."""
    return arrays.total(term.finished(_term_entries(term, items)) for term in terms)


def _term_entries(term: Term, items: Sequence[Item]) -> Array:
    if has_dense([term]):
        # Only the slabs that hold the entries are formed.
        counts = {
            i: np.arange(n)[x].size if isinstance(x, slice) else x.size
            for i, (x, n) in enumerate(zip(items, term.shape))
        }
        mode = min(counts, key=lambda i: counts[i] / term.shape[i])
        item, n = items[mode], term.shape[mode]
        if isinstance(term.body, Full) or counts[mode] >= n:
            check_fits(term.shape, term.precision)
            return term.to_dense()[tuple(items)]
        check_fits([counts[mode], math.prod(term.shape) // n], term.precision)
        if isinstance(item, slice):
            wanted, within = np.arange(n)[item], slice(None)
        else:
            wanted, within = item.ravel() % n, np.arange(item.size).reshape(item.shape)
        slab = term.slab(mode, jnp.asarray(wanted))
        return slab[(*items[:mode], within, *items[mode + 1 :])]
    if isinstance(term.body, Product) and term.is_plain_product():
        parts = arrays.promote(*(_leaf_entries(x, items) for x in term.body.parts))
        return arrays.scale(term.weight, functools.reduce(lax.mul, parts))
    return _leaf_entries(term.multilinear(), items)


def _leaf_entries(leaf: Multilinear, items: Sequence[Item]) -> Array:
    d = len(items)
    points = np.broadcast_shapes(*(x.shape for x in items if not isinstance(x, slice)))
    # Labels: those of the core below d, those of slices below 2d, then the points'.
    point_axes = list(range(2 * d, 2 * d + len(points)))
    operands, output, shape = [], [], list(points)
    core, *all_rows = arrays.promote(leaf.core, *leaf.rows)
    for mode, (rows, item) in enumerate(zip(all_rows, items)):
        if not isinstance(item, slice):
            item = item.reshape((1,) * (len(points) - item.ndim) + item.shape)
            operands += [rows[:, item], [mode, *point_axes]]
        else:
            operands += [rows[:, item], [mode, d + mode]]
            output.append(d + mode)
            shape.append(operands[-2].shape[1])
    check_fits(shape, core.dtype)
    at = points_position(items)
    output[at:at] = point_axes
    return jnp.einsum(core, list(range(d)), *operands, output, precision="highest")
