"""The default BUG step beside tuned NumPy and beside its floor, its products alone."""

import harness
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from torsion import Torsion, beside_numpy

from lowrank_jax._linalg.arrays import contract

# size, rank, order, steps, members
CASES = [
    (128, 8, 2, 300, 1),
    (1024, 16, 2, 60, 1),
    (8192, 32, 2, 10, 1),
    (65536, 32, 2, 3, 1),
    (100, 10, 3, 100, 1),
    (128, 8, 2, 20, 256),
]
# The floor takes the faster of JAX's plain product and the library's.
PRODUCTS = lambda a, b, i, j: jnp.tensordot(a, b, (i, j)), contract


def over_devices(fn):
    """`vmap` with a share of the members on each device, taken 32 at a time."""
    mesh, members = Mesh(jax.devices(), ("members",)), PartitionSpec("members")
    share = lambda x: jax.lax.map(fn, x, batch_size=32)
    return jax.shard_map(share, mesh=mesh, in_specs=(members,), out_specs=members)


def products_only(problem, steps, members, batched, product):
    """Each mode's 15 products with an n×r array, and nothing else.

    They are K₀, two for each of the four stages, three for the QR, the overlap with the
    old basis, and the two projections.
    """
    rank = len(problem.core)
    turn = jnp.asarray(
        np.linalg.qr(np.random.default_rng(0).normal(size=(rank, rank)))[0]
    )

    def one_mode(rows, small):
        turned = [rows]
        for _ in range(11):
            turned.append(product(turn, turned[-1], 1, 0))
        for earlier in turned[-5:-1]:
            small = small + product(earlier, turned[-1], 1, 1)
        return turned[-1], small

    def run(start):
        step = lambda carry, _: ([one_mode(*x) for x in carry], None)
        return jax.lax.scan(step, start, length=steps)[0]

    start = [(jnp.asarray(basis.T), turn) for basis in problem.bases]
    if members > 1:
        run, start = (
            batched(run),
            jax.tree.map(lambda x: jnp.stack([x] * members), start),
        )
    program = harness.compiled(run, start)[0]
    return lambda: program(start)


def measure(n, rank, order, steps, members, batched=jax.vmap):
    problem, strengths = Torsion(n, rank, order), np.linspace(1.0, 2.0, members)
    final = problem.final(steps)
    inputs = problem.y0, jnp.asarray(strengths if members > 1 else 1.0)
    batch = lambda y0, strengths: batched(lambda c: final(y0, c))(strengths)
    program, compiling = harness.compiled(batch if members > 1 else final, *inputs)

    def baseline():
        if order > 2:
            return problem.numpy_tensor(steps)
        return [problem.numpy_matrix(steps, c) for c in strengths][-1]

    end = program(*inputs)
    gap = problem.distance(end[-1] if members > 1 else end, *baseline())
    harness.require(gap < 1e-8, f"at n = {n} the results differ by {gap:.1e}")
    floors = [products_only(problem, steps, members, batched, p) for p in PRODUCTS]
    ours, numpy, *least = beside_numpy(lambda: program(*inputs), baseline, *floors)
    return [
        f"{n:,}{'²³'[order - 2]}, rank {rank}"
        + (f", batch of {members}" if members > 1 else ""),
        f"{1e3 * numpy / steps:.3g}",
        f"{1e3 * ours / steps:.3g}",
        f"{numpy / ours:.1f}",
        f"{ours / min(least):.1f}",
        f"{compiling:.1f}",
        f"{harness.program_bytes(program) / 1e6:.3g}",
        f"{gap:.0e}",
    ]


def batch_over_devices():
    """In a process of its own, since devices must be asked for before JAX starts."""
    jax.config.update("jax_num_cpu_devices", 2)
    row = measure(*CASES[-1], over_devices)
    return [f"the same over {jax.device_count()} devices", *row[1:]]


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
    rows = [measure(*case) for case in CASES]
    rows.append(harness.in_fresh_process("speed", "batch_over_devices"))
    harness.table("A BUG step with RK4 substeps", header, rows)


if __name__ == "__main__":
    main()
