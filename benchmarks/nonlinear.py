"""Nonlinear fields and steppers with default options, beside the dense program."""

import sys

import dense_programs
import diffrax
import harness
import jax
import jax.numpy as jnp
import numpy as np

import lowrank_jax as lr

STEPS = 10
SQUARE = 128, 256, 512, 1024, 2048
SIZES = {
    "bgk": SQUARE,
    "flame": SQUARE,
    "shallow_water": SQUARE,
    "vorticity": SQUARE,
    "vlasov": (16, 24, 32, 64),
    "swift_hohenberg": SQUARE,
    "split_step": SQUARE,
}


def _state(p, make):
    parts = tuple(map(make, p.starts))
    return parts if len(parts) > 1 else parts[0]


def dense_start(p):
    return _state(p, lambda start: start(*jnp.meshgrid(*p.grids, indexing="ij")))


def factored_start(p):
    kind = lr.LowRank if len(p.grids) == 2 else lr.Tucker
    return _state(p, lambda start: kind.from_function(start, *p.grids, rank=p.rank))


def dense_end(p, a0, c):
    if p.dt is None:
        return jax.lax.fori_loop(0, STEPS, lambda _, a: p.function(a, c), a0)
    term, t1 = diffrax.ODETerm(p.function), STEPS * p.dt
    ys = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, t1, p.dt, a0, c).ys
    return jax.tree.map(lambda a: a[-1], ys)


def factored_end(p, y0, c):
    """The parts of the last state."""
    if p.dt is None:
        ys = lr.iterate(lambda y: p.function(y, c), y0, STEPS).ys
    else:
        ys = lr.solve(p.function, lr.AugmentedBUG(), 0, STEPS * p.dt, p.dt, y0, c).ys
    return [y[-1] for y in (ys if isinstance(ys, tuple) else [ys])]


def _compiled(p):
    """A run of the low-rank program, and the seconds to compile it."""
    y0 = factored_start(p)
    program, compiling = harness.compiled(lambda *x: factored_end(p, *x), y0, p.c)
    return lambda: program(y0, p.c), compiling


def race(name, n):
    """Seconds for a step, dense and factored, and to compile; and the error over the change."""
    p = getattr(dense_programs, name)(n)
    (ours, compiling), a0 = _compiled(p), dense_start(p)
    dense, _ = harness.compiled(lambda *x: dense_end(p, *x), a0, p.c)
    joined = lambda arrays: np.stack(jax.tree.leaves(arrays))
    want, got = joined(dense(a0, p.c)), joined([y.to_dense() for y in ours()])
    error = np.linalg.norm(got - want) / np.linalg.norm(want - joined(a0))
    harness.require(error < 1e-3, f"{name} at {n} is off by {error:.0e} of the change")
    times = harness.best(lambda: dense(a0, p.c), ours, repeats=2)
    return *(t / STEPS for t in times), compiling, error


def alone(name, n):
    """Seconds for a step, and the peak memory of the process."""
    p = getattr(dense_programs, name)(n)
    run, _ = _compiled(p)
    start = factored_start(p)
    start = start[0] if isinstance(start, tuple) else start
    change = float(lr.norm(run()[0] - start) / lr.norm(start))
    harness.require(0 < change < 1, f"{name} at {n} changed by {change}")
    return harness.best(run, repeats=2)[0] / STEPS, harness.peak_bytes()


def gradient(name, n):
    """The cost of the value and gradient in `c`, in solves. Differences check the gradient."""
    p = getattr(dense_programs, name)(n)
    y0 = factored_start(p)
    loss = lambda c: jnp.sum(jnp.abs(factored_end(p, y0, c)[0][n // 8, :]) ** 2)
    value, both = (
        harness.compiled(f, p.c)[0] for f in (loss, jax.value_and_grad(loss))
    )
    slope = (value(1.01 * p.c) - value(0.99 * p.c)) / (0.02 * p.c)
    harness.require(abs(both(p.c)[1] / slope - 1) < 1e-2, f"the gradient of {name}")
    once, twice = harness.best(lambda: value(p.c), lambda: both(p.c), repeats=3)
    return twice / once


def _row(name):
    """Each size has a process of its own. They go down until the dense program wins."""
    *smaller, n = SIZES[name]
    measure = lambda *call: harness.in_fresh_process("nonlinear", *call)
    (dense, ours, compiling, error), even = measure("race", name, n), n
    for size in reversed(smaller):
        theirs, own, *_ = measure("race", name, size)
        if theirs < own:
            break
        even = size
    growth = measure("alone", name, 4 * n)[0] / ours
    times = f"{1e3 * dense:.0f}", f"{1e3 * ours:.1f}", f"{dense / ours:.1f}"
    return name, n, *times, f"{error:.0e}", f"{compiling:.0f}", even, f"{growth:.1f}"


def main(names):
    header = ["program", "n", "dense, ms/step", "ours", "times faster", "error"]
    header += ["compile, s", "faster from", "time at 4n, over this"]
    harness.table("Nonlinear programs", header, map(_row, names or SIZES))
    if names:
        return
    rows = []
    for name in "bgk", "shallow_water", "vorticity":
        step, peak = harness.in_fresh_process("nonlinear", "alone", name, 65536)
        rows.append([name, f"{step:.2f}", f"{peak / 1e9:.2f}"])
    harness.table("At 65,536²", ["program", "s/step", "peak of the process, GB"], rows)
    cost = lambda name: harness.in_fresh_process("nonlinear", "gradient", name, 2048)
    rows = ([name, f"{cost(name):.1f}"] for name in ("bgk", "flame", "split_step"))
    harness.table("Value and gradient at 2,048²", ["program", "in solves"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
