"""A step of five kinds of equation beside tuned NumPy, and beside its large products alone."""

import functools

import harness
import jax
import jax.numpy as jnp
import kinds
import numpy as np
from threadpoolctl import ThreadpoolController

import lowrank_jax as lr
from lowrank_jax._linalg.arrays import contract

CASES = kinds.lindblad, kinds.vlasov, kinds.transport, kinds.adaptive, kinds.burgers


def beside_numpy(ours, baseline, *others, repeats=4):
    """Best times of `ours`, of `baseline` at its better BLAS thread count, and of `others`."""
    pools = ThreadpoolController()

    def with_threads(count):
        with pools.limit(limits=count):
            return baseline()

    variants = [functools.partial(with_threads, count) for count in (1, None)]
    mine, one, many, *rest = harness.best(ours, *variants, *others, repeats=repeats)
    return mine, min(one, many), *rest


def product_alone(m, k, n, rounds=20):
    """One product, repeated. Each round's small operand depends on the round before."""
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(m, k)), rng.normal(size=(n, k) if k > n else (k, n))

    def again(_, carry):
        a, b, out = carry
        a = a.at[0, 0].set(1e-9 * out[0, 0])
        return a, b, contract(a, b, 1, int(k > n))

    start = jnp.asarray(a), jnp.asarray(b), jnp.zeros((m, n))
    run = harness.compiled(lambda x: jax.lax.fori_loop(0, rounds, again, x)[2], start)[
        0
    ]
    return min(harness.seconds(lambda: run(start)) for _ in range(8)) / rounds


def measure(case):
    u, s, vh = case.start
    y0, end = lr.LowRank(u, s, vh.conj().T), case.steps * case.step
    (expected, allowed), runs, compiling = case.expected(), [], []
    for field in case.algebra, case.plain:
        jax.clear_caches()
        solve = functools.partial(lr.solve, field, case.method, 0.0, end, case.step)
        program, seconds = harness.compiled(lambda y: solve(y).ys[-1], y0)  # noqa: B023
        gap = lr.norm(program(y0) - expected) / lr.norm(expected)
        harness.require(
            gap < allowed, f"{case.name} errs by {gap:.1e}, not {allowed:.1e}"
        )
        runs.append(functools.partial(program, y0))
        compiling.append(seconds)
    baseline = lambda: case.baseline(*case.start, case.steps)
    ours, numpy, plain = np.divide(
        beside_numpy(runs[0], baseline, runs[1], repeats=3), case.steps
    )
    floor = sum(count * product_alone(*shape) for count, *shape in case.products)
    last = len(baseline()[1])
    return [
        case.name + f" to {last}" * (last != len(s)),
        f"{1e3 * numpy:.3g}",
        f"{1e3 * ours:.3g}",
        f"{numpy / ours:.1f}",
        f"{numpy / plain:.1f}",
        f"{ours / floor:.1f}",
        "{:.0f}, {:.0f}".format(*compiling),
    ]


def main():
    header = ["case", "NumPy, ms/step", "ours, ms/step", "times faster"]
    header += ["in `jax.numpy`", "multiple of floor", "compile, s"]
    rows = (measure(make()) for make in CASES)
    harness.table("Five kinds of equation", header, rows)


if __name__ == "__main__":
    main()
