"""Restarted GMRES that says whether it converged, which JAX's does not. It has no derivative."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from . import arrays, loops
from .arnoldi import arnoldi
from .arrays import conj, frobenius, scale

_DIMENSION = 40
# The slowest convergence that is waited for: a factor of e in this many restarts.
_PATIENCE = 4


class _Cycle(NamedTuple):
    """x after some `restarts`, the norm of its residual, and the `target` for that."""

    x: Array
    residual: Array
    target: Array
    restarts: Array | int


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

    def rotate(monitor: tuple, m: Array, column: Array) -> tuple:
        """The Givens rotations in `turn` make the Hessenberg matrix triangular."""
        triangle, turn = monitor
        column = arrays.matmul(turn, column)
        pivot = jnp.hypot(jnp.abs(column[m]), jnp.abs(column[m + 1])).astype(dtype)
        c, s = column[m] / pivot, column[m + 1] / pivot
        upper, lower = turn[m], turn[m + 1]
        turn = turn.at[m].set(conj(c) * upper + s * lower)
        turn = turn.at[m + 1].set(c * lower - s * upper)
        return triangle.at[m].set(column.at[m].set(pivot)), turn

    def cycle(old: _Cycle) -> _Cycle:
        x, _, target, count = old
        residual = precondition(b - linear(x))
        size = frobenius(residual)
        target = jnp.where(count == 0, jnp.maximum(rtol * size, atol), target)
        left = lambda m, turn: size * jnp.abs(turn[m, 0])
        going = lambda monitor, m: left(m, monitor[1]) > target
        identity = jnp.eye(_DIMENSION + 1, dtype=dtype)
        apply = lambda v: precondition(linear(v))
        m, basis, (triangle, turn) = arnoldi(
            apply, residual, _DIMENSION, dtype, rotate, going, (identity, identity)
        )

        def substitute(i: Array, state: tuple) -> tuple:
            (x, wanted), j = state, m - 1 - i
            weight = wanted[j] / triangle[j, j]
            return x + scale(weight, basis[j]), wanted - weight * triangle[j]

        x, _ = loops.fori_loop(np.int32(0), m, substitute, (x, scale(size, turn[:, 0])))
        return _Cycle(x, left(m, turn), target, count + 1)

    zero = jnp.zeros((), arrays.real_dtype(dtype))
    most = math.ceil(-_PATIENCE * math.log(rtol))
    going = lambda state: (state.residual > state.target) & (state.restarts < most)
    start = _Cycle(jnp.zeros_like(b), zero + 1, zero, 0)
    x, left, target, _ = loops.while_loop(going, cycle, start)
    return x, (left <= target) & jnp.isfinite(target)


def solve_or_nan(precondition: Callable, holomorphic: bool = False) -> Callable:
    """A solver for `lax.custom_linear_solve`, where only a NaN can report a failure."""

    def solve(linear: Callable, b: Array) -> Array:
        x, converged = gmres(linear, precondition, b, tight(b.dtype), 0.0, holomorphic)
        return jnp.where(converged, x, jnp.nan)

    return solve
