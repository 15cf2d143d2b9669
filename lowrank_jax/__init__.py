"""Dynamical low-rank approximation in JAX."""

from . import comparison, extend, plot, problems
from ._automatic.option import Automatic
from ._derivatives.option import LowRankAdjoint
from ._driver import solve
from ._explain import explain
from ._fields.entrywise import entrywise
from ._fields.field_types import Dense, Increments, Semilinear
from ._fields.network.sum_of_products import SumOfProducts, apply
from ._files import load, save
from ._fit import fit
from ._integrators.augmented import AugmentedBUG
from ._integrators.bug import BUG
from ._integrators.high_order import HighOrderBUG
from ._integrators.midpoint import MidpointBUG
from ._integrators.parallel import ParallelBUG
from ._integrators.runge_kutta import RKBUG
from ._integrators.splitting import ProjectorSplitting
from ._integrators.tree.ground_state import ground_state
from ._integrators.truncation import Truncation
from ._integrators.two_site import TwoSiteSplitting
from ._iterate import iterate
from ._operators.make import fourier, operator, stencil
from ._results import RESULTS
from ._solve.solution import Solution
from ._states.lift import lift
from ._states.lowrank import LowRank
from ._states.measures import correlation, expect, norm, vdot
from ._states.residual import residual
from ._states.train import TensorTrain
from ._states.tree import Tree
from ._states.tucker import Tucker
from ._substeps.explicit import RK4
from ._substeps.exponential import Exponential
from ._substeps.krylov import Krylov
from ._substeps.substep import Substep
from ._track import track

__version__ = "0.3.0"

__all__ = [
    "BUG",
    "RESULTS",
    "RK4",
    "RKBUG",
    "AugmentedBUG",
    "Automatic",
    "Dense",
    "Exponential",
    "HighOrderBUG",
    "Increments",
    "Krylov",
    "LowRank",
    "LowRankAdjoint",
    "MidpointBUG",
    "ParallelBUG",
    "ProjectorSplitting",
    "Semilinear",
    "Solution",
    "Substep",
    "SumOfProducts",
    "TensorTrain",
    "Tree",
    "Truncation",
    "Tucker",
    "TwoSiteSplitting",
    "apply",
    "comparison",
    "correlation",
    "entrywise",
    "expect",
    "explain",
    "extend",
    "fit",
    "fourier",
    "ground_state",
    "iterate",
    "lift",
    "load",
    "norm",
    "operator",
    "plot",
    "problems",
    "residual",
    "save",
    "solve",
    "stencil",
    "track",
    "vdot",
]
