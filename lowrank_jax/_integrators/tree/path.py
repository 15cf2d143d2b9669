"""The projected operator of one or two neighbouring nodes, in the form that applies fastest.

This is the inner loop of a step on a train. The operator is a chain of matrix products: with the
environment above, with each node's core, and with the environment below. A complex x is held as
its real and imaginary parts for the whole substep, as `planar.py` explains. Each factor is then
a real matrix that passes the axis of the parts on, along with the operator's own edge.

The directions of an edge are orthonormal. So where a state of the operator is the identity on one
side of the edge, its block of that environment is the identity too, and the product is skipped.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._linalg import arrays, planar

# Up to this size, the own axes of two nodes are treated as one.
_MERGED = 16


class Path(NamedTuple):
    """The matrices of A, which act from the parent's side to the child's, and a `shift`.

    If there is a `bypass`, the environments lack their identities: the last state of `above`,
    and the first of `below`. It holds the rows of the last core for that first state.
    """

    above: Array
    cores: list[Array]
    below: Array
    shift: Array
    bypass: list[Array] | None


def path(chain: Sequence[Array], shift: Array, h: Array, order: Array | None) -> Path:
    """`h` times the operator of two environments and the cores between them, less `shift`.

    `order` lists the states, from one that is a multiple of the identity below to one that
    is so above. It is `None` if there are no such states.
    """
    above, *cores, below = chain
    above = arrays.scale(h, above)
    if len(cores) == 2 and cores[0].shape[1] ** 2 <= _MERGED:
        both = arrays.einsum(
            cores[0], (0, 1, 2, 3), cores[1], (3, 4, 5, 6), (0, 1, 4, 2, 5, 6)
        )
        cores = [both.reshape(len(both), *[both.shape[1] ** 2] * 2, -1)]
    if order is not None:
        # The multiples move into the next factor, and the states into their order.
        ones, ends = jnp.ones(len(order), above.dtype), (order[0], order[-1])
        entering = ones.at[-1].set(above[0, ends[1], 0])
        leaving = ones.at[0].set(below[0, ends[0], 0])
        above, below = above[:, order[:-1]], below[:, order[1:]]
        cores = [core[order][..., order] for core in cores]
        if cores:
            cores[0] = arrays.scale(entering[:, None, None, None], cores[0])
            cores[-1] = arrays.scale(leaving, cores[-1])
        else:
            above = arrays.scale(leaving[:-1, None], above)
            below = arrays.scale(entering[1:, None], below)
    parts = 2 if arrays.is_complex(above) else 1
    cores = [
        planar.real_matrix(x.transpose(1, 3, 0, 2), takes=3, gives=2) for x in cores
    ]
    flat = lambda cores: [x.reshape(math.prod(x.shape[:3]), -1) for x in cores]
    bypass = None
    if order is not None:
        bypass = flat([x[:, :1] for x in cores[-1:]])
        cores[-1:] = [x[:, 1:] for x in cores[-1:]]
    return Path(
        planar.real_matrix(above, takes=3, gives=2).reshape(-1, parts * len(above)),
        flat(cores),
        planar.real_matrix(below, takes=2, gives=0).reshape(parts * len(below), -1).T,
        planar.real_matrix(arrays.scale(h, shift), takes=0, gives=0),
        bypass,
    )


def as_real(x: Array) -> Array:
    """x with the axes (parent, parts, own axes as one, child)."""
    return planar.parts(x.reshape(len(x), -1, x.shape[-1]), 1)


def from_real(x: Array, like: Array) -> Array:
    """The inverse of `as_real`."""
    return planar.from_parts(x, 1).reshape(like.shape)


def _middle(core: Array, x: Array) -> Array:
    return arrays.einsum(core, (0, 1), x, (2, 1, 3), (2, 0, 3))


def along(a: Path, x: Array) -> Array:
    """(A − shift) x, for an x in the form of `as_real`."""
    rank, parts, _, width = x.shape
    out = arrays.matmul(a.above, x.reshape(rank * parts, -1)).reshape(rank, -1)
    if a.bypass is not None:
        out = jnp.concatenate([out, x.reshape(rank, -1)], axis=1)
    states, last = out.size * parts // x.size, out
    for core in a.cores:
        last = out.reshape(len(out), core.shape[1], -1)
        out = _middle(core, last).reshape(len(last) * core.shape[1] // states, -1)
    if a.bypass is None:
        out = arrays.matmul(out, a.below)
    elif a.bypass:
        out = arrays.matmul(out, a.below) + _middle(a.bypass[0], last).reshape(
            len(out), -1
        )
    else:
        out = arrays.matmul(out[:, parts * width :], a.below) + out[:, : parts * width]
    out = jnp.swapaxes(out.reshape(rank, -1, parts, width), 1, 2)
    return out - sum(
        a.shift[None, :, k, None, None] * x[:, k, None] for k in range(parts)
    )
