"""The rank-adaptive BUG integrator."""

import functools
from collections.abc import Callable
from typing import cast

import equinox as eqx

from .._checks import require_choice, validating
from .._formats.tree.factors import TreeFactors
from .._formats.tucker.factors import Factors
from .._substeps.explicit import RK4
from .._substeps.substep import SubstepLike, as_substep
from .adaptive import AbstractTruncating, check_truncation
from .bases import PARALLEL_MODES, Parallel, enlarge_in_turn, update_bases
from .step import Step, Stepped, Working
from .tree.bug import basis_update
from .truncation import Truncation


@validating
class AbstractAugmenting(AbstractTruncating):
    """A method that enlarges its bases. Set `order` and write `augmented_step`.

    It takes the arguments of `lr.AugmentedBUG`. The truncation after each step, at a
    fixed rank or to a tolerance, is done for it.
    """

    substep: SubstepLike = eqx.field(default=RK4(), converter=as_substep)
    truncation: Truncation | None = eqx.field(default=None, converter=check_truncation)
    parallel: Parallel = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        require_choice("parallel", self.parallel, PARALLEL_MODES)


class AugmentedBUG(AbstractAugmenting):
    """BUG in bases that hold the old ones too, then truncated; matrices and tensors.

    It is of order 1, robust to small singular values, and exact on a given A(t) of its
    rank. Since the start is not projected, it keeps the norm, energy and dissipation of
    the equation up to the dropped norm. The rank can double in a step, which costs about
    twice a step of `BUG`.

    Ceruti, Kusch and Lubich (2022).

    Attributes:
        substep: As for `BUG`.
        truncation: A `Truncation`, or `None` to keep the rank of `y0`.
        parallel: As for `BUG`.
    """

    order = 1

    def _scheme(self, y: TreeFactors) -> Callable | None:
        return functools.partial(basis_update, augmented=True)

    def augmented_step(self, step: Step, y: Working) -> Stepped:
        # K-steps of like sizes gain more from running side by side than from shared projections.
        is_matrix = isinstance(y, Factors) and len(y.modes) == 2
        if is_matrix and self.parallel is None and max(y.shape) >= 4 * min(y.shape):
            update = enlarge_in_turn(step, cast(Factors, y))
        else:
            update = update_bases(step, y, augment=True, parallel=self.parallel)
        new, report = step.galerkin(update.y)
        return new, update.report + report + step.inconsistency(y, update.ks, new, 1)
