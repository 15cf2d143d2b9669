"""One step in progress: it solves the substeps and notes how they went."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._fields.equation import Equation
from .._fields.expression import Expression
from .._fields.subproblems import BasisProblem, CoreProblem, Subproblem
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._results import RESULTS, Result, first_failure
from .._substeps.base import AbstractSubstep, stage_time


class Report(NamedTuple):
    """How a step went, the norm its truncation dropped, and whether `max_rank` bit.

    `doubt` is an error that the step itself can tell of: see `Step.compare`.
    """

    result: Result
    dropped: Array
    capped: Array
    doubt: Array | float = 0.0

    @staticmethod
    def clean(dtype: Any) -> "Report":
        nothing = jnp.zeros((), arrays.real_dtype(dtype))
        return Report(RESULTS.successful, nothing, jnp.zeros((), bool), nothing)

    def then(self, later: "Report") -> "Report":
        return Report(
            first_failure(self.result, later.result),
            self.dropped + later.dropped,
            self.capped | later.capped,
            self.doubt + later.doubt,
        )


@dataclasses.dataclass
class Step:
    """The equation over one interval. `report` gathers what happens while tracing.

    `keep_all` asks truncations to drop only what `max_rank` forces them to, and
    `checked` says that a controller will judge the step. `added` has the directions that
    each mode took from the field for this step.
    """

    equation: Equation
    substep: AbstractSubstep | None
    t0: Array
    t1: Array
    keep_all: Array
    report: Report
    checked: bool = False
    added: tuple[Array, ...] = ()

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
        return stage_time(self.t0, self.t1, float(fraction))

    def added_to(self, mode: int) -> list[Array]:
        """The directions that a mode took from the field, as a list of at most one block."""
        return list(self.added[mode : mode + 1])

    def change(self, y: Factors, fraction: float | int = 0) -> Expression:
        """The change of Y over the step, to first order. For a step of no length, F."""
        if self.equation.has_increments:
            like = Expression.of(y)
            return self.equation.given(self.t1, like) - self.equation.given(
                self.t0, like
            )
        length = jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        return length * self.equation.value(self.time(fraction), Expression.of(y))

    def compare(
        self, old: Factors, ks: Sequence[Array], new: Factors, order: int
    ) -> None:
        """Note how far `new` is from what the K-steps foresaw.

        If a step carries Y far out of its bases, the Galerkin step loses it or leaves it
        behind, and does the same in shorter steps, so comparing those shows nothing. The
        K-steps do follow it. In a sound step the two agree to O(h²), and the weight puts
        that below the error of a method of this `order`.
        """
        if not self.checked:
            return
        old, ks, new = lax.stop_gradient((old, ks, new))
        for mode, k in enumerate(ks):
            problem, start = self.basis_problem(old, mode)
            miss = arrays.frobenius(problem.restrict(Expression.of(new)) - k)
            change = jnp.maximum(arrays.frobenius(k - start), miss)
            doubt = miss * (miss / jnp.where(change == 0, 1, change)) ** order
            self.report = self.report._replace(
                doubt=jnp.maximum(self.report.doubt, doubt)
            )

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
