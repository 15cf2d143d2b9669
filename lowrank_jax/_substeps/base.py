"""The interface between an integrator and the solver of its small equations."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, PyTree

from .._fields.subproblem import Subproblem
from .._linalg import arrays
from .._linalg.control import select
from .._results import Result

# The right-hand side of x′ = rhs(t, x).
Rhs = Callable[[Array, Array], Array]


class Taken(NamedTuple):
    """One step of a diffrax solver: the new x, its error estimate and the solver's state."""

    x: Array
    error: Array | None
    memory: PyTree
    result: Result


# `step(t0, t1, x, memory, jumped)`. If `jumped`, the field has a jump just before `t0`.
SolverStep = Callable[[Array, Array, Array, PyTree, Array | bool], Taken]


class AbstractSubstep(eqx.Module):
    """A solver for the small equations of a step. Subclass it and write `flow`."""

    @abc.abstractmethod
    def flow(
        self, problem: Subproblem, t0: Array, t1: Array, x: Array
    ) -> tuple[Array, Result]:
        """Solve `problem` from `x`, and say how that went by one of `lr.RESULTS`.

        `t1` may be before `t0`, or equal to it.
        """

    @property
    def _order(self) -> int:
        """The order of one substep. One that is exact or unknown counts as 4."""
        return 4

    @property
    def _error_order(self) -> int | None:
        """The power of h in the estimate of `_estimated`, or `None` if it has none."""
        return None

    @property
    def _is_stiff(self) -> bool:
        """Whether it takes steps far beyond the time scale of the field's linear part."""
        return False

    def _estimated(
        self, problem: Subproblem, t0: Array, t1: Array, x: Array
    ) -> tuple[Array, Result, Array]:
        """`flow`, and the norm of an embedded estimate of its error."""
        raise NotImplementedError

    @property
    def _stackable(self) -> bool:
        """Whether the K-steps of several modes can run as one batch.

        They can if the substep reads only `problem.rhs`, and does the same work for each.
        """
        return False


def stage_time(t0: Array, t1: Array, node: Array | float) -> Array:
    """The time at the fraction `node` of a step.

    t0 + (t1 − t0) can round past t1, and so onto the far side of a jump that the step
    was made to stop short of. A fraction clearly below 1 cannot.
    """
    at_end = abs(node - 1) <= 4 * arrays.eps(t0.dtype)
    return select(at_end, t1, t0 + node * (t1 - t0))
