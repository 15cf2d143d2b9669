"""The BUG integrator of order 2."""

from .._fields.expression import Expression
from .._formats.tucker.factors import Factors
from .._linalg import arrays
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
        half, h = (0, 0.5), step.t1 - step.t0
        update = update_bases(step, y, self.parallel, augment=True, part=half)
        middle = step.galerkin(update.y, half)
        step.compare(y, update.ks, middle, self._order)
        slope = step.equation.value(step.time(0.5), Expression.of(middle))
        blocks, guides = [], []
        for mode in y.modes:
            rows = step.along(slope, middle, mode)
            blocks.append([(rows, middle.isolated_rank(mode))])
            change = arrays.scale(h, rows)
            end = step.along(Expression.of(y), middle, mode) + change
            guides.append([end, change, update.changes[mode], *step.added_to(mode)])
        wide = enlarge(update.y, blocks, guides)
        return step.galerkin(y.moved_to(wide.bases, wide.ranks))
