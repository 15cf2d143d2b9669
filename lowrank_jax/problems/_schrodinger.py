"""Three Schrödinger equations: in imaginary time, of two oscillators, and a nonlinear one."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.tree_util import Partial
from jaxtyping import Array

from .._checks import as_count, validating
from .._fields.expression import apply
from .._formats.tucker.construct import check_ranks
from .._integrators.bug import BUG
from .._integrators.splitting import ProjectorSplitting
from .._linalg.memory import check_fits
from .._operators.base import Operator
from .._operators.make import fourier, stencil
from .._states.lowrank import LowRank
from .._states.tucker import Tucker
from .._substeps.krylov import Krylov
from .._types import Args, Rank, Scalar, Whole
from . import _dense
from ._problem import Problem, Seed, Value

# Later terms of the initial value are below rounding.
_TERMS = 18


def _torsional_field(
    difference: Operator, torsion: Array, t: Scalar, y: Value, strength: Args
) -> Value:
    kinetic = [apply(difference, y, axis) for axis in range(y.ndim)]
    potential = y
    for weights in jnp.ix_(*[torsion] * y.ndim):
        potential = potential * weights
    return 0.5 * sum(kinetic[1:], kinetic[0]) - strength * potential


@validating
def imaginary_time(
    n: Whole = 100, rank: Rank = 10, *, d: Whole = 2, seed: Seed = 0
) -> Problem:
    """Y′ = ½ Σᵢ Y ×ᵢ D − Y ×₁ V … ×_d V up to t = 0.1: §6.2 of Ceruti and Lubich.

    D is tridiag(−1, 2, −1) and V is diagonal with entries 1 − cos(2πj/n). The start has
    random orthonormal factors and a diagonal core with entries 10⁻ʲ. It is a `LowRank`
    for `d=2` and a `Tucker` above. `args` is the strength of the potential, 1.
    """
    n, d = as_count("n", n, 2), as_count("d", d, 2)
    ranks = check_ranks(rank, (n,) * d)
    check_fits(ranks, float)
    width = min(n, max(_TERMS, *ranks))
    # Drawn column by column, so that every rank truncates the same initial value.
    noise = np.random.default_rng(seed).normal(size=(width, d, n))
    bases = [np.linalg.qr(noise[:, axis].T)[0] for axis in range(d)]
    values = 0.1 ** np.arange(1, width + 1)
    torsion = 1 - np.cos(2 * np.pi * (np.arange(n) / n - 0.5))

    core = np.zeros(ranks)
    core[np.diag_indices(min(ranks), d)] = values[: min(ranks)]
    factors = [u[:, :r] for u, r in zip(bases, ranks)]

    def dense(t: float, strength: Args) -> np.ndarray:
        outer = lambda vectors: functools.reduce(np.multiply.outer, vectors)
        start = np.zeros((n,) * d)
        for j, value in enumerate(values[:_TERMS]):
            start += value * outer([u[:, j] for u in bases])
        diagonal = d - strength * outer([torsion] * d)
        beside = lambda y: sum(_dense.neighbours(y, axis) for axis in range(d))
        return _dense.integrate(lambda y: diagonal * y - beside(y) / 2, start, t)

    return Problem(
        name="Schrödinger in imaginary time, with a torsional potential",
        field=Partial(
            _torsional_field, stencil([-1.0, 2.0, -1.0], n), jnp.asarray(torsion)
        ),
        y0=LowRank(factors[0], core, factors[1]) if d == 2 else Tucker(core, factors),
        args=1.0,
        t0=0.0,
        t1=0.1,
        dt0=0.001,
        integrator=BUG(),
        dense=dense,
        dense_cost=1000 * d * n**d,
    )


def _harmonic_field(
    kinetic: Operator, x: Array, t: Scalar, y: Value, potential: Args
) -> Value:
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
        field=Partial(_harmonic_field, fourier(energies), jnp.asarray(x)),
        y0=LowRank.from_factors(left, right, rank),
        args=jnp.array([2.0, -1.0, 3.0]),
        t0=0.0,
        t1=5.0,
        dt0=0.005,
        integrator=BUG(Krylov()),
        dense=dense,
        dense_cost=100 * n**2 * (200 + 2 * energies.max()) * 2.5,
    )


def _cubic_field(hop: Operator, t: Scalar, y: Value, nonlinearity: Args) -> Value:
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
        field=Partial(_cubic_field, stencil([1.0, 0.0, 1.0], n)),
        y0=LowRank.from_factors(left, right, rank),
        args=0.1,
        t0=0.0,
        t1=1.0,
        dt0=0.01,
        integrator=ProjectorSplitting(order=2),
        dense=dense,
        dense_cost=15_000 * n**2,
    )
