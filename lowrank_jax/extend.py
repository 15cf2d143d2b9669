"""What it takes to write an integrator or a substep of your own.

It then runs in `lr.solve` and `lr.track`, under `jit`, `vmap` and `grad`.
"""

from ._fields.subproblem import Subproblem as Subproblem
from ._formats.tucker.factors import Factors as Factors
from ._integrators.augmented import AbstractAugmenting as AbstractAugmenting
from ._integrators.base import AbstractIntegrator as AbstractIntegrator
from ._integrators.bases import Update as Update
from ._integrators.bases import add_slope as add_slope
from ._integrators.bases import update_bases as update_bases
from ._integrators.step import Report as Report
from ._integrators.step import Step as Step
from ._linalg.basis import span as span
from ._substeps.base import AbstractSubstep as AbstractSubstep
from ._substeps.explicit import RK4 as RK4
from ._substeps.substep import as_substep as as_substep
from ._terms.sum import Sum as Sum
from ._tracing.dependence import Linearity as Linearity
