"""What a gradient costs: in forward solves, in memory, and beside the dense model's."""

import diffrax
import harness
import jax
import jax.numpy as jnp
import numpy as np
from torsion import STEP, Torsion

import lowrank_jax as lr


def loss_of(problem, steps):
    final = problem.final(steps)
    return lambda y0, strength: lr.norm(final(y0, strength)) ** 2


def in_forward_solves(n, rank, steps):
    problem = Torsion(n, rank)
    loss, inputs = loss_of(problem, steps), (problem.y0, jnp.asarray(1.0))
    forward, _ = harness.compiled(loss, *inputs)
    both, compiling = harness.compiled(jax.value_and_grad(loss, 1), *inputs)
    slope = (
        forward(problem.y0, inputs[1] + 1e-5) - forward(problem.y0, inputs[1] - 1e-5)
    ) / 2e-5
    gap = abs(both(*inputs)[1] / slope - 1)
    harness.require(gap < 1e-5, f"the gradient is {gap:.1e} off finite differences")
    once, twice = harness.best(
        lambda: forward(*inputs), lambda: both(*inputs), repeats=7
    )
    return [
        f"{n:,}², rank {rank}, {steps} steps",
        f"{twice / once:.1f}",
        f"{compiling:.1f}",
        f"{gap:.0e}",
    ]


def with_a_profile(kind, n=100_000, rank=8, steps=20):
    """A source or a coefficient of `n` values."""
    x, d = np.linspace(-6, 6, n), lr.stencil([1.0, -2.0, 1.0], n)
    y0 = lr.LowRank.from_factors(np.exp(-(x**2)), np.exp(-((x - 1) ** 2)), rank)

    def field(t, y, p):
        source, absorption = (p, x / 99) if kind == "source" else (jnp.sin(x), p)
        return (
            d @ y + y @ d.T + source[:, None] * np.cos(x) - absorption[:, None] * y * x
        )

    def loss(p):
        end = lr.solve(field, lr.BUG(), 0, steps * 0.01, 0.01, y0, p).ys[-1]
        return lr.vdot(y0, end)

    p, change = jnp.zeros(n), 1e-3 * np.cos(x / 2)
    forward, _ = harness.compiled(loss, p)
    both, compiling = harness.compiled(jax.value_and_grad(loss), p)
    gap = abs(2 * both(p)[1] @ change / (forward(p + change) - forward(p - change)) - 1)
    harness.require(gap < 1e-4, f"the gradient is {gap:.1e} off finite differences")
    once, twice = harness.best(lambda: forward(p), lambda: both(p), repeats=3)
    name = f"a {kind} of {n:,} values, rank {rank}"
    return [name, f"{twice / once:.1f}", f"{compiling:.1f}", f"{gap:.0e}"]


def memory(steps, checkpoints=None):
    problem, adjoint = (
        Torsion(4096, 16),
        diffrax.RecursiveCheckpointAdjoint(checkpoints),
    )

    def loss(y0, c):
        times = 0.0, steps * STEP, STEP
        return lr.norm(
            lr.solve(problem.field, lr.BUG(), *times, y0, c, adjoint=adjoint).ys[-1]
        )

    gradient = jax.value_and_grad(loss, 1)
    return harness.program_bytes(harness.compiled(gradient, problem.y0, 1.0)[0])


def beside_dense(n=1024, rank=16, steps=50):
    """From a smooth start, so that rank 16 holds the solution and the gradients agree."""
    problem, x = Torsion(n, rank), np.linspace(-6, 6, n)
    y0 = lr.LowRank.from_factors(np.exp(-(x**2)), np.exp(-((x - 1) ** 2)), rank)

    def dense_loss(a0, strength):
        term = diffrax.ODETerm(problem.field)
        sol = diffrax.diffeqsolve(
            term, lr.RK4(), 0, steps * STEP, STEP, a0, strength, max_steps=steps + 1
        )
        return jnp.sum(sol.ys**2)

    calls, rows = [], []
    for loss, start in (loss_of(problem, steps), y0), (dense_loss, y0.to_dense()):
        program = harness.compiled(jax.value_and_grad(loss, 1), start, 1.0)[0]
        calls.append(lambda program=program, start=start: program(start, 1.0))
        rows.append(harness.program_bytes(program))
    gap = abs(calls[0]()[1] / calls[1]()[1] - 1)
    harness.require(gap < 1e-4, f"the gradient is {gap:.1e} off the dense model's")
    ours, full = harness.best(*calls, repeats=2)
    return [
        f"{n:,}², rank {rank}, {steps} steps",
        f"{full / ours:.0f}",
        f"{rows[1] / rows[0]:.0f}",
        f"{gap:.0e}",
    ]


def main():
    rows = [in_forward_solves(*case) for case in [(1024, 16, 100), (8192, 32, 20)]]
    rows += [with_a_profile("source"), with_a_profile("coefficient")]
    harness.table(
        "Value and gradient",
        ["case", "forward solves", "compile, s", "off finite differences"],
        rows,
    )
    cases = [(1000, None), (1000, 2)]
    harness.table(
        "Memory of a gradient at 4,096², rank 16",
        ["steps", "checkpoints", "MB"],
        [[*case, f"{memory(*case) / 1e6:.0f}"] for case in cases],
    )
    harness.table(
        "Beside the gradient of the dense diffrax solve",
        ["case", "times faster", "times less memory", "difference"],
        [beside_dense()],
    )


if __name__ == "__main__":
    main()
