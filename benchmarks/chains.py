"""Tensor trains on the Ising quench: beside other libraries, and at any length.

`python chains.py peers` runs only that table, and likewise the others at the end of this file.
The other libraries are the extra `peers`. Set PEERS_PYTHON to run them in another environment.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import chain_peers
import harness
import jax
import numpy as np

import lowrank_jax as lr

X, Z, STEP = np.array([[0.0, 1.0], [1.0, 0.0]]), np.diag([1.0, -1.0]), chain_peers.STEP
METHODS = {
    1: lr.ProjectorSplitting(lr.Krylov(), order=2),
    2: lr.TwoSiteSplitting(lr.Krylov()),
}
PROBLEM = lr.problems.ising_quench(32, 32)
# For each rank, the steps from a product, and the first and last of the steps at full rank.
WINDOWS = {32: (50, 50, 60), 64: (60, 70, 74)}


def evolved(sites, y, steps, g=1.0, problem=PROBLEM):
    return problem.solve(METHODS[sites], y0=y, t1=steps * STEP, args=g).ys[-1]


def error(y, t):
    observable = PROBLEM.observable
    return float(np.abs(observable.measure(y) - observable.exact(t, 1.0)).max())


def timed(run, repeats=1):
    """The value of `run()`, and its least time by the clock of the peers."""
    times = []
    for _ in range(repeats):
        start = chain_peers.CLOCK()
        out = jax.block_until_ready(run())
        times.append(chain_peers.CLOCK() - start)
    return out, min(times)


def in_peers_python(*arguments):
    script = str(Path(__file__).with_name("chain_peers.py"))
    command = [os.environ.get("PEERS_PYTHON", sys.executable), script]
    done = subprocess.run(
        [*command, json.dumps(arguments)], stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def peer(name, sites, rank, steps, y, *options):
    """The result of `chain_peers.tdvp` and the last state, or `None` if it is not installed."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = (os.path.join(folder, x) for x in ("start.npz", "end.npz"))
        np.savez(source, *(np.asarray(x, complex) for x in y.to_cores()))
        found = in_peers_python(
            "tdvp", name, sites, rank, steps, source, target, *options
        )
        if found is None:
            return None
        with np.load(target) as file:
            cores = [file[f"arr_{k}"] for k in range(len(file))]
        return *found, lr.TensorTrain.from_cores(cores)


def compared(run, y, sites, rank, first, steps, threads):
    """A row of the table, for our `run(y, steps)` from the step `first`."""
    jax.block_until_ready(run(y, 1))
    end, seconds = timed(lambda: run(y, steps), 3 if first else 1)
    own, fastest = error(end, (first + steps) * STEP), np.inf
    window = f"{first * STEP:g} to {(first + steps) * STEP:g}"
    row = [rank, window, sites, f"{seconds / steps:.3f} ({own:.0e})"]
    start = y if first else lr.TensorTrain.from_dense(y, 1)
    for name in chain_peers.PEERS:
        # From a product, its one-site method errs 400 times as much as the others.
        if name == "TensorCircuit-NG" and (sites == 2 or not first):
            row.append("none")
            continue
        found = peer(name, sites, rank, steps, start, min(fastest, 1e9), threads[name])
        if found is None:
            row.append("not installed")
            continue
        theirs, count, best, last = found
        threads[name] = [best]
        if count < steps:
            row.append(f"slower: {count} of {steps} steps")
            continue
        miss, fastest = error(last, (first + steps) * STEP), min(fastest, theirs)
        harness.require(own < 1.5 * miss, f"{own:.1e} against {name}'s {miss:.1e}")
        row.append(f"{theirs / steps:.3f} ({miss:.0e})")
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    return [*row, f"{fastest / seconds:.1f}"]


def peers():
    """A library is stopped once it has taken as long as the fastest before it."""
    rows, cores = [], min(len(os.sched_getaffinity(0)), 2)
    for rank, (steps, first, last) in WINDOWS.items():
        product = lr.problems.ising_quench(32, rank).y0.astype(complex)
        truncation = lr.Truncation(rtol=chain_peers.SMALLEST * 5, max_rank=rank)
        adaptive = lr.TwoSiteSplitting(lr.Krylov(), truncation)
        grown = lambda y, n, m=adaptive: PROBLEM.solve(m, y0=y, t1=n * STEP).ys[-1]
        start = lr.TensorTrain.from_dense(product, 1)
        full = evolved(1, grown(start, steps), first - steps)
        for sites in METHODS:
            # Each keeps the number of threads that served it best at full rank.
            threads = dict.fromkeys(chain_peers.PEERS, list(range(1, cores + 1)))
            fixed = functools.partial(evolved, sites)
            rows.append(
                compared(fixed, full, sites, rank, first, last - first, threads)
            )
            run = (fixed, product) if sites == 1 else (grown, start)
            rows.append(compared(*run, sites, rank, 0, steps, threads))
    header = ["rank", "t", "sites", "ours", *chain_peers.PEERS, "times the fastest"]
    harness.table("Seconds per step (largest error in ⟨X⟩)", header, rows)


def ground_state(d=100, rank=32):
    terms = [(-1.0, {k: Z, k + 1: Z}) for k in range(d - 1)]
    h = lr.SumOfProducts(terms + [(-1.0, {k: X}) for k in range(d)])
    y0 = lr.TensorTrain.from_vectors([np.eye(2)[0]] * d, rank)
    exact, run = 1 - 1 / np.sin(np.pi / (4 * d + 2)), lambda: lr.ground_state(h, y0)[0]
    (_, cold), (energy, seconds) = timed(run), timed(run)
    found = {"ours": (seconds, energy), "TeNPy": in_peers_python("dmrg", d, rank)}
    rows = [
        [k, f"{x[0]:.1f}", f"{abs(x[1] - exact):.0e}"] for k, x in found.items() if x
    ]
    harness.require(
        abs(energy - exact) < 1e-9, f"the energy is {energy - exact:.1e} off"
    )
    title = f"The ground state of {d} spins, after {cold - seconds:.0f} s of compiling"
    harness.table(title, ["", "seconds", "error in the energy"], rows)


def of_length(d):
    problem = lr.problems.ising_quench(d, 16)
    run = lambda y: evolved(1, y, 10, problem=problem)
    start = problem.y0.astype(complex)
    program, compiling = harness.compiled(run, start)
    y = program(program(program(start)))
    return compiling, harness.best(lambda: program(y), repeats=3)[0] / 10


def lengths():
    found = {d: harness.in_fresh_process("chains", "of_length", d) for d in (20, 1000)}
    rows = [[d, f"{c:.1f} s", f"{1e3 * s / d:.2f} ms"] for d, (c, s) in found.items()]
    harness.table(
        "One-site TDVP at rank 16", ["sites", "compiling", "a step, per site"], rows
    )


if __name__ == "__main__":
    every = peers, ground_state, lengths
    tables = {x.__name__: x for x in every}
    for name in sys.argv[1:] or tables:
        tables[name]()
