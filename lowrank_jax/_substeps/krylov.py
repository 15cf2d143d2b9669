"""Exponential substeps for linear and affine fields, by Arnoldi's method.

The value comes from Arnoldi's method with restarts. The derivative comes from a Taylor series of
the same exponential, since a Krylov space that breaks down misses directions that a tangent has.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._fields.subproblem import Subproblem
from .._linalg import arrays, loops
from .._linalg.arnoldi import arnoldi, combination
from .._linalg.control import bounded_while
from .._results import RESULTS, Result, unless
from .._tracing.dependence import Linearity
from .._tracing.staging import TracedFunction, hoist
from .base import AbstractSubstep
from .doubling import taylor_flow
from .pieces import fell_too_far

_DIMENSION = 24
_MOST_RESTARTS = 1024
# The derivative sums Taylor series over pieces of the step on which ‖hL‖ is at most this.
_PIECE = 3.0
_MOST_PIECES = 4096


class Krylov(AbstractSubstep):
    """Solve each substep of a linear or affine field exactly, by Arnoldi's method.

    These are the substeps of the paper's §6.3. The Krylov space grows until the error is
    at rounding level, and restarts at 24 vectors. No step size is unstable, but the work
    grows with h‖F‖, so for a very stiff equation use `Exponential`. A field that depends
    on time is frozen in turn at the start, middle and end of the substep, for a sixth,
    two thirds and a sixth of it, which is of order 2. A field raises an error unless
    every operation on `y` in it is affine.

    Derivatives are those of the exponential itself, so they hold where Arnoldi's process
    breaks down. They need h‖F‖ below about 10,000, and are NaN beyond.
    """

    def flow(
        self, problem: Subproblem, t0: Array, t1: Array, x: Array
    ) -> tuple[Array, Result]:
        rhs, h, kind = problem.rhs, t1 - t0, problem.depends.state
        if kind > Linearity.AFFINE_IN_VALUE:
            found = "nonlinear"
            if kind == Linearity.UNKNOWN:
                found = "possibly nonlinear, as it passes `y` to a callback"
            raise ValueError(
                "`Krylov` substeps assume a field that is linear or affine in `y`, and "
                f"this one is {found}. Use `lr.RK4()`, another diffrax solver, or "
                "`lr.Exponential()`."
            )

        def frozen(x: Array, part: tuple) -> tuple[Array, Array]:
            t, length = part
            field = TracedFunction(hoist(lambda x: rhs(t, x), x), x)
            return _exponential((_Affine(field, kind <= Linearity.AFFINE), length, x))

        if problem.depends.time:
            x, finished = loops.scan(frozen, x, _simpson_parts(t0, t1))
        else:
            x, finished = frozen(x, (t0, h))
        return x, unless(jnp.all(finished), RESULTS.substep_failed)


def _simpson_parts(t0: Array, t1: Array) -> tuple[Array, Array]:
    """Three times at which to freeze the field, and for how long.

    From its middle alone, a step and both its halves miss a change near an end alike,
    and no error estimate sees it. The outer times lie just inside the step, so that a
    field that is constant on each step is still solved exactly.
    """
    h, eps = t1 - t0, arrays.eps(t0.dtype)
    rounding = 4 * eps * jnp.maximum(jnp.abs(t0), jnp.abs(t1))
    inset = jnp.clip(rounding / jnp.where(h == 0, 1, jnp.abs(h)), eps**0.5, 0.5)
    inset = lax.stop_gradient(inset) * h
    times = jnp.stack([t0 + inset, t0 + h / 2, t1 - inset])
    return times, h * jnp.array([1 / 6, 2 / 3, 1 / 6], h.dtype)


class _Affine(eqx.Module):
    """F(x) = Lx + c. With `by_derivative`, JAX's derivative of F is known to be L."""

    field: TracedFunction
    by_derivative: bool = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return self.field(x)

    def linear_part(self, h: Array, x: Array) -> Callable:
        """The linear map L, accurate for vectors of about unit length."""
        zero = jnp.zeros_like(x)
        if self.by_derivative:
            return lambda v: jax.jvp(self.field, (zero,), (v,))[1]
        # Lv = (F(far v) − c) / far. With so large a `far`, c cancels to the rounding of hL.
        c = self.field(zero)
        far = 1 + arrays.frobenius(x) + arrays.frobenius(arrays.scale(h, c))
        return lambda v: arrays.scale(1 / far, self.field(arrays.scale(far, v)) - c)


class _Restart(NamedTuple):
    """x when the time `left` is still to go."""

    x: Array
    left: Array
    restarts: Array | int


class _Trial(NamedTuple):
    """x after this `share` of the time that was left, and whether that share is too much."""

    x: Array
    share: Array
    too_far: Array


class _Space(NamedTuple):
    """A Krylov space of this `size`, hL in its `basis`, and the `share` of h that it resolves."""

    size: Array
    basis: Array
    hessenberg: Array
    share: Array


@eqx.filter_custom_jvp
def _exponential(inputs: tuple[_Affine, Array, Array]) -> tuple[Array, Array]:
    """x + h φ₁(hL) F(x), in as many restarts as the error bound and the decay ask for."""
    rhs, h, x = inputs
    linear = rhs.linear_part(h, x)

    def restart(state: _Restart) -> _Restart:
        x, left, slope = state.x, state.left, rhs(state.x)
        space = _krylov_space(left, linear, slope)
        before, speed = arrays.frobenius(x), arrays.frobenius(slope)

        def halve(trial: _Trial) -> _Trial:
            share = trial.share / 2
            weights = _phi_column(share * space.hessenberg) * share * speed
            new = combination(space.basis, arrays.scale(left, weights), space.size, x)
            # A solution that ends at exactly zero would have us halve for ever.
            divisible = jnp.abs(left) * share > arrays.eps(x.dtype) * jnp.abs(h)
            too_far = divisible & fell_too_far(before, arrays.frobenius(new))
            return _Trial(new, share, too_far)

        # A shorter time reuses the space, so it costs no products with L.
        first = _Trial(x, 2 * space.share, jnp.ones((), bool))
        kept = loops.while_loop(lambda trial: trial.too_far, halve, first)
        left *= 1 - kept.share.astype(h.dtype)
        return _Restart(kept.x, left, state.restarts + 1)

    going = lambda state: (jnp.abs(state.left) > 0) & (state.restarts < _MOST_RESTARTS)
    last = loops.while_loop(going, restart, _Restart(x, h, 0))
    return last.x, ~(jnp.abs(last.left) > 0)


@_exponential.def_jvp
def _exponential_jvp(primals: tuple, tangents: tuple) -> tuple:
    x, tangent = eqx.filter_jvp(_taylor, primals, tangents)
    return (x, jnp.all(jnp.isfinite(x))), (tangent, None)


def _krylov_space(h: Array, linear: Callable, start: Array) -> _Space:
    """Grow a Krylov space from `start` until it resolves all of `h`, or is full.

    With m vectors, the error of φ₁ over the share τ is at most τᵐ Π hⱼ₊₁,ⱼ / (m + 1)! for
    an operator that does not expand, so τ is known without trial steps.
    """
    # Over the reals, so that fields with `y.conj()` in them are linear too.
    dtype = arrays.real_dtype(start.dtype)
    target = math.log(arrays.eps(dtype))

    def record(monitor: tuple, m: Array, column: Array) -> tuple:
        hessenberg, log_error = monitor
        log_error += jnp.log(column[m + 1] / (m + 2).astype(dtype))
        return hessenberg.at[:, m].set(column[:-1]), log_error

    apply = lambda v: arrays.scale(h, linear(v))
    going = lambda monitor, _: monitor[1] > target
    empty = jnp.zeros((_DIMENSION,) * 2, dtype), jnp.zeros((), dtype)
    m, basis, (hessenberg, log_error) = arnoldi(
        apply, start, _DIMENSION, dtype, record, going, empty
    )
    share = jnp.exp(jnp.minimum((target - log_error) / m.astype(dtype), 0))
    return _Space(m, basis, hessenberg, share)


def _phi_column(h: Array) -> Array:
    """φ₁(h) e₁, from the exponential of a bordered matrix by scaling and squaring."""
    m = len(h)
    bordered = jnp.pad(h, ((0, 1), (0, 1))).at[0, m].set(1)
    size = jnp.max(jnp.sum(jnp.abs(bordered), axis=0))
    halvings = jnp.clip(jnp.nan_to_num(jnp.ceil(jnp.log2(size))) + 1, 0, 60)
    identity = jnp.eye(m + 1, dtype=h.dtype)
    slope = functools.partial(arrays.matmul, bordered)
    exponential = taylor_flow(slope, identity, 0.5**halvings, 14)
    square = lambda _, e: arrays.matmul(e, e)
    return loops.fori_loop(0, halvings.astype(np.int32), square, exponential)[:m, m]


def _taylor(inputs: tuple[_Affine, Array, Array]) -> Array:
    """The same flow as a polynomial in L, whose derivative sees every direction."""
    rhs, h, x = inputs
    size = _spectral_radius(*lax.stop_gradient(inputs))
    pieces = jnp.maximum(jnp.ceil(size / _PIECE), 1).astype(h.dtype)
    degree = 30 if arrays.eps(x.dtype) < 1e-10 else 18

    def piece(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, left = carry
        return taylor_flow(rhs, x, h / pieces, degree), left - 1

    x, _ = bounded_while(lambda carry: carry[1] > 0, piece, (x, pieces), _MOST_PIECES)
    return arrays.scale(jnp.where(pieces > _MOST_PIECES, jnp.nan, 1), x)


def _spectral_radius(rhs: _Affine, h: Array, like: Array) -> Array:
    """An estimate of that of hL from above, by power iteration from a generic vector."""
    linear = rhs.linear_part(h, like)

    def iterate(v: Array, _: None) -> tuple[Array, Array]:
        v = linear(v)
        return arrays.scale(1 / arrays.divisor(v), v), arrays.frobenius(v)

    start = arrays.generic(like.shape, like.dtype)
    return 1.3 * jnp.abs(h) * jnp.max(loops.scan(iterate, start, length=10)[1][1:])
