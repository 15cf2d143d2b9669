"""The BUG integrator that has the order of its substep.

A Galerkin step has its substep's order if the bases hold the solution over the whole step. So they
span K at the start, the middle and the end. That is mostly enough, since the trailing singular
vectors of a solution hold much of its motion. In general it is not: a K-step freezes the other
bases, and so errs by O(h²). If the residual of the Galerkin solution shows that error, the K-steps
are taken again in the enlarged bases. Each such sweep gains an order.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._checks import validating
from .._fields.subproblem import Subproblem
from .._formats.base import AbstractProjection, is_factors
from .._formats.tucker.compress import dropped_norm, mode_svds
from .._formats.tucker.factors import Factors
from .._linalg import arrays, loops
from .._linalg.arrays import frobenius, scale
from .._linalg.control import update_if
from .._substeps.explicit import RK4
from .._substeps.shifted import shifted_inverse
from .._substeps.substep import Substep, SubstepLike, as_substep
from .adaptive import AbstractTruncating, check_truncation, widths_to_run
from .bases import KSteps
from .step import Report, Step, Stepped, Working
from .truncation import Truncation


class _Sweep(NamedTuple):
    """The Galerkin solution `y` in the bases of one sweep, and the `error` due to those bases.

    It is `unsettled` while that error matters.
    """

    y: Working
    report: Report
    error: Array
    unsettled: Array


@validating
class HighOrderBUG(AbstractTruncating):
    """The BUG integrator with the order of its substep, on stiff equations too.

    It takes matrices, Tucker tensors and coupled states, is robust to small singular values, and
    keeps what `AugmentedBUG` keeps. Its Galerkin step runs at three times the rank, so a step costs
    about as much as one of `MidpointBUG`. Where the solution has no small singular values, it may
    need up to order − 1 further sweeps, each about three times as dear.

    Under a step size controller it uses the substep's embedded error estimate, if there is one.

    Nakao, Qiu and Einkemmer (arXiv 2311.15143) enlarge the bases alike, stage by stage.

    Args:
        substep: As for `BUG`. For a stiff equation take `Exponential(order=4)`, an implicit
            solver, or an implicit–explicit one with a `MultiTerm`.
        truncation: A `Truncation`, or `None` to keep the rank of `y0`.
    """

    substep: SubstepLike
    truncation: Truncation | None

    def __init__(
        self, substep: SubstepLike = RK4(), truncation: Truncation | None = None
    ):
        self.substep = as_substep(substep)
        self.truncation = check_truncation(truncation)

    @property
    def order(self) -> int:
        return self._solver._order

    @property
    def _error_order(self) -> int | None:
        return self._solver._error_order

    def advance(self, step: Step, y: Working) -> Stepped:
        # At its full width a step has all the spare directions that there are, and the sweeps turn
        # them to the normal part of the field. A search for it would be a fifth of the program.
        # Samples do need that search, since they are chosen before the first sweep. So does
        # Newton's method, which can fail on a stiff K-step whose frozen bases miss the field.
        is_implicit = isinstance(self._solver, Substep) and self._solver._is_stiff
        sweeps_suffice = self.order > 2 and not (step._equation.samples or is_implicit)
        if y.ranks is not None and sweeps_suffice and len(widths_to_run(step, y)) == 1:
            return self._adaptive_step(step, y)
        return super().advance(step, y)

    def augmented_step(self, step: Step, y: Working) -> Stepped:
        # The arrays have room for the inactive directions anyway. As generic ones, they let the
        # sweeps find what the field reaches only through other new directions.
        y = y.completed()
        narrow = KSteps.of(step, y)
        ks, report = _k_steps(step, narrow.sides, narrow.starts)
        first = narrow.spanning(step, ks).y

        def refined(last: _Sweep) -> Stepped:
            wide = _widened(step, narrow, last.y)
            starts = [side.restrict(y.as_sum()) for side in wide]
            ks, report = _k_steps(step, wide, starts)
            ks = [
                [b.restrict(a.embed(k)) for k in own]
                for a, b, own in zip(wide, narrow.sides, ks)
            ]
            return narrow.spanning(step, ks).y, report.astype(y.dtype)

        def sweep(last: _Sweep, number: Array) -> _Sweep:
            start = first, report.astype(y.dtype)
            start, own = update_if(number > 0, lambda _: refined(last), start)
            estimates = step._controlled and self._error_order is not None
            core, solved = step._flow(
                start.core_projection(), start.core, (0, 1), estimates
            )
            new = start.replace(core=core)
            error = _basis_error(step, narrow, lax.stop_gradient(new))
            # The residual is of O(h²) even where its integral is small, but the changes vanish.
            error = jnp.where(
                number > 0, jnp.minimum(error, new.distance(last.y)), error
            )
            unsettled = self._matters(*lax.stop_gradient((error, start, new)), y)
            return _Sweep(new, (own + solved).astype(y.dtype), error, unsettled)

        @loops.checkpoint
        def if_unsettled(last: _Sweep, number: Array) -> tuple[_Sweep, None]:
            return update_if(last.unsettled, lambda x: sweep(x, number), last), None

        start = _Sweep(first, report.astype(y.dtype), 0 * y.norm(), jnp.ones((), bool))
        # The bases for increments are exact from the start.
        sweeps = 1 if step._equation.has_increments else self.order
        last = loops.scan(if_unsettled, start, jnp.arange(sweeps))[0]
        error = lax.stop_gradient(jnp.where(last.unsettled, last.error, 0))
        return last.y, last.report + Report(inconsistency=error)

    def _matters(self, error: Array, start: Working, new: Working, y: Working) -> Array:
        """Whether this error of the bases exceeds those of the substep and of the rank.

        The substep's is taken as that of y′ = λy with the same relative change.
        """
        size = jnp.maximum(start.norm(), new.norm())
        change = frobenius(new.core - start.core) / jnp.where(size == 0, 1, size)
        of_substep = change ** (self.order + 1) / math.factorial(self.order + 1)
        floor = size * jnp.maximum(of_substep, 1e3 * arrays.eps(y.dtype))
        if self.truncation is not None:
            floor = jnp.maximum(floor, self.truncation._harmless(new))
        pairs = [pair for pair in zip(new.parts, y.parts) if is_factors(pair[0])]
        tail = lambda x, old: dropped_norm(mode_svds(x.core), old.widths)
        with_tails = lambda x: sum(itertools.starmap(tail, pairs), x)
        # Most steps are settled without those SVDs.
        return error > update_if(error > floor, with_tails, floor)


def _k_steps(
    step: Step, sides: Sequence[AbstractProjection], starts: Sequence[Array]
) -> tuple[list, Report]:
    """For each mode K at the end and in the middle of the step."""
    # With its estimate a solver runs its stages in a loop. Many stages then compile faster.
    solver = step._substep
    estimates = step._controlled and solver._order > 4 and bool(solver._error_order)
    times = jnp.stack([step.time(x) for x in (0, 0.5, 1)])

    def both_halves(
        side: AbstractProjection, start: Array
    ) -> tuple[list[Array], Report]:
        def half(carry: tuple, ends: Array) -> tuple[tuple, Array]:
            own = dataclasses.replace(step, t0=ends[0], t1=ends[1])
            k, report = own._flow(side, carry[0], (0, 1), estimates)
            report = report._replace(inconsistency=0.0)
            return (k, (carry[1] + report).astype(k.dtype)), k

        halves = jnp.stack([times[:-1], times[1:]], axis=1)
        (_, report), ks = loops.scan(
            half, (start, Report().astype(start.dtype)), halves
        )
        return [ks[1], ks[0]], report

    ks, reports = zip(*map(both_halves, sides, starts))
    return list(ks), sum(reports, Report())


def _widened(step: Step, narrow: KSteps, end: Working) -> list[AbstractProjection]:
    """The projections of K-steps in the bases of `end`, which can follow Y over the whole step.

    The K-step of a tensor also freezes the row space of the core's unfolding. That must hold the
    core at the start, in the middle and at the end, as the rows of a generic mixture do.
    """
    if len(end.modes) == 2:
        return list(KSteps.of(step, end, narrow.axes).sides)
    start = narrow.y.projected_on(end)  # pyright: ignore[reportArgumentType]
    states = start, step.galerkin(start, (0, 0.5))[0], end

    def mixture(mode: int, axes: Sequence[int], *xs: PyTree) -> Factors | Array:
        if not isinstance(x := xs[-1], Factors):
            return x
        mixers = (
            arrays.generic((x.widths[axes[mode]],) * 2, x.dtype, k) for k in range(3)
        )
        mixed = (arrays.mode_product(z.core, m, axes[mode]) for z, m in zip(xs, mixers))
        return x.replace(core=arrays.total(mixed))

    def side(mode: int) -> AbstractProjection:
        parts = (
            mixture(mode, *x) for x in zip(narrow.axes, *(z.parts for z in states))
        )
        return KSteps.of(step, end.with_parts(list(parts)), narrow.axes).sides[mode]

    return list(map(side, end.modes))


def _basis_error(step: Step, modes: KSteps, new: Working) -> Array:
    """About the norm by which the K's of the solution leave the bases of `new` in the step.

    It comes from the part of the field that the Galerkin equation misses at the end. A stiff
    equation damps that, as an implicit Euler step with its linear part does.
    """
    if step._equation.has_increments:
        return 0 * new.norm()
    h, slope, errors = step.t1 - step.t0, step.field(1, new), []
    for mode, (side, start) in enumerate(zip(modes.sides, modes.starts)):
        missed = scale(
            h / 2, modes.outside(new, mode, side.restrict(slope).astype(start.dtype))
        )
        if step._substep._is_stiff:
            linear = Subproblem(step._equation, side, (step.t0, start)).linear_part()
            damped = shifted_inverse(linear, start)(
                *lax.stop_gradient((jnp.ones_like(h), h / 2, missed))
            )
            missed = modes.outside(new, mode, damped)
        errors.append(frobenius(missed))
    return lax.stop_gradient(frobenius(jnp.stack(errors)))
