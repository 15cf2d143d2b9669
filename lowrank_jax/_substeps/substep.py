"""Substeps by a diffrax solver: in one step, in several, or adaptively."""

import functools
from typing import cast

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import as_count, require, validating
from .._fields.subproblem import Subproblem
from .._linalg import loops
from .._linalg.arrays import frobenius
from .._results import RESULTS, Result, first_failure
from .._tracing.dependence import Linearity
from .._types import Whole
from .base import AbstractSubstep, SolverStep, Taken, stage_time
from .controlled import controlled_flow
from .explicit import (
    explicit_step,
    explicit_tableau,
    horner_step,
    horner_weights,
    in_real_numbers,
)
from .implicit import implicit_stepper, implicit_tableau
from .solvers import check_one_term, check_restarts, solver_name, solver_stepper

_Adaptive = diffrax.AbstractAdaptiveStepSizeController
_ANY_TERM = diffrax.ODETerm(lambda t, y, args: y)


@validating
class Substep(AbstractSubstep):
    """Solve each substep with a diffrax solver.

    Args:
        solver: A diffrax solver for ordinary differential equations. The stages of an
            implicit one are solved to near rounding by Newton's method and GMRES, in
            place of its `root_finder`; the field's linear part preconditions them. An
            implicit–explicit one needs a `MultiTerm` of two terms as the field. The
            solver starts afresh in each substep, so a multistep one is refused unless
            a controller or enough `steps` make up for that.
        steps: The number of equal steps. With a controller, the first step is the
            substep's length over `steps`.
        stepsize_controller: An adaptive diffrax controller, with any `jump_ts`,
            `step_ts`, `dtmin` and `dtmax`. A substep may then take up to 4,096 steps
            before the solve fails with `RESULTS.substep_failed`.
    """

    solver: diffrax.AbstractSolver
    steps: int = eqx.field(static=True)
    stepsize_controller: _Adaptive | None

    def __init__(
        self,
        solver: diffrax.AbstractSolver,
        steps: Whole = 1,
        stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    ):
        wanted = "a diffrax solver, such as `diffrax.Tsit5()`"
        require("solver", solver, diffrax.AbstractSolver, wanted)
        if implicit_tableau(solver) is None:
            check_one_term(solver)
        steps = as_count("steps", steps)
        controller = stepsize_controller
        if isinstance(controller, diffrax.ConstantStepSize):
            controller = None
        wanted = "adaptive, such as `diffrax.PIDController`"
        require("stepsize_controller", controller, _Adaptive | None, wanted)
        if controller and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ValueError(
                "`stepsize_controller` needs a solver with an error estimate, such as "
                f"`diffrax.Tsit5()`, got {solver_name(solver)}."
            )
        if controller is None:
            check_restarts(solver, steps)
        self.solver, self.steps = solver, steps
        self.stepsize_controller = cast(_Adaptive | None, controller)

    @property
    def _order(self) -> int:
        return self.solver.order(_ANY_TERM) or 4

    @property
    def _error_order(self) -> int | None:
        embeds = isinstance(self.solver, diffrax.AbstractAdaptiveSolver)
        order = (
            embeds
            and not self.stepsize_controller
            and self.solver.error_order(_ANY_TERM)
        )
        return int(order) if order else None

    @property
    def _is_stiff(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)

    @property
    def _stackable(self) -> bool:
        return self.stepsize_controller is None and not self._is_stiff

    def flow(
        self, problem: Subproblem, t0: Array, t1: Array, x: Array
    ) -> tuple[Array, Result]:
        if self.stepsize_controller is None:
            return self._estimated(problem, t0, t1, x, False)[:2]
        settings = self.solver, self.stepsize_controller, self.steps
        stepper = functools.partial(self._stepper, problem, x, True)
        return controlled_flow(*settings, stepper, problem.rhs, t0, t1, x)

    def _estimated(
        self, problem: Subproblem, t0: Array, t1: Array, x: Array, wanted: bool = True
    ) -> tuple[Array, Result, Array]:
        first = stage_time(t0, t1, 1 / self.steps)
        memory, step = self._stepper(problem, x, wanted, t0, first)
        size = lambda error: frobenius(error) if wanted else jnp.zeros(())
        if self.steps == 1:
            taken = step(t0, t1, x, memory, False)
            return taken.x, taken.result, size(taken.error)

        def one(carry: tuple, ends: Array) -> tuple[tuple, Array]:
            x, memory, earlier = carry
            start, goal = stage_time(t0, t1, ends)
            taken = step(start, goal, x, memory, False)
            result = first_failure(earlier, taken.result)
            return (taken.x, taken.memory, result), size(taken.error)

        grid = np.linspace(0, 1, self.steps + 1, dtype=t0.dtype)
        ends = jnp.asarray(np.stack([grid[:-1], grid[1:]], axis=1))
        (x, _, result), errors = loops.scan(one, (x, memory, RESULTS.successful), ends)
        return x, result, jnp.sum(errors)

    def _stepper(
        self, problem: Subproblem, x: Array, estimates: bool, t0: Array, t1: Array
    ) -> tuple[PyTree, SolverStep]:
        """The solver's memory for a first step from `t0` to `t1`, and its step function.

        An implicit tableau is run by our own code, and so is an explicit one unless the step
        `estimates` its error.
        """
        rhs, (on_time, on_x) = problem.rhs, problem.depends
        if implicit := implicit_tableau(self.solver):
            return None, implicit_stepper(implicit, problem, x)
        tableau = explicit_tableau(self.solver)
        if not tableau or estimates:
            return solver_stepper(self.solver, rhs, t0, t1, x)
        nested = not on_time and on_x <= Linearity.AFFINE
        weights = horner_weights(tableau) if nested else None
        plain = functools.partial(explicit_step, tableau)
        plain = functools.partial(horner_step, weights) if weights else plain

        def step(
            t0: Array, t1: Array, x: Array, memory: None, jumped: Array | bool
        ) -> Taken:
            new = in_real_numbers(plain, rhs, t0, t1, x)
            return Taken(new, None, None, RESULTS.successful)

        return None, step


SubstepLike = AbstractSubstep | diffrax.AbstractSolver


@validating
def as_substep(substep: SubstepLike) -> AbstractSubstep:
    """`substep` itself, or one step of a diffrax solver."""
    if isinstance(substep, AbstractSubstep):
        return substep
    if isinstance(substep, diffrax.AbstractSolver):
        return Substep(substep)
    raise TypeError(
        "`substep` must be an instance of a diffrax solver, `lr.Substep`, `lr.Krylov`, "
        "`lr.Exponential` or `lr.extend.AbstractSubstep`, "
        f"such as `lr.RK4()`, got {substep!r}."
    )
