"""Solve (p − hL) x = b for a Kronecker sum L: a shifted Sylvester equation."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from .._linalg import arrays, loops
from .._linalg.arrays import conj, frobenius, scale
from .._linalg.control import update_if
from .._linalg.gmres import solve_or_nan
from .._operators.base import Matrix
from .._operators.kronecker import BlockDiagonal, KroneckerSum
from .._operators.structure import Band, Entries, exact_form, nearest_form
from .banded import solve_shifted
from .schur import schur


class _Sweep(NamedTuple):
    """An iterate x, and the right-hand side that its coupling gives the next sweep."""

    x: Array
    right: Array
    unsettled: Array
    done: Array | int


class ShiftedInverse:
    """The map from `(p, h, b)` to (p − hL)⁻¹ b. It has no derivative.

    Each axis is taken in its `nearest_form`, so for a general operator it only preconditions.

    In Schur and Fourier bases, L is a diagonal or banded part plus a nilpotent one.
    Sweeps with the former are a back substitution that treats all rows at once. They
    end after one sweep if the small matrices are normal, and are exact at the latest
    after as many as those have rows.
    """

    def __init__(self, linear: KroneckerSum, dtype: DTypeLike):
        self.dtype = dtype = np.promote_types(dtype, np.complex64)
        self.turns, self.couplings, self.fourier, self.band = {}, {}, False, None
        ndim, diagonals, sizes = len(linear.axes), [], []
        for axis, a in enumerate(linear.axes):
            form = nearest_form(a, dtype)
            frozen = lax.stop_gradient(form[0]).astype(dtype)
            if isinstance(form, Band):
                self.band = form._replace(diagonals=frozen)
                sizes.append(jnp.max(jnp.abs(frozen)))
                continue
            if isinstance(form, Entries):
                sizes.append(4 * frobenius(frozen))
                triangle, self.turns[axis] = schur(frozen)
                self.couplings[axis], frozen = jnp.triu(triangle, 1), jnp.diag(triangle)
            else:
                self.fourier = form.fourier
            diagonals.append(lax.expand_dims(frozen, sorted({*range(ndim)} - {axis})))
        self.diagonal = functools.reduce(jnp.add, diagonals)
        coupling = arrays.total(map(frobenius, self.couplings.values()))
        # Below this it is the rounding of a normal matrix, and not worth a sweep.
        rounding = arrays.eps(dtype) * arrays.total(sizes)
        self.coupling = jnp.where(coupling > rounding, coupling, 0)

    def __call__(self, p: Array, h: Array, b: Array) -> Array:
        x = b.astype(self.dtype)
        for axis, q in self.turns.items():
            x = Matrix(conj(q).T)._along(x, axis)
        if self.fourier:
            x = jnp.fft.ifft(self._sweeps(p, h, jnp.fft.fft(x)))
        else:
            x = self._sweeps(p, h, x)
        for axis, q in self.turns.items():
            x = Matrix(q)._along(x, axis)
        return x if arrays.is_complex(b) else x.real

    def _uncoupled(self, p: Array, h: Array, b: Array) -> Array:
        """The solve with the diagonal or banded part of L alone."""
        shifts = p.astype(self.dtype) - scale(h, self.diagonal)
        if self.band is None:
            return b / shifts
        diagonals, order = scale(-h, self.band.diagonals), self.band.order
        if order is None:
            return solve_shifted(diagonals, shifts[:, 0], b, self.band.wraps)
        x = solve_shifted(diagonals, shifts[:, 0], b[:, order])
        return x.at[:, order].set(x, unique_indices=True)

    def _sweeps(self, p: Array, h: Array, b: Array) -> Array:
        most = 1 + sum(len(n) - 1 for n in self.couplings.values())
        tolerance = arrays.eps(b.dtype) ** 0.8 * jnp.abs(p)
        strength = arrays.cast_like(jnp.abs(h), b.dtype) * self.coupling

        def coupled(x: Array) -> Array:
            parts = (Matrix(n)._along(x, axis) for axis, n in self.couplings.items())
            return b + scale(h, arrays.total(parts))

        def sweep(old: _Sweep) -> _Sweep:
            x = self._uncoupled(p, h, old.right)

            def prepare(_: tuple[Array, Array]) -> tuple[Array, Array]:
                unsettled = strength * frobenius(x - old.x) > tolerance * frobenius(x)
                return coupled(x), unsettled

            settled = old.right, jnp.zeros((), bool)
            right, unsettled = update_if(strength > tolerance, prepare, settled)
            return _Sweep(x, right, unsettled, old.done + 1)

        going = lambda state: state.unsettled & (state.done < most)
        start = _Sweep(jnp.zeros_like(b), b, jnp.ones((), bool), 0)
        return loops.while_loop(going, sweep, start).x


def shifted_inverse(
    linear: KroneckerSum | BlockDiagonal | None, like: Array, transposed: bool = False
) -> Callable[[Array, Array, Array], Array]:
    """The map from `(p, h, b)` to about (p − h `linear`)⁻¹ b, or to that of its transpose."""
    if linear is None:
        return lambda p, h, b: b
    if isinstance(linear, KroneckerSum):
        return ShiftedInverse(linear.T if transposed else linear, like.dtype)
    pairs = zip(linear.blocks, linear.split(like))
    inverses = [shifted_inverse(block, x, transposed) for block, x in pairs]

    def by_blocks(p: Array, h: Array, b: Array) -> Array:
        pairs = zip(inverses, linear.split(b))
        return linear.join([solve(p, h, x) for solve, x in pairs])

    return by_blocks


def resolvent(linear: KroneckerSum, dtype: DTypeLike) -> Callable:
    """The map from `(p, h, b)` to (p − hL)⁻¹ b for complex b, with derivatives of any order.

    An operator with no exact form goes to GMRES, and gives NaN if that fails.
    """
    inverse, transposed = ShiftedInverse(linear, dtype), ShiftedInverse(linear.T, dtype)
    direct = exact_form(linear.axes[-1], dtype) is not None

    def solve(p: Array, h: Array, b: Array) -> Array:
        def solver(inverse: ShiftedInverse) -> Callable:
            apply = functools.partial(inverse, p, h)
            return (lambda _, b: apply(b)) if direct else solve_or_nan(apply, True)

        shifted = lambda x: scale(p, x) - scale(h, linear(x))
        return lax.custom_linear_solve(shifted, b, solver(inverse), solver(transposed))

    return solve
