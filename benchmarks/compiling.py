"""The time to trace and compile: beside diffrax, with adaptive rank and the cache."""

import re
import tempfile

import diffrax
import harness
import jax
import jax.numpy as jnp
import numpy as np

import lowrank_jax as lr

N, RANK = 1024, 16
X, D = np.linspace(-1, 1, N), lr.stencil([1.0, -2.0, 1.0], N)
Y0 = lr.LowRank.from_factors(*np.random.default_rng(0).normal(size=(2, N, RANK)))


def heat(t, y, c):
    return D @ y + y @ D.T - c * (X[:, None] * y * X)


def ours(method=lr.BUG()):
    return lambda c, y: lr.norm(lr.solve(heat, method, 0.0, 0.6, 0.01, y, c).ys[-1])


def dense(c, y):
    term, solver = diffrax.ODETerm(heat), diffrax.Tsit5()
    return jnp.linalg.norm(
        diffrax.diffeqsolve(term, solver, 0.0, 0.6, 0.01, y, c).ys[-1]
    )


def cold(fn, y=Y0):
    """The better of two times, and the number of different kernels, which XLA compiles once."""
    times = []
    for _ in range(2):
        jax.clear_caches()
        program, seconds = harness.compiled(fn, 1.0, y)
        times.append(seconds)
    text = re.sub(r", metadata=\{.*?\}", "", program.as_text())
    loops = set(re.findall(r"kind=kLoop, calls=(%[\w.-]+)", text))
    bodies = re.findall(r"^(%\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S)
    return min(times), len(
        {re.sub(r"%[\w.-]+", "", x) for name, x in bodies if name in loops}
    )


def with_cache(folder):
    jax.config.update("jax_compilation_cache_dir", folder)
    return [harness.compiled(fn, 1.0, Y0)[1] for fn in (ours(), jax.grad(ours()))]


def main():
    full, adaptive = Y0.to_dense(), lr.Truncation(rtol=1e-6, max_rank=4 * RANK)
    pairs = {
        "a solve, against diffrax's dense one": (cold(ours()), cold(dense, full)),
        "its gradient": (cold(jax.grad(ours())), cold(jax.grad(dense), full)),
        "adaptive rank, against fixed": tuple(
            cold(ours(method=lr.AugmentedBUG(truncation=x))) for x in (adaptive, None)
        ),
    }
    cell = lambda x: f"{x[0]:.1f} ({x[1]})"
    rows = [
        [name, cell(a), cell(b), f"{a[0] / b[0]:.1f}"] for name, (a, b) in pairs.items()
    ]
    with tempfile.TemporaryDirectory() as folder:
        first, second = (
            harness.in_fresh_process("compiling", "with_cache", folder) for _ in "12"
        )
    for name, a, b in zip(("a solve", "its gradient"), second, first):
        rows.append(
            [
                f"{name} from the cache, against not",
                f"{a:.1f}",
                f"{b:.1f}",
                f"{a / b:.2f}",
            ]
        )
    header = ["program", "seconds (kernels)", "the other", "ratio"]
    harness.table(f"Compiling at {N:,}² and rank {RANK}", header, rows)


if __name__ == "__main__":
    main()
