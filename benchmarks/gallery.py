"""The table and the pictures of docs/gallery.md: `python benchmarks/gallery.py`, or name programs.

Each runs to its end on two grids: dense, by `lr.Automatic`, and by a choice by hand. That choice is
a fixed rank a little above what the result needs, and about the fewest steps for the tolerance.
"""

import functools
import math
import sys
from pathlib import Path

import dense_programs
import diffrax
import harness
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from high_order import exponential_rk4

import lowrank_jax as lr

TOLERANCE = 1e-3
SIZES = {
    "kalman": (256, 2048),
    "population": (512, 2048),
    "flame": (512, 2048),
    "swift_hohenberg": (512, 2048),
    "split_step": (512, 2048),
    "vlasov": (24, 48),
    "bgk": (256, 1024),
    "shallow_water": (256, 1024),
    "vorticity": (256, 1024),
    "acoustics": (256, 1024),
    "mixing": (256,),
    "dephasing": (256,),
}
# So many exponential steps take the stiff program to a third of the tolerance.
DENSE_STEPS = 14
# Stability limits their steps. RK4 is then cheaper than Tsit5, and does not amplify fast waves.
SHORT_STEPS = "bgk", "shallow_water", "vorticity", "acoustics"


def dense_end(name, p, a0):
    if p.is_stepper:
        return jax.lax.fori_loop(0, p.end, lambda _, a: p.function(a, p.c), a0)
    if p.diffusion:
        waves = 2 * p.diffusion * (jnp.cos(p.grids[0]) - 1)
        rates = waves[:, None] + waves[: len(waves) // 2 + 1]
        stencil = lambda u: sum(jnp.roll(u, k, i) - u for k in (1, -1) for i in (0, 1))
        rest = lambda u: p.function(0, u, p.c) - p.diffusion * stencil(u)
        in_modes = lambda v: jnp.fft.rfft2(rest(jnp.fft.irfft2(v)))
        run = exponential_rk4(rates, p.end / DENSE_STEPS, DENSE_STEPS)
        return jnp.fft.irfft2(run(in_modes, jnp.fft.rfft2(a0)))
    size = jnp.sqrt(jnp.mean(jnp.abs(jax.tree.leaves(a0)[0]) ** 2))
    rtol, solver = TOLERANCE / 10, lr.RK4() if name in SHORT_STEPS else diffrax.Tsit5()
    controller = diffrax.PIDController(rtol, rtol * size, pcoeff=0.3, icoeff=0.4)
    problem = diffrax.ODETerm(p.function), solver, 0, p.end, None, a0, p.c
    ys = diffrax.diffeqsolve(*problem, stepsize_controller=controller).ys
    return jax.tree.map(lambda a: a[-1], ys)


def error(ys, want):
    got = np.stack([y[-1].to_dense() for y in (ys if isinstance(ys, tuple) else [ys])])
    want = np.stack(jax.tree.leaves(want))
    return float(np.linalg.norm(got - want) / np.linalg.norm(want))


def ranks(want, rtol):
    """The largest rank of the unfoldings that holds the arrays to this tolerance."""
    allowed = rtol * np.linalg.norm(np.stack(jax.tree.leaves(want)))

    def rank(a, axis):
        rows = np.moveaxis(np.asarray(a), axis, 0).reshape(a.shape[axis], -1)
        tails = np.cumsum(np.linalg.eigvalsh(rows @ rows.conj().T))
        return int(np.sum(tails > allowed**2))

    return max(rank(a, i) for a in jax.tree.leaves(want) for i in range(a.ndim))


def by_hand(p, want, rank):
    """The seconds of the first call and of a warm one."""
    kind = lr.LowRank if len(p.grids) == 2 else lr.Tucker
    parts = tuple(kind.from_function(start, *p.grids, rank=rank) for start in p.starts)
    y0, method = parts if len(parts) > 1 else parts[0], lr.AugmentedBUG()
    if p.diffusion:
        method = lr.HighOrderBUG(lr.Exponential(4, order=4))

    def run(steps):
        if p.is_stepper:
            return lr.iterate(lambda y: p.function(y, p.c), y0, p.end).ys
        return lr.solve(
            p.function, method, 0, p.end, p.end / steps, y0, p.c, throw=False
        ).ys

    steps = 3
    compiling = harness.seconds(lambda: run(steps)) - harness.seconds(
        lambda: run(steps)
    )
    while True:
        ys, seconds = harness.timed(functools.partial(run, steps))
        if error(ys, want) < TOLERANCE:
            return compiling + seconds, seconds
        harness.require(steps < 5000 and not p.is_stepper, f"rank {rank} is too low")
        steps = math.ceil(1.4 * steps)


def race(name, n):
    """The rank, and the seconds of the first and of a warm call of each way."""
    p = getattr(dense_programs, name)(n)
    a0 = p.start()
    dense, compiling = harness.compiled(lambda a: dense_end(name, p, a), a0)
    want, seconds = harness.timed(lambda: dense(a0))
    found = {"rank": ranks(want, TOLERANCE), "dense": (compiling + seconds, seconds)}
    if n == SIZES[name][0]:
        draw(name, jax.tree.leaves(want)[0])
    if not p.is_stepper:
        given = p.function, lr.Automatic(TOLERANCE), 0.0, p.end, None, a0, p.c
        sol, first = harness.timed(lambda: lr.solve(*given, throw=False))
        if sol.result != lr.RESULTS.successful:
            return found | {"failure": (lr.RESULTS[sol.result].split(".")[0], first)}
        harness.require(error(sol.ys, want) < TOLERANCE, f"{name} at {n}")
        found["automatic"] = first, harness.seconds(lambda: lr.solve(*given))
    return found | {"hand": by_hand(p, want, ranks(want, TOLERANCE / 4) + 3)}


def draw(name, a):
    """Of four axes, it shows the first and the third, less the mean over the first."""
    if a.ndim == 4:
        a = a[:, 0, :, a.shape[3] // 2]
        a -= a.mean(0)
    a = np.abs(a) if np.iscomplexobj(a) else np.asarray(a)
    a = a**0.25 if name == "dephasing" else a
    pixels = jax.image.resize(a.T, (128, 128), "cubic")
    folder = Path(__file__).parents[1] / "docs/images/gallery"
    plt.imsave(folder / f"{name}.png", pixels, origin="lower")


def breaks_even(sizes, runs, way):
    """The size at which a power of n through the two warm ratios to the dense time is 1."""
    small, large = (math.log(x[way][1] / x["dense"][1]) for x in runs)
    if large >= small:
        return "never" if large > 0 else f"below {sizes[0]}"
    return f"{float(f'{sizes[0] * (sizes[1] / sizes[0]) ** (small / (small - large)):.2g}'):,.0f}"


def row(name):
    runs = [harness.in_fresh_process("gallery", "race", name, n) for n in SIZES[name]]
    last, ways = runs[-1], ("automatic", "hand")
    cell = lambda way: "{1:.3g} ({0:.0f})".format(*last[way]) if way in last else "–"
    first = name, SIZES[name][-1], last["rank"], cell("dense")
    if "failure" in last:
        return (
            *first,
            "{}, after {:.0f} s".format(*last["failure"]),
            "–",
            "never",
            "never",
        )
    even = (breaks_even(SIZES[name], runs, x) if x in last else "–" for x in ways)
    return *first, *map(cell, ways), *even


if __name__ == "__main__":
    header = ["program", "n", "rank", "dense, s (first call)", "automatic", "by hand"]
    header += ["automatic breaks even at", "by hand at"]
    harness.table("The gallery", header, map(row, sys.argv[1:] or SIZES))
