"""Exponential substeps for semilinear fields."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._checks import require_choice, validating
from .._fields.subproblem import Subproblem
from .._linalg import arrays, loops
from .._linalg.arrays import frobenius, scale
from .._linalg.warning import warn_if
from .._operators.kronecker import BlockDiagonal, KroneckerSum
from .._operators.structure import Entries, Spectrum, exact_form
from .._results import RESULTS, Result, unless
from .._tracing.dependence import Linearity
from .._types import Whole
from .base import AbstractSubstep, stage_time
from .doubling import Source, doubling_flow
from .rational import HIGHEST_DEGREE, rational_flow
from .rational_control import flow_in_pieces
from .shifted import resolvent
from .stiff_rest import missed_motion

# From `(h, x, source)` to the solution of x′ = hLx + source(s) at s = 1, and whether that was
# reached. The source includes its factor h.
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


class _Scheme(NamedTuple):
    """An exponential Runge–Kutta method. The last of its stages is the result.

    Stage i is the flow over the fraction `nodes[i]` of the step, with a polynomial in place of the
    rest. That starts at the rest's first value. Its derivatives in the stage's own time are
    `weights[i]` times the changes of the rest from that value to those at the stages.
    """

    nodes: list[float]
    weights: list[list[list[int]]]


_SCHEMES = {
    2: _Scheme([1.0, 1.0], [[[0]], [[1]]]),
    4: _Scheme(
        [0.5, 0.5, 1.0, 1.0],
        [
            [[0, 0, 0], [0, 0, 0]],
            [[2, 0, 0], [0, 0, 0]],
            [[0, 2, 0], [0, 0, 0]],
            [[2, 2, -1], [-4, -4, 4]],
        ],
    ),
}


@validating
class Exponential(AbstractSubstep):
    """Exponential substeps, at a step that is free of the stiffness of the linear part.

    That part is the `operators` of a `Semilinear` field. In any other field it is the
    terms that apply a constant operator to one axis of Y, which `lr.explain` marks.

    The method is ETD-RK2, or at `order=4` Krogstad's of four stages. Its error does not grow
    with the stiffness of the operators, and it is exact when `rest` is absent or constant.
    `rest` itself is treated explicitly. If the split was not stated, `solve` measures `rest` now
    and then, and warns if it is too stiff.

    The S-step, and K-steps with Fourier, periodic-stencil, diagonal or small dense operators,
    get their exponential to rounding by scaling and squaring: 14 Taylor terms and about
    log₂‖hL‖ squarings, each of O(n r²). Banded operators
    get a rational approximation, by shifted solves of O(n r²). Any other operator gets
    the same by GMRES, and the solve fails with `RESULTS.substep_failed` if that stalls.
    The approximation is stable in the whole left half-plane. It follows oscillation or
    growth while h|λ| is below about `poles` / 2, and damps what is much faster. Where
    that shows in the norm, or the solution decays strongly, it is applied in several
    pieces; more than 1,024 attempts are `RESULTS.substep_failed` too.

    Cox and Matthews, "Exponential time differencing for stiff systems" (2002), and Krogstad,
    "Generalized integrating factor methods for stiff PDEs" (2005).

    Args:
        poles: The degree of the rational approximation: 2, 4, 6 or a multiple of 8.
            Each pole costs one shifted solve, or half of one on real data. On the
            negative real axis the error is at most 0.07 with 2 poles, 3e-3 with 8 and
            4e-11 with 32. Even 2 poles are of order 2, and 4 poles of order 4.
        order: 2 or 4. Each costs that many exponentials in a step.
    """

    poles: int = eqx.field(static=True)
    order: int = eqx.field(default=2, static=True, kw_only=True)

    def __init__(self, poles: Whole = 32, order: Whole = 2):
        # A higher degree is a product of approximations of the highest, over parts of the step.
        positive = isinstance(poles, int | np.integer) and poles > 0
        if not positive or poles % (2 if poles < HIGHEST_DEGREE else HIGHEST_DEGREE):
            raise ValueError(
                f"`poles` must be 2, 4, 6 or a multiple of 8, got {poles!r}."
            )
        require_choice("order", order, tuple(_SCHEMES))
        if poles < order:
            raise ValueError(f"`poles` must be at least 4 for order 4, got {poles}.")
        self.poles, self.order = int(poles), int(order)

    @property
    def _order(self) -> int:
        return self.order

    @property
    def _error_order(self) -> int:
        return min(self.order, 3)

    @property
    def _is_stiff(self) -> bool:
        return True

    def flow(
        self, problem: Subproblem, t0: Array, t1: Array, x: Array
    ) -> tuple[Array, Result]:
        return self._estimated(problem, t0, t1, x, False)[:2]

    def _estimated(
        self, problem: Subproblem, t0: Array, t1: Array, x: Array, wanted: bool = True
    ) -> tuple[Array, Result, Array]:
        # Order 4 is unstable if the rest adds two thirds to the diffusion of the linear part.
        problem._tops_up = self.order == 4
        linear = problem.linear_part()
        if linear is None:
            raise TypeError(
                "`Exponential` substeps need a term that applies a constant operator to "
                "one axis of `y`, and `field` has none. State its stiff part with "
                "`lr.Semilinear(operators, rest)`, or take an implicit solver such as "
                "`diffrax.Kvaerno3()`. `lr.explain` shows the terms that were found."
            )
        method = _SCHEMES[self.order], _linear_flow(linear, x, self.poles)
        new, fine, last = _exponential_step(*method, problem.rest(), t0, t1, x, wanted)
        return new, unless(fine, RESULTS.substep_failed), frobenius(new - last)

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
        problem._tops_up = self.order == 4
        rest = problem.rest()
        if rest is None or rest.depends.state == Linearity.CONSTANT:
            return
        flow = _linear_flow(problem.linear_part(), x, self.poles)
        error = missed_motion(flow, problem, rest, t, h, x, controlled, self.order)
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
    return sum(x / math.factorial(k) for k, x in enumerate(source, 1))


def _block_flow(
    linear: BlockDiagonal,
    flows: Sequence[LinearFlow],
    h: Array,
    x: Array,
    source: Source,
) -> tuple[Array, Array]:
    """The flow of the parts of a coupled state, each by itself."""
    rows = zip(flows, *map(linear.split, (x, *source)))
    parts, fine = zip(*(flow(h, z, tuple(own)) for flow, z, *own in rows))
    return linear.join(parts), jnp.all(jnp.stack(fine))


def _exponential_step(
    scheme: _Scheme,
    flow: LinearFlow,
    rest: Subproblem | None,
    t0: Array,
    t1: Array,
    x: Array,
    estimates: bool,
) -> tuple[Array, Array, Array]:
    """The new x, whether `flow` finished, and the last stage if the step `estimates` its error."""
    h, real = t1 - t0, arrays.real_dtype(x.dtype)
    if rest is None:
        return *(out := flow(h, x, ())), out[0]
    forcing = lambda node, z: scale(h, rest.rhs(stage_time(t0, t1, node), z))
    first, nodes = forcing(0.0, x), scheme.nodes[:-1]

    def source(weights: ArrayLike, changes: Array) -> Source:
        return first, *arrays.contract(jnp.asarray(weights, real), changes, 1, 0)

    if rest.depends == (False, Linearity.CONSTANT):
        new, fine = flow(h, x, (first,))
        return new, fine, new
    if rest.depends.state == Linearity.CONSTANT and not estimates:
        changes = jnp.stack([forcing(node, x) - first for node in nodes])
        new, fine = flow(h, x, source(np.array(scheme.weights[-1]), changes))
        return new, fine, new

    # A loop over the stages compiles the flow once.
    def stage(carry: tuple, row: tuple) -> tuple[tuple, Array]:
        (last, _, changes), (index, before, node, weights) = carry, row
        change = loops.cond(index >= 0, lambda: forcing(before, last), lambda: first)
        changes = changes.at[index].set(change - first)
        own = (scale(node, z) for z in source(weights, changes))
        new, fine = flow(node * h, x, tuple(own))
        return (new, last, changes), fine

    times = (np.array(z, h.dtype) for z in ([0, *nodes], scheme.nodes))
    table = np.arange(-1, len(nodes)), *times, np.array(scheme.weights)
    start = x, x, jnp.zeros((len(nodes), *x.shape), x.dtype)
    (new, last, _), finished = loops.scan(stage, start, table)
    return new, jnp.all(finished), last
