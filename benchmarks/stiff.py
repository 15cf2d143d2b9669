"""The differential Lyapunov equation Y′ = AY + YA + CCᵀ from Y = 0, on fine grids.

A is the Dirichlet Laplacian with its true 1/Δx², and C has five Gaussian columns.
Run `python benchmarks/stiff.py`, or give grid sizes to compare with dense solves.
"""

import sys
import time

import diffrax
import harness
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.linalg

import lowrank_jax as lr

END, TARGET = 0.1, 1e-6
# The Gaussians have nothing above rounding beyond this many sine modes.
MODES = 128


def columns(n):
    grid = np.arange(1, n + 1)[:, None] / (n + 1)
    return np.exp(-(((grid - np.linspace(0.35, 0.65, 5)) / 0.06) ** 2))


def sine_transform(x, axis=0):
    return scipy.fft.dst(x, 1, axis=axis, norm="ortho", workers=-1, overwrite_x=True)


def eigenvalues(n):
    return -4 * (n + 1) ** 2 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2


def in_eigenbasis(rates, c):
    """The closed form, given the eigenvalues of A and C in its eigenvectors."""
    decayed = c * np.exp(END * rates)[:, None]
    decayed[np.abs(decayed) < 1e-100] = 0  # subnormal numbers would slow the products
    y = np.hstack([decayed, c]) @ np.hstack([decayed, -c]).T
    y /= rates[:, None] + rates
    return y


def exact(n):
    modes = min(n, MODES)
    core = in_eigenbasis(eigenvalues(n)[:modes], sine_transform(columns(n))[:modes])
    angles = np.outer(np.arange(1, n + 1), np.arange(1, modes + 1)) * np.pi / (n + 1)
    return np.sqrt(2 / (n + 1)) * np.sin(angles), core


def error(y, reference):
    """The relative Frobenius error of a dense array or a state."""
    sines, core = reference
    if isinstance(y, np.ndarray):
        return np.linalg.norm(y - sines @ core @ sines.T) / np.linalg.norm(core)
    k, v = np.asarray(y.u @ y.s), np.asarray(y.v)
    left, right = sines.T @ k, sines.T @ v
    parts = left @ right.T - core, k - sines @ left, left @ (v - sines @ right).T
    return np.linalg.norm([np.linalg.norm(x) for x in parts]) / np.linalg.norm(core)


def by_eigenvectors(n):
    """No time steps at all. It needs only that A is symmetric and tridiagonal."""
    ones = np.full(n, float(n + 1) ** 2)
    rates, q = scipy.linalg.eigh_tridiagonal(-2 * ones, ones[1:])
    return q @ in_eigenbasis(rates, q.T @ columns(n)) @ q.T


def by_sine_transform(n):
    """The same closed form with known eigenvectors: for constant coefficients only."""
    y = in_eigenbasis(eigenvalues(n), sine_transform(columns(n)))
    return sine_transform(sine_transform(y, 0), 1)


def low_rank(n, integrator, rank, times):
    """The compiled solve, from A and C to the factors, and its compile time."""

    def solve(a, c):
        source = lr.LowRank.from_factors(c, c)
        field = lr.Semilinear((a, a), lambda t, y, args: source)
        y0 = lr.LowRank.from_factors(0 * c, 0 * c, rank)
        steps = diffrax.StepTo(times)
        sol = lr.solve(field, integrator, 0.0, END, None, y0, stepsize_controller=steps)
        return sol.ys[-1]

    inputs = (
        lr.stencil(np.array([1, -2, 1]) * (n + 1.0) ** 2, n),
        jnp.asarray(columns(n)),
    )
    program, seconds = harness.compiled(solve, *inputs)
    return lambda: program(*inputs), seconds


def fixed_step(sizes):
    """The same ten steps on every grid."""
    rows, times = [], np.linspace(0, END, 11)
    substeps = {"Exponential()": lr.Exponential(), "Kvaerno3()": diffrax.Kvaerno3()}
    for name, substep in substeps.items():
        errors = []
        for n in sizes:
            run, compiling = low_rank(n, lr.BUG(substep, "symmetric"), 10, times)
            start = time.perf_counter()
            y = jax.block_until_ready(run())
            seconds = time.perf_counter() - start
            errors.append(error(y, exact(n)))
            cells = f"{errors[-1]:.2e}", f"{seconds:.3f}", f"{1e6 * seconds / n:.0f}"
            rows.append((name, n, *cells, f"{compiling:.1f}"))
        harness.require(max(errors) < 1e-3, f"{name} errors {errors}")
    header = "substep", "n", "error", "seconds", "µs per point", "compile s"
    harness.table("BUG at rank 10 with h = 0.01", header, rows)


def against_dense(sizes):
    """Three growing steps: the short ones let the bases find their directions."""
    rows, times = [], np.append(0, np.geomspace(1e-4, END, 3))
    integrator = lr.AugmentedBUG(lr.Exponential(poles=2))
    for n in sizes:
        run, compiling = low_rank(n, integrator, 16, times)
        runs = run, lambda n=n: by_eigenvectors(n), lambda n=n: by_sine_transform(n)
        errors = [error(run(), exact(n)) for run in runs]
        harness.require(max(errors) <= TARGET, f"errors {errors} at n = {n}")
        ours = harness.best(run)[0]
        dense = harness.best(*runs[1:], repeats=1 if n > 2048 else 3)
        cells = [f"{1e3 * x:.1f} ({x / ours:.1f}×)" for x in dense]
        rows.append(
            (n, f"{errors[0]:.1e}", f"{1e3 * ours:.1f}", *cells, f"{compiling:.1f}")
        )
    header = (
        "n",
        "error",
        "low rank ms",
        "eigenvectors ms",
        "sine transform ms",
        "compile s",
    )
    harness.table(f"Time to an error of {TARGET:g}", header, rows)


if __name__ == "__main__":
    print(harness.machine())
    if sizes := list(map(int, sys.argv[1:])):
        against_dense(sizes)
    else:
        fixed_step([256, 4096, 65_536])
        against_dense([256, 512, 1024, 4096])
