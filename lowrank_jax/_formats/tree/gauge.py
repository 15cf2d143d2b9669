"""Make the cores of a network orthonormal, and find the matrix on each edge.

A network stands for the same tensor if an invertible matrix moves across an edge, from one core
into the next. That freedom is its *gauge*. A step uses the one in which every core below the root
has orthonormal rows, so that the root holds the norm.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._linalg import arrays
from ..._linalg.basis import damped_inverse, damping, keep_rows, leading_mask, span
from .network import Network, normalised
from .sweeps import Node, absorbed, corner, downward, per_edge, per_node, upward

Count = Int[Array, ""]


class _Triangle(NamedTuple):
    """What a child hands up: its `coordinates` in its new rows, their `rank`, and its scale."""

    coordinates: Array
    rank: Count
    exponent: Int[Array, ""]


def present(shape: Sequence[int], sizes: Sequence[Count]) -> Bool[Array, " entries"]:
    """Which entries of a block of this `shape` are no padding."""
    masks = map(leading_mask, sizes, shape)
    return functools.reduce(lambda a, b: (a[:, None] & b[None, :]).ravel(), masks)


def _first(mask: Array) -> tuple[Array, Array]:
    """The order that brings the marked entries to the front, and its inverse."""
    before = jnp.cumsum(mask, dtype=np.int32)
    each = jnp.arange(len(mask), dtype=np.int32)
    places = jnp.where(mask, before - 1, before[-1] + each - before)
    return each.at[places].set(each, unique_indices=True), places


def _taken(x: Array, order: Array, axis: int) -> Array:
    index = (slice(None),) * axis + (order,)
    return x.at[index].get(unique_indices=True, mode="promise_in_bounds")


def basis(
    core: Array,
    kept: Array,
    sizes: Sequence[Count],
    guide: Array | None = None,
    levelled: bool = False,
) -> tuple[Array, Count]:
    """An orthonormal core that spans the rows `kept` of `core`, and its number of rows.

    `kept` is a count or a mask, and `sizes` are the true ones of the other axes. Dependent
    rows are completed from `guide`, and then generically, but never from the padding: that
    goes last, where no Householder reflection reaches it. If `levelled`, each row is held to
    its own rounding, since a faint one may have a heavy weight in the parent.
    """
    rows, exists = core.reshape(len(core), -1), present(core.shape[1:], sizes)
    if kept.ndim:
        rows, kept = _taken(rows, _first(kept)[0], 0), jnp.sum(kept, dtype=np.int32)
    count = jnp.minimum(kept, jnp.sum(exists, dtype=np.int32))
    fill = arrays.generic(rows.shape, rows.dtype)
    if guide is not None:
        fill += arrays.scale(256 / arrays.divisor(guide), guide.reshape(rows.shape))
    # The padding is sorted to the end for the QR, and put back after it.
    order, places = _first(exists)
    rows, fill = (_taken(jnp.where(exists[None], x, 0), order, 1) for x in (rows, fill))
    weighted = None
    if levelled:
        heights = jnp.max(jnp.abs(lax.stop_gradient(rows)), axis=1, keepdims=True)
        # The tangent of a row that is mere rounding must not be magnified with it.
        floor = damping(rows.dtype) ** 0.5 * arrays.magnitude(rows)
        weighted = keep_rows(arrays.scale(1 / jnp.maximum(heights, floor), rows), count)
        rows = arrays.scale(1 / jnp.where(heights == 0, 1, heights), rows)
    q = _taken(span(rows, fill, count, weighted), places, 1)
    return arrays.resize(q, rows.shape).reshape(core.shape), count


def overlap(core: Array, q: Array) -> Array:
    """The coordinates of the rows of one core in those of another."""
    return arrays.coordinates(core.reshape(len(core), -1), q.reshape(len(q), -1))


def _following_all(q: Array, core: Array, outside: Array) -> Array:
    """The basis `q` of `core`, with a derivative that follows every change of Y.

    `span` damps the derivative of faint rows of `core`. But such a row matters to Y if its
    `outside` is large, so what was damped is added again, weighted by that.
    """
    coordinates = overlap(core, q)
    missed = arrays.matmul(outside.T, core - arrays.matmul(coordinates, q))
    inverse = damped_inverse(arrays.matmul(outside.T, lax.stop_gradient(coordinates)))
    return q + arrays.matmul(inverse, missed - lax.stop_gradient(missed))


def limits_of(y: Network) -> Int[Array, " edges"]:
    """The limits as an array, which a loop over nodes can index."""
    return jnp.asarray(y.limits, np.int32)


@eqx.filter_jit
def orthonormalised(
    y: Network, ranks: Array | None = None, outsides: Array | None = None
) -> tuple[Network, Array]:
    """Y with orthonormal cores below a root of norm about 1, and the rank of each edge.

    That is its entry in `ranks`, by default its limit, unless the nodes below allow less.
    `outsides` are the coordinates of what each row of a core multiplies. They change only the
    derivative, which then includes that of the rows that vanish.
    """

    def visit(node: Node, children: list, core: Array, own: tuple) -> tuple:
        rank, outside = own
        core, exponent = normalised(absorbed(core, [x.coordinates for x in children]))
        sizes = [node.size, *(x.rank for x in children)]
        q, count = basis(core, rank, sizes, levelled=True)
        q = q if outside is None else _following_all(q, core, outside)
        exponent += sum(x.exponent for x in children)
        message = _Triangle(overlap(core, q), count, exponent)
        return message, (jnp.where(node.is_root, core, q), count)

    absent = _Triangle(corner((y.width,) * 2, y.dtype), jnp.int32(1), jnp.int32(0))
    wanted = per_node(y.layout, (limits_of(y) if ranks is None else ranks, outsides))
    root, cores, counts = upward(y.layout, visit, absent, y.cores, wanted)
    return y.replace(cores=cores, exponent=y.exponent + root.exponent), per_edge(counts)


def edge_matrices(y: Network) -> Array:
    """For each edge of an orthonormal Y the S with Y = Σ S[i, j] aboveᵢ ⊗ belowⱼ.

    The directions below are the cores' own, and those above are orthonormal too.
    """

    def visit(node: Node, s: Array, core: Array) -> tuple:
        centre = arrays.matmul(s, core)
        rows = (arrays.unfold(centre, axis) for axis in range(2, core.ndim))
        return [arrays.coordinates(x, span(x)).T for x in rows], (s,)

    first = corner((y.width,) * 2, y.dtype)
    return per_edge(downward(y.layout, visit, first, y.cores)[0])


def direction_sizes(y: Network) -> Float[Array, "edges width"]:
    """About the singular values of each edge of an orthonormal Y over its norm, in any order.

    They are the diagonal of a triangular factor. Where an edge has no direction, they are 1.
    """
    y = lax.stop_gradient(y)
    sizes = jnp.abs(jnp.diagonal(edge_matrices(y), axis1=1, axis2=2))
    exists = jnp.arange(y.width, dtype=np.int32)[None] < limits_of(y)[:, None]
    return jnp.where(exists, sizes / arrays.divisor(y.root), 1).at[-1].set(1)


def has_gap(sizes: Float[Array, "edges width"], level: float) -> Bool[Array, ""]:
    """Whether on some edge the `direction_sizes` fall below `level` all at once.

    If they fall smoothly, the equation itself has chosen the faint directions. After a gap
    those are arbitrary, and should be taken from the field.
    """
    between = jnp.any((sizes > level) & (sizes < level**0.5), axis=1)
    return jnp.any(jnp.any(sizes <= level, axis=1) & ~between)
