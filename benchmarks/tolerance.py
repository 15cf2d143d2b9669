"""`lr.Automatic` on the standard problems and on nonlinear programs: its error, estimate and time.

The choice by hand knows the answer. It has a fixed rank just above what the solution needs, the
fewest constant steps that reach its target, and the faster of the problem's own integrator and the
one that `Automatic` chose. One target is the error of `Automatic`. That is often far below the
tolerance, so the other is a third of the tolerance, if that is larger.
Run `python benchmarks/tolerance.py`, or name cases. A whole run draws docs/images/tolerance.png.
"""

import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import dense_programs
import diffrax
import harness
import jax
import matplotlib.pyplot as plt
import numpy as np

import lowrank_jax as lr
from lowrank_jax._solve.choices import METHODS

TOLERANCES = 1e-3, 1e-6
PROGRAMS = dict.fromkeys(
    ["acoustics", "bgk", "flame", "shallow_water", "vorticity"], 128
)
PROGRAMS |= {"dam_break": 128, "spinodal": 64, "vlasov": 16}
# These are smaller than by default, so that each has a dense reference and takes minutes.
SIZES = {
    "burgers": {"n": (200, 100)},
    "coupled_oscillators": {"n": 5},
    "ising_quench": {"n": 10, "rank": 8},
    "landau_damping": {"n": (32, 64)},
    "landau_damping_3d": {"n": (4, 8)},
    "line_source": {"n": 16, "rank": 16},
    "ornstein_uhlenbeck": {"n": 3},
    "reaction_chain": {"n": 4},
    "schrodinger": {"n": 48},
    "spins_with_decay": {"n": 6},
    "two_stream": {"n": (32, 64)},
}


class Case(NamedTuple):
    """`solve(integrator, y0, dt0, **options)`, the dense or factored start, and the true end."""

    solve: Callable
    start: object
    span: float
    own: object
    error: Callable
    end: object


def _relative_to(want):
    whole = lambda ys: np.concatenate([np.ravel(y[-1].to_dense()) for y in ys])
    flat = np.concatenate([np.ravel(a) for a in jax.tree.leaves(want)])
    parts = lambda ys: ys if isinstance(ys, tuple) else [ys]
    return lambda ys: np.linalg.norm(whole(parts(ys)) - flat) / np.linalg.norm(flat)


def of_field(field, a0, args, t1):
    term, tight = diffrax.ODETerm(field), diffrax.PIDController(1e-11, 1e-12)
    want = diffrax.diffeqsolve(
        term,
        diffrax.Tsit5(),
        0,
        t1,
        None,
        a0,
        args,
        stepsize_controller=tight,
        max_steps=None,
    ).ys
    want = jax.tree.map(lambda a: a[-1], want)
    solve = lambda method, y0, dt0: lr.solve(
        field, method, 0.0, t1, dt0, y0, args, throw=False
    )
    return Case(solve, a0, t1, lr.AugmentedBUG(), _relative_to(want), want)


def case(name):
    if name.startswith("program:"):
        p = getattr(dense_programs, name[8:])(PROGRAMS[name[8:]])
        return of_field(p.function, p.start(), p.c, p.end)
    p = getattr(lr.problems, name)(**SIZES.get(name, {}))
    solve = lambda method, y0, dt0: p.solve(method, y0=y0, dt0=dt0, throw=False)
    want, is_chain = p.reference(), isinstance(p.y0, lr.TensorTrain)
    start = lr.TensorTrain.from_dense(p.y0, 1) if is_chain else p.reference(0.0)
    return Case(solve, start, p.t1, p.integrator, _relative_to(want), want)


def by_hand(case, sol, target, slowest):
    """The seconds of the best choice, or inf if none reaches `target` in `slowest` seconds."""
    is_chain = isinstance(case.start, lr.TensorTrain)
    start = case.start.to_dense() if is_chain else case.start
    kind = lambda a: (
        lr.TensorTrain if is_chain else lr.LowRank if a.ndim == 2 else lr.Tucker
    )
    most = lambda a: a.size if is_chain else min(a.shape)
    ends = [a for a in jax.tree.leaves((start, case.end)) if np.any(a)]
    needed = max(np.max(kind(a).from_dense(a, rtol=target / 10).rank) for a in ends)
    (integrator, substep, _), best = METHODS[int(sol.stats["choice"][0])], math.inf
    for method in integrator(substep()), case.own:
        for rank in needed + 1, needed + 2 + needed // 2:
            y0 = jax.tree.map(
                lambda a, r=rank: kind(a).from_dense(a, int(min(r, most(a)))),
                start,
            )
            errors, seconds, steps = [math.inf] * 2, 0, 2
            while seconds < min(best, slowest) and steps < 20_000:
                run = lambda m=method, y=y0, k=steps: case.solve(m, y, case.span / k)
                tried, taken = harness.timed(run)
                errors.append(case.error(tried.ys))
                # The first solve compiles, and a failed implicit one is slow.
                seconds = taken * (steps > 2 and tried.result == lr.RESULTS.successful)
                if errors[-1] <= target:
                    best = min(best, harness.best(run, repeats=2)[0])
                    break
                if (
                    0.9 * errors[-3] < errors[-1] < 1.1 * errors[-3]
                    and errors[-1] < 0.03
                ):
                    break  # the rank sets the error
                steps = math.ceil(1.4 * steps)
            if errors[-1] <= target or seconds >= min(best, slowest):
                break
    return best


def measure(case, rtol):
    """The true error, the estimate, the rank, and the seconds: first, warm and twice by hand."""
    run = lambda: case.solve(lr.Automatic(rtol), case.start, None)
    sol, first = harness.timed(run)
    if sol.result != lr.RESULTS.successful:
        return lr.RESULTS[sol.result].split(".")[0]
    error, warm = float(case.error(sol.ys)), harness.seconds(run)
    equal = by_hand(case, sol, error, warm / 2)
    enough = by_hand(case, sol, rtol / 3, warm / 2) if error < rtol / 3 else equal
    rank = int(max(map(np.max, jax.tree.leaves(sol.ranks))))
    return (
        error,
        float(sol.stats["error"]),
        rank,
        first,
        warm,
        equal,
        min(equal, enough),
    )


def both(name):
    made = case(name)
    return [measure(made, rtol) for rtol in TOLERANCES]


def row(name, rtol, found):
    if isinstance(found, str):
        return name, rtol, f"failed: {found}", *[""] * 6
    error, estimate, rank, first, warm, *by_hands = found
    harness.require(error < 3 * rtol, f"{name} errs by {error:.1e} at {rtol}")
    ratios = ("not reached" if x == math.inf else f"{warm / x:.1f}" for x in by_hands)
    return (
        name,
        rtol,
        f"{error:.0e}",
        f"{estimate:.0e}",
        rank,
        f"{first:.0f}",
        f"{warm:.2g}",
        *ratios,
    )


def draw(results):
    figure, ax = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
    for k, rtol in enumerate(TOLERANCES):
        points = [x[k][:2] for x in results if not isinstance(x[k], str)]
        errors, estimates = np.maximum(points, 1e-11).T
        ax.loglog(estimates, errors, "o", color=f"C{k}", label=f"tolerance {rtol:g}")
        ax.axhline(rtol, color=f"C{k}", linestyle="--")
    ax.axline(
        (1e-6, 1e-6),
        (1e-3, 1e-3),
        color="grey",
        linewidth=0.7,
        label="error = estimate",
    )
    ax.set(xlabel="estimate", ylabel="true error")
    ax.legend()
    figure.savefig(Path(__file__).parents[1] / "docs/images/tolerance.png", dpi=110)


if __name__ == "__main__":
    problems = [x for x in lr.problems.__all__ if x.islower()]
    names, results = (
        sys.argv[1:] or [*problems, *(f"program:{x}" for x in PROGRAMS)],
        [],
    )

    def rows():
        for name in names:
            results.append(harness.in_fresh_process("tolerance", "both", name))
            yield from (row(name, *pair) for pair in zip(TOLERANCES, results[-1]))

    header = (
        "case",
        "tolerance",
        "error",
        "estimate",
        "rank",
        "first call s",
        "warm s",
        "over by hand, equal error",
        "within the tolerance",
    )
    harness.table("lr.Automatic", header, rows())
    if not sys.argv[1:]:
        draw(results)
