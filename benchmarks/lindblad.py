"""Error against time on 8 spins that decay, beside dynamiqs' low-rank solver if it is installed."""

import functools
import importlib.util
import itertools

import harness
import jax
import kinds
import numpy as np

import lowrank_jax as lr

SPINS, RATE, END = 8, 0.02, 2.0
RANKS, LEVELS = (8, 12, 16, 24, 32), (5e-2, 3e-2, 2e-2, 1e-2)
TOLERANCES = 1e-4, 1e-5, 1e-6
ENERGY, JUMPS = kinds.spin_operators(SPINS, RATE)
UP = np.eye(2**SPINS, 1, dtype=complex)


def ours():
    """Named runs, each of which gives the last state."""
    drift = -1j * ENERGY - sum(a.T @ a for a in JUMPS) / 2
    field = lambda t, y, _: (
        drift @ y + y @ drift.conj().T + sum(a @ y @ a.T for a in JUMPS)
    )
    methods = {
        "`AugmentedBUG`": lr.AugmentedBUG(),
        "Strang": lr.ProjectorSplitting(order=2),
    }
    for rank, (name, method) in itertools.product(RANKS, methods.items()):
        y0 = lr.LowRank.from_factors(UP, UP, rank)
        solve = lambda h, y0, method=method: lr.solve(
            field, method, 0.0, END, h, y0
        ).ys[-1]
        program = harness.compiled(solve, 0.1, y0)[0]
        for steps in 16, 20, 25, 32, 40, 50, 64, 80, 100:
            yield (
                f"{name}, rank {rank}, {steps} steps",
                functools.partial(program, END / steps, y0),
            )


def dynamiqs():
    import dynamiqs as dq

    dq.set_precision("double")
    dq.set_progress_meter(False)
    sparse = lambda a: dq.asqarray(a.toarray().astype(complex), layout=dq.dia)
    problem = (
        sparse(ENERGY),
        list(map(sparse, JUMPS)),
        dq.asqarray(UP),
        np.array([0, END]),
    )
    solvers = {"QR": dq.method.LowRank.qr, "Cholesky": dq.method.LowRank.cholesky}

    def solve(method):
        return dq.mesolve(*problem, method=method, save_states=False).lowrank_states

    for rank, name, tolerance in itertools.product(RANKS[2:], solvers, TOLERANCES):
        ode = dq.method.Tsit5(rtol=tolerance, atol=tolerance, max_steps=3000)
        method = dq.method.LowRank(rank, ode, solvers[name], key=jax.random.key(0))
        yield (
            f"{name}, rank {rank}, tolerance {tolerance:g}",
            functools.partial(solve, method),
        )


def density(y):
    if isinstance(y, lr.LowRank):
        return np.asarray(y.to_dense())
    factor = np.asarray(y).reshape(2**SPINS, -1)
    return factor @ factor.conj().T


def fastest(runs, exact):
    """For each level, the seconds, error and name of the fastest run that reaches it."""
    found = []
    for name, run in runs:
        try:
            error = np.linalg.norm(density(run()) - exact) / np.linalg.norm(exact)
        except RuntimeError:  # unstable at this setting
            continue
        if error <= max(LEVELS):
            found.append((min(harness.seconds(run) for _ in range(3)), error, name))
    return [min((x for x in found if x[1] <= level), default=None) for level in LEVELS]


def main():
    exact = lr.problems.spins_with_decay(SPINS).reference(END, RATE)
    mine, theirs = fastest(ours(), exact), [None] * len(LEVELS)
    if importlib.util.find_spec("dynamiqs"):
        theirs = fastest(dynamiqs(), exact)
    cell = lambda x: f"{1e3 * x[0]:.0f} ({x[1]:.1e}: {x[2]})" if x else "not reached"
    rows = [
        [f"{level:g}", cell(a), cell(b), f"{b[0] / a[0]:.1f}" if a and b else ""]
        for level, a, b in zip(LEVELS, mine, theirs)
    ]
    header = ["error", "ours, ms", "dynamiqs, ms", "times faster"]
    harness.table("The Lindblad equation of 8 spins", header, rows)


if __name__ == "__main__":
    main()
