"""The discrete nonlinear Schrödinger equation."""

import numpy as np
from jax.tree_util import Partial

from .._checks import as_count, validating
from .._integrators.splitting import ProjectorSplitting
from .._operators.base import Operator
from .._operators.make import stencil
from .._states.lowrank import LowRank
from .._types import Args, Rank, Scalar, Whole
from . import _dense
from ._problem import Problem, Value


def _field(hop: Operator, t: Scalar, y: Value, nonlinearity: Args) -> Value:
    return 0.5j * (hop @ y + y @ hop.T) + 1j * (nonlinearity * (y * y.conj() * y))


@validating
def nonlinear_schrodinger(n: Whole = 100, rank: Rank = 10) -> Problem:
    """iY′ = −½(BY + YB) − α|Y|²Y on an n×n lattice, up to t = 1.

    B is tridiag(1, 0, 1) and `args` is α = 0.1. The start is the sum of two Gaussians
    of width n/10, centred at (0.6n, 0.5n) and (0.5n, 0.4n).
    """
    n = as_count("n", n, 2)
    x = np.arange(1, n + 1)[:, None] / n
    left, right = (np.exp(-100 * (x - c) ** 2) + 0j for c in ([0.6, 0.5], [0.5, 0.4]))

    def dense(t: float, nonlinearity: Args) -> np.ndarray:
        def slope(y: np.ndarray) -> np.ndarray:
            hops = _dense.neighbours(y, 0) + _dense.neighbours(y, 1)
            return 1j * (hops / 2 + nonlinearity * np.abs(y) ** 2 * y)

        return _dense.integrate(slope, left @ right.T, t)

    return Problem(
        name="discrete nonlinear Schrödinger",
        field=Partial(_field, stencil([1.0, 0.0, 1.0], n)),
        y0=LowRank.from_factors(left, right, rank),
        args=0.1,
        t0=0.0,
        t1=1.0,
        dt0=0.01,
        integrator=ProjectorSplitting(order=2),
        dense=dense,
        dense_cost=15_000 * n**2,
    )
