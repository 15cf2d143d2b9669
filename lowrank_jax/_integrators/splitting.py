"""The projector-splitting integrator."""

from typing import Any

import equinox as eqx

from .._fields.subproblems import BackwardProblem, BasisProblem
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._linalg.basis import span
from .._substeps.base import AbstractSubstep
from .._substeps.explicit import RK4
from .._substeps.substep import as_substep
from .base import AbstractIntegrator
from .step import Step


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
    order: int = eqx.field(static=True)

    def __init__(self, substep: Any = RK4(), order: Any = 1):
        if order not in (1, 2):
            raise ValueError(f"`order` must be 1 or 2, got {order!r}.")
        self.substep, self.order = as_substep(substep), int(order)

    @property
    def _order(self) -> int:
        return self.order

    def _advance(self, step: Step, y: Factors) -> Factors:
        is_matrix = len(y.bases) == 2
        # A matrix's last backward step would only undo the Galerkin step after it.
        modes = [0] if is_matrix else y.modes
        first, second = ((0, 1), None) if self.order == 1 else ((0, 0.5), (0.5, 1))
        for mode in modes:
            sweep = _Mode(step, y, mode)
            y = sweep.k_step(first).s_step(first).joined()
        y = _Mode(step, y, 1).k_step((0, 1)).joined() if is_matrix else step.galerkin(y)
        if second:
            for mode in reversed(modes):
                y = _Mode(step, y, mode).s_step(second).k_step(second).joined()
        return y


class _Mode:
    """Y = q ×_mode (s @ basis), while the substeps of one mode update s and the basis."""

    def __init__(self, step: Step, y: Factors, mode: int):
        self.step, self.mode, self.bases = step, mode, list(y.bases)
        self.q, self.s = y.isolate(mode)

    def _problem(self, kind: Any) -> Any:
        return kind(self.step.equation, tuple(self.bases), self.mode, self.q)

    def k_step(self, part: tuple) -> "_Mode":
        old = self.bases[self.mode]
        k = self.step.flow(
            self._problem(BasisProblem), arrays.matmul(self.s, old), part
        )
        self.bases[self.mode] = span(k, old)
        self.s = arrays.coordinates(k, self.bases[self.mode])
        return self

    def s_step(self, part: tuple) -> "_Mode":
        self.s = self.step.flow(self._problem(BackwardProblem), self.s, part)
        return self

    def joined(self) -> Factors:
        return Factors(
            arrays.mode_product(self.q, self.s, self.mode), tuple(self.bases)
        )
