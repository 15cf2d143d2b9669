"""The operator of up to two nodes in a row, in the form that applies fastest.

Real products of twice the size run at up to three times the speed of complex ones on a CPU.
So a complex x is held as a real array, with the two parts of each entry next to its first
axis, and each factor as a real matrix that carries them along with the operator's state.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._linalg import arrays

# Up to this size, the own axes of two nodes are treated as one.
_MERGED = 16


class Path(NamedTuple):
    """The matrices of A, which act from the parent's side to the child's, and a `shift`."""

    above: Array
    cores: list[Array]
    below: Array
    shift: Array


def _real(matrix: Array, rows: int, columns: int) -> Array:
    """With an axis for the parts that it takes at `columns`, then for those it gives at `rows`."""
    if arrays.is_complex(matrix):
        a, b = matrix.real, matrix.imag
        halves = jnp.stack([a, -b], columns), jnp.stack([b, a], columns)
        return jnp.stack(halves, rows)
    return matrix


def path(above: Array, cores: Sequence[Array], below: Array, shift: Array) -> Path:
    """From two environments and the operator's cores between them."""
    if len(cores) == 2 and cores[0].shape[1] ** 2 <= _MERGED:
        both = arrays.einsum(
            cores[0], (0, 1, 2, 3), cores[1], (3, 4, 5, 6), (0, 1, 4, 2, 5, 6)
        )
        cores = [both.reshape(len(both), *[both.shape[1] ** 2] * 2, -1)]
    parts = 2 if arrays.is_complex(above) else 1
    square = lambda x: x.reshape(2 * [math.isqrt(x.size)])
    return Path(
        _real(above, 2, 3).reshape(-1, parts * len(above)),
        [square(_real(core.transpose(1, 3, 0, 2), 2, 3)) for core in cores],
        _real(below, 0, 2).reshape(parts * len(below), -1).T,
        _real(shift, 0, 0).reshape(parts, parts),
    )


def as_real(x: Array) -> Array:
    parts = [x.real, x.imag] if arrays.is_complex(x) else [x]
    return jnp.stack(parts, 1).reshape(len(x), len(parts), -1, x.shape[-1])


def from_real(x: Array, like: Array) -> Array:
    x = lax.complex(x[:, 0], x[:, 1]) if arrays.is_complex(like) else x
    return x.reshape(like.shape)


def along(a: Path, x: Array) -> Array:
    """(A − shift) x, for `as_real` of an x with the axes (parent, *own axes, child)."""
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
