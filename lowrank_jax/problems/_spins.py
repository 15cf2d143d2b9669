"""A chain of spins that decay, by the Lindblad equation."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from .._checks import as_count, validating
from .._integrators.midpoint import MidpointBUG
from .._linalg.memory import check_fits
from .._states.lowrank import LowRank
from .._types import Args, Rank, Whole
from . import _dense
from ._problem import Problem


@validating
def spins_with_decay(n: Whole = 8, rank: Rank = 16) -> Problem:
    """ρ′ = −i[H, ρ] + γ Σ (LρLᴴ − ½{LᴴL, ρ}) for `n` spins that start up, until t = 2.

    H = −Σ ZₖZₖ₊₁ − Σ Xₖ is the transverse Ising chain, each L lowers one spin, and `args`
    is γ = 0.02. ρ is 2ⁿ × 2ⁿ. Bit k of an index is 1 where spin k is down.
    """
    n = as_count("n", n, 2)
    check_fits((2 ** min(n, 62), n), complex)
    index = np.arange(2**n)
    flipped = [index ^ (1 << k) for k in range(n)]
    down = np.array([(index >> k) & 1 for k in range(n)], bool)
    energy = np.sum(2.0 * (down[1:] ^ down[:-1]) - 1, axis=0)
    ups = np.sum(~down, axis=0)

    @validating
    def field(t: Array, rho: Array, gamma: Args) -> Array:
        rate = jnp.asarray(gamma).astype(rho.dtype)
        decay = rate / 2 * jnp.asarray(ups, rho.dtype)
        drift = jnp.asarray(-1j * energy, rho.dtype) - decay
        slope = drift[:, None] * rho + rho * drift.conj()[None, :]
        for other, is_down in zip(flipped, down):
            lowered = jnp.where(is_down[:, None], rho[other], 0)
            slope += rate * jnp.where(is_down[None, :], lowered[:, other], 0)
        return slope + 1j * sum(rho[other] - rho[:, other] for other in flipped)

    def dense(t: float, gamma: Args) -> np.ndarray:
        def site(a: list, k: int) -> scipy.sparse.csr_array:
            parts = [np.array(a) if j == k else np.eye(2) for j in reversed(range(n))]
            return scipy.sparse.csr_array(functools.reduce(np.kron, parts))

        x, z, lower = [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, 0], [1, 0]]
        jumps = [site(lower, k) for k in range(n)]
        h = -sum(site(z, k) @ site(z, k + 1) for k in range(n - 1))
        h = h - sum(site(x, k) for k in range(n))
        a = -1j * h - float(gamma) / 2 * sum(jump.T @ jump for jump in jumps)
        gain = lambda rho: sum(jump @ rho @ jump.T for jump in jumps)
        slope = lambda rho: a @ rho + rho @ a.conj().T + gamma * gain(rho)  # pyright: ignore[reportAttributeAccessIssue]
        return _dense.integrate(slope, np.outer(up, up), t)

    up = (index == 0).astype(complex)
    return Problem(
        name="spins with decay",
        field=field,
        y0=LowRank.from_factors(up, up, rank),
        args=0.02,
        t0=0.0,
        t1=2.0,
        dt0=0.16 / max(n, 8),
        integrator=MidpointBUG(),
        dense=dense,
        dense_cost=2000 * n**2 * 4**n,
    )
