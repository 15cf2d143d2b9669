"""The BUG integrator of order 2."""

from .augmented import AbstractAugmenting
from .bases import add_slope, update_bases
from .step import Step, Stepped, Working


class MidpointBUG(AbstractAugmenting):
    """The midpoint BUG integrator, for matrices and tensors.

    It is of order 2 and robust to small singular values, and keeps what `AugmentedBUG`
    keeps. Its Galerkin step runs at four times the rank, so a step costs about three of
    `AugmentedBUG`, and more for a tensor of high order.

    Ceruti, Einkemmer, Kusch and Lubich (2024). The arguments are `AugmentedBUG`'s.
    """

    order = 2

    def augmented_step(self, step: Step, y: Working) -> Stepped:
        half = 0, 0.5
        update = update_bases(step, y, True, half, self.parallel)
        middle, first = step.galerkin(update.y, half)
        first += step.inconsistency(y, update.ks, middle, 2)
        wide = add_slope(step, y, update, middle, step.field(0.5, middle))
        new, second = step.galerkin(wide)
        return new, update.report + first + second
