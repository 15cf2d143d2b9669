"""Exponential substeps for semilinear fields."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._fields.linear_part import linear_part, rest
from .._fields.subproblems import Subproblem
from .._linalg.arrays import scale
from .._linalg.staging import depends_on_first, hoist
from .._results import RESULTS, unless
from .base import AbstractSubstep
from .doubling import doubling_flow
from .rational import rational_flow
from .shifted import resolvent
from .structure import Band, exact_form


class Exponential(AbstractSubstep):
    """Exponential substeps for a `Semilinear` field, at a step free of its stiffness.

    The method is ETD-RK2, of order 2 however stiff the operators are, and exact when
    `rest` is absent or constant. `rest` itself is treated explicitly.

    Cores and Fourier, periodic-stencil, diagonal and small dense operators get their
    exponential to rounding, in about 14 + log₂‖hL‖ rounds of O(n r²). Banded operators
    get a rational approximation, by shifted solves in O(n r²). Any other operator gets
    the same by GMRES, and the solve fails with `RESULTS.substep_failed` if that stalls.
    The approximation is stable in the whole left half-plane, but damps an oscillation
    with h|λ| above about 6 × `pieces`, and does not follow growth with hλ above that.

    Cox and Matthews, "Exponential time differencing for stiff systems" (2002).

    Args:
        pieces: The rational approximation is a Padé approximant to this power. Each
            piece costs 4 shifted solves (8 if complex), and cuts the largest error on
            the negative real axis about 500 times.
    """

    pieces: int = eqx.field(static=True)

    def __init__(self, pieces: Any = 4):
        if not isinstance(pieces, int | np.integer) or pieces < 1:
            raise ValueError(f"`pieces` must be a positive integer, got {pieces!r}.")
        self.pieces = int(pieces)

    def _flow(
        self, problem: Subproblem, t0: Array, t1: Array, x: Array
    ) -> tuple[Array, RESULTS]:
        linear = linear_part(problem, x)
        if linear is None:
            raise TypeError(
                "`Exponential` substeps must know which part of the field is stiff, so "
                "`field` must be `lr.Semilinear(operators, rest)`, got "
                f"{type(problem.equation.field).__name__}."
            )
        forms = [exact_form(a, x.dtype) for a in linear.axes]
        if forms[-1] is None or isinstance(forms[-1], Band):
            solve = resolvent(linear, x.dtype)
            flow = functools.partial(rational_flow, linear, solve, self.pieces)
        else:
            flow = functools.partial(doubling_flow, forms)
        new, forcing = _etd_rk2(flow, rest(problem), t0, t1, x)
        if forms[-1] is not None:
            return new, RESULTS.successful
        # GMRES signals a failure by NaN. One that came from elsewhere is not its fault.
        given = jnp.all(jnp.isfinite(linear(x) + forcing))
        return new, unless(jnp.all(jnp.isfinite(new)) | ~given, RESULTS.substep_failed)


def _etd_rk2(
    flow: Callable, rest: Callable | None, t0: Array, t1: Array, x: Array
) -> tuple[Array, Array]:
    """The new x and the first forcing. The rest is taken as linear in time over the step."""
    h = t1 - t0
    if rest is None:
        return flow(h, x, None, None), jnp.zeros_like(x)
    rhs = hoist(rest, t0, x)
    forcing = lambda t, z: scale(h, rhs(t, z))
    first = forcing(t0, x)
    if not depends_on_first(lambda z: rhs(t0, z), x):
        growth = forcing(t1, x) - first if depends_on_first(rhs, t0, x) else None
        return flow(h, x, first, growth), first

    # A loop over the two stages compiles the flow once.
    def stage(z: Array, corrects: Array) -> tuple[Array, None]:
        growth = lax.cond(corrects, lambda: forcing(t1, z), lambda: first) - first
        return flow(h, x, first, growth), None

    return lax.scan(stage, x, np.array([False, True]))[0], first
