"""The paper's two methods that are not robust to small singular values.

They are here to be compared against. For real work use `BUG`.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ._fields.expression import Expression
from ._formats.tucker.factors import Factors
from ._integrators.base import AbstractIntegrator
from ._integrators.bases import update_bases
from ._integrators.step import Step
from ._linalg import arrays
from ._linalg.basis import span
from ._substeps.base import AbstractSubstep
from ._substeps.explicit import RK4, explicit_step
from ._substeps.substep import as_substep

__all__ = ["FactorODE", "OldBasisBUG"]


class FactorODE(AbstractIntegrator):
    """Classical RK4 on the differential equations for U, S and V (the paper's §6.1).

    It is of order 4, but the equations contain S⁻¹, so it needs steps as small as the
    smallest singular value. Matrices only. After each step the factors are made
    orthonormal again, which leaves Y as it is.
    """

    @property
    def _order(self) -> int:
        return 4

    def _advance(self, step: Step, y: Factors) -> Factors:
        if len(y.shape) != 2:
            raise ValueError(f"`FactorODE` is for matrices, got shape {y.shape}.")

        def rhs(t: Array, y: Factors) -> Factors:
            f, (u, v) = step.equation.value(t, Expression.of(y)), y.bases
            # Copies, since the stages' bases must not pass as exactly orthonormal.
            k, l_ = f._contract([None, jnp.copy(v)]).T, f._contract([jnp.copy(u), None])
            s = arrays.coordinates(l_, v)
            du = jnp.linalg.solve(y.core.T, k - arrays.matmul(s.T, u))
            dv = jnp.linalg.solve(y.core, l_ - arrays.matmul(s, v))
            return Factors(s, (du, dv)).astype(y.core.dtype)

        y = explicit_step(RK4.tableau, rhs, step.t0, step.t1, y)
        return y.moved_to([span(basis) for basis in y.bases])


class OldBasisBUG(AbstractIntegrator):
    """BUG with the S-step in the old bases (the remark in the paper's §3).

    All substeps are independent, and it is exact and of order 1. But it inverts the
    overlap of the old and new bases, which small singular values make ill-conditioned.
    """

    substep: AbstractSubstep

    def __init__(self, substep: Any = RK4()):
        self.substep = as_substep(substep)

    @property
    def _order(self) -> int:
        return 1

    def _advance(self, step: Step, y: Factors) -> Factors:
        bases = update_bases(step, y, None, augment=False).y.bases
        inverses = map(jnp.linalg.inv, map(arrays.coordinates, bases, y.bases))
        return Factors(
            arrays.mode_products(step.galerkin(y).core, list(inverses)), bases
        )
