"""One step in progress: it solves the substeps and notes how they went."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._algebra.expression import Expression
from .._fields.equation import Equation
from .._fields.subproblems import BasisProblem, CoreProblem, Subproblem
from .._linalg import arrays
from .._results import RESULTS, Result, first_failure
from .._states.factors import Factors
from .._substeps.base import AbstractSubstep


class Report(NamedTuple):
    """How a step went, the norm its truncation dropped, and whether `max_rank` bit."""

    result: Result
    dropped: Array
    capped: Array

    @staticmethod
    def clean(dtype: Any) -> "Report":
        nothing = jnp.zeros((), arrays.real_dtype(dtype))
        return Report(RESULTS.successful, nothing, jnp.zeros((), bool))

    def then(self, later: "Report") -> "Report":
        result = first_failure(self.result, later.result)
        return Report(result, self.dropped + later.dropped, self.capped | later.capped)


@dataclasses.dataclass
class Step:
    """The equation over one interval. `report` gathers what happens while tracing.

    `keep_all` asks truncations to drop only what `max_rank` forces them to.
    """

    equation: Equation
    substep: AbstractSubstep | None
    t0: Array
    t1: Array
    keep_all: Array
    report: Report

    def fresh(self) -> "Step":
        """A copy with a clean report, for use inside a traced branch or loop."""
        return dataclasses.replace(self, report=Report.clean(self.report.dropped.dtype))

    def note(self, report: Report) -> None:
        self.report = self.report.then(report)

    def note_result(self, result: RESULTS) -> None:
        self.report = self.report._replace(
            result=first_failure(self.report.result, result)
        )

    def time(self, fraction: float | int) -> Array:
        if fraction in (0, 1):
            return self.t1 if fraction else self.t0
        return self.t0 + fraction * (self.t1 - self.t0)

    def flow(self, problem: Subproblem, x: Array, part: tuple = (0, 1)) -> Array:
        """Solve `problem` from `x` over a part of the step."""
        t0, t1 = map(self.time, part)
        if self.equation.has_increments:
            return x + problem.increment(t0, t1, x)
        assert self.substep is not None
        x, result = self.substep._flow(problem, t0, t1, x)
        self.note_result(result)
        return x

    def basis_problem(self, y: Factors, mode: int) -> tuple[BasisProblem, Array]:
        """The K-step of one mode, and its initial value."""
        q, s = y.isolate(mode)
        problem = BasisProblem(self.equation, y.bases, mode, q)
        return problem, arrays.matmul(s, y.bases[mode])

    def along(self, value: Expression, y: Factors, mode: int) -> Array:
        """`value` times the V of `y` in one mode, as a K."""
        problem = BasisProblem(self.equation, y.bases, mode, y.isolate(mode)[0])
        return problem.restrict(value).astype(y.core.dtype)

    def galerkin(self, y: Factors, part: tuple = (0, 1)) -> Factors:
        """The S-step: advance the core in the bases of `y`."""
        core = self.flow(CoreProblem(self.equation, y.bases), y.core, part)
        return y._replace(core=core)
