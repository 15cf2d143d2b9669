"""What `invariants=` and `weights=` add to the time of a step, and to the error.

python benchmarks/invariants.py
"""

import functools
import time

import harness
import jax
import jax.numpy as jnp
import numpy as np

import lowrank_jax as lr

STEPS = 60


def plasma(n, integrator):
    problem = lr.problems.collisional_two_stream(n)
    solve = functools.partial(problem.solve, integrator, t1=STEPS * problem.dt0)
    return (
        solve,
        problem.invariants,
        problem.weights,
        problem.reference(STEPS * problem.dt0),
    )


def chain(sites):
    x, z = np.array([[0, 1.0], [1, 0]]), np.diag([1.0, -1])
    terms = [(1.0, {k: z, k + 1: z}) for k in range(sites - 1)]
    h = lr.SumOfProducts(terms + [(1.0, {k: x}) for k in range(sites)])
    y0 = lr.TensorTrain.from_vectors([np.array([1, 0j])] * sites, rank=12)
    given = lambda t, y, _: -1j * h(y), lr.AugmentedBUG(), 0, STEPS * 0.02, 0.02, y0
    invariants = lambda t, y, _: (lr.norm(y), lr.expect(h, y).real)
    return (
        functools.partial(lr.solve, *given),
        invariants,
        [np.array([1, 1.1])] * sites,
        None,
    )


def busy(run):
    """The processor's time, which other programs disturb less than the clock's."""
    start = time.process_time()
    jax.block_until_ready(run())
    return time.process_time() - start


def row(name, solve, invariants, weights, exact):
    options = [(None, None), (None, invariants), (weights, None), (weights, invariants)]
    runs = [
        jax.jit(lambda w=w, i=i: solve(weights=w, invariants=i).ys[-1])
        for w, i in options
    ]
    ends = [run() for run in runs]
    plain, held, weighted, both = np.min([list(map(busy, runs)) for _ in range(25)], 0)
    shares = held / plain, weighted / plain, both / weighted
    ratio = "–"
    if exact is not None:
        errors = [jnp.linalg.norm(y.to_dense() - exact) for y in ends[:2]]
        ratio = f"{errors[1] / errors[0]:.2f}"
    return name, f"{1e3 * plain / STEPS:.2f}", *(f"{x - 1:+.0%}" for x in shares), ratio


def rows():
    strang = lr.ProjectorSplitting(order=2)
    yield row("64×128, Strang", *plasma((64, 128), strang))
    yield row("512×512, Strang", *plasma(512, strang))
    yield row("512×512, `AugmentedBUG`", *plasma(512, lr.AugmentedBUG()))
    yield row("16 spins, `AugmentedBUG`", *chain(16))


if __name__ == "__main__":
    print(harness.machine())
    header = (
        "ms a step",
        "Invariants",
        "Weights",
        "Invariants, in weights",
        "Error ratio",
    )
    harness.table("Invariants and weights", ["Problem", *header], rows())
