"""The Allen–Cahn equation of phase separation."""

import numpy as np

from .._checks import as_count, validating
from .._fields.field_types import Semilinear
from .._integrators.augmented import AugmentedBUG
from .._operators.make import stencil
from .._states.lowrank import LowRank
from .._substeps.exponential import Exponential
from .._types import Args, Rank, Scalar, Whole
from . import _dense
from ._problem import Problem, Value


def _reaction(t: Scalar, y: Value, rate: Args) -> Value:
    return rate * (y - y**3)


@validating
def allen_cahn(n: Whole = 128, rank: Rank = 20) -> Problem:
    """∂ₜu = 0.01 Δu + a(u − u³) on the periodic square [0, 2π]², up to t = 3.

    It uses central differences, and `args` is a = 1. The start is a small smooth wave
    of rank 3, which separates into regions of +1 and −1 with thin walls between them.
    """
    n = as_count("n", n, 2)
    dx = 2 * np.pi / n
    x, coupling = dx * np.arange(n), 0.01 / dx**2
    diffusion = stencil(coupling * np.array([1, -2, 1]), n, "periodic")
    left = np.c_[0.2 * np.sin(x), 0.1 * np.cos(2 * x), 0.05 * np.cos(x + 1)]
    right = np.c_[np.sin(x), np.cos(x), np.sin(2 * x)]

    def dense(t: float, rate: Args) -> np.ndarray:
        def slope(u: np.ndarray) -> np.ndarray:
            around = sum(np.roll(u, s, axis) for s in (1, -1) for axis in (0, 1))
            return coupling * (around - 4 * u) + rate * u * (1 - u * u)

        return _dense.integrate(slope, left @ right.T, t)

    return Problem(
        name="Allen–Cahn",
        field=Semilinear((diffusion, diffusion), _reaction),
        y0=LowRank.from_factors(left, right, rank),
        args=1.0,
        t0=0.0,
        t1=3.0,
        dt0=0.025,
        integrator=AugmentedBUG(Exponential()),
        dense=dense,
        dense_cost=3000 * n**2 * (10 + coupling),
    )
