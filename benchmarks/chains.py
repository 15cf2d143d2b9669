"""Tensor trains on the Ising quench: other libraries, batches, gradients, length and a fit.

The other libraries are the extra `peers`. Set PEERS_PYTHON to run them in another environment.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import chain_peers
import diffrax
import harness
import jax
import jax.numpy as jnp
import numpy as np
import optax

import lowrank_jax as lr

X, Z, STEP = np.array([[0.0, 1.0], [1.0, 0.0]]), np.diag([1.0, -1.0]), chain_peers.STEP
METHODS = {
    1: lr.ProjectorSplitting(lr.Krylov(), order=2),
    2: lr.TwoSiteSplitting(lr.Krylov()),
}
PROBLEM = lr.problems.ising_quench(32, chain_peers.RANK)


def evolved(sites, y, steps, g=1.0, problem=PROBLEM):
    return problem.solve(METHODS[sites], y0=y, t1=steps * STEP, args=g).ys[-1]


def error(y, t):
    observable = PROBLEM.observable
    return float(np.abs(observable.measure(y) - observable.exact(t, 1.0)).max())


def peer(name, sites, steps, y, threads):
    with tempfile.TemporaryDirectory() as folder:
        source, target = (os.path.join(folder, x) for x in ("start.npz", "end.npz"))
        np.savez(source, *(np.asarray(x, complex) for x in y.to_cores()))
        script = str(Path(__file__).with_name("chain_peers.py"))
        python = os.environ.get("PEERS_PYTHON", sys.executable)
        command = [python, script, json.dumps([name, sites, steps, source, target])]
        limits = dict.fromkeys(
            ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads)
        )
        done = subprocess.run(
            command, env=os.environ | limits, stdout=subprocess.PIPE, check=True
        )
        if (seconds := json.loads(done.stdout.splitlines()[-1])) is None:
            return None
        with np.load(target) as file:
            cores = [file[f"arr_{k}"] for k in range(len(file))]
        return seconds, lr.TensorTrain.from_cores(cores)


def peers():
    full, rows = evolved(2, PROBLEM.y0, 50), []
    product = lr.TensorTrain.from_dense(PROBLEM.y0, 1)
    windows = (
        ("2.5 to 3", full, full, 10, 3.0),
        ("0 to 2.5", PROBLEM.y0, product, 50, 2.5),
    )
    counts = dict.fromkeys(chain_peers.PEERS, (1, 2))
    for window, ours, theirs, steps, end in windows:
        for sites in METHODS:
            run = lambda sites=sites, y=ours, steps=steps: evolved(sites, y, steps)
            own, [seconds] = error(run(), end), harness.best(run, repeats=3)
            row = [window, sites, f"{seconds / steps:.3f} ({own:.0e})"]
            fastest = np.inf
            for name in chain_peers.PEERS:
                found = [peer(name, sites, steps, theirs, k) for k in counts[name]]
                if None in found:
                    row.append("not installed")
                    continue
                least, miss = min(x[0] for x in found), error(found[0][1], end)
                harness.require(
                    miss / 5 < own < 3 * miss, f"{own:.1e} against {name}'s {miss:.1e}"
                )
                # Each keeps the number of threads that served it best at first.
                counts[name] = [counts[name][[x[0] for x in found].index(least)]]
                row.append(f"{least / steps:.3f} ({miss:.0e})")
                fastest = min(fastest, least)
            rows.append([*row, f"{fastest / seconds:.1f}"])
    header = ["t", "sites", "lowrank-jax", *chain_peers.PEERS, "times the fastest"]
    harness.table("Seconds per step (largest error in ⟨X⟩)", header, rows)


def transformed():
    full, rows = evolved(2, PROBLEM.y0, 50), []
    for sites in METHODS:
        loss = lambda g, sites=sites: lr.expect(X, evolved(sites, full, 4, g))[16].real
        g, batch = jnp.asarray(1.0), jnp.linspace(0.9, 1.1, 16)
        programs = [(loss, g), (jax.value_and_grad(loss), g), (jax.vmap(loss), batch)]
        programs = [(harness.compiled(fn, x)[0], x) for fn, x in programs]
        value, slope = programs[0][0], programs[1][0](g)[1]
        miss = abs(slope - (value(g + 1e-4) - value(g - 1e-4)) / 2e-4)
        harness.require(
            miss < 1e-5, f"the gradient is {miss:.1e} off finite differences"
        )
        one, gradient, many = harness.best(
            *(lambda x=x: x[0](x[1]) for x in programs), repeats=2
        )
        rows.append(
            [sites, f"{one:.2f} s", f"{gradient / one:.1f}", f"{many / one:.1f}"]
        )
    header = [
        "sites",
        "4 steps from t = 2.5",
        "gradient, in solves",
        "batch of 16, in solves",
    ]
    harness.table("Gradients and batches", header, rows)


def of_length(d):
    problem = lr.problems.ising_quench(d, 16)
    run = lambda y: evolved(1, y, 10, problem=problem)
    start = problem.y0.astype(complex)
    program, compiling = harness.compiled(run, start)
    y = program(program(program(start)))
    return compiling, harness.best(lambda: program(y), repeats=3)[0] / 10


def lengths():
    found = {
        d: harness.in_fresh_process("chains", "of_length", d) for d in (20, 200, 1000)
    }
    rows = [[d, f"{c:.1f} s", f"{1e3 * s / d:.2f} ms"] for d, (c, s) in found.items()]
    harness.table(
        "One-site TDVP at rank 16", ["sites", "compiling", "a step, per site"], rows
    )


def couplings(d=30):
    """From ⟨Xₖ⟩ at three times. The data come from free fermions."""
    truth, ts = (
        np.random.default_rng(0).uniform(0.6, 1.4, d - 1),
        np.array([0.2, 0.4, 0.6]),
    )
    hops = np.diag(2 * np.insert(np.ones(d), np.arange(1, d), truth), 1)
    turns = [jax.scipy.linalg.expm(t * (hops - hops.T)) for t in ts]
    start = np.kron(np.eye(d), [[0, 1], [-1, 0]])
    data = np.stack([np.diagonal(x @ start @ x.T, 1)[::2] for x in turns])
    psi = lr.TensorTrain.from_vectors([np.full(2, 0.5**0.5)] * d, rank=8)

    def loss(j):
        terms = [(-j[k], {k: Z, k + 1: Z}) for k in range(d - 1)]
        h = lr.SumOfProducts(terms + [(-1.0, {k: X}) for k in range(d)])
        field, saveat = lambda t, y, h: -1j * h(y), diffrax.SaveAt(ts=ts)
        ys = lr.solve(field, METHODS[1], 0.0, ts[-1], 0.1, psi, h, saveat=saveat).ys
        return jnp.sum((lr.expect(X, ys).real - data) ** 2)

    begin = time.perf_counter()
    fitted = lr.fit(loss, jnp.ones(d - 1), optax.lbfgs(), 100, progress=False)
    seconds, miss = time.perf_counter() - begin, np.abs(fitted.params - truth).max()
    harness.require(miss < 1e-2, f"the couplings are {miss:.1e} off")
    row = [d - 1, len(fitted.losses) - 1, f"{miss:.0e}", f"{seconds:.0f} s"]
    harness.table(
        "A fit", ["couplings", "steps", "largest error", "with compiling"], [row]
    )


if __name__ == "__main__":
    tables = {x.__name__: x for x in (peers, transformed, lengths, couplings)}
    for name in sys.argv[1:] or tables:
        tables[name]()
