"""Two inverse problems, each in a new process: time, memory and the error reached."""

import time

import diffrax
import harness
import jax.numpy as jnp
import numpy as np
import optax

import lowrank_jax as lr


def _fit(loss, guess, truth, steps):
    start = time.perf_counter()
    fitted = lr.fit(loss, jnp.asarray(guess), optax.lbfgs(), steps, progress=False)
    miss = float(np.abs(fitted.params - truth).max())
    return miss, time.perf_counter() - start, harness.peak_bytes()


def potential():
    """§6.3's matrix from the dense wave at two times."""
    problem, ts = lr.problems.schrodinger(rank=8), [0.25, 0.5]
    waves = [problem.reference(t) for t in ts]

    def loss(entries):
        options = {"t1": ts[-1], "saveat": diffrax.SaveAt(ts=ts), "throw": False}
        ys = problem.solve(
            lr.ProjectorSplitting(order=2), args=entries, dt0=0.0025, **options
        ).ys
        return sum(lr.norm(y - wave) ** 2 for y, wave in zip(ys, waves))

    return _fit(loss, [1.5, 0.0, 2.5], np.asarray(problem.args), 15)


def diffusion(n=16384, sensors=2000, noise=0.01):
    """κ(x, y) = Σ pⱼ fⱼ(x) gⱼ(y) from noisy sensors of a fine pattern as it fades.

    Time is in units of Δx². The data come from a solve at a higher rank.
    """
    rng, x = np.random.default_rng(0), np.arange(n) / n
    step = lr.stencil([0.0, -1.0, 1.0], n, "periodic")
    one, wave, bump = np.ones(n), np.cos(2 * np.pi * x), np.exp(-40 * (x - 0.4) ** 2)
    shapes = (one, one), (wave, one), (bump, bump)

    def field(t, y, p):
        kappa = lambda z: sum(c * (f[:, None] * z * g) for c, (f, g) in zip(p, shapes))
        return -(step.T @ kappa(step @ y)) - kappa(y @ step.T) @ step

    pattern = np.sin(2 * np.pi * (n // 12) * x)
    rows, columns = rng.integers(0, n, (2, sensors))
    saveat = diffrax.SaveAt(ts=[1.0, 2.0], fn=lambda t, y, _: y[rows, columns])

    def readings(p, rank):
        y0 = lr.LowRank.from_factors(pattern, pattern, rank)
        return lr.solve(
            field, lr.BUG(), 0, 2, 0.1, y0, p, saveat=saveat, throw=False
        ).ys

    truth = np.array([0.8, 0.25, 0.4])
    data = readings(truth, 10) + noise * rng.normal(size=(2, sensors))
    return _fit(
        lambda p: jnp.mean((readings(p, 6) - data) ** 2), [0.5, 0, 0], truth, 12
    )


def main():
    cases = {
        "§6.3's three potential entries, from the wave": ("potential", 1e-4),
        "three coefficients of κ(x, y) at 16,384², from 2,000 sensors with 1% noise": (
            "diffusion",
            2e-2,
        ),
    }
    rows = []
    for name, (function, allowed) in cases.items():
        miss, seconds, peak = harness.in_fresh_process("fits", function)
        harness.require(miss < allowed, f"{name}: a parameter is {miss:.1e} off")
        rows.append([name, f"{miss:.0e}", f"{seconds:.0f}", f"{peak / 1e9:.2f}"])
    header = ["fit", "largest error", "s, with compiling", "peak of the process, GB"]
    harness.table("Fits with L-BFGS", header, rows)


if __name__ == "__main__":
    main()
