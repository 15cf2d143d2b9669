"""BUG integrators of higher order, from explicit Runge–Kutta tableaus."""

import itertools
from typing import Any, NamedTuple

import diffrax
import numpy as np

from .._fields.expression import Expression
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._substeps.explicit import RK4, explicit_tableau, stages
from .adaptive import AbstractTruncating, check_truncation
from .bases import enlarge
from .step import Step
from .truncation import Truncation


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

    def __init__(self, solver: Any = RK4(), truncation: Any = None):
        # A wrapper such as `HalfSolver` passes `isinstance` for the solver inside it.
        is_euler = getattr(type(solver), "step", None) is diffrax.Euler.step
        if not (is_euler or explicit_tableau(solver)):
            raise TypeError(
                "`solver` must be an explicit Runge–Kutta solver, such as `lr.RK4()` or "
                f"`diffrax.Heun()`, got {solver!r}."
            )
        self.solver, self.truncation = solver, check_truncation(truncation)

    @property
    def _order(self) -> int:
        return self.solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1

    def _wide_step(self, step: Step, y: Factors) -> Factors:
        tableau = explicit_tableau(self.solver)
        rows = stages(tableau) if tableau else [(0.0, np.zeros(0))]
        widths = y.core.shape
        if self.truncation is not None:
            limits = self.truncation._widths(y.shape)
            widths = [min(2 * w, limit) for w, limit in zip(widths, limits)]
        done: list[_Stage] = []
        for node, weights in rows:
            point = y
            if done:
                # What a stage drops never reaches the result but through h F.
                wide = _combine(step, y, weights, done)
                point = self._truncated(step.fresh(), wide, widths)
            value = step.equation.value(step.time(node), Expression.of(point))
            done.append(_Stage(node, point, value, set(np.flatnonzero(weights))))
        return _combine(step, y, tableau.b_sol if tableau else [1.0], done)


class _Stage(NamedTuple):
    """cⱼ, Yⱼ, F(Yⱼ), and the earlier stages that Yⱼ was made from."""

    node: float
    point: Factors
    value: Expression
    sources: set


def _combine(step: Step, y: Factors, weights: Any, done: list[_Stage]) -> Factors:
    """Y₀ + h Σ wⱼ Fⱼ in bases that span U₀ and each Uⱼ and FⱼVⱼ."""
    used = set(np.flatnonzero(weights))
    h, reach = step.t1 - step.t0, float(np.sum(weights))
    # The stage nearest the middle gives the best estimate of the end.
    middle = min(sorted(used), key=lambda j: abs(done[j].node - reach / 2))
    blocks, guides = [[] for _ in y.modes], list(map(step.added_to, y.modes))
    for j, mode in itertools.product(sorted(used), y.modes):
        _, point, value, sources = done[j]
        slope = step.along(value, point, mode)
        blocks[mode].append((slope, point.isolated_rank(mode)))
        guides[mode].append(arrays.scale(h, slope))
        if j == middle:
            start = step.along(Expression.of(y), point, mode)
            guides[mode].append(start + arrays.scale(reach * h, slope))
        # Otherwise Uⱼ already lies in the span of its sources' blocks.
        if not sources <= used:
            blocks[mode].append((point.bases[mode], point.active(mode)))
            moved = Expression.of(point) - Expression.of(y)
            guides[mode].append(step.along(moved, point, mode))
    wide = enlarge(y, blocks, guides)
    slopes = [
        float(weights[j]) * done[j].value._contract(wide.bases) for j in sorted(used)
    ]
    change = arrays.scale(h, arrays.total(slopes).astype(y.core.dtype))
    return wide._replace(core=wide.core + change)
