"""Four equations on chains of many axes, each with expectations that are known exactly."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Array

from .._checks import as_count, validating
from .._fields.network.sum_of_products import SumOfProducts
from .._formats.tree.contract import entries
from .._integrators.splitting import ProjectorSplitting
from .._states.measures import expect
from .._states.train import TensorTrain
from .._substeps.krylov import Krylov
from .._types import Args, Rank, Whole
from . import _dense
from ._problem import Observable, Problem

_Terms = Sequence[tuple[complex | float, Mapping[int, np.ndarray]]]


def _chain(
    name: str,
    terms: tuple[_Terms, _Terms],
    vectors: Sequence[np.ndarray],
    rank: Rank,
    settings: tuple[float, float, float],
    observable: Observable,
) -> Problem:
    """Y′ = (A + `args` B) Y for the `terms` of A and B. `settings` are `args`, `t1` and `dt0`."""
    fixed, varied = map(SumOfProducts, terms)

    @validating
    def field(t: Array, y: Array, weight: Args) -> Array:
        return (fixed + weight * varied)(y)

    def dense(t: float, weight: Args) -> np.ndarray:
        def product(operators: Mapping, y: np.ndarray) -> np.ndarray:
            for axis, a in operators.items():
                y = np.moveaxis(np.tensordot(a, y, (1, axis)), 0, axis)
            return y

        every = [*terms[0], *((weight * c, own) for c, own in terms[1])]
        slope = lambda y: sum(c * product(own, y) for c, own in every)
        start = functools.reduce(np.multiply.outer, vectors)
        return _dense.integrate(
            slope, start.astype(np.result_type(every[0][0], float)), t
        )

    entries = min(len(vectors[0]) ** len(vectors), 10**30)
    return Problem(
        name=name,
        field=field,
        y0=TensorTrain.from_vectors(vectors, rank),
        args=settings[0],
        t0=0.0,
        t1=settings[1],
        dt0=settings[2],
        integrator=ProjectorSplitting(Krylov(), order=2),
        dense=dense,
        dense_cost=1e4 * len(vectors) * len(vectors[0]) * entries,
        observable=observable,
    )


def _expectation(a: np.ndarray) -> Callable[[TensorTrain], Array]:
    return lambda y: expect(a, y.normalised()).real


def _mean(values: np.ndarray) -> Callable[[TensorTrain], Array]:
    def member(y: TensorTrain) -> Array:
        ones = jnp.ones((y.ndim, len(values)), y.dtype)
        total = lambda vectors: entries(y._network, vectors, ())
        moment = lambda axis: total(ones.at[axis].set(jnp.asarray(values, y.dtype)))
        return jax.lax.map(moment, jnp.arange(y.ndim)) / total(ones)

    return lambda y: y._each(member)


@validating
def ising_quench(n: Whole = 32, rank: Rank = 32) -> Problem:
    """iψ′ = Hψ with H = −Σ ZₖZₖ₊₁ − g Σ Xₖ, for `n` spins that start along x, until t = 2.5.

    `args` is g = 1, the critical field. The observable is ⟨Xₖ⟩, known from free fermions.
    """
    n = as_count("n", n, 2)
    x, z = np.array([[0.0, 1.0], [1.0, 0.0]]), np.diag([1.0, -1.0])

    def exact(t: float, g: float) -> np.ndarray:
        hops = np.diag(2 * np.tile([g, 1.0], n)[:-1], 1)
        turn = scipy.linalg.expm(t * (hops - hops.T))
        start = np.kron(np.eye(n), [[0, 1], [-1, 0]])
        return np.diagonal(turn @ start @ turn.T, 1)[::2]

    terms = (
        [(1j, {k: z, k + 1: z}) for k in range(n - 1)],
        [(1j, {k: x}) for k in range(n)],
    )
    start = [np.full(2, 0.5**0.5)] * n
    observable = Observable("⟨X⟩", _expectation(x), exact)
    return _chain("Ising quench", terms, start, rank, (1.0, 2.5, 0.05), observable)


@validating
def ornstein_uhlenbeck(n: Whole = 32, rank: Rank = 8) -> Problem:
    """∂ₜp = ∇·(A x p) + ε Δp in `n` dimensions, on 41 points of [−6, 6] in each, until t = 1.

    A has 1 on its diagonal, −0.4 below and −0.2 above, and `args` is ε = ½. p starts as a
    Gaussian with mean 1 and variance ¼. The observable is the mean, exp(−At) 1, to which the
    central differences add no error.
    """
    n, x = as_count("n", n, 2), np.linspace(-6, 6, 41)
    a = np.eye(n) - 0.4 * np.eye(n, k=-1) - 0.2 * np.eye(n, k=1)
    up, down, position = np.eye(41, k=1), np.eye(41, k=-1), np.diag(x)
    first, second = (up - down) / 0.6, (up + down - 2 * np.eye(41)) / 0.09
    factors = lambda i, j: {i: first @ position} if i == j else {i: first, j: position}
    drift = [(float(a[i, j]), factors(int(i), int(j))) for i, j in np.argwhere(a)]
    terms = (drift, [(1.0, {k: second}) for k in range(n)])
    bump = np.exp(-2 * (x - 1) ** 2)
    exact = lambda t, _: scipy.linalg.expm(-t * a).sum(axis=1)
    start, observable = [bump / bump.sum()] * n, Observable("mean", _mean(x), exact)
    settings = 0.5, 1.0, 0.05
    return _chain("Ornstein–Uhlenbeck", terms, start, rank, settings, observable)


@validating
def coupled_oscillators(n: Whole = 32, rank: Rank = 8) -> Problem:
    """iψ′ = Hψ with H = Σ (aₖᴴaₖ + ½) + κ Σ xₖxₖ₊₁, for `n` oscillators, until t = 5.

    Each has its 10 lowest levels, and `args` is κ = 0.2. All start in the ground state, the
    first shifted to x = 1. The observable is ⟨xₖ⟩, which moves as the classical chain does.
    """
    n, levels = as_count("n", n, 2), np.arange(10)
    lower = np.diag(np.sqrt(levels[1:]), 1)
    x, energy = (lower + lower.T) / 2**0.5, np.diag(levels + 0.5)
    shifted = np.array([(2**k * math.factorial(k)) ** -0.5 for k in range(10)])

    def exact(t: float, kappa: float) -> np.ndarray:
        squares, modes = scipy.linalg.eigh_tridiagonal(
            np.ones(n), np.full(n - 1, kappa)
        )
        return modes @ (np.cos(np.sqrt(squares) * t) * modes[0])

    terms = (
        [(-1j, {k: energy}) for k in range(n)],
        [(-1j, {k: x, k + 1: x}) for k in range(n - 1)],
    )
    start = [shifted / np.linalg.norm(shifted), *[np.eye(10)[0]] * (n - 1)]
    observable = Observable("⟨x⟩", _expectation(x), exact)
    return _chain(
        "coupled oscillators", terms, start, rank, (0.2, 5.0, 0.1), observable
    )


@validating
def reaction_chain(n: Whole = 16, rank: Rank = 6) -> Problem:
    """The master equation of S₀ → S₁ → … with `n` species, from 5 molecules of S₀, until t = 4.

    `args` is the rate 1 of each molecule. The solution is multinomial (Jahnke and Huisinga
    2007), so its rank is exactly 6. The observable is the mean count of each species.
    """
    n, counts = as_count("n", n, 2), np.arange(6.0)
    leave, arrive = np.diag(counts[1:], 1), np.eye(6, k=-1)
    reactions: _Terms = [(1.0, {k: leave, k + 1: arrive}) for k in range(n - 1)]
    reactions += [(-1.0, {k: np.diag(counts)}) for k in range(n - 1)]

    def exact(t: float, rate: float) -> np.ndarray:
        k, mean = np.arange(n - 1), rate * t
        shares = np.exp(
            scipy.special.xlogy(k, mean) - scipy.special.gammaln(k + 1) - mean
        )
        return 5 * np.append(shares, 1 - shares.sum())

    start = [np.eye(6)[5], *[np.eye(6)[0]] * (n - 1)]
    terms = ([(0.0, {})], reactions)
    observable = Observable("mean count", _mean(counts), exact)
    return _chain("reaction chain", terms, start, rank, (1.0, 4.0, 0.05), observable)
