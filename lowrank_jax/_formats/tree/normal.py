"""Sample the part of F(Y) that the directions of a network cannot hold.

The directions at one side of an edge are joined by a few generic *tests* in the rest of that
side's space. A node draws its tests from its own axis and its neighbours' directions and
tests, so they see terms of any range, and keep a norm on average at any number of axes.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from ..._linalg import arrays
from ..._linalg.basis import leading_mask, span
from .environment import Affine, boundary, closed, joined, opened
from .gauge import overlap
from .network import Network
from .sweeps import Node, corner, downward, of_children, per_edge, upward


def _with_tests(q: Array, node: Node, count: int, seed: Array) -> Array:
    """The orthonormal core `q` and `count` tests, with room for the tests of its other edges."""
    sizes = [n if axis == 1 else n + count for axis, n in enumerate(q.shape)][1:]
    q = arrays.resize(q, (len(q), *sizes))
    tests = arrays.generic((count, *sizes), q.dtype, seed)
    exists = leading_mask(node.size, sizes[0]).reshape(1, -1, *[1] * (q.ndim - 2))
    tests = jnp.where(exists, tests * (sizes[-1] / count) ** 0.5, 0)
    return jnp.concatenate([q, tests - arrays.matmul(overlap(tests, q), q)])


def sampled_environments(
    y: Network,
    ranks: Int[Array, " edges"],
    field: Sequence[Affine],
    count: int,
    seed: Int[Array, ""],
) -> tuple[PyTree, PyTree]:
    """For each edge, the tests' rows of its environments from above and from below.

    Both are seen from the directions below. Y has no derivative here, but the field has.
    """
    y, absent = lax.stop_gradient(y), boundary(field, y, count)
    seeds = lambda node, axis: 16 * (y.layout.count * seed + node.number) + axis

    def up(node: Node, children: list, core: Array, local: Affine) -> tuple:
        tests = _with_tests(core, node, count, seeds(node, 0))
        environment = closed(opened(local, core, [None, *children]), tests)
        return environment, (environment,)

    def down(
        node: Node, message: tuple, core: Array, local: Affine, below: list, rank: list
    ) -> tuple:
        above, s = message
        centre, sent = arrays.matmul(s, core), []
        for leg, axis in enumerate(range(2, core.ndim)):
            rows = arrays.unfold(centre, axis)
            q = span(rows, count=rank[leg])
            facing = jnp.swapaxes(arrays.fold(q, axis, centre.shape), 0, axis)
            tests = _with_tests(facing, node, count, seeds(node, axis))
            tests = arrays.unfold(jnp.swapaxes(tests, 0, axis), axis)
            around = [above, *below[:leg], None, *below[leg + 1 :]]
            environment = closed(opened(local, core, around), tests)
            sent.append((environment, arrays.coordinates(rows, q).T))
        return sent, (above,)

    below = per_edge(upward(y.layout, up, absent, y.cores, field)[1])
    first = absent, corner((y.width,) * 2, y.dtype)
    children = of_children(y.layout, below, absent)
    inputs = y.cores, field, children, of_children(y.layout, ranks, jnp.int32(1))
    above = per_edge(downward(y.layout, down, first, *inputs)[0])
    return jax.tree.map(lambda x: x[:, y.width :], (above, below))


def normal_samples(
    y: Network,
    ranks: Int[Array, " edges"],
    field: Sequence[Affine],
    seed: Int[Array, ""],
) -> Array:
    """A 4×4 matrix for each edge. They are linear in F, and about as large as its normal part.

    A term that reaches across several edges is counted at each.
    """
    return jax.vmap(joined)(*sampled_environments(y, ranks, field, 4, seed))
