"""Arnoldi's process, for GMRES and for Krylov exponentials. It has no derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from . import arrays, loops
from .arrays import conj, scale


class _Space(NamedTuple):
    """A basis of `size` vectors, and the `remainder` of this `length` that gives the next."""

    size: Int[Array, ""]
    basis: Array
    monitor: PyTree
    remainder: Array
    length: Array


def arnoldi(
    linear: Callable,
    start: Array,
    dimension: int,
    dtype: np.dtype,
    record: Callable,
    going: Callable,
    monitor: PyTree,
) -> tuple[Int[Array, ""], Array, PyTree]:
    """The size of a Krylov space, its orthonormal basis, and the last `monitor`.

    Args:
        linear: The operator, on arrays shaped like `start`.
        start: The first direction.
        dimension: The largest size. Unused rows of the basis are zero.
        dtype: That of the scalars. If it is real, `linear` may conjugate its argument.
        record: `record(monitor, m, column)` takes column m of the Hessenberg matrix.
        going: `going(monitor, size)` says whether to add another vector.
        monitor: Whatever those two need to keep.
    """

    def extend(space: _Space) -> _Space:
        m, basis, monitor, w, length = space
        v = scale(1 / jnp.where(length == 0, 1, length), w)
        basis = basis.at[m].set(v)

        def remove(j: Array, state: tuple) -> tuple:
            w, column = state
            overlap = jnp.sum(conj(basis[j]) * w)
            overlap = overlap if dtype.kind == "c" else overlap.real
            return w - scale(overlap, basis[j]), column.at[j].set(overlap)

        first = linear(v), jnp.zeros(dimension + 1, dtype)
        w, column = loops.fori_loop(np.int32(0), m + 1, remove, first)
        length = jnp.sqrt(arrays.squared_norm(w))
        column = column.at[m + 1].set(length.astype(dtype))
        return _Space(m + 1, basis, record(monitor, m, column), w, length)

    empty = jnp.zeros((dimension, *start.shape), start.dtype)
    first = _Space(jnp.int32(0), empty, monitor, start, arrays.frobenius(start))
    unfinished = lambda x: (x.size < dimension) & going(x.monitor, x.size)
    last = loops.while_loop(unfinished, extend, first)
    return last.size, last.basis, last.monitor


def combination(basis: Array, weights: Array, size: Array, onto: Array) -> Array:
    """`onto` plus the first `size` rows of `basis`, weighted."""
    add = lambda j, x: x + scale(weights[j], basis[j])
    return loops.fori_loop(np.int32(0), size, add, onto)
