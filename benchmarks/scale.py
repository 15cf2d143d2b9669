"""Memory, time and compile time on problems too large to store, each in a new process."""

import harness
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
    return _timed(problem.final(3), 3, problem.y0, 1.0)


CASES = {
    "1,000,000², rank 8": ("torsion", 10**6, 8, 2),
    "4,096³, rank 16": ("torsion", 4096, 16, 3),
    "256⁶, rank 5": ("torsion", 256, 5, 6),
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


if __name__ == "__main__":
    main()
