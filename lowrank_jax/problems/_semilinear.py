"""Four stiff equations with a diffusion as their linear part, which exponential substeps suit."""

import functools

import numpy as np
import scipy.fft
import scipy.integrate
import scipy.sparse
from jax.tree_util import Partial

from .._checks import as_count, validating
from .._fields.field_types import Semilinear
from .._integrators.augmented import AugmentedBUG
from .._operators.base import Operator
from .._operators.make import stencil
from .._states.lowrank import LowRank
from .._substeps.exponential import Exponential
from .._types import Args, Rank, Scalar, Whole
from . import _dense
from ._problem import Problem, Seed, Sizes, Value, pair

_stiff_problem = functools.partial(
    Problem, t0=0.0, integrator=AugmentedBUG(Exponential())
)
# The Jacobian of Burgers' equation is tridiagonal, and only the full output tells of a failure.
_ODEINT: dict = dict(ml=1, mu=1, rtol=1e-11, atol=1e-12, mxstep=10**6, full_output=True)


def _source(source: LowRank, t: Scalar, y: Value, strength: Args) -> Value:
    return strength * source


@validating
def lyapunov(n: Whole = 256, rank: Rank = 12) -> Problem:
    """Y′ = AY + YAᵀ + q GGᵀ up to t = 0.1, with a stiffness that grows like n².

    This differential Lyapunov equation is the heat equation on a square, with a source.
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
    return _stiff_problem(
        name="differential Lyapunov",
        field=Semilinear((laplacian, laplacian), Partial(_source, source)),
        y0=LowRank.from_factors(wave, wave, rank),
        args=100.0,
        t1=0.1,
        dt0=0.002,
        dense=dense,
        dense_cost=1000 * n**2,
    )


def _feedback(
    outputs: LowRank, gain: float, t: Scalar, y: Value, weight: Args
) -> Value:
    return weight * outputs - gain * (y @ y)


@validating
def riccati(n: Whole = 200, rank: Rank = 16) -> Problem:
    """Y′ = AY + YAᵀ + q CCᵀ − (200/n) Y² from Y = 0, up to t = 0.1.

    This differential Riccati equation comes from the optimal control of a diffusion.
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

    return _stiff_problem(
        name="differential Riccati",
        field=Semilinear((a, a), Partial(_feedback, LowRank.from_factors(c, c), gain)),
        # Zero, in bases that hold the directions in which the solution starts to grow.
        y0=0.0 * LowRank.from_factors(c, c, rank),
        args=1.0,
        t1=0.1,
        dt0=0.002,
        dense=dense,
        dense_cost=4 * n**3,
    )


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

    return _stiff_problem(
        name="Allen–Cahn",
        field=Semilinear((diffusion, diffusion), _reaction),
        y0=LowRank.from_factors(left, right, rank),
        args=1.0,
        t1=3.0,
        dt0=0.025,
        dense=dense,
        dense_cost=3000 * n**2 * (10 + coupling),
    )


def _advection(slope: Operator, t: Scalar, y: Value, speed: Args) -> Value:
    return -speed / 2 * (slope @ (y * y))


@validating
def burgers(n: Sizes = (1000, 400), rank: Rank = 15, *, seed: Seed = 0) -> Problem:
    """∂ₜu = 0.005 ∂ₓ²u − c u ∂ₓu on [0, 1] with Dirichlet ends, up to t = 1.

    `n` is the number of inner points and of samples (one size or a pair), and each
    column is one sample. It starts from ½ sin(2πx)(exp(cos 2πx) − 1.5) plus
    Σₖ 0.05 ξₖ sin(kπx)/k for four standard normal ξₖ. `args` is c = 1. Central
    differences need about 100 points to resolve the fronts.
    """
    points, samples = pair(n)
    dx = 1 / (points + 1)
    x, k, coupling = dx * np.arange(1, points + 1), np.arange(1, 5), 0.005 / dx**2
    diffusion = stencil(coupling * np.array([1, -2, 1]), points)
    slope = stencil(np.array([-1, 0, 1]) / (2 * dx), points)
    mean = np.sin(2 * np.pi * x) * (np.exp(np.cos(2 * np.pi * x)) - 1.5) / 2
    shapes = np.c_[mean, 0.05 * np.sin(np.pi * np.outer(x, k)) / k]
    noise = np.random.default_rng(seed).normal(size=(samples, 4))
    weights = np.c_[np.ones(samples), noise]

    def dense(t: float, speed: Args) -> np.ndarray:
        def change(u: np.ndarray, _: float) -> np.ndarray:
            u = np.concatenate([[0], u, [0]])
            flux = speed / (4 * dx) * u * u
            return coupling * (u[2:] - 2 * u[1:-1] + u[:-2]) - (flux[2:] - flux[:-2])

        def sample(start: np.ndarray) -> np.ndarray:
            path, info = scipy.integrate.odeint(change, start, [0, t], **_ODEINT)
            if t > 0 and "successful" not in info["message"]:
                raise RuntimeError(f"The dense solve failed: {info['message']}")
            return path[-1] if t > 0 else start

        return np.stack([sample(shapes @ w) for w in weights], axis=1)

    return _stiff_problem(
        name="Burgers with uncertain data",
        field=Semilinear((diffusion, None), Partial(_advection, slope)),
        y0=LowRank.from_factors(shapes, weights, rank),
        args=1.0,
        t1=1.0,
        dt0=0.005,
        dense=dense,
        dense_cost=50_000 * (points + 300) * samples,
    )
