"""The steppers of exponax and JAX-CFD, unchanged, under `lr.iterate`. They are the extra
`simulators`."""

import importlib.util

import harness
import jax
import jax.numpy as jnp
import numpy as np

import lowrank_jax as lr

N, RANK, STEPS = 2048, 16, 10


def _waves():
    x = np.arange(N) * 2 * np.pi / N
    first = np.sin(x)[:, None] * np.cos(x) + 0.3 * np.cos(2 * x[:, None] + x)
    return first, 0.5 * np.cos(x)[:, None] * np.sin(2 * x)


def exponax(name):
    """Its states have a leading axis of channels."""
    from exponax import stepper

    make, channels = {
        "Diffusion": (stepper.Diffusion, 1),
        "AllenCahn": (stepper.reaction.AllenCahn, 1),
        "GrayScott": (stepper.reaction.GrayScott, 2),
        "Burgers": (stepper.Burgers, 2),
        "NavierStokesVorticity": (stepper.NavierStokesVorticity, 1),
    }[name]
    a0 = jnp.stack(_waves()[:channels])
    y0 = lr.Tucker.from_dense(a0, (channels, RANK, RANK))
    return make(2, 2 * np.pi, N, 0.01), a0, y0


def jax_cfd(name):
    """The spectral stepper advances a spectrum, and the other one a pair of staggered arrays."""
    from jax_cfd import base, spectral

    grid = base.grids.Grid((N, N), domain=((0, 2 * np.pi),) * 2)
    if name == "spectral":
        equation = spectral.equations.NavierStokes2D(0.01, grid)
        a0 = jnp.fft.rfft2(_waves()[0])
        step = spectral.time_stepping.crank_nicolson_rk2(equation, 1e-3)
        return step, a0, lr.LowRank.from_dense(a0, RANK)
    advance = base.equations.semi_implicit_navier_stokes(1.0, 1e-3, 5e-4, grid)
    periodic = base.boundaries.periodic_boundary_conditions(2)

    def step(arrays):
        faces = zip(arrays, grid.cell_faces)
        placed = (base.grids.GridArray(a, face, grid) for a, face in faces)
        velocity = advance(tuple(base.grids.GridVariable(a, periodic) for a in placed))
        return tuple(u.data for u in velocity)

    stream = _waves()[0] * N / (2 * np.pi)
    a0 = stream - np.roll(stream, 1, 1), np.roll(stream, 1, 0) - stream
    return step, a0, tuple(lr.LowRank.from_dense(a, RANK) for a in a0)


def race(library, name):
    step, a0, y0 = globals()[library](name)
    repeat = lambda a: jax.lax.fori_loop(0, STEPS, lambda _, a: step(a), a)
    dense, _ = harness.compiled(repeat, a0)
    ours, compiling = harness.compiled(lambda y: lr.iterate(step, y, STEPS).ys, y0)
    parts = ys if isinstance(ys := ours(y0), tuple) else [ys]
    got = np.stack([y[-1].to_dense() for y in parts])
    want = np.stack(jax.tree.leaves(dense(a0)))
    error = np.linalg.norm(got - want) / np.linalg.norm(want)
    harness.require(error < 1e-4, f"{name} of {library} is off by {error:.0e}")
    theirs, own = harness.best(lambda: dense(a0), lambda: ours(y0), repeats=2)
    times = (f"{1e3 * t / STEPS:.0f}" for t in (theirs, own))
    return *times, f"{theirs / own:.1f}", f"{error:.0e}", f"{compiling:.0f}"


CASES = {
    "exponax": [
        "Diffusion",
        "AllenCahn",
        "GrayScott",
        "Burgers",
        "NavierStokesVorticity",
    ],
    "jax_cfd": ["spectral", "finite volumes"],
}


def main():
    header = ["dense, ms/step", "ours", "times faster", "error", "compile, s"]
    for library, names in CASES.items():
        if importlib.util.find_spec(library) is None:
            print(f"\nNot measured: {library} is not installed.")
            continue
        measure = harness.in_fresh_process
        rows = ([name, *measure("steppers", "race", library, name)] for name in names)
        harness.table(f"{library} at {N}², rank {RANK}", ["stepper", *header], rows)


if __name__ == "__main__":
    main()
