"""What an integrator asks of a substep."""

import abc

import equinox as eqx
from jaxtyping import Array

from .._fields.subproblem import Subproblem
from .._linalg import arrays
from .._linalg.control import select
from .._results import Result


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
    def _stackable(self) -> bool:
        """Whether it reads only `problem.rhs`, and treats every problem alike."""
        return False


def stage_time(t0: Array, t1: Array, node: Array | float) -> Array:
    """The time at the fraction `node` of a step.

    t0 + (t1 − t0) can round past t1, and so onto the far side of a jump that the step
    was made to stop short of. A fraction clearly below 1 cannot.
    """
    at_end = abs(node - 1) <= 4 * arrays.eps(t0.dtype)
    return select(at_end, t1, t0 + node * (t1 - t0))
