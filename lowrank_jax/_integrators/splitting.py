"""The projector-splitting integrator.

The projector on the tangent space is a sum of one term for each mode, less their overlaps, and
one for the core. A step solves the equation with each term in turn. `tree/splitting.py` has the
same method for trains and trees.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Literal

import equinox as eqx

from .._checks import require_choice, validating
from .._formats.base import is_factors
from .._formats.coupled import Coupled
from .._formats.tree.factors import TreeFactors
from .._formats.tucker.factors import Factors
from .._formats.tucker.projections import BackwardProjection, BasisProjection
from .._linalg import arrays
from .._linalg.basis import span
from .._substeps.base import AbstractSubstep
from .._substeps.explicit import RK4
from .._substeps.substep import SubstepLike, as_substep
from .base import AbstractIntegrator
from .step import Part, Report, Step, Stepped, Working
from .tree.splitting import one_site


@validating
class ProjectorSplitting(AbstractIntegrator):
    """The projector-splitting integrator at fixed rank, nested for Tucker tensors.

    Like `BUG` it is robust to small singular values, exact on a given A(t) of that rank,
    and costs O(n r²) for each mode. With exact substeps it keeps the norm and energy of
    a Schrödinger equation. Its S-step runs backward, which is unstable for strongly
    dissipative problems.

    Lubich and Oseledets (2014); Lubich, Vandereycken and Walach (2018) for tensors.

    Args:
        substep: As for `BUG`.
        order: 1 for Lie–Trotter splitting, 2 for Strang.
    """

    substep: AbstractSubstep
    couples = True
    order: int = eqx.field(static=True)

    def __init__(self, substep: SubstepLike = RK4(), order: Literal[1, 2] = 1):
        require_choice("order", order, (1, 2))
        self.substep, self.order = as_substep(substep), int(order)

    def _scheme(self, y: TreeFactors) -> Callable | None:
        return partial(one_site, order=self.order)

    def advance(self, step: Step, y: Working) -> Stepped:
        if isinstance(y, Coupled):
            return self._in_turn(step, y)
        first = (0, 1) if self.order == 1 else (0, 0.5)
        # A matrix's last backward step would only undo the Galerkin step after it.
        modes = [0] if len(y.bases) == 2 else y.modes
        stages: list[Callable] = [
            partial(_in_mode, step, mode, "KS", first) for mode in modes
        ]
        last = partial(_in_mode, step, 1, "K", (0, 1))
        stages.append(last if len(y.bases) == 2 else step.galerkin)
        if self.order == 2:
            stages += [partial(_in_mode, step, i, "SK", (0.5, 1)) for i in modes[::-1]]
        total = Report()
        for stage in stages:
            y, report = stage(y)
            total += report
        return y, total

    def _in_turn(self, step: Step, y: Coupled) -> Stepped:
        """The same splitting over the parts: the plain arrays together, then each state."""
        states = [at for at, x in enumerate(y.parts) if is_factors(x)]
        *first, last = [None] * (len(states) < len(y.parts)) + states
        turns = [(at, 0, 1 / self.order) for at in first] + [(last, 0, 1)]
        turns += [(at, 0.5, 1) for at in first[::-1] if self.order == 2]
        total = Report()
        for at, start, end in turns:
            own = dataclasses.replace(step, t0=step.time(start), t1=step.time(end))
            if at is None:
                plain = dataclasses.replace(y.core_projection(), held=states)
                core, report = own.flow(plain, y.core)
                y = y.replace(core=core)
            else:
                new, report = self.advance(own._within(y, at), y.parts[at])
                y = y.with_parts([*y.parts[:at], new, *y.parts[at + 1 :]])
            total += report
        return y, total


def _in_mode(step: Step, mode: int, substeps: str, part: Part, y: Factors) -> Stepped:
    """Write Y = q ×_mode (s @ basis), and take K-steps and backward S-steps in turn."""
    (q, s), frame, total = y.isolate(mode), y.core_projection().frame, Report()
    for substep in substeps:
        side = BasisProjection(
            frame.with_core(q), mode, arrays.mode_product(q, s, mode)
        )
        if substep == "S":
            s, report = step.flow(BackwardProjection(side), s, part)
        else:
            k, report = step.flow(side, arrays.matmul(s, frame.rows[mode]), part)
            frame = frame.replace(mode, span(k, frame.rows[mode]))
            s = arrays.coordinates(k, frame.rows[mode])
        total += report
    return Factors(arrays.mode_product(q, s, mode), frame.rows), total
