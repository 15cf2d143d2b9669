"""A discrete Schrödinger equation in imaginary time, for matrices and tensors."""

import functools

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from .._checks import as_count, validating
from .._fields.expression import apply
from .._formats.tucker.construct import check_ranks
from .._integrators.bug import BUG
from .._linalg.memory import check_fits
from .._operators.base import Operator
from .._operators.make import stencil
from .._states.lowrank import LowRank
from .._states.tucker import Tucker
from .._types import Args, Rank, Scalar, Whole
from . import _dense
from ._problem import Problem, Seed, Value

# Later terms of the initial value are below rounding.
_TERMS = 18


def _field(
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
        field=Partial(_field, stencil([-1.0, 2.0, -1.0], n), jnp.asarray(torsion)),
        y0=LowRank(factors[0], core, factors[1]) if d == 2 else Tucker(core, factors),
        args=1.0,
        t0=0.0,
        t1=0.1,
        dt0=0.001,
        integrator=BUG(),
        dense=dense,
        dense_cost=1000 * d * n**d,
    )
