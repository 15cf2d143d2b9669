"""BUG integrators of higher order, from explicit Runge–Kutta tableaus."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import diffrax
import jax
import numpy as np

from .._checks import validating
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._substeps.explicit import RK4, explicit_tableau, stages
from .._substeps.solvers import runs_as
from .._terms.joint import Terms
from .adaptive import AbstractTruncating, check_truncation
from .bases import enlarge
from .step import Report, Step, Stepped, Working
from .truncation import Truncation

_Weights = Sequence[float] | np.ndarray


@validating
class RKBUG(AbstractTruncating):
    """A BUG step for each stage of an explicit Runge–Kutta method; matrices and tensors.

    It has the order of the tableau, down to the error of the rank, and is robust to small
    singular values. With s stages its bases grow to about s + 1 times the rank before each
    truncation. Like any explicit method it needs small steps on stiff problems.

    Nobile and Riffaud (2025).

    Args:
        solver: An explicit Runge–Kutta solver of diffrax, or `diffrax.Euler()`.
        truncation: A `Truncation`, or `None` to keep the rank of `y0`.
    """

    solver: diffrax.AbstractSolver
    truncation: Truncation | None

    def __init__(
        self,
        solver: diffrax.AbstractSolver = RK4(),
        truncation: Truncation | None = None,
    ):
        if not (runs_as(solver, diffrax.Euler) or explicit_tableau(solver)):
            raise TypeError(
                "`solver` must be an explicit Runge–Kutta solver, such as `lr.RK4()` or "
                f"`diffrax.Heun()`, got {solver!r}."
            )
        self.solver, self.truncation = solver, check_truncation(truncation)

    @property
    def order(self) -> int:
        return self.solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1

    def augmented_step(self, step: Step, y: Working) -> Stepped:
        tableau = explicit_tableau(self.solver)
        rows = stages(tableau) if tableau else [(0.0, np.zeros(0))]
        widths = y.widths
        if self.truncation is not None:
            widths = jax.tree.map(
                lambda w, limit: min(2 * w, limit), widths, self._widths(y)
            )
        done: list[_Stage] = []
        for node, weights in rows:
            point = y
            if done:
                # What a stage drops never reaches the result but through h F.
                wide = _combine(step, y, weights, done)
                point = step._stepped(self._truncated, wide, widths)[0]
            value = step.field(node, point)
            done.append(_Stage(node, point, value, _used(weights)))
        return _combine(step, y, tableau.b_sol if tableau else [1.0], done), Report()


class _Stage(NamedTuple):
    """cⱼ, Yⱼ, F(Yⱼ), and the earlier stages that Yⱼ was made from."""

    node: float
    point: Working
    value: Terms
    sources: set


def _used(weights: _Weights) -> set[int]:
    """The numbers of the stages whose weights are not zero."""
    return {j for j, weight in enumerate(weights) if weight}


def _combine(step: Step, y: Working, weights: _Weights, done: list[_Stage]) -> Working:
    """Y₀ + h Σ wⱼ Fⱼ in bases that span U₀ and each Uⱼ and FⱼVⱼ."""
    used = _used(weights)
    each = lambda step, part, at: _enlarged(step, part, at, weights, done)
    wide = step._mapped(each, y, range(len(y.parts)))
    h = step.t1 - step.t0
    slopes = [done[j].value.scaled(h * float(weights[j])) for j in sorted(used)]
    return wide.plus(sum(slopes[1:], slopes[0]))  # pyright: ignore[reportArgumentType]


def _enlarged(
    step: Step, y: Factors, at: int, weights: _Weights, done: list[_Stage]
) -> Factors:
    """Part number `at` of Y₀, in bases that also span Uⱼ and FⱼVⱼ of each stage with a weight."""
    used = _used(weights)
    h, reach = step.t1 - step.t0, float(np.sum(weights))
    # The stage nearest the middle gives the best estimate of the end.
    middle = min(sorted(used), key=lambda j: abs(done[j].node - reach / 2))
    blocks, weighted = [[] for _ in y.modes], list(map(step._added_to, y.modes))
    for j, mode in itertools.product(sorted(used), y.modes):
        point, value = done[j].point.parts[at], done[j].value.parts[at]
        slope = point.along(value, mode)
        blocks[mode].append((slope, point.isolated_rank(mode)))
        weighted[mode].append(arrays.scale(h, slope))
        if j == middle:
            start = point.along(y.as_sum(), mode)
            weighted[mode].append(start + arrays.scale(reach * h, slope))
        # Otherwise Uⱼ already lies in the span of its sources' blocks.
        if not done[j].sources <= used:
            blocks[mode].append((point.bases[mode], point.active(mode)))
            weighted[mode].append(point.along(point.as_sum() - y.as_sum(), mode))
    return enlarge(y, blocks, weighted)
