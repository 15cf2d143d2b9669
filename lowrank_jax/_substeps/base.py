"""What an integrator asks of a substep."""

import abc

import equinox as eqx
from jaxtyping import Array

from .._fields.subproblems import Subproblem
from .._results import RESULTS


class AbstractSubstep(eqx.Module):
    @abc.abstractmethod
    def _flow(
        self, problem: Subproblem, t0: Array, t1: Array, x: Array
    ) -> tuple[Array, RESULTS]:
        """Solve `problem` from `x`. `t1` may be before `t0`, or equal to it."""

    @property
    def _stackable(self) -> bool:
        """Whether it reads only `problem.rhs`, and treats every problem alike."""
        return False
