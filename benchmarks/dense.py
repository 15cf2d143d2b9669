"""Fields in plain `jax.numpy` beside the same fields in the factored algebra."""

import harness
import jax
import jax.numpy as jnp
import numpy as np

import lowrank_jax as lr

STEPS, RANK = 20, 12


def second(u, axis):
    return jnp.roll(u, 1, axis) + jnp.roll(u, -1, axis) - 2 * u


def diffusion(n):
    x, d = np.linspace(-1, 1, n), lr.stencil([1.0, -2.0, 1.0], n, "periodic")
    dense = lambda t, u, c: second(u, 0) + second(u, 1) - c * x[:, None] * u * x
    return dense, lambda t, y, c: d @ y + y @ d.T - c * x[:, None] * y * x


def vlasov(n):
    v, ik = np.linspace(-1, 1, n), 2j * np.pi * np.fft.rfftfreq(n)
    full = 2j * np.pi * np.fft.fftfreq(n)
    d = lr.fourier(np.where(np.arange(n) == n // 2, 0, full), real=True)

    def dense(t, f, c):
        fx = jnp.fft.irfft(ik[:, None] * jnp.fft.rfft(f, axis=0), n, axis=0)
        fv = jnp.fft.irfft(ik * jnp.fft.rfft(f, axis=1), n, axis=1)
        return c * jnp.sum(f, axis=1, keepdims=True) * fv - v * fx

    return dense, lambda t, f, c: c * f.sum(1)[:, None] * (f @ d.T) - (d @ f) * v


def burgers(n):
    d1 = lr.stencil([-0.5, 0.0, 0.5], n)
    d2 = lr.stencil([1.0, -2.0, 1.0], n)

    def dense(t, u, c):
        p = jnp.pad(u, ((1, 1), (0, 0)))
        return c * (p[2:] - 2 * u + p[:-2]) - u * (p[2:] - p[:-2]) / 2

    return dense, lambda t, y, c: c * (d2 @ y) - y * (d1 @ y)


def start(n):
    u, v = (
        np.linalg.qr(x)[0] for x in np.random.default_rng(0).normal(size=(2, n, RANK))
    )
    return lr.LowRank(u, np.diag(0.5 ** np.arange(RANK)), v)


def program(field, y0):
    jax.clear_caches()
    end = lambda y, c: lr.solve(field, lr.BUG(), 0, STEPS * 0.01, 0.01, y, c).ys[-1]
    return harness.compiled(end, y0, 0.5)


def measure(make, n=2048):
    y0, large = start(n), start(10 * n)
    rounds = [[program(field, y0) for field in make(n)] for _ in range(2)]
    dense, algebra = (run for run, _ in rounds[0])
    compiling = np.min([[seconds for _, seconds in row] for row in rounds], axis=0)
    gap = lr.norm(dense(y0, 0.5) - algebra(y0, 0.5)) / lr.norm(y0)
    harness.require(gap < 1e-10, f"the two spellings differ by {gap:.1e}")
    wide = program(make(10 * n)[0], large)[0]
    runs = lambda: dense(y0, 0.5), lambda: algebra(y0, 0.5), lambda: wide(large, 0.5)
    ours, best, grown = harness.best(*runs, repeats=7)
    ratios = ours / best, compiling[0] / compiling[1], grown / ours
    return [make.__name__, f"{1e3 * ours / STEPS:.2f}", *(f"{x:.2f}" for x in ratios)]


def main():
    harness.table(
        f"The dense spelling at 2,048² and rank {RANK}",
        [
            "field",
            "ms/step",
            "time / algebra's",
            "compile / algebra's",
            "at 10 times n",
        ],
        [measure(make) for make in (diffusion, vlasov, burgers)],
    )


if __name__ == "__main__":
    main()
