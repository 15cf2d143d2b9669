"""The differential Riccati equation of the optimal control of a diffusion."""

import numpy as np
import scipy.sparse
from jax.tree_util import Partial

from .._checks import as_count, validating
from .._fields.field_types import Semilinear
from .._integrators.augmented import AugmentedBUG
from .._states.lowrank import LowRank
from .._substeps.exponential import Exponential
from .._types import Args, Rank, Scalar, Whole
from ._problem import Problem, Value


def _rest(outputs: LowRank, gain: float, t: Scalar, y: Value, weight: Args) -> Value:
    return weight * outputs - gain * (y @ y)


@validating
def riccati(n: Whole = 200, rank: Rank = 16) -> Problem:
    """Y′ = AY + YAᵀ + q CCᵀ − (200/n) Y² from Y = 0, up to t = 0.1.

    A is ∂ₓ(2 + cos 2πx)∂ₓ − 1 on `n` inner points of [0, 1], with Dirichlet ends. The
    columns of C are the first nine Fourier modes, and `args` is q = 1. The factor 200/n
    makes the solution converge as the grid is refined. The reference is a closed form.
    """
    n = as_count("n", n, 2)
    dx, gain = 1 / (n + 1), 200 / n
    x = dx * np.arange(1, n + 1)
    flux = (2 + np.cos(2 * np.pi * dx * (np.arange(n + 1) + 0.5))) / dx**2
    diagonals = flux[1:-1], -flux[:-1] - flux[1:] - 1, flux[1:-1]
    a = scipy.sparse.dia_array(scipy.sparse.diags_array(diagonals, offsets=(-1, 0, 1)))  # pyright: ignore[reportArgumentType]
    angles = 2 * np.pi * np.outer(x, np.arange(1, 5))
    c = np.c_[np.ones(n), 2**0.5 * np.cos(angles), 2**0.5 * np.sin(angles)]

    def dense(t: float, weight: Args) -> np.ndarray:
        # Z = gain·Y − A obeys Z′ = Z∞² − Z², with Z∞² = A² + gain·q·CCᵀ. An SVD gives
        # Z∞ without squaring the condition number, and the ODE of (Z − Z∞)⁻¹ is linear.
        stacked = np.vstack([a.toarray(), np.sqrt(gain * weight) * c.T])
        _, s, vt = np.linalg.svd(stacked, full_matrices=False)
        gap = -vt @ a @ vt.T - np.diag(s)
        damping = np.eye(n) - gap * np.expm1(-2 * t * s) / (2 * s)
        left = np.exp(-t * np.add.outer(s, s)) * np.linalg.solve(damping, gap)
        return vt.T @ (left - gap) @ vt / gain

    return Problem(
        name="differential Riccati",
        field=Semilinear((a, a), Partial(_rest, LowRank.from_factors(c, c), gain)),
        # Zero, in bases that hold the directions in which the solution starts to grow.
        y0=0.0 * LowRank.from_factors(c, c, rank),
        args=1.0,
        t0=0.0,
        t1=0.1,
        dt0=0.002,
        integrator=AugmentedBUG(Exponential()),
        dense=dense,
        dense_cost=4 * n**3,
    )
