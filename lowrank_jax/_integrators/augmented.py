"""The rank-adaptive BUG integrator."""

from typing import Any

import equinox as eqx

from .._formats.tucker.factors import Factors
from .._substeps.explicit import RK4
from .._substeps.substep import as_substep
from .adaptive import AbstractTruncating, check_truncation
from .bases import check_parallel, update_bases
from .step import Step


class AbstractAugmenting(AbstractTruncating):
    """A truncating integrator whose K-steps are solved by substeps."""

    substep: Any = eqx.field(default=RK4(), converter=as_substep)
    truncation: Any = eqx.field(default=None, converter=check_truncation)
    parallel: Any = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        check_parallel(self.parallel)


class AugmentedBUG(AbstractAugmenting):
    """BUG in bases that hold the old ones too, then truncated; matrices and tensors.

    It is of order 1, robust to small singular values, and exact on a given A(t) of its
    rank. Since the start is not projected, it keeps the norm, energy and dissipation of
    the equation up to the dropped norm. The rank can double in a step, which costs about
    twice a step of `BUG`.

    Ceruti, Kusch and Lubich (2022).

    Args:
        substep: As for `BUG`.
        truncation: A `Truncation`, or `None` to keep the rank of `y0`.
        parallel: As for `BUG`.
    """

    @property
    def _order(self) -> int:
        return 1

    def _wide_step(self, step: Step, y: Factors) -> Factors:
        update = update_bases(step, y, self.parallel, augment=True)
        new = step.galerkin(update.y)
        step.compare(y, update.ks, new, self._order)
        return new
