"""Five kinds of equation that users bring, each in the algebra, in `jax.numpy` and in NumPy.

A baseline maps `(u, s, vh, steps)` to the same after so many steps, for Y = u s vh. It is the
same method with RK4 substeps. It stacks its terms and reuses its projections.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse as sp

import lowrank_jax as lr


class Case(NamedTuple):
    """`products` has `(count, m, k, n)` for the real m×k by k×n products of one of our steps.
    A `k` above `n` is the long axis, which both operands have last."""

    name: str
    algebra: Callable
    plain: Callable
    method: object
    baseline: Callable
    start: tuple
    step: float
    steps: int
    products: list
    tighter: Callable | None = None

    def expected(self):
        """The last state, and how far from it a result as accurate as NumPy's may be.

        Two adaptive solves choose different ranks, so they are held to a `tighter` one.
        """
        state = lambda u, s, vh: lr.LowRank.from_factors(u @ s, vh.conj().T)
        own = state(*self.baseline(*self.start, self.steps))
        if self.tighter is None:
            return own, 1e-8
        exact = state(*self.tighter(*self.start, self.steps))
        return exact, 1.2 * float(lr.norm(own - exact) / lr.norm(exact))


def orth(columns):
    return scipy.linalg.qr(columns, mode="economic", check_finite=False)[0]


def runge_kutta(slope, x, h):
    total, k = 0, 0
    for node, weight in (0, 1), (0.5, 2), (0.5, 2), (1, 1):
        k = slope(x + (node * h) * k if node else x)
        total = total + weight * k
    return x + h / 6 * total


def graded(left, right):
    return orth(left), np.diag(0.6 ** np.arange(left.shape[1])), orth(right).conj().T


class Side:
    """The operators of one axis, interleaved so that one product gives [A₁x, A₂x, ...]."""

    def __init__(self, operators):
        n, self.count = operators[0].shape[0], len(operators)
        order = np.arange(n * self.count).reshape(-1, n).T.ravel()
        if all(map(sp.issparse, operators)):
            self.matrix = sp.vstack(operators, format="csr")[order]
            self.matrix.eliminate_zeros()
        else:
            self.matrix = np.vstack(operators)[order]

    def images(self, x):
        return (self.matrix @ x).reshape(len(x), -1)

    def projected(self, basis):
        """By term."""
        seen = basis.conj().T @ self.images(basis)
        return seen.reshape(len(seen), self.count, -1).swapaxes(0, 1)


def linear_bug(pairs, h, cut, u, s, vh, steps):
    """BUG for Y′ = Σ A Y Bᵀ. With `cut`, from singular values to a rank, it is augmented."""
    v, (left, right) = vh.T, pairs
    stacked = lambda p: p.swapaxes(1, 2).reshape(-1, p.shape[1])

    def updated(side, basis, core, other):
        small = stacked(other)
        k = runge_kutta(lambda k: side.images(k) @ small, basis @ core, h)
        return orth(np.hstack([basis, k]) if cut else k)

    a, b = left.projected(u), right.projected(v)
    for _ in range(steps):
        new = updated(left, u, s, b), updated(right, v, s.T, a)
        s = (new[0].conj().T @ u) @ s @ (new[1].conj().T @ v).T
        (u, v), a, b = new, left.projected(new[0]), right.projected(new[1])
        rows, columns = a.swapaxes(0, 1).reshape(-1, len(s)), stacked(b)
        s = runge_kutta(lambda s: (rows @ s).reshape(len(s), -1) @ columns, s, h)  # noqa: B023
        if cut:
            p, values, qh = scipy.linalg.svd(s, check_finite=False)
            r = cut(values)
            p, s, q = p[:, :r], np.diag(values[:r]), qh[:r].T
            u, v, a, b = u @ p, v @ q, p.conj().T @ a @ p, q.conj().T @ b @ q
    return u, s, v.T


def spin_operators(spins, rate):
    """The Hamiltonian of an Ising chain and its jumps. Bit k is 1 where spin k is down."""

    def at(k, matrix):
        parts = (
            sp.identity(2 ** (spins - 1 - k)),
            sp.csr_matrix(matrix),
            sp.identity(2**k),
        )
        return functools.reduce(sp.kron, parts).tocsr()

    z = [at(k, np.diag([1.0, -1])) for k in range(spins)]
    energy = -sum(a @ b for a, b in itertools.pairwise(z))
    energy -= sum(at(k, np.eye(2)[::-1]) for k in range(spins))
    return energy, [rate**0.5 * at(k, np.eye(2, k=-1)) for k in range(spins)]


def lindblad(spins=8, rank=16):
    n, rate, h = 2**spins, 0.02, 0.01
    energy, jumps = spin_operators(spins, rate)
    loss, index = sum(a.T @ a for a in jumps), np.arange(n)
    drift = (-1j * energy - loss / 2).tocsr()

    def algebra(t, rho, args):
        gain = sum(a @ rho @ a.T for a in jumps)
        return (
            -1j * (energy @ rho - rho @ energy) + gain - (loss @ rho + rho @ loss) / 2
        )

    def plain(t, rho, args):
        slope = drift.diagonal()[:, None] * rho + rho * drift.diagonal().conj()
        for k in range(spins):
            other, down = index ^ (1 << k), (index >> k) & 1
            slope += 1j * (rho[other] - rho[:, other])
            slope += rate * down[:, None] * rho[other][:, other] * down
        return slope

    one = sp.identity(n)
    pairs = Side([drift, one, *jumps]), Side([one, drift.conj(), *jumps])
    x = np.random.default_rng(1).normal(size=(n, 2 * rank)).view(complex)
    u, s, vh = graded(x, x)
    r, terms = 2 * rank, spins + 1
    products = [(8, terms * r, r, n), (2 * terms + 2, r, n, r), (2, r, r, n)]
    baseline = functools.partial(linear_bug, pairs, h, None)
    start, name = (u, s / s.sum() + 0j, vh), f"Lindblad, {spins} spins, rank {rank}"
    return Case(name, algebra, plain, lr.BUG(), baseline, start, h, 50, products)


def transport(cells=100, moments=200, rank=20, rtol=0.0):
    rng, h, n = np.random.default_rng(1), 0.2 / cells, cells**2
    ring = sp.csr_array(np.roll(np.eye(cells), 1, axis=1)) * cells / 2
    on_line = ring + ring.T - cells * sp.identity(cells), ring.T - ring
    lift = lambda a: (sp.kron(a, sp.identity(cells)), sp.kron(sp.identity(cells), a))
    (dxx, dyy), (dx, dy) = map(lift, on_line)
    turn, angles = orth(rng.normal(size=(moments, moments))), rng.uniform(0, 7, moments)
    speeds = 0.8 * np.array([np.cos(angles), np.sin(angles)])
    ax, ay, bx, by = ((turn * c) @ turn.T for c in (*speeds, *np.abs(speeds)))
    x, y = np.indices((cells, cells)).reshape(2, n, 1) / cells
    scattering = 1 + np.cos(2 * np.pi * x) * np.sin(2 * np.pi * y) / 2
    absorption = 0.1 + np.exp(-15 * ((x - 0.4) ** 2 + (y - 0.6) ** 2))
    share = np.arange(moments) / (1 + np.arange(moments))

    def algebra(t, f, args):
        flux = dxx @ f @ bx + dx @ f @ ax + dyy @ f @ by + dy @ f @ ay
        return flux - scattering * f * share - absorption * f

    def plain(t, f, args):
        g, flux = f.reshape(cells, cells, -1), 0
        for axis, a, b in (0, ax, bx), (1, ay, by):
            behind, ahead = jnp.roll(g, 1, axis), jnp.roll(g, -1, axis)
            flux += (behind + ahead - 2 * g) @ b + (behind - ahead) @ a
        return cells / 2 * flux.reshape(n, -1) - scattering * f * share - absorption * f

    def cut(values, rtol=rtol):
        tails = np.cumsum(values[::-1] ** 2)
        return np.count_nonzero(tails > rtol**2 * tails[-1]) if rtol else rank

    sinks = [sp.diags_array(-w[:, 0]) for w in (scattering, absorption)]
    in_angle = [bx.T, ax.T, by.T, ay.T, np.diag(share), np.eye(moments)]
    pairs = Side([dxx, dx, dyy, dy, *sinks]), Side(in_angle)
    centres = rng.uniform(0.35, 0.65, (2, rank))
    pulses = np.exp(-60 * ((x - centres[0]) ** 2 + (y - centres[1]) ** 2))
    start = graded(pulses, rng.normal(size=(moments, rank)))
    truncation = lr.Truncation(rtol=rtol, max_rank=5 * rank) if rtol else None
    r, kind = (3 * rank // 2, "adaptive from") if rtol else (rank, "at")
    products = [(4, 5 * r, r, n), (3, r, r, n), (5, r, n, r), (1, r, n, 2 * r)]
    products += [(5, 2 * r, n, 2 * r), (1, 2 * r, 2 * r, n), (1, r, 2 * r, n)]
    name = f"Transport, {cells}² × {moments}, {kind} rank {rank}"
    method = lr.AugmentedBUG(truncation=truncation)
    baseline = functools.partial(linear_bug, pairs, h, cut)
    finer = functools.partial(linear_bug, pairs, h, lambda x: cut(x, rtol / 30))
    steps, tighter = (20, finer) if rtol else (10, None)
    return Case(
        name, algebra, plain, method, baseline, start, h, steps, products, tighter
    )


def adaptive(cells=100, moments=200, rank=12):
    return transport(cells, moments, rank, rtol=1e-3)


def vlasov(points=16, rank=10):
    n, cube, h = points**3, (points,) * 3, 0.01
    dx, dv = 4 * np.pi / points, 12 / points
    x, v = (np.indices(cube).reshape(3, n) * d for d in (dx, dv))
    v += dv / 2 - 6
    waves = 2j * np.pi * np.fft.fftfreq(points)
    waves[np.arange(points) == points / 2] = 0
    half = waves[: points // 2 + 1]
    k = np.array(np.broadcast_arrays(*np.ix_(waves, waves, half))) / dx
    poisson = dv**3 * k / np.maximum(np.sum(np.abs(k) ** 2, axis=0), 1e-9)

    def force(fft, density):
        spectrum = poisson * fft.rfftn(density.reshape(cube))
        return fft.irfftn(spectrum, cube, (1, 2, 3)).reshape(3, n)

    def slope(f, axis, spacing):
        """Along an axis of an array that has been reshaped to cubes."""
        weights = (half / spacing).reshape(-1, *[1] * (f.ndim - axis - 1))
        return jnp.fft.irfft(weights * jnp.fft.rfft(f, axis=axis), points, axis)

    def as_operator(axis, spacing):
        fn = lambda f: slope(f.reshape(*cube, -1), axis, spacing).reshape(f.shape)
        return lr.operator(fn, shape=(n, n))

    in_x, in_v = ([as_operator(i, d) for i in range(3)] for d in (dx, dv))

    def algebra(t, f, args):
        e = force(jnp.fft, f.sum(1))
        return sum(
            e[i][:, None] * (f @ in_v[i].T) - (in_x[i] @ f) * v[i] for i in range(3)
        )

    def plain(t, f, args):
        e, total = force(jnp.fft, jnp.sum(f, axis=1)), 0
        for i in range(3):
            total += e[i][:, None] * slope(f.reshape(n, *cube), 1 + i, dv).reshape(n, n)
            total -= slope(f.reshape(*cube, n), i, dx).reshape(n, n) * v[i]
        return total

    def gradient(rows, spacing):
        parts = []
        for axis in 1, 2, 3:
            spectrum = scipy.fft.rfft(rows.reshape(-1, *cube), axis=axis)
            spectrum *= (half / spacing).reshape(-1, *[1] * (3 - axis))
            parts.append(scipy.fft.irfft(spectrum, points, axis, overwrite_x=True))
        return np.concatenate(parts).reshape(-1, n)

    def one_step(u, s, w):
        """Lie–Trotter splitting, with both bases by rows."""
        times = lambda weights, rows: (weights[:, None] * rows).reshape(-1, n)
        e = functools.partial(force, scipy.fft)
        mass, c1, c2 = w.sum(1), w @ times(v, w).T, w @ gradient(w, dv).T
        in_k = lambda k: c2 @ times(e(mass @ k), k) - c1 @ gradient(k, dx)
        k = runge_kutta(in_k, s.T @ u, h)
        u = orth(k.T).T
        d1, d2 = lambda rho: u @ times(e(rho @ u), u).T, u @ gradient(u, dx).T
        by_axis = lambda a: a.reshape(rank, 3, rank).swapaxes(0, 1)
        both = lambda a, s, b: (by_axis(a) @ s @ by_axis(b).mT).sum(0)
        s = runge_kutta(
            lambda s: both(d2, s, c1) - both(d1(s @ mass), s, c2), u @ k.T, h
        )
        in_l = lambda z: d1(z.sum(1)) @ gradient(z, dv) - d2 @ times(v, z)
        z = runge_kutta(in_l, s @ w, h)
        w = orth(z.T).T
        return u, z @ w.T, w

    def baseline(u, s, w, steps):
        u, s, w = functools.reduce(lambda y, _: one_step(*y), range(steps), (u.T, s, w))
        return u.T, s, w

    left, right = np.random.default_rng(1).normal(size=(2, n, rank))
    left[:, 0], right[:, 0] = 1 + np.cos(x / 2).sum(0) / 100, 1
    u, s, w = graded(left, np.exp(-np.sum(v**2, axis=0) / 2)[:, None] * right)
    s /= (u[:, 0].mean() * w[0].sum()) * dv**3
    products = [
        (52, rank, rank, n),
        (36, rank, n, rank),
        (30, rank * n // points, points, points),
    ]
    name, method = (
        f"Vlasov–Poisson, {points}³ × {points}³, rank {rank}",
        lr.ProjectorSplitting(),
    )
    return Case(name, algebra, plain, method, baseline, (u, s, w), h, 10, products)


def burgers(points=1000, samples=400, rank=12):
    dx, nu = 2 * np.pi / points, 0.01
    ring, h = sp.csr_array(np.roll(np.eye(points), 1, axis=1)), min(dx, dx**2 / nu) / 4
    d1 = (ring - ring.T) / (2 * dx)
    d2 = (nu / dx**2 * (ring + ring.T - 2 * sp.identity(points))).tocsr()

    def plain(t, u, args):
        behind, ahead = jnp.roll(u, 1, 0), jnp.roll(u, -1, 0)
        return nu / dx**2 * (behind + ahead - 2 * u) - u * (ahead - behind) / (2 * dx)

    apply = lambda a, rows: np.ascontiguousarray((a @ rows.T).T)
    pairs = lambda a, b: (a[:, None] * b).reshape(rank**2, -1)
    moments = lambda u, w: (
        u @ apply(d2, u).T,
        u @ pairs(u, apply(d1, u)).T,
        w @ pairs(w, w).T,
    )

    def one_step(u, s, w, known):
        heat, in_x, in_w = known
        in_k = lambda k: apply(d2, k) - in_w @ pairs(k, apply(d1, k))
        k, z = (
            runge_kutta(in_k, s.T @ u, h),
            runge_kutta(lambda z: heat @ z - in_x @ pairs(z, z), s @ w, h),
        )
        new = [np.ascontiguousarray(orth(x.T).T) for x in (k, z)]
        a, b, c = known = moments(*new)
        squared = lambda s: (s.T @ b.reshape(rank, rank, rank) @ s).reshape(rank, -1)
        s = new[0] @ u.T @ s @ (w @ new[1].T)
        return (
            new[0],
            runge_kutta(lambda s: a @ s - squared(s) @ c.T, s, h),
            new[1],
            known,
        )

    def baseline(u, s, w, steps):
        y = u.T, s, w, moments(u.T, w)
        u, s, w, _ = functools.reduce(lambda y, _: one_step(*y), range(steps), y)
        return u.T, s, w

    waves = np.sin(dx * np.arange(points)[:, None] * np.arange(1, rank + 1))
    u, s, w = graded(waves, np.random.default_rng(1).uniform(0, 1, (samples, rank)))
    each = lambda n: [
        (4, rank, rank**2, n),
        (1, rank**2, n, rank),
        (3, rank, rank, n),
        (2, rank, n, rank),
    ]
    name, start = f"Burgers, {points:,} × {samples}, rank {rank}", (u, 400 * s, w)
    algebra = lambda t, u, args: d2 @ u - u * (d1 @ u)
    products = each(points) + each(samples)
    return Case(name, algebra, plain, lr.BUG(), baseline, start, h, 50, products)
