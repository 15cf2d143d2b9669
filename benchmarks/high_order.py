"""Time to an error of 1e-6 on a stiff reaction–diffusion equation.

The equation is u′ = ∇·(c∇u) + 10(u − u³) with Dirichlet ends, up to t = 0.1. The dense method is
ETD-RK4 in the eigenvectors of the diffusion, compiled by JAX, with its set-up not timed.
Run `python benchmarks/high_order.py`, or give grid sizes.
"""

import math
import sys

import harness
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import lowrank_jax as lr

END, TARGET, RANK = 0.1, 1e-6, 8
# The fewest steps that reach the target.
DENSE_STEPS, STEPS = 6, 7


def reaction(u):
    return 10 * (u - u * u * u)


def model(n):
    """The field, the conductances of the edges, and the profile of the start."""
    x, edges = np.arange(1, n + 1) / (n + 1), (np.arange(n + 1) + 0.5) / (n + 1)
    c = 0.2 * (1 + 0.5 * np.sin(2 * np.pi * edges)) * (n + 1) ** 2

    def field(t, u, args):
        p = jnp.pad(u, 1)
        down = jnp.diff(c[:, None] * jnp.diff(p[:, 1:-1], axis=0), axis=0)
        return down + jnp.diff(c * jnp.diff(p[1:-1], axis=1), axis=1) + reaction(u)

    return field, c, np.sin(np.pi * x) * np.exp(x)


def exponential_rk4(rates, h, steps):
    """Cox and Matthews's method for v′ = rates v + rest(v), as a function of `rest` and v."""
    z = h * rates
    far, near = jnp.minimum(z, -0.3), jnp.maximum(z, -0.3)
    phis = [jnp.expm1(far) / far]
    for k in 1, 2:
        phis.append((phis[-1] - 1 / math.factorial(k)) / far)

    def series(k, z):
        return jnp.polyval(
            jnp.array([1 / math.factorial(k + i) for i in range(13, -1, -1)]), z
        )

    a, b, d = (
        h * jnp.where(z > -0.3, series(k + 1, near), x) for k, x in enumerate(phis)
    )
    decay = jnp.exp(z / 2)
    weights = a - 3 * b + 4 * d, 2 * b - 4 * d, 4 * d - b
    return jax.tree_util.Partial(_stages, steps, decay, a / (decay + 1), weights)


def _stages(steps, decay, half, weights, rest, v):
    def step(_, v):
        k1 = rest(v)
        k2 = rest(middle := decay * v + half * k1)
        k3 = rest(decay * v + half * k2)
        k4 = rest(decay * middle + half * (2 * k3 - k1))
        return decay**2 * v + sum(map(jnp.multiply, weights, (k1, k2 + k3, k4)))

    return jax.lax.fori_loop(0, steps, step, v)


def dense_method(c, profile):
    """The dense solve in the eigenvectors, as a compiled function of no arguments."""
    rates, q = scipy.linalg.eigh_tridiagonal(-(c[1:] + c[:-1]), c[1:-1])
    run = exponential_rk4(rates[:, None] + rates, END / DENSE_STEPS, DENSE_STEPS)

    def solve(q, run, v):
        return q @ run(lambda v: q.T @ reaction(q @ v @ q.T) @ q, v) @ q.T

    inputs = jnp.asarray(q), run, jnp.outer(profile @ q, profile @ q) / 3
    program = harness.compiled(solve, *inputs)[0]
    return lambda: program(*inputs)


def race(n):
    field, c, profile = model(n)

    def solve(rank, poles, steps):
        y0 = lr.LowRank.from_factors(profile, profile / 3, rank)
        method = lr.HighOrderBUG(lr.Exponential(poles, order=4))
        return lambda: lr.solve(field, method, 0.0, END, END / steps, y0).ys[-1]

    # The dense result is held to this reference too, so each checks the other.
    want, ours, dense = (
        solve(10, 8, 24)().to_dense(),
        solve(RANK, 4, STEPS),
        dense_method(c, profile),
    )
    first, results = harness.seconds(ours), []
    keeping = lambda: (results.append(dense()), results[-1])
    theirs = harness.best(keeping, repeats=1 if n > 1500 else 5)[0]
    mine = harness.best(ours)[0]
    errors = [
        jnp.linalg.norm(x - want) / jnp.linalg.norm(want)
        for x in (ours().to_dense(), results[0])
    ]
    harness.require(max(errors) <= TARGET, f"errors {errors} at n = {n}")
    cells = f"{mine:.3g}", f"{theirs:.3g}", f"{theirs / mine:.1f}", f"{first:.0f}"
    return n, *(f"{x:.1e}" for x in errors), *cells


if __name__ == "__main__":
    print(harness.machine())
    sizes = list(map(int, sys.argv[1:]))
    header = (
        "n",
        "error",
        "dense error",
        "seconds",
        "dense seconds",
        "ratio",
        "first call s",
    )
    harness.table(
        f"Time to an error of {TARGET:g}", header, map(race, sizes or [511, 1023, 2047])
    )
