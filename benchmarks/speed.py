"""The default BUG step beside tuned NumPy and beside its floor, its products alone."""

import harness
import jax
import jax.numpy as jnp
import numpy as np
from torsion import Torsion, beside_numpy

# size, rank, order, steps, members
CASES = [
    (128, 8, 2, 300, 1),
    (1024, 16, 2, 60, 1),
    (8192, 32, 2, 10, 1),
    (65536, 32, 2, 3, 1),
    (128, 8, 2, 10, 256),
    (100, 10, 3, 100, 1),
]


def products_only(problem, steps, members):
    """Each mode's 15 products with an n×r array, and nothing else.

    They are K₀, two for each of the four stages, three for the QR, the overlap with the
    old basis, and the two projections.
    """
    rank = len(problem.core)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(rank, rank)))[0]

    def one_mode(rows):
        small, turned = jnp.asarray(turn), [rows]
        for _ in range(11):
            turned.append(turn @ turned[-1])
        for earlier in turned[-5:-1]:
            small = small + earlier @ turned[-1].T
        return turned[-1], small

    def run(rows):
        step = lambda carry, _: ([one_mode(x) for x, _ in carry], None)
        return jax.lax.scan(step, [(x, jnp.asarray(turn)) for x in rows], length=steps)[
            0
        ]

    rows = [jnp.asarray(basis.T) for basis in problem.bases]
    if members > 1:
        run, rows = jax.vmap(run), [jnp.stack([x] * members) for x in rows]
    program = harness.compiled(run, rows)[0]
    return lambda: program(rows)


def measure(n, rank, order, steps, members):
    problem, strengths = Torsion(n, rank, order), np.linspace(1.0, 2.0, members)
    final = problem.final(steps)
    inputs = problem.y0, jnp.asarray(strengths if members > 1 else 1.0)
    program, compiling = harness.compiled(
        jax.vmap(final, (None, 0)) if members > 1 else final, *inputs
    )

    def baseline():
        if order > 2:
            return problem.numpy_tensor(steps)
        return [problem.numpy_matrix(steps, c) for c in strengths][-1]

    end = program(*inputs)
    gap = problem.distance(end[-1] if members > 1 else end, *baseline())
    harness.require(gap < 1e-8, f"at n = {n} the results differ by {gap:.1e}")
    floor = products_only(problem, steps, members)
    ours, numpy, least = beside_numpy(lambda: program(*inputs), baseline, floor)
    return [
        f"{n:,}{'²³'[order - 2]}, rank {rank}"
        + (f", batch of {members}" if members > 1 else ""),
        f"{1e3 * numpy / steps:.3g}",
        f"{1e3 * ours / steps:.3g}",
        f"{numpy / ours:.1f}",
        f"{ours / least:.1f}",
        f"{compiling:.1f}",
        f"{harness.program_bytes(program) / 1e6:.3g}",
        f"{gap:.0e}",
    ]


def main():
    header = [
        "case",
        "NumPy, ms/step",
        "ours, ms/step",
        "times faster",
        "multiple of floor",
        "compile, s",
        "memory, MB",
        "difference",
    ]
    harness.table(
        "A BUG step with RK4 substeps", header, [measure(*case) for case in CASES]
    )


if __name__ == "__main__":
    main()
