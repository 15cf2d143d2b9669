"""Substeps by a diffrax solver: in one step, in several, or adaptively."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._fields.subproblems import Subproblem
from .._linalg import loops
from .._linalg.control import bounded_while, select
from .._linalg.dependence import depends_on_first, is_affine
from .._linalg.staging import hoist
from .._results import RESULTS, first_failure, unless
from .base import AbstractSubstep
from .explicit import (
    explicit_step,
    explicit_step_with_error,
    explicit_tableau,
    horner_step,
    horner_weights,
)
from .implicit import implicit_stepper, implicit_tableau

_MOST_ADAPTIVE_STEPS = 4096


class Substep(AbstractSubstep):
    """Solve each substep with a diffrax solver.

    Args:
        solver: A diffrax solver for ordinary differential equations. The stages of an
            implicit one are solved to near rounding by Newton's method and GMRES, in
            place of its `root_finder`; a `Semilinear` field preconditions them.
        steps: The number of equal steps. With a controller, the first step is the
            substep's length over `steps`.
        stepsize_controller: An adaptive diffrax controller. A substep may then take up
            to 4,096 steps before the solve fails with `RESULTS.substep_failed`.
    """

    solver: diffrax.AbstractSolver
    steps: int = eqx.field(static=True)
    stepsize_controller: Any

    def __init__(self, solver: Any, steps: Any = 1, stepsize_controller: Any = None):
        if not isinstance(solver, diffrax.AbstractSolver):
            raise TypeError(
                f"`solver` must be a diffrax solver, such as `diffrax.Tsit5()`, got {solver!r}."
            )
        _check_usable(solver)
        if not isinstance(steps, int | np.integer) or steps < 1:
            raise ValueError(f"`steps` must be a positive integer, got {steps!r}.")
        controller = stepsize_controller
        if isinstance(controller, diffrax.ConstantStepSize):
            controller = None
        if not isinstance(
            controller, diffrax.AbstractAdaptiveStepSizeController | None
        ):
            raise TypeError(
                "`stepsize_controller` must be adaptive, such as `diffrax.PIDController`, "
                f"got {type(controller).__name__}."
            )
        if controller is not None and not isinstance(
            solver, diffrax.AbstractAdaptiveSolver
        ):
            raise ValueError(
                "`stepsize_controller` needs a solver with an error estimate, such as "
                f"`diffrax.Tsit5()`, got {type(solver).__name__}."
            )
        self.solver, self.steps, self.stepsize_controller = (
            solver,
            int(steps),
            controller,
        )

    @property
    def _stackable(self) -> bool:
        implicit = isinstance(self.solver, diffrax.AbstractImplicitSolver)
        return self.stepsize_controller is None and not implicit

    def _flow(
        self, problem: Subproblem, t0: Array, t1: Array, x: Array
    ) -> tuple[Array, RESULTS]:
        memory, step = self._stepper(problem, t0, t1, x)
        if self.stepsize_controller is not None:
            return self._adaptive(memory, step, t0, t1, x)
        if self.steps == 1:
            x, _, _, result = step(t0, t1, x, memory)
            return x, result

        def one(carry: tuple, ends: Array) -> tuple[tuple, None]:
            x, memory, earlier = carry
            start, end = t0 + ends * (t1 - t0)
            x, _, memory, result = step(start, end, x, memory)
            return (x, memory, first_failure(earlier, result)), None

        grid = np.linspace(0, 1, self.steps + 1, dtype=t0.dtype)
        ends = np.stack([grid[:-1], grid[1:]], axis=1)
        x, _, result = loops.scan(one, (x, memory, RESULTS.successful), ends)[0]
        return x, result

    def _stepper(
        self, problem: Subproblem, t0: Array, t1: Array, x: Array
    ) -> tuple[Any, Callable]:
        """The solver's memory, and `step(t0, t1, x, memory)`.

        `step` returns the new x, its error estimate, the new memory and a result.
        """
        rhs, solver = hoist(problem.rhs, t0, x), self.solver
        if tableau := explicit_tableau(solver):
            weights = horner_weights(tableau)
            nested = (
                weights
                and not depends_on_first(rhs, t0, x)
                and is_affine(lambda x: rhs(t0, x), x)
            )

            def by_tableau(t0: Array, t1: Array, x: Array, memory: None) -> tuple:
                if self.stepsize_controller is not None:
                    out = explicit_step_with_error(tableau, rhs, t0, t1, x)
                elif weights and nested:
                    out = horner_step(weights, rhs, t0, t1, x), None
                else:
                    out = explicit_step(tableau, rhs, t0, t1, x), None
                return *out, None, RESULTS.successful

            return None, by_tableau

        if implicit := implicit_tableau(solver):
            return None, implicit_stepper(implicit, problem, rhs, x)

        if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
            # The only kind of stage loop that has both modes of differentiation.
            unset = lambda x: x is None
            solver = eqx.tree_at(
                lambda s: s.scan_kind, solver, "bounded", is_leaf=unset
            )
        term = diffrax.ODETerm(lambda t, x, _: rhs(jnp.asarray(t, t0.dtype), x))

        def by_solver(t0: Array, t1: Array, x: Array, memory: Any) -> tuple:
            new, error, _, memory, result = solver.step(
                term, t0, t1, x, None, memory, False
            )
            fine = result == diffrax.RESULTS.successful
            return (
                new.astype(x.dtype),
                error,
                memory,
                unless(fine, RESULTS.substep_failed),
            )

        return solver.init(term, t0, t0 + (t1 - t0) / self.steps, x, None), by_solver

    def _adaptive(
        self, memory: Any, step: Callable, t0: Array, t1: Array, x: Array
    ) -> tuple[Array, RESULTS]:
        """The controller picks fractions of the interval, which have no derivative."""
        direction = jnp.where(t1 < t0, -1, 1).astype(t0.dtype)
        first, last = lax.stop_gradient((direction * t0, direction * t1))
        controller = self.stepsize_controller.wrap(direction)
        order = self.solver.error_order(diffrax.ODETerm(lambda t, x, _: x))
        length, frozen = last - first, lax.stop_gradient(x)
        goal, control = controller.init(
            None, first, last, frozen, length / self.steps, None, None, order
        )

        def attempt(carry: dict) -> dict:
            now, goal = carry["now"], jnp.minimum(carry["goal"], last)
            fraction = (goal - first) / jnp.where(length == 0, 1, length)
            fraction = jnp.where(goal < last, fraction, 1)
            start, end = (t0 + s * (t1 - t0) for s in (carry["fraction"], fraction))
            x, error, memory, result = step(start, end, carry["x"], carry["memory"])
            usable = (result == RESULTS.successful) & jnp.all(jnp.isfinite(x))
            old, new, error = lax.stop_gradient((carry["x"], x, error))
            error = jnp.where(usable, error, jnp.inf)
            keep, now, goal, _, control, verdict = controller.adapt_step_size(
                now, goal, old, new, None, error, order, carry["control"]
            )
            moved = {"x": x, "memory": memory, "fraction": fraction}
            moved = select(keep, moved, {key: carry[key] for key in moved})
            alive = (verdict == diffrax.RESULTS.successful) & (usable | ~keep)
            return moved | {
                "now": now,
                "goal": goal,
                "control": control,
                "alive": alive,
            }

        carry = {"x": x, "memory": memory, "fraction": jnp.zeros_like(first)}
        carry |= {"now": first, "goal": goal, "control": control}
        carry |= {"alive": jnp.all(jnp.isfinite(x))}
        unfinished = lambda carry: carry["alive"] & (carry["fraction"] < 1)
        carry = bounded_while(unfinished, attempt, carry, _MOST_ADAPTIVE_STEPS)
        finished = carry["alive"] & (carry["fraction"] >= 1)
        return carry["x"], unless(finished, RESULTS.substep_failed)


def _check_usable(solver: diffrax.AbstractSolver) -> None:
    if solver.term_structure is not diffrax.AbstractTerm:
        raise ValueError(
            "A substep is one ordinary differential equation, but "
            f"`{type(solver).__name__}` needs several terms, as IMEX, symplectic and "
            "stochastic solvers do. For a stiff field use `diffrax.Kvaerno3()`, or "
            "`lr.Exponential()` with `lr.Semilinear`."
        )
    implicit_tableau(solver)


def as_substep(substep: Any) -> AbstractSubstep:
    if isinstance(substep, AbstractSubstep):
        return substep
    if isinstance(substep, diffrax.AbstractSolver):
        return Substep(substep)
    raise TypeError(
        "`substep` must be an instance of a diffrax solver, `lr.Substep`, `lr.Krylov` "
        f"or `lr.Exponential`, such as `lr.RK4()`, got {substep!r}."
    )
