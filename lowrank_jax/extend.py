"""What it takes to write an integrator or a substep of your own.

It then runs in `lr.solve` and `lr.track`, under `jit`, `vmap` and `grad`.
"""

from ._fields.subproblem import Subproblem
from ._formats.tucker.factors import Factors
from ._integrators.augmented import AbstractAugmenting
from ._integrators.base import AbstractIntegrator
from ._integrators.bases import Update, add_slope, update_bases
from ._integrators.step import Report, Step
from ._linalg.basis import span
from ._substeps.base import AbstractSubstep
from ._substeps.explicit import RK4
from ._substeps.substep import as_substep
from ._terms.sum import Sum
from ._tracing.dependence import Linearity

__all__ = [
    "RK4",
    "AbstractAugmenting",
    "AbstractIntegrator",
    "AbstractSubstep",
    "Factors",
    "Linearity",
    "Report",
    "Step",
    "Subproblem",
    "Sum",
    "Update",
    "add_slope",
    "as_substep",
    "span",
    "update_bases",
]
