"""Restarted GMRES that says whether it converged, which JAX's does not. It has no derivative."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from . import arrays, loops
from .arrays import conj, frobenius, scale

_DIMENSION = 40
# The slowest convergence that is waited for: a factor of e in this many restarts.
_PATIENCE = 4


class _Space(NamedTuple):
    """A Krylov space of this `size`, whose next vector is the `remainder` over its `length`.

    The Givens rotations in `turn` take its Hessenberg matrix to the transpose of `triangle`.
    """

    size: Array
    basis: Array
    triangle: Array
    turn: Array
    remainder: Array
    length: Array


def tight(dtype: DTypeLike) -> float:
    """A relative tolerance that rounding leaves within reach."""
    return arrays.eps(dtype) ** 0.8


def gmres(
    linear: Callable,
    precondition: Callable,
    b: Array,
    rtol: float,
    atol: Array | float = 0.0,
    holomorphic: bool = False,
) -> tuple[Array, Array]:
    """Solve linear(x) = b, which is linear over the reals alone unless `holomorphic`.

    The tolerances apply to the preconditioned residual, which is about the error of x.
    The plain residual of a stiff equation cannot fall below eps·‖linear‖·‖x‖.
    """
    dtype = b.dtype if holomorphic else arrays.real_dtype(b.dtype)

    def extend(space: _Space) -> _Space:
        """One step of Arnoldi's process, by modified Gram–Schmidt."""
        m, basis, triangle, turn, w, length = space
        v = scale(1 / jnp.where(length == 0, 1, length), w)
        basis = basis.at[m].set(v)

        def remove(j: Array, state: tuple) -> tuple:
            w, column = state
            overlap = jnp.sum(conj(basis[j]) * w)
            overlap = overlap if dtype.kind == "c" else overlap.real
            return w - scale(overlap, basis[j]), column.at[j].set(overlap)

        first = precondition(linear(v)), jnp.zeros(_DIMENSION + 1, dtype)
        w, column = loops.fori_loop(np.int32(0), m + 1, remove, first)
        length = jnp.sqrt(arrays.squared_norm(w))
        column = arrays.matmul(turn, column.at[m + 1].set(length.astype(dtype)))
        pivot = jnp.hypot(jnp.abs(column[m]), jnp.abs(column[m + 1])).astype(dtype)
        c, s = column[m] / pivot, column[m + 1] / pivot
        upper, lower = turn[m], turn[m + 1]
        turn = turn.at[m].set(conj(c) * upper + s * lower)
        turn = turn.at[m + 1].set(c * lower - s * upper)
        triangle = triangle.at[m].set(column.at[m].set(pivot))
        return _Space(m + 1, basis, triangle, turn, w, length)

    def cycle(carry: tuple) -> tuple:
        x, _, target, restarts = carry
        residual = precondition(b - linear(x))
        size = frobenius(residual)
        target = jnp.where(restarts == 0, jnp.maximum(rtol * size, atol), target)
        left = lambda space: size * jnp.abs(space.turn[space.size, 0])
        going = lambda space: (space.size < _DIMENSION) & (left(space) > target)
        identity = jnp.eye(_DIMENSION + 1, dtype=dtype)
        empty = jnp.zeros((_DIMENSION, *b.shape), residual.dtype)
        first = _Space(jnp.int32(0), empty, identity, identity, residual, size)
        m, basis, triangle, turn, _, _ = space = loops.while_loop(going, extend, first)

        def substitute(i: Array, state: tuple) -> tuple:
            (x, wanted), j = state, m - 1 - i
            weight = wanted[j] / triangle[j, j]
            return x + scale(weight, basis[j]), wanted - weight * triangle[j]

        x, _ = loops.fori_loop(np.int32(0), m, substitute, (x, scale(size, turn[:, 0])))
        return x, left(space), target, restarts + 1

    def unfinished(carry: tuple) -> Array:
        _, left, target, restarts = carry
        return (left > target) & (restarts < math.ceil(-_PATIENCE * math.log(rtol)))

    zero = jnp.zeros((), arrays.real_dtype(dtype))
    start = jnp.zeros_like(b), zero + 1, zero, 0
    x, left, target, _ = loops.while_loop(unfinished, cycle, start)
    return x, (left <= target) & jnp.isfinite(target)


def solve_or_nan(precondition: Callable, holomorphic: bool = False) -> Callable:
    """A solver for `lax.custom_linear_solve`, where only a NaN can report a failure."""

    def solve(linear: Callable, b: Array) -> Array:
        x, converged = gmres(linear, precondition, b, tight(b.dtype), 0.0, holomorphic)
        return jnp.where(converged, x, jnp.nan)

    return solve
