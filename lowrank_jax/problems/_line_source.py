"""The line source of radiative transfer, in spherical harmonics."""

import math

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

from .._checks import as_count, validating
from .._integrators.augmented import AugmentedBUG
from .._states.lowrank import LowRank
from .._types import Args, Rank, Scalar, Whole
from . import _dense
from ._problem import Problem


def flux_matrices(degree: int) -> np.ndarray:
    """Ωₓ and Ω_y in the real spherical harmonics up to `degree` that are even in z."""
    mu, weights = np.polynomial.legendre.leggauss(degree + 1)
    phi = np.linspace(0, 2 * np.pi, 2 * degree + 2, endpoint=False)
    polar = scipy.special.assoc_legendre_p_all(degree, degree, mu, norm=True)[0]
    harmonics = [
        np.outer(
            np.sqrt(weights) * polar[k, abs(m)], (np.sin if m < 0 else np.cos)(m * phi)
        )
        for k in range(degree + 1)
        for m in range(-k, k + 1, 2)
    ]
    # With the weights in them, the quadrature is a plain sum, and exact.
    basis = np.array([x.ravel() / np.linalg.norm(x) for x in harmonics])
    sine = np.sqrt(1 - mu**2)
    directions = np.outer(sine, np.cos(phi)), np.outer(sine, np.sin(phi))
    return np.array([(basis * x.ravel()) @ basis.T for x in directions])


@validating
def line_source(
    n: Whole = 64, rank: Rank = 60, *, degree: Whole = 11, width: Scalar = 0.05
) -> Problem:
    """∂ₜψ + Ω·∇ψ = σ(⟨ψ⟩ − ψ) on [−1.5, 1.5]², from an isotropic Gaussian, up to t = 1.

    Rows are the n × n cells, with upwind fluxes and periodic ends. Columns are the Pₙ
    moments up to `degree`, and column 0 is the scalar flux, of mass 1. `width` is the
    Gaussian's standard deviation, and `args` is σ = 1.
    """
    n, degree = as_count("n", n, 2), as_count("degree", degree)
    if not width > 0:
        raise ValueError(f"`width` must be positive, got {width}.")
    dx = 3 / n
    bump = np.exp(-(((dx * (np.arange(n) + 0.5) - 1.5) / width) ** 2) / 2)
    density = np.outer(bump, bump).ravel() / (dx * bump.sum()) ** 2
    speeds, waves = np.linalg.eigh(flux_matrices(degree) / dx)
    forward, backward = (
        (waves * part(speeds, 0)[:, None]) @ waves.mT
        for part in (np.maximum, np.minimum)
    )
    isotropic = np.eye(speeds.shape[1])[0]
    right, left, scattered = map(jnp.asarray, (forward, backward, 1 - isotropic))

    @validating
    def field(t: Array, y: Array, sigma: Args) -> Array:
        u = y.reshape(n, n, -1)
        slope = -sigma * scattered[None, None] * u
        for axis in 0, 1:
            slope -= (u - jnp.roll(u, 1, axis)) @ right[axis]
            slope -= (jnp.roll(u, -1, axis) - u) @ left[axis]
        return slope.reshape(y.shape)

    def dense(t: float, sigma: Args) -> np.ndarray:
        def slope(u: np.ndarray) -> np.ndarray:
            total = sigma * (u[..., :1] * isotropic - u)
            for axis in 0, 1:
                flux = u @ forward[axis] + np.roll(u, -1, axis) @ backward[axis]
                total += np.roll(flux, 1, axis) - flux
            return total

        start = np.outer(density, isotropic).reshape(n, n, -1)
        return _dense.integrate(slope, start, t).reshape(n * n, -1)

    return Problem(
        name="line source",
        field=field,
        y0=LowRank.from_factors(density, isotropic, rank),
        args=1.0,
        t0=0.0,
        t1=1.0,
        dt0=1 / math.ceil(4 / dx),
        integrator=AugmentedBUG(),
        dense=dense,
        dense_cost=300 * n**3 * len(isotropic) * (1 + len(isotropic) / 100),
    )
