"""Following a given matrix whose singular values fall to nothing."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.tree_util import Partial
from jaxtyping import Array

from .._checks import as_count, validating
from .._fields.field_types import Increments
from .._formats.tucker.construct import check_ranks
from .._integrators.bug import BUG
from .._linalg.arrays import matmul
from .._linalg.memory import check_fits
from .._states.lowrank import LowRank
from .._types import Args, Scalar, Whole
from ._problem import Problem, Seed


@validating
def given_matrix(n: Whole = 100, rank: int = 16, *, seed: Seed = 0) -> Problem:
    """A(t) = exp(tW₁) eᵗD exp(tW₂)ᵀ up to t = 1: §6.1 of Ceruti and Lubich.

    D is diagonal with entries 2⁻ʲ, and W₁, W₂ are random skew-symmetric matrices of
    norm about 2. The best error at rank r is about 2⁻ʳ of the norm. This is the one
    problem whose data are dense n×n arrays.
    """
    n = as_count("n", n, 2)
    check_ranks(rank, (n, n))
    check_fits((16, n, n), float)
    noise = np.random.default_rng(seed).normal(size=(2, n, n))
    generators = (noise - noise.mT) / np.sqrt(2 * n)
    values = 0.5 ** np.arange(1, n + 1)

    def dense(t: float, args: Args) -> np.ndarray:
        left, right = scipy.linalg.expm(t * generators)
        return np.exp(t) * (left * values) @ right.T

    rotations = [_rotation(w) for w in generators]
    return Problem(
        name="a given matrix with singular values 2^-j",
        field=Increments(Partial(_matrix, *rotations, jnp.asarray(values))),
        y0=LowRank(np.eye(n, rank), np.diag(values[:rank]), np.eye(n, rank)),
        args=None,
        t0=0.0,
        t1=1.0,
        dt0=0.01,
        integrator=BUG(),
        dense=dense,
        dense_cost=4 * n**3,
    )


def _matrix(
    left: Partial, right: Partial, values: Array, t: Scalar, args: Args
) -> Array:
    t = jnp.asarray(t, values.dtype)
    return jnp.exp(t) * matmul(left(t) * values[None, :], right(t).T)


def _rotation(w: np.ndarray) -> Partial:
    """t ↦ exp(tW) = cos(tΩ) + W sin(tΩ)/Ω with Ω² = −W², at one product for each t."""
    squares, z = np.linalg.eigh(w.T @ w)
    speeds = np.sqrt(np.maximum(squares, 0))[None, :]
    return Partial(_rotate, *map(jnp.asarray, (speeds, z, w @ z)))


def _rotate(speeds: Array, z: Array, wz: Array, t: Array) -> Array:
    return matmul(z * jnp.cos(t * speeds) + wz * t * jnp.sinc(t * speeds / np.pi), z.T)
