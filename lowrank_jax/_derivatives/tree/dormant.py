"""Derivatives of a change of gauge or of rank, where some states of an edge have no weight.

Across an edge, Y = Σ insideⱼ ⊗ outsideⱼ. At a coupling of zero, some state j is *dormant*: one of
its two sides vanishes, and the derivative of Y lies in just that state. A QR or an SVD sees no
weight there and forgets it. So these rules for the functions of `rounding.py` take another route,
to the same tensor in a gauge that keeps such states.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ..._formats.tree.gauge import (
    Count,
    edge_matrices,
    limits_of,
    orthonormalised,
    overlap,
    present,
)
from ..._formats.tree.network import Network
from ..._formats.tree.rounding import (
    Image,
    Sides,
    canonical,
    from_svds,
    is_within,
    over_norm,
    rounded,
    side_coordinates,
    summed,
    unit,
    with_insides,
)
from ..._formats.tree.sweeps import (
    Node,
    absorbed,
    corner,
    downward,
    of_children,
    on_edges,
    per_edge,
    per_node,
    upward,
)
from ..._formats.tree.truncate import leading, rounding, truncated
from ..._linalg import arrays
from ..._linalg.basis import damping, leading_mask
from ..._linalg.control import select
from ..._linalg.subspace import svd
from ..._linalg.warning import warn_if
from ..._types import Flag
from ..thresholds import FAINT_FEATURE, ROUNDING_FEATURE, is_single

_BACKGROUND = (
    "This derivative of a train or tree may be far from the dense one: the tensor is a small "
    "feature on a large background, which the derivative of an SVD cannot resolve in single "
    "precision. Subtract the background, or use double precision."
)
_NO_ROOM = (
    "This derivative through the rounding of a train or tree may be far from the dense one: some "
    "directions have no weight, as at a coupling of zero, and the rank cannot hold all that a "
    "perturbation could give weight to. Raise `rank`, or use the expression without rounding it."
)


def _outsides(y: Network, insides: Sides) -> Sides:
    """The outsides of all edges, by a sweep down from the root."""

    def visit(node: Node, side: Array, core: Array, below: list) -> tuple:
        centre, sent = arrays.matmul(side.T, core), []
        for leg in range(len(below)):
            rows = absorbed(centre, [*below[:leg], None, *below[leg + 1 :]])
            sent.append(side_coordinates(arrays.unfold(rows, leg + 2))[0])
        return sent, (side,)

    first = corner((y.width,) * 2, y.dtype)
    below = of_children(y.layout, insides, first)
    return per_edge(downward(y.layout, visit, first, y.cores, below)[0])


@canonical.def_jvp
def _canonical_jvp(primals: tuple, tangents: tuple) -> PyTree:
    """Each basis turns as its outside weighs it, which gives the whole tangent projection."""
    outsides = _outsides(*with_insides(*primals))
    turned = lambda y: orthonormalised(y, None, outsides)[0]
    return eqx.filter_jvp(turned, primals, tangents)


@unit.def_jvp
def _unit_jvp(primals: tuple, tangents: tuple) -> PyTree:
    """Y keeps its gauge, and with it every dormant state."""
    scaled = lambda y: over_norm(y, orthonormalised(y)[0])
    return eqx.filter_jvp(scaled, primals, tangents)


@rounded.def_jvp
def _rounded_jvp(
    primals: tuple, tangents: tuple, *, shape: tuple[int, ...], limits: tuple[int, ...]
) -> PyTree:
    moves = [bool(jax.tree.leaves(y)) for _, y in tangents[0]]

    def cut(images: Sequence[Image]) -> Network:
        if is_within(y := summed(images, shape), limits):
            return y.resized(limits)
        # The spare directions of a constant stay without weight, and would only take up room.
        bare = lambda y: leading(orthonormalised(y)[0], rounding(y.dtype)).network
        images = [(a, y if own else bare(y)) for (a, y), own in zip(images, moves)]
        return _cut_with_dormant(summed(images, shape), limits)

    return eqx.filter_jvp(cut, primals, tangents)


@from_svds.def_jvp
def _from_svds_jvp(primals: tuple, tangents: tuple) -> PyTree:
    _warn_of_background(lax.stop_gradient(*primals), True)
    return eqx.filter_jvp(lambda y: y, primals, tangents)


def _warn_of_background(y: Network, wanted: Flag) -> None:
    """Warn if an orthonormal Y in single precision is of rank 1 but for a faint part."""
    if is_single(y.dtype) and y.width > 1:
        second = jnp.max(jax.vmap(svd)(edge_matrices(y)).values[:, 1])
        share = second / arrays.divisor(y.root)
        is_faint = (share < FAINT_FEATURE) & (share > ROUNDING_FEATURE)
        warn_if(wanted & is_faint, _BACKGROUND)


@eqx.filter_jit
def _cut_with_dormant(y: Network, limits: tuple[int, ...]) -> Network:
    """Y with its dormant states if the limits leave room for them, and otherwise truncated."""
    y, insides = with_insides(y)
    outsides = _outsides(y, insides)
    plain = truncated(orthonormalised(y, None, outsides)[0], limits).network
    below, above, counts, exact = jax.vmap(_projector)(insides, outsides)
    below, above = (x.at[-1].set(corner(x.shape[1:], y.dtype)) for x in (below, above))
    kept = y.replace(cores=on_edges(y, below, above))
    kept, counts = _within_sizes(kept, counts.at[-1].set(1))

    values = jax.vmap(lambda a, b: svd(arrays.matmul(a.T, b)).values)(insides, outsides)
    ranks = lambda level: jnp.sum(values > level * values[:, :1], 1, np.int32)[:-1]
    most, counts = limits_of(plain)[:-1], counts[:-1]
    fits = jnp.all(exact) & jnp.all(counts <= most)
    # Where singular values fall smoothly, the truncation keeps the directions that matter. After
    # a gap it keeps arbitrary ones, so only then does a lack of room deserve a warning.
    weighted = ranks(damping(y.dtype) / 3)
    has_gap = weighted == ranks(damping(y.dtype) ** 0.5)
    has_gap &= weighted == ranks(4 * rounding(y.dtype))
    warn_if(~fits & jnp.any(has_gap & (weighted < jnp.minimum(most, counts))), _NO_ROOM)
    has_room = jnp.any(ranks(10 * damping(y.dtype)) < most)
    _warn_of_background(lax.stop_gradient(plain), ~fits)
    return select(fits & has_room, kept.resized(limits), plain)


def _projector(
    inside: Array, outside: Array
) -> tuple[Array, Array, Count, Bool[Array, ""]]:
    """The factors of a matrix P = below aboveᵀ of least rank that changes neither side of an edge.

    With P on each edge, a change in any one core changes Y as it did before. Also returns that
    rank, and whether P indeed keeps Y.
    """

    def directions(side: Array) -> Array:
        u, values, _ = svd(side)
        return jnp.where((values > 4 * rounding(side.dtype) * values[0])[None], u, 0)

    a, b = arrays.conj(directions(inside)), directions(outside)
    # Two principal vectors of a and b give the squared singular values 1 ± their cosine. Unless
    # they are nearly orthogonal, one oblique projector of rank 1 serves both.
    u, values, _ = svd(jnp.concatenate([a, b], axis=1))
    cosines, least = values[None] ** 2 - 1, damping(inside.dtype) ** 0.5
    paired, kept = cosines > least, cosines >= -least
    onto = lambda q: arrays.matmul(q, arrays.matmul(arrays.conj(q).T, u))
    weights = 2 / jnp.where(paired, cosines * (1 + cosines), 1)
    below = jnp.where(paired, onto(b), jnp.where(kept, u, 0))
    above = arrays.conj(jnp.where(paired, arrays.scale(weights, onto(a)), below))
    matrix = arrays.matmul(inside.T, outside)
    sides = arrays.matmul(inside.T, below), arrays.matmul(above.T, outside)
    miss = arrays.frobenius(arrays.matmul(*sides) - matrix)
    exact = miss <= 32 * rounding(inside.dtype) * arrays.frobenius(matrix)
    return below, above, jnp.sum(kept, dtype=np.int32), exact


def _within_sizes(y: Network, counts: Array) -> tuple[Network, Array]:
    """Y with no more states on an edge than the other legs of either node have entries.

    Such a node takes unit vectors for its core and hands its own across, which is linear.
    """

    def handed(core: Array, count: Count, sizes: list) -> tuple[Array, Array, Count]:
        exists = present(core.shape[1:], sizes)
        places = jnp.cumsum(exists, dtype=np.int32) - 1
        units = jnp.arange(len(core), dtype=np.int32)[:, None] == places[None]
        units = (units & exists[None]).astype(core.dtype).reshape(core.shape)
        entries = places[-1] + 1
        same = core, jnp.diag(leading_mask(count, len(core))).astype(core.dtype), count
        return select(entries < count, (units, overlap(core, units), entries), same)

    def up(node: Node, children: list, core: Array, count: Count) -> tuple:
        core = absorbed(core, [x[0] for x in children])
        core, matrix, count = handed(
            core, count, [node.size, *(x[1] for x in children)]
        )
        return (matrix, count), (core, count)

    def down(node: Node, message: tuple, core: Array, below: list) -> tuple:
        (matrix, count), below, sent = message, list(below), []
        core = arrays.matmul(matrix.T, core)
        for leg, axis in enumerate(range(2, core.ndim)):
            sizes = [count, node.size, *below[:leg], *below[leg + 1 :]]
            core, matrix, below[leg] = handed(
                jnp.moveaxis(core, axis, 0), below[leg], sizes
            )
            core = jnp.moveaxis(core, 0, axis)
            sent.append((matrix, below[leg]))
        return sent, (core, count)

    end = corner((y.width,) * 2, y.dtype), jnp.int32(1)
    _, cores, ranks = upward(y.layout, up, end, y.cores, per_node(y.layout, counts))
    children = of_children(y.layout, per_edge(ranks), end[1])
    cores, ranks = downward(y.layout, down, end, cores, children)
    return y.replace(cores=cores), per_edge(ranks)
