"""Two inverse problems at 16,384², each checked against the dense model at a small size."""

import time

import diffrax
import harness
import jax
import jax.numpy as jnp
import numpy as np
import optax

import lowrank_jax as lr


def solver(field, vectors, t1, steps, rank, dense, fn, adjoint):
    """From the parameters to `fn` of the last state."""
    saveat = diffrax.SaveAt(t1=True, fn=lambda t, u, p: fn(u))
    if dense:
        term, y0 = diffrax.ODETerm(field), jnp.outer(*vectors)
        options = {"saveat": saveat, "max_steps": steps + 1}
        return lambda p: diffrax.diffeqsolve(
            term, lr.RK4(), 0, t1, t1 / steps, y0, p, **options
        ).ys[0]
    y0 = lr.LowRank.from_factors(vectors[0], vectors[1].conj(), rank)
    options = {"saveat": saveat, "adjoint": adjoint}
    return lambda p: lr.solve(field, lr.BUG(), 0, t1, t1 / steps, y0, p, **options).ys[
        0
    ]


def source(n, dense=False):
    """The profile of a source along a line, from sensors on a line two cells away."""
    x, cells = np.linspace(0, 1, n), np.arange(n) - n // 2
    line, truth = np.exp(-(cells**2) / 8.0), np.sin(9 * x) + (x > 0.6)

    def field(t, u, p):
        heat = sum(jnp.roll(u, s, axis) - u for s in (1, -1) for axis in (0, 1))
        return heat / 4 - x[:, None] * u * np.cos(cells / 5) / 4 + p[:, None] * line

    start = np.cos(3 * x), np.exp(-(cells**2) / 50.0)
    sensors = lambda u: u[:, n // 2 + 2]
    seen = solver(field, start, 1.0, 20, 6, dense, sensors, lr.LowRankAdjoint(8))
    data = seen(jnp.asarray(truth))
    loss = lambda p: jnp.sum((seen(p) - data) ** 2)
    return (
        loss,
        jnp.zeros(n),
        lambda p: np.linalg.norm(p - truth) / np.linalg.norm(truth),
    )


def pulse(n, dense=False):
    """A vector potential that takes a wave packet on a lattice past a bump, to a target."""
    x, end = np.arange(n) - n // 2, 5.0
    packet = lambda centre: (
        np.exp(-((x - centre) ** 2) / 64 + 0j) / (32 * np.pi) ** 0.25
    )
    bump = np.exp(-(x**2) / 50)

    def field(t, psi, p):
        phase = jnp.exp(1j * jnp.interp(t, np.linspace(0, end, len(p)), p))
        hops = phase * jnp.roll(psi, 1, 0) + phase.conj() * jnp.roll(psi, -1, 0)
        hops += jnp.roll(psi, 1, 1) + jnp.roll(psi, -1, 1)
        return 1j * (hops - 4 * psi - 0.05 * bump[:, None] * psi * bump)

    overlap = lambda psi: jnp.abs(packet(3).conj() @ psi @ packet(0).conj()) ** 2
    start = packet(-3), packet(0)
    fidelity = solver(field, start, end, 250, 3, dense, overlap, lr.LowRankAdjoint(3))
    loss = jax.jit(lambda p: 1 - fidelity(p))
    return loss, jnp.zeros(500), loss


def fitted(name, n, dense, rounds):
    """The parameters, their error before and after, the seconds and the peak memory."""
    begin = time.perf_counter()
    loss, start, error = globals()[name](n, dense)
    # Each value of the pulse acts only briefly, so descent needs a long step.
    found = lr.fit(
        loss, start, optax.sgd(150.0 if name == "pulse" else 2.0), rounds
    ).params
    errors = float(error(start)), float(error(found))
    return found.tolist(), errors, time.perf_counter() - begin, harness.peak_bytes()


def main():
    rows = []
    for name, rounds in ("source", 12), ("pulse", 6):
        ours, dense = (
            np.array(fitted(name, 80, flag, rounds)[0]) for flag in (False, True)
        )
        gap = np.linalg.norm(ours - dense) / np.linalg.norm(dense)
        harness.require(gap < 1e-2, f"the {name} is {gap:.1e} off the dense model's")
        _, errors, seconds, peak = harness.in_fresh_process(
            "inverse", "fitted", name, 16384, False, rounds
        )
        rows.append(
            [
                name,
                *(f"{x:.2g}" for x in errors),
                f"{seconds:.0f}",
                f"{peak / 1e9:.2f}",
                f"{gap:.0e}",
            ]
        )
    header = [
        "problem",
        "error at zero",
        "error",
        "s",
        "peak, GB",
        "off the dense fit at 80²",
    ]
    harness.table("Inverse problems at 16,384²", header, rows)


if __name__ == "__main__":
    main()
