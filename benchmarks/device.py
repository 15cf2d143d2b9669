"""A table for any device, a GPU above all. It needs nothing but the package and SciPy."""

import functools

import harness
import jax
import jax.numpy as jnp
import kinds
import numpy as np

import lowrank_jax as lr

# The equation, its sizes, and the members of a batch.
SMALL = [
    (kinds.lindblad, {}, 1),
    (kinds.vlasov, {}, 1),
    (kinds.transport, {}, 1),
    (kinds.adaptive, {}, 1),
    (kinds.burgers, {}, 8),
]
LARGE = [
    (kinds.lindblad, {"spins": 14, "rank": 32}, 1),
    (kinds.vlasov, {"points": 64}, 1),
    (kinds.transport, {"cells": 600, "moments": 400, "rank": 40}, 1),
    (kinds.burgers, {}, 256),
]


def measure(case, members):
    """The error is against NumPy's steps in double precision."""
    u, s, vh = case.start
    start, cells = lr.LowRank(u, s, vh.conj().T), []
    expected, allowed = case.expected()
    times = 0.0, case.steps * case.step, case.step
    end = lambda y: lr.solve(case.algebra, case.method, *times, y).ys[-1]
    for double in True, False:
        real = np.float64 if double else np.float32
        y0 = start.astype(
            np.promote_types(real, np.complex64) if start.dtype.kind == "c" else real
        )
        y0 = (
            y0 if members == 1 else jax.tree.map(lambda x: jnp.stack([x] * members), y0)
        )
        program, compiling = harness.compiled(
            end if members == 1 else jax.vmap(end), y0
        )
        y = program(y0) if members == 1 else program(y0)[-1]
        error = lr.norm(y.astype(start.dtype) - expected) / lr.norm(expected)
        harness.require(
            error < allowed + (not double) * 1e-3, f"{case.name}: {error:.1e}"
        )
        [seconds] = harness.best(functools.partial(program, y0))
        cells += [
            f"{1e3 * seconds / case.steps:.3g}",
            f"{error:.0e}",
            f"{compiling:.0f}",
        ]
    return [case.name + f", batch of {members}" * (members > 1), *cells]


def main():
    cases = SMALL + (LARGE if jax.default_backend() != "cpu" else [])
    rows = [measure(make(**sizes), members) for make, sizes, members in cases]
    each = lambda name: [f"{name}, ms/step", "error", "compile, s"]
    harness.table(harness.machine(), ["case", *each("float64"), *each("float32")], rows)


if __name__ == "__main__":
    main()
