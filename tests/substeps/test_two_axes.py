"""Stiff terms that act on two axes, and kinetic equations in their limits."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import lowrank_jax as lr
from lowrank_jax._substeps import implicit
from tests.compiling import slow
from tests.oracles import error, integrate

pytestmark = pytest.mark.usefixtures("usual_promotion")
END = 0.02


def grid(n):
    return np.arange(1, n + 1) / (n + 1), (np.arange(n + 1) + 0.5) / (n + 1)


def varying(a):
    def field(t, u, _):
        (x, xs), (z, zs), p = *map(grid, u.shape), jnp.pad(u, 1)
        down = jnp.diff(a(xs[:, None], z) * jnp.diff(p[:, 1:-1], axis=0), axis=0)
        across = jnp.diff(a(x[:, None], zs) * jnp.diff(p[1:-1], axis=1), axis=1)
        return down / x[0] ** 2 + across / z[0] ** 2

    return field


def mixed(t, u, _):
    p, (m, n) = jnp.pad(u, 1), u.shape
    corners = p[2:, 2:] + p[:-2, :-2] - p[2:, :-2] - p[:-2, 2:]
    return varying(lambda x, z: 1.0)(t, u, None) + 0.3 * (m + 1) * (n + 1) * corners


def periodic(t, u, _):
    x, z = (2 * np.pi * np.arange(n) / n for n in u.shape)
    second = lambda i: (
        (jnp.roll(u, 1, i) + jnp.roll(u, -1, i) - 2 * u) * u.shape[i] ** 2
    )
    return (1 + 0.6 * np.sin(z)) * second(0) + (1 + 0.5 * np.cos(x))[:, None] * second(
        1
    )


def anisotropic(t, u, _):
    (x, _), (z, _), p = *map(grid, u.shape), jnp.pad(u, 1)
    down = (p[2:, 1:-1] + p[:-2, 1:-1] - 2 * u) / x[0] ** 2
    return (0.2 + z * z) * down + (p[1:-1, 2:] + p[1:-1, :-2] - 2 * u) / z[0] ** 2


FIELDS = {
    "contrast": varying(lambda x, z: np.exp(np.sin(6 * x) * np.sin(5 * z))),
    "product": varying(lambda x, z: (1 + x) * (1 + z)),
    "about-a-constant": varying(lambda x, z: 1 + 0.9 * np.sin(6 * x) * np.cos(5 * z)),
    "mixed": mixed,
    "periodic": periodic,
    "anisotropic": anisotropic,
}


def start(shape):
    return lr.LowRank.from_factors(
        *(np.sin(np.pi * grid(n)[0]) ** 2 for n in shape), 10
    )


@pytest.mark.parametrize("name", ["contrast", *map(slow, list(FIELDS)[1:])])
def test_the_iterations_do_not_grow_with_the_grid(name, monkeypatch):
    products, gmres, counts = [], implicit.gmres, []

    def counting(linear, *others):
        noted = lambda x: (jax.debug.callback(lambda: products.append(1)), linear(x))[1]
        return gmres(noted, *others)

    monkeypatch.setattr(implicit, "gmres", counting)
    for shape in (64, 71), (400, 431):
        method = lr.BUG(diffrax.ImplicitEuler())
        lr.solve(FIELDS[name], method, 0.0, END, END / 4, start(shape))
        jax.effects_barrier()
        counts.append(len(products) - sum(counts))
    assert 0 < counts[1] < 1.3 * counts[0]


@pytest.mark.parametrize(
    ("name", "substep", "tolerance"),
    [
        ("periodic", lr.Exponential(8, order=4), 1e-4),
        slow("anisotropic", lr.Exponential(8, order=4), 1e-4),
        slow("about-a-constant", lr.Exponential(8, order=4), 1e-4),
        slow("product", lr.Exponential(8), 1e-3),
        slow("contrast", diffrax.Kvaerno4(), 1e-4),
        slow("mixed", diffrax.Kvaerno4(), 1e-4),
    ],
)
def test_against_the_matrix_exponential(name, substep, tolerance):
    field, y0 = FIELDS[name], start((34, 38))
    a0 = y0.to_dense()
    matrix = jax.jacfwd(field, 1)(0.0, a0, None).reshape(a0.size, a0.size)
    want = (scipy.linalg.expm(END * np.asarray(matrix)) @ a0.ravel()).reshape(a0.shape)
    end = lr.solve(field, lr.HighOrderBUG(substep), 0.0, END, END / 20, y0).ys[-1]
    assert error(end, want) < tolerance


@pytest.mark.parametrize(
    ("substep", "tolerance"),
    [(diffrax.Kvaerno3(), 2e-5), slow(lr.Exponential(order=4), 2e-3)],
)
def test_transport_keeps_its_diffusion_limit(substep, tolerance):
    n, (mu, w) = 32, np.polynomial.legendre.leggauss(12)

    def field(t, f, knudsen):
        streaming = mu * (jnp.roll(f, -1, 0) - jnp.roll(f, 1, 0)) * n / 2
        return ((f @ w / 2)[:, None] - f) / knudsen**2 - streaming / knudsen

    y0 = lr.LowRank.from_factors(2 + np.sin(2 * np.pi * np.arange(n) / n), mu**0, 4)
    decay = np.exp(-0.05 * (n * np.sin(2 * np.pi / n)) ** 2 / 3)
    for knudsen in 1e-4, 1e-6:
        end = lr.solve(
            field, lr.HighOrderBUG(substep), 0.0, 0.05, 1e-3, y0, knudsen
        ).ys[-1]
        assert end[n // 4, :] @ w / 2 - 2 == pytest.approx(decay, abs=tolerance)


@pytest.mark.slow
def test_bgk_keeps_its_fluid_limit():
    # On narrower velocities the Maxwellian would lose a tail, which 1/ε magnifies.
    x, v, dv = np.arange(40) / 40, np.linspace(-10, 10, 61), 1 / 3
    streaming = lambda t, f, _: -v * (jnp.roll(f, -1, 0) - jnp.roll(f, 1, 0)) * 20

    def maxwellian(f):
        rho, flux, energy = (dv * (f @ v**k)[:, None] for k in range(3))
        heat = energy / rho - (flux / rho) ** 2
        return (
            rho
            * jnp.exp(-((v - flux / rho) ** 2) / heat / 2)
            / (2 * np.pi * heat) ** 0.5
        )

    y0 = lr.LowRank.from_factors(1 + 0.2 * np.cos(2 * np.pi * x), np.exp(-v * v / 2))
    euler = jax.jit(lambda t, f, _: streaming(t, maxwellian(f), None))
    want = maxwellian(integrate(euler, 0, 0.1, np.asarray(y0.to_dense()), None, 1e-10))
    collisions = lambda t, f, knudsen: (maxwellian(f) - f) / knudsen
    terms = diffrax.MultiTerm(*map(diffrax.ODETerm, (streaming, collisions)))
    cut = lr.Truncation(max_rank=10, keep=np.vander(v, 3))
    for knudsen in 1e-6, 1e-10:
        method = lr.HighOrderBUG(diffrax.KenCarp4(), cut)
        assert (
            error(lr.solve(terms, method, 0.0, 0.1, 2e-3, y0, knudsen).ys[-1], want)
            < 1e-5
        )
