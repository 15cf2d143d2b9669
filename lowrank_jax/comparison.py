"""The paper's two methods that are not robust to small singular values.

They are here to be compared against. For real work use `BUG`.
"""

import diffrax
import jax
import jax.numpy as jnp

from . import extend
from .extend import RK4, Factors, Report, Step

__all__ = ["FactorODE", "OldBasisBUG"]


class FactorODE(extend.AbstractIntegrator):
    """Classical RK4 on the differential equations for U, S and V (the paper's §6.1).

    It is of order 4, but the equations contain S⁻¹, so it needs steps as small as the
    smallest singular value. Matrices only. After each step the factors are made
    orthonormal again, which leaves Y as it is.
    """

    order = 4

    def advance(self, step: Step, y: Factors) -> tuple[Factors, Report]:
        if len(y.shape) != 2:
            raise ValueError(f"`FactorODE` is for matrices, got shape {y.shape}.")

        def slope(fraction: float, y: Factors) -> Factors:
            f, (u, v) = step.field(fraction, y), y.bases
            k, l_ = f.contract([None, v]).T, f.contract([u, None])
            s = l_ @ v.conj().T
            du = jnp.linalg.solve(y.core.T, k - s.T @ u)
            return Factors(s, (du, jnp.linalg.solve(y.core, l_ - s @ v)))

        def moved(y: Factors, weight: float, slope: Factors) -> Factors:
            h = weight * (step.t1 - step.t0)
            return jax.tree.map(lambda a, b: a + h * b, y, slope).astype(y.dtype)

        new, k = y, None
        for node, weight in (0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6):
            k = slope(node, y if k is None else moved(y, node, k))
            new = moved(new, weight, k)
        return new.moved_to([extend.span(basis) for basis in new.bases]), Report()


class OldBasisBUG(extend.AbstractIntegrator):
    """BUG with the S-step in the old bases (the remark in the paper's §3).

    All substeps are independent, and it is exact and of order 1. But it inverts the
    overlap of the old and new bases, which small singular values make ill-conditioned.
    """

    substep: extend.AbstractSubstep
    order = 1

    def __init__(
        self, substep: extend.AbstractSubstep | diffrax.AbstractSolver = RK4()
    ):
        self.substep = extend.as_substep(substep)

    def advance(self, step: Step, y: Factors) -> tuple[Factors, Report]:
        update, (small, report) = extend.update_bases(step, y), step.galerkin(y)
        core = small.core
        for new, old in zip(update.y.bases, y.bases):
            core = jnp.tensordot(core, jnp.linalg.inv(new @ old.conj().T), (0, 0))
        return Factors(core, update.y.bases), update.report + report
