"""The two-site splitting integrator for tensor trains."""

import functools
from collections.abc import Callable
from typing import Literal

import equinox as eqx

from .._checks import require_choice, validating
from .._formats.tree.factors import TreeFactors
from .._substeps.base import AbstractSubstep
from .._substeps.explicit import RK4
from .._substeps.substep import SubstepLike, as_substep
from .adaptive import check_truncation
from .base import AbstractIntegrator
from .step import Step, Stepped, Working
from .tree.train import two_site
from .truncation import Truncation


@validating
class TwoSiteSplitting(AbstractIntegrator):
    """Two-site TDVP, for a `TensorTrain`.

    It evolves two neighbouring cores at a time and splits them again, so its rank can adapt.
    The split is by subspace iteration, or by an SVD if that would drop more than the faintest
    direction that it keeps. A step costs about n times that of `ProjectorSplitting`, which is
    one-site TDVP, and like that it runs some substeps backward.

    Haegeman, Lubich, Oseledets, Vandereycken and Verstraete (2016).

    Args:
        substep: As for `BUG`.
        truncation: A `Truncation`, or `None` to keep the rank of `y0`.
        order: 1 for one sweep, 2 for a sweep there and back.
    """

    substep: AbstractSubstep
    truncation: Truncation | None
    order: int = eqx.field(static=True)

    def __init__(
        self,
        substep: SubstepLike = RK4(),
        truncation: Truncation | None = None,
        order: Literal[1, 2] = 2,
    ):
        require_choice("order", order, (1, 2))
        self.substep = as_substep(substep)
        self.truncation = check_truncation(truncation)
        self.order = int(order)

    def _scheme(self, y: TreeFactors) -> Callable | None:
        is_train = y.network.layout.is_train
        return functools.partial(two_site, order=self.order) if is_train else None

    def _start(self, step: Step, y: Working, filled: bool = False) -> Stepped:
        raise TypeError(
            "`TwoSiteSplitting` takes only a `TensorTrain`. For `LowRank` and `Tucker` take "
            "`BUG`, `AugmentedBUG`, `MidpointBUG`, `HighOrderBUG`, `ParallelBUG`, "
            "`RKBUG` or `ProjectorSplitting`."
        )
