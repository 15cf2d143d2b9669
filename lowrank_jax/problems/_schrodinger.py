"""The Schrödinger equation of two coupled harmonic oscillators."""

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.tree_util import Partial
from jaxtyping import Array

from .._checks import as_count, validating
from .._integrators.bug import BUG
from .._operators.base import Operator
from .._operators.make import fourier
from .._states.lowrank import LowRank
from .._substeps.krylov import Krylov
from .._types import Args, Rank, Scalar, Whole
from . import _dense
from ._problem import Problem, Value


def _field(kinetic: Operator, x: Array, t: Scalar, y: Value, potential: Args) -> Value:
    a11, a12, a22 = jnp.asarray(potential, x.dtype)
    x1, x2 = x[:, None], x[None, :]
    harmonic = (a11 / 2 * x1**2) * y + y * (a22 / 2 * x2**2) + (a12 * x1) * y * x2
    return -1j * (kinetic @ y + y @ kinetic.T + harmonic)


@validating
def schrodinger(n: Whole = 128, rank: Rank = 10) -> Problem:
    """i ∂ₜu = −½Δu + ½ xᵀAx u up to t = 5: §6.3 of Ceruti and Lubich.

    It uses Fourier collocation on [−7.5, 7.5]², from the Gaussian
    π^(−1/2) exp(−x₁²/2 − (x₂ − 1)²/2), which has rank 1. `args` is the array
    (A₁₁, A₁₂, A₂₂) = (2, −1, 3). The substeps are `Krylov`, whose work grows like n².
    """
    n = as_count("n", n, 2)
    x = -7.5 + 15 * np.arange(n) / n
    energies = (2 * np.pi * np.fft.fftfreq(n, 15 / n)) ** 2 / 2
    left, right = (np.exp(-((x - c) ** 2) / 2) / np.pi**0.25 + 0j for c in (0, 1))

    def dense(t: float, potential: Args) -> np.ndarray:
        (a11, a12, a22), x1, x2 = potential, x[:, None], x[None, :]
        v = (a11 * x1**2 + 2 * a12 * x1 * x2 + a22 * x2**2) / 2
        k = np.add.outer(energies, energies)
        h = lambda u: scipy.fft.ifft2(k * scipy.fft.fft2(u)) + v * u
        return _dense.propagate(h, v.min(), v.max() + k.max(), np.outer(left, right), t)

    return Problem(
        name="Schrödinger, with a harmonic potential",
        field=Partial(_field, fourier(energies), jnp.asarray(x)),
        y0=LowRank.from_factors(left, right, rank),
        args=jnp.array([2.0, -1.0, 3.0]),
        t0=0.0,
        t1=5.0,
        dt0=0.005,
        integrator=BUG(Krylov()),
        dense=dense,
        dense_cost=100 * n**2 * (200 + 2 * energies.max()) * 2.5,
    )
