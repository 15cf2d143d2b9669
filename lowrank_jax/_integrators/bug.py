"""The basis-update & Galerkin integrator."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array

from .._checks import require_choice, validating
from .._formats.base import AbstractFactors
from .._formats.tree.factors import TreeFactors
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._substeps.base import AbstractSubstep
from .._substeps.explicit import RK4
from .._substeps.substep import SubstepLike, as_substep
from . import symmetric
from .base import AbstractIntegrator
from .bases import PARALLEL_MODES, Parallel, update_bases
from .step import Report, Step, Stepped, Working
from .symmetric import Symmetry
from .tree.bug import basis_update


@validating
class BUG(AbstractIntegrator):
    """The basis-update & Galerkin integrator at fixed rank, for matrices and tensors.

    It is of order 1, with an error bound that does not depend on small singular values,
    and exact on a given A(t) of that rank. No substep runs backward, so it suits
    dissipative problems. A step costs O(n r²) for each mode and each term of the field.
    It keeps a Schrödinger norm only approximately: see `AugmentedBUG`.

    Ceruti and Lubich, "An unconventional robust integrator for dynamical low-rank
    approximation", §3 and §5.

    Args:
        substep: A diffrax solver (one step of it), `Substep`, `Krylov` or `Exponential`.
        symmetry: `"symmetric"`, `"skew"` (antisymmetric, for tensors) or `"hermitian"`.
            One basis then serves every mode and the structure is exact. A start or a
            field that lacks the symmetry fails the solve.
        parallel: `"vmap"` runs the modes' K-steps and QRs as one batch, `"devices"` on
            one device each.
    """

    substep: AbstractSubstep
    symmetry: Symmetry = eqx.field(static=True)
    parallel: Parallel = eqx.field(static=True)
    order = 1

    def __init__(
        self,
        substep: SubstepLike = RK4(),
        symmetry: Symmetry = None,
        parallel: Parallel = None,
    ):
        require_choice("symmetry", symmetry, (None, "symmetric", "skew", "hermitian"))
        require_choice("parallel", parallel, PARALLEL_MODES)
        if symmetry and parallel:
            raise ValueError(
                "`symmetry` leaves one basis equation, so `parallel` has nothing to run "
                f"side by side. Got symmetry={symmetry!r} and parallel={parallel!r}."
            )
        self.substep = as_substep(substep)
        self.symmetry, self.parallel = symmetry, parallel

    @property
    def couples(self) -> bool:
        return self.symmetry is None

    def _scheme(self, y: TreeFactors) -> Callable | None:
        return None if self.symmetry else basis_update

    def prepare(self, step: Step, y: Factors) -> tuple[Factors, Report]:
        y, report = super().prepare(step, y)
        if self.symmetry:
            return symmetric.prepare(step, y, self.symmetry)
        return y, report

    def _rank_loss(
        self, step: Step, old: AbstractFactors, new: AbstractFactors, seed: Array
    ) -> Array:
        """Adds what the move to the new bases cut off Y, which the S-step does not restore.

        If a direction of weight σ turns by θ, that is σ(1 − cos θ), or half of what the way
        there and back loses. It sums to O(h) if F is smooth in time, and to O(1) if rough.
        """
        lost = super()._rank_loss(step, old, new, seed)
        if step._equation.has_increments:  # the S-step is then exact
            return lost
        back = old.projected_on(new).projected_on(old)
        assert isinstance(old, Working) and isinstance(back, Working)
        return lost + arrays.frobenius(old.core - back.core) / 2

    def advance(self, step: Step, y: Working) -> Stepped:
        if self.symmetry and isinstance(y, Factors):
            return symmetric.advance(step, y, self.symmetry)
        # K and L steps, their QRs, and the core M S₀ Nᴴ in the new bases.
        update = update_bases(step, y, parallel=self.parallel)
        new, report = step.galerkin(update.y)
        return new, update.report + report + step.inconsistency(y, update.ks, new, 1)
