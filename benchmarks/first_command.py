"""The README's first command beside the dense method of that field, Strang's splitting with FFTs.

Its shifts are exact, so it has no limit of stability. It is compiled by JAX, and takes steps ten
times as long as ours.
"""

import subprocess
import sys
import time

import harness
import jax
import jax.numpy as jnp
import numpy as np

import lowrank_jax as lr

STEP, NX, NV = 0.25, 16, 24
X, V = (0, 1, 2), (3, 4, 5)


def dense(problem):
    """The last state. The half steps of free streaming are merged."""
    field, steps = problem.field, round(problem.t1 / STEP)

    def shifted(f, axes, waves, speeds, h):
        spectrum = jnp.fft.rfftn(f, axes=axes)
        for axis, speed in zip(axes, speeds):
            k = waves[: spectrum.shape[axis]].reshape([-1] + [1] * (5 - axis))
            # The field has no derivative of the unpaired mode.
            spectrum *= jnp.exp(h * jnp.where(abs(k) < abs(waves).max(), k, 0) * speed)
        return jnp.fft.irfftn(spectrum, axes=axes)

    def step(k, f):
        speeds = [-field.v.reshape([-1] + [1] * (5 - axis)) for axis in V]
        f = shifted(f, X, field.ikx, speeds, jnp.where(k % steps == 0, STEP / 2, STEP))
        e = field.electric_field(f.reshape(NX**3, -1))[..., None, None, None]
        return jax.lax.cond(
            k < steps, lambda: shifted(f, V, field.ikv, e, STEP), lambda: f
        )

    start = problem.y0.to_dense().reshape(3 * (NX,) + 3 * (NV,))
    return jax.lax.fori_loop(0, steps + 1, step, start).reshape(NX**3, -1)


if __name__ == "__main__":
    begin = time.perf_counter()
    command = [
        "-m",
        "lowrank_jax",
        "landau-damping-3d",
        f"--size={NX}x{NV}",
        "--no-cache",
    ]
    subprocess.run([sys.executable, *command], check=True)
    ours, problem = time.perf_counter() - begin, lr.problems.landau_damping_3d((NX, NV))
    want, theirs = harness.timed(lambda: dense(problem))
    gap = np.linalg.norm(problem.solve().ys[-1].to_dense() - want)
    ripple = np.linalg.norm(want - want.mean(0))
    harness.require(
        gap < 0.1 * ripple, f"they differ by {gap / ripple:.1e} of the ripple"
    )
    row = (
        f"{ours:.0f}",
        f"{theirs:.0f}",
        f"{gap / np.linalg.norm(want):.0e}",
        f"{gap / ripple:.0e}",
    )
    header = "the command, s", "dense, s", "difference", "as a share of the ripple"
    harness.table("Landau damping on 16³ × 24³ points", header, [row])
