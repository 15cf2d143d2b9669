"""Memory, time and compile time on problems too large to store, each in a new process."""

import time

import harness
import jax
import jax.numpy as jnp
import numpy as np
from torsion import Torsion

import lowrank_jax as lr


def _timed(fn, steps, *inputs):
    program, compiling = harness.compiled(fn, *inputs)
    harness.require(np.isfinite(lr.norm(program(*inputs))), "the result is not finite")
    (running,) = harness.best(lambda: program(*inputs), repeats=3)
    return compiling, running / steps, harness.peak_bytes()


def torsion(n, rank, order):
    problem = Torsion(n, rank, order)
    del problem.bases, problem.sparse  # the NumPy baseline's copies
    return _timed(problem.final(3), 3, problem.y0, 1.0)


def nonlinear(n, rank, cubic):
    x = np.linspace(0, 1, n)[:, None]
    waves = np.cos(np.pi * x * np.arange(rank))
    y0 = lr.LowRank.from_factors(waves * 0.5 ** np.arange(rank), waves[::-1])
    field = lambda t, y, _: -(y**3) if cubic else lr.entrywise(jnp.sin, y)
    return _timed(lambda y0: lr.solve(field, lr.BUG(), 0, 0.01, 0.01, y0).ys[-1], 1, y0)


def first_call(steps, gradient):
    """Seconds to trace and compile §6.3."""
    problem = lr.problems.schrodinger()
    t1 = steps * problem.dt0
    end = lambda args: lr.solve(
        problem.field, problem.integrator, 0.0, t1, problem.dt0, problem.y0, args
    ).ys[-1]
    fn = jax.grad(lambda args: lr.vdot(problem.y0, end(args)).real) if gradient else end
    start = time.perf_counter()
    jax.jit(fn).lower(problem.args).compile()
    return time.perf_counter() - start


CASES = {
    "100,000², rank 8": ("torsion", 10**5, 8, 2),
    "1,000,000², rank 8": ("torsion", 10**6, 8, 2),
    "4,096³, rank 16": ("torsion", 4096, 16, 3),
    "256⁶, rank 5": ("torsion", 256, 5, 6),
    "65,536², rank 16, `entrywise(sin, y)`": ("nonlinear", 65536, 16, False),
    "4,096², rank 30, `y ** 3`": ("nonlinear", 4096, 30, True),
}


def main():
    rows = []
    for name, call in CASES.items():
        compiling, step, peak = harness.in_fresh_process("scale", *call)
        rows.append(
            [name, f"{1e3 * step:.3g}", f"{compiling:.1f}", f"{peak / 1e9:.2f}"]
        )
    harness.table(
        "Large problems",
        ["case", "ms/step", "compile, s", "peak of the process, GB"],
        rows,
    )
    rows = [
        [name, f"{harness.in_fresh_process('scale', 'first_call', *call):.1f}"]
        for name, call in {
            "10 steps": (10, False),
            "1,000 steps": (1000, False),
            "1,000 steps, gradient": (1000, True),
        }.items()
    ]
    harness.table("Tracing and compiling §6.3", ["case", "s"], rows)


if __name__ == "__main__":
    main()
