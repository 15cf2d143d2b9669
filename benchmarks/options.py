"""What symmetry, a generous `max_rank`, adaptive steps and the parallel modes gain or cost."""

import functools
from unittest import mock

import diffrax
import harness
import jax
import numpy as np
from torsion import STEP, Torsion

import lowrank_jax as lr
from lowrank_jax._solve import loop


def speedups(problem, steps, integrators, y0=None):
    """The time of the first integrator over that of each other, at equal results."""
    inputs = problem.y0 if y0 is None else y0, 1.0
    programs = [
        harness.compiled(problem.final(steps, x), *inputs)[0] for x in integrators
    ]
    first, *others = (program(*inputs) for program in programs)
    for end in others:
        gap = float(lr.norm(end - first) / lr.norm(first))
        harness.require(gap < 1e-8, f"the results differ by {gap:.1e}")
    base, *times = harness.best(*(lambda p=p: p(*inputs) for p in programs), repeats=7)
    return [base / t for t in times]


def generous_max_rank(n):
    x = np.linspace(-6, 6, n)
    y0 = lr.LowRank.from_factors(np.exp(-(x**2)), np.exp(-((x - 1) ** 2)))
    methods = [
        lr.AugmentedBUG(truncation=lr.Truncation(rtol=1e-10, max_rank=w))
        for w in (8, 64)
    ]
    return 1 / speedups(Torsion(n, 1), 100, methods, y0)[0]


def adaptive_step(n, rank, steps):
    """The cost of a step under a controller, in constant steps.

    The controller is held to one length of step. The other solve takes the two parts of
    each of those as steps of its own, so the results are equal.
    """
    problem, h = Torsion(n, rank), 2 * STEP
    parts = np.append(h * (np.arange(steps)[:, None] + [0, 5**-0.5]), steps * h)

    def run(controller, dt0):
        def final(y0, c):
            options = {"stepsize_controller": controller}
            sol = lr.solve(problem.field, lr.BUG(), 0, steps * h, dt0, y0, c, **options)
            return sol.ys[-1]

        inputs = problem.y0, 1.0
        return functools.partial(harness.compiled(final, *inputs)[0], *inputs)

    controller = diffrax.PIDController(rtol=1.0, atol=0.0, dtmax=h)
    runs = run(controller, h), run(diffrax.StepTo(parts), None)
    gap = float(lr.norm(runs[0]() - runs[1]()) / lr.norm(runs[1]()))
    harness.require(gap < 1e-8, f"the results differ by {gap:.1e}")
    adaptive, constant = harness.best(*runs, repeats=7)
    return 2 * adaptive / constant


def loss_estimate(n, rank, steps):
    """The part of a solve's time that goes to `lost_norm`, which no option turns off."""
    problem = Torsion(n, rank)

    def run():
        def final(y0, c):
            sol = lr.solve(problem.field, lr.BUG(), 0, steps * STEP, STEP, y0, c)
            return sol.ys[-1], sol.stats

        jax.clear_caches()
        inputs = problem.y0, 1.0
        return functools.partial(harness.compiled(final, *inputs)[0], *inputs)

    runs = [run()]
    with mock.patch.object(loop._Loop, "with_rank_loss", lambda _, old, new, *x: new):
        runs.append(run())
    gap = float(lr.norm(runs[0]()[0] - runs[1]()[0]))
    harness.require(gap < 1e-8, f"the results differ by {gap:.1e}")
    with_it, without = harness.best(*runs, repeats=25)
    return 1 - without / with_it


def parallel_modes():
    """In a process of its own, since devices must be asked for before JAX starts."""
    jax.config.update("jax_num_cpu_devices", 2)
    methods = [
        lr.BUG(parallel=mode)
        for mode in (None, "vmap", "devices")[: jax.device_count() + 1]
    ]
    cases = (128, 8, 200), (1024, 16, 40), (8192, 32, 6)
    return [
        [
            f"{n:,}², rank {r}",
            *(f"{x:.2f}" for x in speedups(Torsion(n, r), steps, methods)),
        ]
        for n, r, steps in cases
    ]


def sharding_model(n=10**7, rank=32, word=8):
    """Counts for one step with sharded rows; nothing here is measured.

    Each of the two modes makes 15 products of 2 n r² operations. It sums four r×r blocks
    and one 4r×r sketch over the devices, which a ring sends twice, and trades a one-point
    edge with each neighbour five times.
    """
    rows = []
    for devices in (8, 32, 128, 1024):
        work = 2 * 15 * 2 * n * rank**2 / devices
        sent = 2 * word * (2 * (devices - 1) / devices * 8 * rank**2 + 5 * 2 * rank)
        held = 2 * n * rank * word / devices
        rows.append(
            [
                f"{devices:,}",
                f"{work / 1e9:.3g}",
                f"{held / 1e6:.3g}",
                f"{sent / 1e3:.0f}",
                f"{work / sent:,.0f}",
            ]
        )
    return rows


def main():
    methods = lr.BUG(), lr.BUG(symmetry="symmetric")
    (gain,) = speedups(Torsion(8192, 32, symmetric=True), 40, methods)
    rows = [
        ["symmetric BUG at 8,192², rank 32: times faster than plain", f"{gain:.2f}"]
    ]
    for n in 256, 4096:
        rows.append(
            [
                f"`max_rank=64` at {n:,}²: times the cost of `max_rank=8`",
                f"{generous_max_rank(n):.2f}",
            ]
        )
    for n, rank, steps in (128, 8, 150), (1024, 16, 30):
        name = f"a step under a `PIDController` at {n:,}², rank {rank}: constant steps"
        rows.append([name, f"{adaptive_step(n, rank, steps):.1f}"])
    for n, rank, steps in (128, 8, 300), (1024, 16, 60), (8192, 32, 10):
        name = f"`lost_norm` at {n:,}², rank {rank}, {steps} steps: part of the time"
        rows.append([name, f"{loss_estimate(n, rank, steps):.1%}"])
    harness.table("Options", ["case", "ratio"], rows)
    rows = harness.in_fresh_process("options", "parallel_modes")
    harness.table(
        "Times faster than `parallel=None`", ["case", '"vmap"', '"devices"'], rows
    )
    header = [
        "devices",
        "GFLOP per device",
        "factors per device, MB",
        "sent per device, kB",
        "operations per byte sent",
    ]
    harness.table(
        "A model, not a measurement: one step at 10,000,000², rank 32",
        header,
        sharding_model(),
    )


if __name__ == "__main__":
    main()
