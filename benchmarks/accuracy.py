"""Error against time for every integrator. A path on the command line gets the picture."""

import sys

import harness
import numpy as np
import scipy.integrate

import lowrank_jax as lr

N, RANK, COUNTS = 256, 12, 2 ** np.arange(1, 11)
TARGETS = 1e-3, 1e-5, 1e-7
INTEGRATORS = {
    "BUG": lr.BUG(),
    "ProjectorSplitting": lr.ProjectorSplitting(),
    "ProjectorSplitting(order=2)": lr.ProjectorSplitting(order=2),
    "AugmentedBUG": lr.AugmentedBUG(),
    "ParallelBUG": lr.ParallelBUG(),
    "MidpointBUG": lr.MidpointBUG(),
    "RKBUG": lr.RKBUG(),
    "HighOrderBUG": lr.HighOrderBUG(),
}

X = np.linspace(-1, 1, N)
WAVE = np.eye(N, k=1) - np.eye(N, k=-1)


def equation(shift):
    """Drift and a coupling potential, with a quadratic loss that depends on time."""

    def field(t, y, _):
        loss = (y @ X)[:, None] * y / N
        return 2 * (shift @ y) + y @ shift.T - X[:, None] * y * X[None, :] - t * loss

    return field


def curves():
    rng = np.random.default_rng(0)
    y0 = lr.LowRank.from_factors(*(1 + rng.normal(size=N) for _ in range(2)), RANK)
    flat = lambda t, y, f=equation(WAVE / 4): f(t, y.reshape(N, N), None).ravel()
    start = np.asarray(y0.to_dense()).ravel()
    exact = scipy.integrate.solve_ivp(
        flat, (0, 1), start, "DOP853", rtol=1e-12, atol=1e-12
    ).y[:, -1]
    field = equation(lr.stencil([-0.25, 0, 0.25], N))
    for name, integrator in INTEGRATORS.items():
        points = []
        for count in COUNTS:
            run = lambda m=integrator, dt=1 / count: lr.solve(field, m, 0, 1, dt, y0).ys
            error = np.linalg.norm(run().to_dense().ravel() - exact) / np.linalg.norm(
                exact
            )
            points.append((min(harness.seconds(run) for _ in range(2)), error))
        yield name, np.array(points)


def main(picture=None):
    results = dict(curves())
    reach = lambda points, target: min(
        (t for t, e in points if e <= target), default=None
    )
    cell = lambda t: "not reached" if t is None else f"{1e3 * t:.0f}"
    rows = [
        [f"`{name}`", *(cell(reach(p, x)) for x in TARGETS)]
        for name, p in results.items()
    ]
    title = f"Milliseconds to an error, at {N}², rank {RANK}, with up to {COUNTS[-1]:,} steps"
    harness.table(title, ["integrator", *(f"{x:.0e}" for x in TARGETS)], rows)
    if picture:
        from matplotlib.figure import Figure

        figure = Figure((6.4, 4), layout="constrained")
        ax = figure.subplots(
            subplot_kw={"xlabel": "seconds", "ylabel": "relative error"}
        )
        for name, points in results.items():
            ax.loglog(*points.T, "o-", label=name, markersize=3)
        figure.legend(loc="outside right center", fontsize=7)
        figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
