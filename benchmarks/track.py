"""`lr.track` beside truncated SVDs of each snapshot: python benchmarks/track.py [n ...]

The data are two drifting, tilted Gaussians on an n×n grid, whose singular values decay
but never vanish. The full SVD gives the least error that the rank allows. The
randomised one, with 5 extra columns, is the fast way to a truncated SVD.
"""

import sys

import harness
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import lowrank_jax as lr

RANK, COUNT, SAMPLED = 16, 40, 2


def snapshots(n):
    x, z = np.linspace(-6, 6, n)[:, None], np.linspace(-6, 6, n)

    def bump(a, b, tilt):
        return np.exp(-((x - a) ** 2) - (z - b) ** 2 + tilt * (x - a) * (z - b))

    return np.stack(
        [
            bump(2 * np.cos(t), 2 * np.sin(t), 1.2) + bump(-t, t - 1, -1 - 0.2 * t)
            for t in np.linspace(0, 1, COUNT)
        ]
    )


def full_svd(a):
    u, s, vh = scipy.linalg.svd(a, full_matrices=False, check_finite=False)
    return u[:, :RANK] * s[:RANK], vh[:RANK]


def randomised_svd(a, sketch):
    q = np.linalg.qr(a @ sketch)[0]
    left, right = full_svd(q.T @ a)
    return q @ left, right


def compare(n):
    data = snapshots(n)
    on_device = jnp.asarray(data)
    sketch = np.random.default_rng(0).normal(size=(n, RANK + 5))
    splitting = lr.ProjectorSplitting()
    # Each method, and how many snapshots it is timed on. All end at the last one.
    methods = {
        "full SVD": (lambda: [full_svd(a) for a in data[-SAMPLED:]], SAMPLED),
        "randomised SVD": (lambda: [randomised_svd(a, sketch) for a in data], COUNT),
        "track, BUG": (lambda: lr.track(on_device, RANK), COUNT),
        "track, BUG, streamed": (lambda: lr.track(iter(data), RANK), COUNT),
        "track, splitting": (lambda: lr.track(on_device, RANK, splitting), COUNT),
    }
    errors = []
    for run, _ in methods.values():
        out = run()
        tracked = isinstance(out, lr.Solution)
        last = out.ys[-1].to_dense() if tracked else np.matmul(*out[-1])
        errors.append(np.linalg.norm(last - data[-1]) / np.linalg.norm(data[-1]))
    harness.require(max(errors) < 100 * errors[0], f"errors {errors} at n = {n}")
    totals = harness.best(*(run for run, _ in methods.values()), repeats=3)
    times = [total / count for total, (_, count) in zip(totals, methods.values())]
    return [
        [n, name, f"{1e3 * time:.3g}", f"{times[0] / time:.1f}", f"{error:.1e}"]
        for name, time, error in zip(methods, times, errors)
    ]


if __name__ == "__main__":
    sizes = [int(n) for n in sys.argv[1:]] or [256, 1024]
    harness.table(
        f"{COUNT} snapshots at rank {RANK}; `track` is timed with its SVD of the "
        f"first ({harness.machine()})",
        ["n", "method", "ms per snapshot", "speed-up", "error of the last snapshot"],
        [row for n in sizes for row in compare(n)],
    )
