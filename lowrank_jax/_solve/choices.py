"""The methods among which `lr.Automatic` chooses, and a choice written as a call."""

import enum
import functools
import math
from collections.abc import Callable, Sequence

import diffrax

from .._integrators.augmented import AugmentedBUG
from .._integrators.high_order import HighOrderBUG
from .._integrators.two_site import TwoSiteSplitting
from .._substeps.exponential import Exponential
from .._substeps.krylov import Krylov


class Method(enum.IntEnum):
    """Saved solutions hold these numbers, so none may change."""

    EXPLICIT, EXPONENTIAL, IMPLICIT, IMPLICIT_EXPLICIT, TRAIN, TREE = range(6)


# The integrator and the substep of each method.
METHODS: dict[int, tuple[Callable, Callable]] = {
    Method.EXPLICIT: (HighOrderBUG, diffrax.Tsit5),
    Method.EXPONENTIAL: (HighOrderBUG, functools.partial(Exponential, 16, order=4)),
    Method.IMPLICIT: (HighOrderBUG, diffrax.Kvaerno4),
    Method.IMPLICIT_EXPLICIT: (HighOrderBUG, diffrax.KenCarp4),
    Method.TRAIN: (TwoSiteSplitting, Krylov),
    Method.TREE: (AugmentedBUG, Krylov),
}


def as_call(choice: Sequence[float]) -> str:
    """The call for `stats["choice"]`: the method, `max_rank`, and `rtol` and `atol` of the
    truncation, and `rtol`, `atol` and `dtmax` of the controller.
    """
    integrator, substep = METHODS[int(choice[0])]
    if isinstance(substep, functools.partial):
        substep = "lr.Exponential(16, order=4)"
    else:
        substep = f"{'lr' if substep is Krylov else 'diffrax'}.{substep.__name__}()"
    rank, step = ("rtol={:.2g}, atol={:.2g}".format(*choice[k : k + 2]) for k in (2, 4))
    step += f", dtmax={choice[6]:.3g}" if choice[6] < math.inf else ""
    return (
        f"lr.solve(field, lr.{integrator.__name__}({substep}, lr.Truncation({rank}, "
        f"max_rank={int(choice[1])})), t0, t1, None, y0, args, "
        f"stepsize_controller=diffrax.PIDController({step}), max_steps=None)"
    )
