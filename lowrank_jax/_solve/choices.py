"""The methods among which `lr.Automatic` chooses, and a choice written as a call."""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import numpy as np
from jaxtyping import ScalarLike

from .._integrators.augmented import AugmentedBUG
from .._integrators.high_order import HighOrderBUG
from .._integrators.splitting import ProjectorSplitting
from .._integrators.two_site import TwoSiteSplitting
from .._substeps.explicit import RK4
from .._substeps.exponential import Exponential
from .._substeps.krylov import Krylov


class Method(enum.IntEnum):
    """Saved solutions hold these numbers, so none may change."""

    EXPLICIT, EXPONENTIAL, IMPLICIT, IMPLICIT_EXPLICIT, TRAIN, TREE = range(6)
    SHORT_STEPS, ONE_SITE = 6, 7

    @property
    def has_fixed_rank(self) -> bool:
        """Whether it takes no truncation, and keeps the rank of a padded start."""
        return self is Method.ONE_SITE


# The integrator of each method, a maker of its substep, and how a user writes that.
METHODS: dict[int, tuple[Callable, Callable, str]] = {
    Method.EXPLICIT: (HighOrderBUG, diffrax.Tsit5, "diffrax.Tsit5()"),
    Method.SHORT_STEPS: (HighOrderBUG, RK4, "lr.RK4()"),
    Method.EXPONENTIAL: (
        HighOrderBUG,
        lambda: Exponential(16, 4),
        "lr.Exponential(16, order=4)",
    ),
    Method.IMPLICIT: (HighOrderBUG, diffrax.Kvaerno4, "diffrax.Kvaerno4()"),
    Method.IMPLICIT_EXPLICIT: (HighOrderBUG, diffrax.KenCarp4, "diffrax.KenCarp4()"),
    Method.TRAIN: (TwoSiteSplitting, Krylov, "lr.Krylov()"),
    Method.ONE_SITE: (
        functools.partial(ProjectorSplitting, order=2),
        Krylov,
        "lr.Krylov()",
    ),
    Method.TREE: (AugmentedBUG, Krylov, "lr.Krylov()"),
}


class Choice(NamedTuple):
    """What one pass ran with: the tolerances of its truncation, and then of its controller.

    `stats["choice"]` holds these numbers as one vector.
    """

    method: ScalarLike
    max_rank: ScalarLike
    rank_rtol: ScalarLike
    rank_atol: ScalarLike
    rtol: ScalarLike
    atol: ScalarLike
    dtmax: ScalarLike

    def as_call(self) -> str:
        method, width, *tolerances, dtmax = np.array(self).tolist()
        integrator, _, substep = METHODS[int(method)]
        rank, step = (
            "rtol={:.2g}, atol={:.2g}".format(*tolerances[k:]) for k in (0, 2)
        )
        step += f", dtmax={dtmax:.3g}" if dtmax < np.inf else ""
        if Method(int(method)).has_fixed_rank:
            call = f"lr.ProjectorSplitting({substep}, order=2)"
            start = f"lr.TensorTrain.from_dense(y0, {width:.0f})"
        else:
            truncation = f"lr.Truncation({rank}, max_rank={width:.0f})"
            call, start = f"lr.{integrator.__name__}({substep}, {truncation})", "y0"
        return (
            f"lr.solve(field, {call}, t0, t1, None, {start}, args, "
            f"stepsize_controller=diffrax.PIDController({step}), max_steps=None)"
        )
