"""Take the spare directions of a network from the field.

A direction is *spare* if Y has no weight in it. A step can move weight only into directions
that it has, so from a product state it would stall, and generic directions would cost it digits.
So each edge gets the range of the normal part of F(Y), and then the images of that under the
operators of its subtree, as in a Krylov space.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._linalg import arrays, loops
from ..._linalg.basis import leading_mask
from ..._linalg.subspace import svd
from .environment import Affine, boundary, closed, joined, opened
from .gauge import basis, limits_of, overlap
from .network import Network
from .normal import sampled_environments
from .sweeps import Node, per_node, upward

# The weight of a direction, against that of the one that an operator made it from.
_FAINTER = 0.05


def _candidates(
    core: Array, local: Affine, around: list, leak: Affine, rounds: int
) -> Array:
    """New rows outside the span of `core`, the most important first.

    `leak` is the environment from above in generic test directions, which samples F(Y).
    """
    outside = lambda x: x - arrays.matmul(overlap(x, core), core.reshape(len(core), -1))
    first = outside(joined(leak, opened(local, core, around)))
    first = arrays.scale(1 / arrays.divisor(first), first)

    def heaviest(rows: Array) -> Array:
        _, values, vh = svd(rows)
        rows = arrays.scale(values[:, None], vh)
        return arrays.resize(rows, (len(core), rows.shape[1])).reshape(core.shape)

    def grown(_: Array, rows: Array) -> Array:
        images = opened(local._replace(source=None), rows, around).operator
        assert images is not None
        unit = lambda x: arrays.scale(_FAINTER / arrays.divisor(x), x.T)
        images = jax.vmap(unit, 1)(images).reshape(-1, len(images))
        return heaviest(jnp.concatenate([first, outside(images)]))

    rows = heaviest(first)
    return rows if local.operator is None else loops.fori_loop(0, rounds, grown, rows)


def padded(y: Network, ranks: Array, field: Sequence[Affine], rounds: int) -> Network:
    """An orthonormal Y that has `ranks` directions, with as many as its limits allow."""
    field, frozen = lax.stop_gradient((field, y))
    # A solution that is zero has only spare directions.
    ranks = jnp.where(jnp.any(frozen.root != 0), ranks, 0)
    above = sampled_environments(y, ranks, field, y.width, jnp.int32(0))[0]

    def visit(
        node: Node, children: list, core: Array, local: Affine, own: tuple
    ) -> tuple:
        (leak, rank, limit), around = own, [None, *(below for below, _ in children)]
        active = leading_mask(rank, len(core)).reshape(-1, *[1] * (core.ndim - 1))
        rows = jnp.where(active, core, 0)
        new = jnp.roll(_candidates(rows, local, around, leak, rounds), rank, axis=0)
        sizes = [node.size, *(width for _, width in children)]
        q = basis(jnp.where(active, core, new), limit, sizes)[0]
        return (closed(opened(local, q, around), q), limit), (q,)

    own = per_node(y.layout, (above, ranks, limits_of(y)))
    absent = boundary(field, y), jnp.int32(1)
    spare = upward(y.layout, visit, absent, frozen.cores, field, own)[1]

    def completed(core: Array, q: Array, rank: Array) -> Array:
        active = leading_mask(rank, len(core)).reshape(-1, *[1] * (core.ndim - 1))
        core = jnp.where(active, core, 0)
        # This changes no value, but turns the spare rows away as the active ones move.
        return jnp.where(active, core, q - arrays.matmul(overlap(q, core), core))

    cores = map(jax.vmap(completed), y.cores, spare, per_node(y.layout, ranks))
    return y.replace(cores=tuple(cores)).with_root(y.root)
