"""The BUG integrator of order 2."""

from .._states.factors import Factors
from .augmented import AbstractAugmenting
from .bases import enlarge, update_bases
from .step import Step


class MidpointBUG(AbstractAugmenting):
    """The midpoint BUG integrator, for matrices and tensors.

    It is of order 2 and robust to small singular values, and keeps what `AugmentedBUG`
    keeps. Its Galerkin step runs at four times the rank, so a step costs about three of
    `AugmentedBUG`, and more for a tensor of high order.

    Ceruti, Einkemmer, Kusch and Lubich (2024). The arguments are `AugmentedBUG`'s.
    """

    @property
    def _order(self) -> int:
        return 2

    def _wide_step(self, step: Step, y: Factors) -> Factors:
        half = (0, 0.5)
        start = update_bases(step, y, self.parallel, augment=True, part=half).y
        middle = step.galerkin(start, half)
        slopes = []
        for mode in y.modes:
            problem, k = step.basis_problem(middle, mode)
            slopes.append(
                [(problem.rhs(step.time(0.5), k), middle.isolated_rank(mode))]
            )
        return step.galerkin(enlarge(start, slopes))
