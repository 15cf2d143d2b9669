"""Exponential substeps for semilinear fields."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._checks import validating
from .._fields.subproblem import Subproblem
from .._linalg import loops
from .._linalg.arrays import frobenius, scale
from .._linalg.warning import warn_if
from .._operators.kronecker import BlockDiagonal, KroneckerSum
from .._operators.structure import Entries, Spectrum, exact_form
from .._results import RESULTS, Result, unless
from .._tracing.dependence import Linearity
from .._types import Whole
from .base import AbstractSubstep
from .doubling import Source, doubling_flow
from .rational import HIGHEST_DEGREE, rational_flow
from .rational_control import flow_in_pieces
from .shifted import resolvent
from .stiff_rest import missed_motion

# From `(h, x, source)` to the solution of x′ = hLx + source(s) at s = 1, and whether that was
# reached. The source is a + bs, and includes its factor h.
LinearFlow = Callable[[Array, Array, Source], tuple[Array, Bool[Array, ""]]]

# The share of the solution's norm that a stiff rest may cost without a warning.
_NOTICEABLE = 1e-3
_STIFF_REST = (
    "`lr.Exponential` takes explicitly every term that is not a constant operator on one "
    "axis, and those terms are too stiff for this step: the solution may lag, freeze or "
    "grow, and halving the step need not show it. Take an implicit substep such as "
    "`diffrax.Kvaerno3()` or a much smaller step, or state the stiff operators with "
    "`lr.Semilinear`. `lr.explain` shows how the field was split."
)


@validating
class Exponential(AbstractSubstep):
    """Exponential substeps, at a step that is free of the stiffness of the linear part.

    That part is the `operators` of a `Semilinear` field. In any other field it is the
    terms that apply a constant operator to one axis of Y, which `lr.explain` marks.

    The method is ETD-RK2, of order 2 however stiff the operators are, and exact when
    `rest` is absent or constant. `rest` itself is treated explicitly. If the split was
    not stated, `solve` measures `rest` now and then, and warns if it is too stiff.

    The S-step, and K-steps with Fourier, periodic-stencil, diagonal or small dense operators,
    get their exponential to rounding by scaling and squaring: 14 Taylor terms and about
    log₂‖hL‖ squarings, each of O(n r²). Banded operators
    get a rational approximation, by shifted solves of O(n r²). Any other operator gets
    the same by GMRES, and the solve fails with `RESULTS.substep_failed` if that stalls.
    The approximation is stable in the whole left half-plane. It follows oscillation or
    growth while h|λ| is below about `poles` / 2, and damps what is much faster. Where
    that shows in the norm, or the solution decays strongly, it is applied in several
    pieces; more than 1,024 attempts are `RESULTS.substep_failed` too.

    Cox and Matthews, "Exponential time differencing for stiff systems" (2002).

    Args:
        poles: The degree of the rational approximation: 2, 4, 6 or a multiple of 8.
            Each pole costs one shifted solve, or half of one on real data. On the
            negative real axis the error is at most 0.07 with 2 poles, 3e-3 with 8 and
            4e-11 with 32. Even 2 poles are of order 2.
    """

    poles: int = eqx.field(static=True)

    def __init__(self, poles: Whole = 32):
        # A higher degree is a product of approximations of the highest, over parts of the step.
        positive = isinstance(poles, int | np.integer) and poles > 0
        if not positive or poles % (2 if poles < HIGHEST_DEGREE else HIGHEST_DEGREE):
            raise ValueError(
                f"`poles` must be 2, 4, 6 or a multiple of 8, got {poles!r}."
            )
        self.poles = int(poles)

    def flow(
        self, problem: Subproblem, t0: Array, t1: Array, x: Array
    ) -> tuple[Array, Result]:
        linear = problem.linear_part()
        if linear is None:
            raise TypeError(
                "`Exponential` substeps need a term that applies a constant operator to "
                "one axis of `y`, and `field` has none. State its stiff part with "
                "`lr.Semilinear(operators, rest)`, or take an implicit solver such as "
                "`diffrax.Kvaerno3()`. `lr.explain` shows the terms that were found."
            )
        flow = _linear_flow(linear, x, self.poles)
        new, fine = _etd_rk2(flow, problem.rest(), t0, t1, x)
        return new, unless(fine, RESULTS.substep_failed)

    def _check_split(
        self,
        problem: Subproblem,
        t: Array,
        h: Array,
        x: Array,
        span: Array,
        controlled: bool,
    ) -> None:
        """Warn if a stiff rest spoils a solve of length `span` in steps such as this one.

        The solve is `controlled` if it has an adaptive step size.
        """
        rest = problem.rest()
        if rest is None or rest.depends.state == Linearity.CONSTANT:
            return
        flow = _linear_flow(problem.linear_part(), x, self.poles)
        error = missed_motion(flow, problem, rest, t, h, x, controlled)
        in_all = scale(span / jnp.where(h == 0, 1, jnp.abs(h)), error)
        warn_if(in_all > _NOTICEABLE * frobenius(x), _STIFF_REST)


def _linear_flow(
    linear: KroneckerSum | BlockDiagonal | None, like: Array, poles: int
) -> LinearFlow:
    """The flow of `linear`: by doubling if all axes allow it, and otherwise by shifted solves."""
    reached = jnp.ones((), bool)
    if linear is None:
        return lambda h, x, source: (x + _mean(source), reached)
    if isinstance(linear, BlockDiagonal):
        pairs = zip(linear.blocks, linear.split(like))
        flows = [_linear_flow(block, x, poles) for block, x in pairs]
        return functools.partial(_block_flow, linear, flows)
    forms = [exact_form(a, like.dtype) for a in linear.axes]
    plain = [x for x in forms if isinstance(x, Entries | Spectrum)]
    if len(plain) == len(forms):
        return lambda h, x, source: (doubling_flow(plain, h, x, source), reached)
    solve = resolvent(linear, like.dtype)
    piece = functools.partial(rational_flow, linear, solve, poles)

    def flow(h: Array, x: Array, source: Source) -> tuple[Array, Array]:
        new, fine = flow_in_pieces(piece, linear, poles, h, x, source)
        if forms[-1] is None:
            # The long axis, which is the last, has no direct solver, so GMRES solved with it.
            # GMRES signals a failure by NaN. One that was there before is not its own.
            given = jnp.all(jnp.isfinite(linear(x) + _mean(source)))
            fine &= jnp.all(jnp.isfinite(new)) | ~given
        return new, fine

    return flow


def _mean(source: Source) -> Array | int:
    """The mean of the source over the step."""
    a, b = source
    return (0 if a is None else a) + (0 if b is None else b / 2)


def _block_flow(
    linear: BlockDiagonal,
    flows: Sequence[LinearFlow],
    h: Array,
    x: Array,
    source: Source,
) -> tuple[Array, Array]:
    """The flow of the parts of a coupled state, each by itself."""
    a, b = ([None] * len(flows) if z is None else linear.split(z) for z in source)
    rows = zip(flows, linear.split(x), map(Source, a, b))
    parts, fine = zip(*(flow(h, z, own) for flow, z, own in rows))
    return linear.join(parts), jnp.all(jnp.stack(fine))


def _etd_rk2(
    flow: LinearFlow, rest: Subproblem | None, t0: Array, t1: Array, x: Array
) -> tuple[Array, Array]:
    """The new x, and whether `flow` finished. The rest is taken as linear in time."""
    h = t1 - t0
    if rest is None:
        return flow(h, x, Source())
    forcing = lambda t, z: scale(h, rest.rhs(t, z))
    first = forcing(t0, x)
    if rest.depends.state == Linearity.CONSTANT:
        growth = forcing(t1, x) - first if rest.depends.time else None
        return flow(h, x, Source(first, growth))

    # A loop over the two stages compiles the flow once.
    def stage(z: Array, corrects: Array) -> tuple[Array, Array]:
        growth = loops.cond(corrects, lambda: forcing(t1, z), lambda: first) - first
        return flow(h, x, Source(first, growth))

    new, finished = loops.scan(stage, x, jnp.array([False, True]))
    return new, jnp.all(finished)
