"""Programs in plain `jax.numpy` from many fields, each a function of the grid size."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy.fft import fft2, fftfreq, ifft2, irfft2, rfft2, rfftfreq


class Program(NamedTuple):
    """A field `function(t, y, c)` up to the time `end`, or `end` steps of `function(y, c)`.

    Attributes:
        starts: For each part of the state, its initial value as a function on the `grids`.
        diffusion: For a stiff field, the coefficient of its periodic five-point stencil.
    """

    function: Callable
    starts: tuple[Callable, ...]
    grids: tuple
    c: float
    end: float | int
    diffusion: float = 0.0

    @property
    def is_stepper(self):
        return isinstance(self.end, int)

    def start(self):
        mesh = jnp.meshgrid(*self.grids, indexing="ij")
        parts = tuple(start(*mesh) for start in self.starts)
        return parts if len(parts) > 1 else parts[0]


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

    return Program(field, (start,), (x, v), 2.0, 0.5)


def flame(n):
    """Heat conduction with an Arrhenius source."""
    x, h = _circle(n), 2 * np.pi / n

    def field(t, u, activation):
        around = sum(jnp.roll(u, k, axis) for k in (1, -1) for axis in (0, 1))
        return 0.05 * (around - 4 * u) / h**2 + 2e3 * (2 - u) * jnp.exp(-activation / u)

    start = lambda x, z: 1 + 0.4 * jnp.exp(-2 * jnp.cos(x) - 3 * jnp.cos(z) - 5)
    return Program(field, (start,), (x, x), 10.0, 1.5, 0.05 / h**2)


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
    return Program(field, starts, (x, x), 1.0, 0.8)


def dam_break(n):
    """A bore from an uncertain depth, which varies along axis 1, by a local Lax–Friedrichs flux."""
    x, chance = _circle(n), jnp.linspace(0, 1, n)

    def field(t, state, g):
        h, p = state
        fastest = jnp.abs(p / h) + jnp.sqrt(g * h)
        viscosity = jnp.maximum(fastest, jnp.roll(fastest, -1, 0))

        def change(a, flux):
            face = flux + jnp.roll(flux, -1, 0) + viscosity * (a - jnp.roll(a, -1, 0))
            return (jnp.roll(face, 1, 0) - face) * n / (4 * np.pi)

        return change(h, p), change(p, p**2 / h + g * h**2 / 2)

    depth = lambda x, s: 0.5 + (1 + 0.4 * s) * (jnp.abs(x - np.pi) < 1.2)
    return Program(field, (depth, lambda x, s: 0 * (x + s)), (x, chance), 1.0, 0.8)


def spinodal(n):
    """The Cahn–Hilliard equation, whose nonlinear term is under a second derivative."""
    x, h = _circle(n), 2 * np.pi / n
    second = lambda u: (
        sum(jnp.roll(u, k, axis) - u for k in (1, -1) for axis in (0, 1)) / h**2
    )
    field = lambda t, u, tension: second(u * (u**2 - 1) - tension * second(u))
    start = lambda x, z: 0.3 * jnp.sin(x + z) + 0.25 * jnp.cos(2 * z) * jnp.cos(x) - 0.1
    return Program(field, (start,), (x, x), 0.1, 0.4)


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
    return Program(field, (start,), (x, x), 1e-3, 0.6)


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

    return Program(field, (start,), (x, x, v, v), 1.0, 0.5)


def swift_hohenberg(n):
    """An exponential Euler step, whose multipliers are full arrays made beforehand."""
    x, h = _circle(n), 0.05
    k2 = (fftfreq(n, 1 / n)[:, None] ** 2 + rfftfreq(n, 1 / n) ** 2) / 4
    z = -h * (0.5 + (1 - k2) ** 2)
    decay, phi = jnp.exp(z), h * jnp.expm1(z) / z
    step = lambda u, c: irfft2(decay * rfft2(u) + phi * rfft2(c * u - u**3))
    start = lambda x, z: 0.3 * jnp.cos(2 * x) + 0.2 * jnp.sin(x) * jnp.cos(2 * z)
    return Program(step, (start,), (x, x), 0.8, 60)


def split_step(n):
    """Strang's splitting for the cubic Schrödinger equation."""
    x, k, h = _circle(n), fftfreq(n, 1 / n), 0.01

    def step(u, c):
        kick = lambda u: u * jnp.exp(0.5j * h * c * jnp.abs(u) ** 2)
        return kick(
            ifft2(jnp.exp(-0.5j * h * (k[:, None] ** 2 + k**2)) * fft2(kick(u)))
        )

    start = lambda x, z: jnp.exp(-jnp.cos(x) - jnp.cos(z) - 2 + 1j * jnp.sin(x))
    return Program(step, (start,), (x, x), 3.0, 60)


def population(n):
    """A population with two traits, under mutation, selection and competition."""
    x, k = _circle(n), fftfreq(n, 1 / n)[:, None] ** 2 + rfftfreq(n, 1 / n) ** 2
    mutation, rivalry = jnp.exp(-0.02 * k), jnp.exp(-0.3 * k)

    def field(t, u, selection):
        spectrum = rfft2(u)
        fitness = selection * jnp.sin(x)[:, None] * jnp.sin(x) - irfft2(
            rivalry * spectrum
        )
        return irfft2(mutation * spectrum) + fitness * u

    start = lambda x, z: 0.2 * jnp.exp(-jnp.cos(x) - 0.5 * jnp.cos(z + 1))
    return Program(field, (start,), (x, x), 1.0, 2.0)


def acoustics(n):
    """A pulse of sound that a slow lens focuses."""
    x, h = _circle(n), 2 * np.pi / n
    lens = jnp.exp(3 * (jnp.cos(x - 4)[:, None] + jnp.cos(x - np.pi)) - 6)

    def field(t, state, contrast):
        p, u, w = state
        divergence = _slope(u, 0, h) + _slope(w, 1, h)
        return -divergence / (1 + contrast * lens), -_slope(p, 0, h), -_slope(p, 1, h)

    pulse = lambda x, z: jnp.exp(8 * (jnp.cos(x - 3) - 1)) + 0 * z
    return Program(field, (pulse, pulse, lambda x, z: 0 * x), (x, x), 2.0, 1.5)


def kalman(n):
    """The covariance of a Kalman filter for a field on a circle, which a region of sensors sees."""
    x = _circle(n)
    gap = jnp.cos(x[:, None] - x)
    coupling, noise = jnp.exp(2 * jnp.cos(x[:, None] - x - 1)) / n, jnp.exp(4 * gap - 4)
    sensors = jnp.exp(-8 * (x - 2) ** 2) / n

    def field(t, p, precision):
        drift = coupling @ p - 2 * p
        return drift + drift.T + noise - precision * (p * sensors) @ p

    start = lambda x, z: jnp.exp(jnp.cos(x - z) - 1)
    return Program(field, (start,), (x, x), 100.0, 1.0)


def mixing(n):
    """A dye that a vortex winds into thin filaments."""
    x, h = _circle(n), 2 * np.pi / n

    def field(t, dye, speed):
        u, w = (
            jnp.sin(x / 2)[:, None] ** 2 * jnp.sin(x),
            -jnp.sin(x)[:, None] * jnp.sin(x / 2) ** 2,
        )
        return -speed * (u * _slope(dye, 0, h) + w * _slope(dye, 1, h))

    start = lambda x, z: jnp.tanh(4 * jnp.sin(x)) + 0 * z
    return Program(field, (start,), (x, x), 4.0, 6.0)


def dephasing(n):
    """The density matrix of log₂ n interacting spins that lose their phases."""
    states, bits = np.arange(n), range(n.bit_length() - 1)
    spins = np.array([1 - 2.0 * (states >> k & 1) for k in bits])
    energy = np.sum(spins[1:] * spins[:-1], axis=0)

    def field(t, rho, rate):
        left = energy[:, None] * rho + sum(rho[states ^ 1 << k] for k in bits)
        noise = sum(z[:, None] * rho * z - rho for z in spins)
        return -1j * (left - left.conj().T) + rate * noise

    start = lambda i, j: (i + j == 0) + 0j
    return Program(field, (start,), (states, states), 0.3, 2.0)
