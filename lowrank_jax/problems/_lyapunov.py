"""The differential Lyapunov equation: the heat equation on a square, with a source."""

import numpy as np
import scipy.fft
from jax.tree_util import Partial

from .._checks import as_count, validating
from .._fields.field_types import Semilinear
from .._integrators.augmented import AugmentedBUG
from .._operators.make import stencil
from .._states.lowrank import LowRank
from .._substeps.exponential import Exponential
from .._types import Args, Rank, Scalar, Whole
from ._problem import Problem, Value


def _rest(source: LowRank, t: Scalar, y: Value, strength: Args) -> Value:
    return strength * source


@validating
def lyapunov(n: Whole = 256, rank: Rank = 12) -> Problem:
    """Y′ = AY + YAᵀ + q GGᵀ up to t = 0.1, with a stiffness that grows like n².

    A is the Dirichlet Laplacian on `n` inner points of [0, 1], the five columns of G
    are Gaussians, and `args` is q = 100. The start is sin(πx₁) sin(πx₂). The reference
    is the closed form.
    """
    n = as_count("n", n, 2)
    dx = 1 / (n + 1)
    x = dx * np.arange(1, n + 1)
    laplacian = stencil(np.array([1, -2, 1]) / dx**2, n)
    g = np.exp(-50 * (x[:, None] - np.linspace(0.2, 0.8, 5)) ** 2) * 0.5 ** np.arange(5)
    wave = np.sin(np.pi * x)

    def dense(t: float, strength: Args) -> np.ndarray:
        sines = lambda a: np.asarray(scipy.fft.dstn(a, type=1, norm="ortho"))
        eigenvalues = -((2 / dx * np.sin(np.pi * x / 2)) ** 2)
        rates = np.add.outer(eigenvalues, eigenvalues)
        free = np.exp(t * rates) * sines(np.outer(wave, wave))
        return sines(free + strength * np.expm1(t * rates) / rates * sines(g @ g.T))

    source = LowRank.from_factors(g, g)
    return Problem(
        name="differential Lyapunov",
        field=Semilinear((laplacian, laplacian), Partial(_rest, source)),
        y0=LowRank.from_factors(wave, wave, rank),
        args=100.0,
        t0=0.0,
        t1=0.1,
        dt0=0.002,
        integrator=AugmentedBUG(Exponential()),
        dense=dense,
        dense_cost=1000 * n**2,
    )
