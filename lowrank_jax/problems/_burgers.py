"""Burgers' equation for many random initial values at once."""

import numpy as np
import scipy.integrate
from jax.tree_util import Partial

from .._checks import validating
from .._fields.field_types import Semilinear
from .._integrators.augmented import AugmentedBUG
from .._operators.base import Operator
from .._operators.make import stencil
from .._states.lowrank import LowRank
from .._substeps.exponential import Exponential
from .._types import Args, Rank, Scalar
from ._problem import Problem, Seed, Sizes, Value, pair

# The Jacobian is tridiagonal, and only the full output tells of a failure.
_ODEINT: dict = dict(ml=1, mu=1, rtol=1e-11, atol=1e-12, mxstep=10**6, full_output=True)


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

    return Problem(
        name="Burgers with uncertain data",
        field=Semilinear((diffusion, None), Partial(_advection, slope)),
        y0=LowRank.from_factors(shapes, weights, rank),
        args=1.0,
        t0=0.0,
        t1=1.0,
        dt0=0.005,
        integrator=AugmentedBUG(Exponential()),
        dense=dense,
        dense_cost=50_000 * (points + 300) * samples,
    )
