"""The projected operator of one or two neighbouring nodes, in the form that applies fastest.

This is the inner loop of a step on a train. The operator is a chain of matrix products: with the
environment above, with each node's core, and with the environment below. A complex x is held as
its real and imaginary parts for the whole substep, as `planar.py` explains. Each factor is then
a real matrix that passes the axis of the parts on, along with the operator's own edge.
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
    """The matrices of A, which act from the parent's side to the child's, and a `shift`."""

    above: Array
    cores: list[Array]
    below: Array
    shift: Array


def path(above: Array, cores: Sequence[Array], below: Array, shift: Array) -> Path:
    """The `Path` of two environments and the operator's cores between them."""
    if len(cores) == 2 and cores[0].shape[1] ** 2 <= _MERGED:
        both = arrays.einsum(
            cores[0], (0, 1, 2, 3), cores[1], (3, 4, 5, 6), (0, 1, 4, 2, 5, 6)
        )
        cores = [both.reshape(len(both), *[both.shape[1] ** 2] * 2, -1)]
    parts = 2 if arrays.is_complex(above) else 1
    square = lambda x: x.reshape(2 * [math.isqrt(x.size)])
    return Path(
        planar.real_matrix(above, takes=3, gives=2).reshape(-1, parts * len(above)),
        [
            square(planar.real_matrix(core.transpose(1, 3, 0, 2), takes=3, gives=2))
            for core in cores
        ],
        planar.real_matrix(below, takes=2, gives=0).reshape(parts * len(below), -1).T,
        planar.real_matrix(shift, takes=0, gives=0),
    )


def as_real(x: Array) -> Array:
    """x with the axes (parent, parts, own axes as one, child)."""
    return planar.parts(x.reshape(len(x), -1, x.shape[-1]), 1)


def from_real(x: Array, like: Array) -> Array:
    """The inverse of `as_real`."""
    return planar.from_parts(x, 1).reshape(like.shape)


def along(a: Path, x: Array) -> Array:
    """(A − shift) x, for an x in the form of `as_real`."""
    count, parts, states = len(x), x.shape[1], len(a.above) // len(x)
    out = arrays.matmul(a.above, x.reshape(count * parts, -1))
    for core in a.cores:
        out = out.reshape(count, len(core), -1)
        out = arrays.einsum(core, (0, 1), out, (2, 1, 3), (2, 0, 3))
        count *= len(core) // states
    out = arrays.matmul(out.reshape(count, -1), a.below)
    out = jnp.swapaxes(out.reshape(len(x), -1, parts, x.shape[-1]), 1, 2)
    return out - sum(
        a.shift[None, :, k, None, None] * x[:, k, None] for k in range(parts)
    )
