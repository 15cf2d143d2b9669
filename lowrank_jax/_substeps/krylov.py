"""Exact substeps for linear and affine fields.

The value is a polynomial in the operator applied to the slope, so it lies in a Krylov space:
`series.py` sums the exponential's series until it has converged. The derivative comes from a
series of fixed length, since a tangent has directions that may converge more slowly.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._fields.subproblem import Subproblem
from .._linalg import arrays, loops
from .._linalg.control import bounded_while
from .._results import RESULTS, Result, unless
from .._tracing.dependence import Linearity
from .._tracing.staging import TracedFunction, hoist
from .base import AbstractSubstep
from .series import flow_at_any_scale, taylor_flow

# The derivative sums Taylor series over pieces of the step on which ‖hL‖ is at most this.
_PIECE = 3.0
_MOST_PIECES = 4096


class Krylov(AbstractSubstep):
    """Solve each substep of a linear or affine field exactly.

    These are the substeps of the paper's §6.3. The power series of the exponential is summed
    to rounding, in as many pieces as keep its terms from cancelling. No step size is
    unstable, but the work grows with h‖F‖, so for a very stiff equation use `Exponential`.
    A field that depends on time is frozen in turn at the start, middle and end of the
    substep, for a sixth, two thirds and a sixth of it, which is of order 2. A field raises
    an error unless every operation on `y` in it is affine.

    Derivatives are those of the exponential itself, so they hold at an eigenvector too.
    They need h‖F‖ below about 10,000, and are NaN beyond.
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
            return _exponential((field, length, x))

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


def _linear_part(rhs: TracedFunction, h: Array, x: Array) -> Callable[[Array], Array]:
    """hL for rhs(x) = Lx + c, accurate for vectors of about unit length.

    It is a difference of values, since a field's derivative need not be that of its value. So
    `far` from zero, taking c away costs hL no more than a rounding.
    """
    c = rhs(jnp.zeros_like(x))
    far = 1 + arrays.frobenius(x) + arrays.frobenius(arrays.scale(h, c))
    linear = lambda v: arrays.scale(1 / far, rhs(arrays.scale(far, v)) - c)
    return lambda v: arrays.scale(h, linear(v))


@eqx.filter_custom_jvp
def _exponential(inputs: tuple[TracedFunction, Array, Array]) -> tuple[Array, Array]:
    """The flow of x′ = rhs(x) over `h`, and whether its end was reached."""
    rhs, h, x = inputs
    constant = arrays.scale(h, rhs(jnp.zeros_like(x)))
    return flow_at_any_scale(_linear_part(rhs, h, x), constant, x)


@_exponential.def_jvp
def _exponential_jvp(primals: tuple, tangents: tuple) -> tuple:
    x, tangent = eqx.filter_jvp(_taylor, primals, tangents)
    return (x, jnp.all(jnp.isfinite(x))), (tangent, None)


def _taylor(inputs: tuple[TracedFunction, Array, Array]) -> Array:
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


def _spectral_radius(rhs: TracedFunction, h: Array, like: Array) -> Array:
    """An estimate of that of hL from above, by power iteration from a generic vector."""
    linear = _linear_part(rhs, h, like)

    def iterate(v: Array, _: None) -> tuple[Array, Array]:
        v = linear(v)
        return arrays.scale(1 / arrays.divisor(v), v), arrays.frobenius(v)

    start = arrays.generic(like.shape, like.dtype)
    return 1.3 * jnp.max(loops.scan(iterate, start, length=10)[1][1:])
