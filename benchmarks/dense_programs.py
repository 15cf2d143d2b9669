"""Nonlinear programs in plain `jax.numpy`, each a function of the grid size.

A program is a field with a step `dt` that dense Tsit5 can take, or a stepper, whose `dt` is `None`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy.fft import fft2, fftfreq, ifft2, irfft2, rfft2, rfftfreq


class Program(NamedTuple):
    """`function(t, y, c)` or `function(y, c)`, and a start for each part, on the `grids`."""

    function: Callable
    starts: tuple[Callable, ...]
    grids: tuple
    c: float
    dt: float | None
    rank: int


def _circle(n):
    return jnp.arange(n) * (2 * np.pi / n)


def _slope(a, axis, h):
    return (jnp.roll(a, -1, axis) - jnp.roll(a, 1, axis)) / (2 * h)


def bgk(n):
    """Free streaming by upwind differences, and relaxation to the local Maxwellian."""
    x, v = _circle(n), jnp.linspace(-7, 7, n)
    dx, dv = 2 * np.pi / n, 14 / (n - 1)

    def gaussian(v, density, velocity, temperature):
        shape = jnp.exp(-0.5 * (v - velocity) ** 2 / temperature)
        return density * shape / jnp.sqrt(2 * np.pi * temperature)

    def field(t, f, rate):
        density, flux, energy = ((f @ v**k)[:, None] * dv for k in range(3))
        velocity = flux / density
        local = gaussian(v, density, velocity, energy / density - velocity**2)
        behind, ahead = f - jnp.roll(f, 1, 0), jnp.roll(f, -1, 0) - f
        streaming = jnp.maximum(v, 0) * behind + jnp.minimum(v, 0) * ahead
        return rate * (local - f) - streaming / dx

    def start(x, v):
        return gaussian(v, 1 + 0.2 * jnp.cos(x), 0.3 * jnp.sin(x), 1 + 0.1 * jnp.sin(x))

    return Program(field, (start,), (x, v), 2.0, dx / 14, 12)


def flame(n):
    """Heat conduction with an Arrhenius source."""
    x, h = _circle(n), 2 * np.pi / n

    def field(t, u, activation):
        around = sum(jnp.roll(u, k, axis) for k in (1, -1) for axis in (0, 1))
        return 0.05 * (around - 4 * u) / h**2 + 50 * (2 - u) * jnp.exp(-activation / u)

    start = lambda x, z: 1 + 0.4 * jnp.exp(2 * jnp.cos(x) + 3 * jnp.cos(z) - 5)
    return Program(field, (start,), (x, x), 6.0, min(0.01, 4 * h**2), 10)


def shallow_water(n):
    """Height and two momenta, in conservation form."""
    x, dx = _circle(n), 2 * np.pi / n

    def field(t, state, g):
        h, p, q = state
        pressure, shear = g * h**2 / 2, p * q / h
        fluxes = (p, q), (p**2 / h + pressure, shear), (shear, q**2 / h + pressure)
        return tuple(-_slope(a, 0, dx) - _slope(b, 1, dx) for a, b in fluxes)

    starts = (
        lambda x, z: 1 + 0.1 * jnp.exp(jnp.cos(x) + 2 * jnp.cos(z) - 3),
        lambda x, z: 0.1 * jnp.cos(x) * jnp.sin(z),
        lambda x, z: 0.05 * jnp.sin(x + z),
    )
    return Program(field, starts, (x, x), 1.0, dx / 3, 10)


def vorticity(n):
    """The Navier–Stokes equations on a torus, by the pseudo-spectral method."""
    x, kx, kz = _circle(n), fftfreq(n, 1 / n)[:, None], rfftfreq(n, 1 / n)

    def field(t, w, viscosity):
        k2, spectrum = kx**2 + kz**2, rfft2(w)
        stream = jnp.where(k2 > 0, spectrum / k2, 0)
        gradient = lambda a: (irfft2(1j * k * a) for k in (kx, kz))
        (px, pz), (wx, wz) = gradient(stream), gradient(spectrum)
        return px * wz - pz * wx - viscosity * irfft2(k2 * spectrum)

    start = lambda x, z: jnp.cos(x) * jnp.cos(2 * z) + 0.6 * jnp.sin(x - z)
    return Program(field, (start,), (x, x), 1e-3, min(0.5 / n, 2e3 / n**2), 16)


def vlasov(n):
    """A plasma in two dimensions of space and two of velocity, with its electric field."""
    x, v, k = _circle(n), jnp.linspace(-6, 6, n, endpoint=False), fftfreq(n, 1 / n)
    dx, dv = 2 * np.pi / n, 12 / n

    def field(t, f, charge):
        k2 = (k[:, None] ** 2 + k**2).at[0, 0].set(jnp.inf)
        potential = ifft2(fft2(charge * dv**2 * f.sum((2, 3))) / k2).real
        force = lambda axis: _slope(potential, axis, dx)[:, :, None, None]
        drift = v[:, None] * _slope(f, 0, dx) + v * _slope(f, 1, dx)
        return force(0) * _slope(f, 2, dv) + force(1) * _slope(f, 3, dv) - drift

    def start(x, z, v, w):
        return (1 + 0.1 * jnp.cos(x) * jnp.cos(z)) * jnp.exp(-(v**2 + w**2) / 2) / 6.28

    return Program(field, (start,), (x, x, v, v), 1.0, dx / 16, 6)


def swift_hohenberg(n):
    """An exponential Euler step, whose multipliers are full arrays made beforehand."""
    x, h = _circle(n), 0.05
    k2 = (fftfreq(n, 1 / n)[:, None] ** 2 + rfftfreq(n, 1 / n) ** 2) / 4
    z = -h * (0.5 + (1 - k2) ** 2)
    decay, phi = jnp.exp(z), h * jnp.expm1(z) / z
    step = lambda u, c: irfft2(decay * rfft2(u) + phi * rfft2(c * u - u**3))
    start = lambda x, z: 0.3 * jnp.cos(2 * x) + 0.2 * jnp.sin(x) * jnp.cos(2 * z)
    return Program(step, (start,), (x, x), 0.8, None, 12)


def split_step(n):
    """Strang's splitting for the cubic Schrödinger equation."""
    x, k, h = _circle(n), fftfreq(n, 1 / n), 0.01

    def step(u, c):
        kick = lambda u: u * jnp.exp(0.5j * h * c * jnp.abs(u) ** 2)
        return kick(
            ifft2(jnp.exp(-0.5j * h * (k[:, None] ** 2 + k**2)) * fft2(kick(u)))
        )

    start = lambda x, z: jnp.exp(jnp.cos(x) + jnp.cos(z) - 2 + 1j * jnp.sin(x))
    return Program(step, (start,), (x, x), 1.0, None, 10)
