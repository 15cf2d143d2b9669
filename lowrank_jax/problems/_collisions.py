"""Kinetic equations with collisions. Rows of f are positions, and columns are velocities."""

import math

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import validating
from .._integrators.augmented import AugmentedBUG
from .._integrators.splitting import ProjectorSplitting
from .._states.lowrank import LowRank
from .._types import AnyArray, Args, Rank, Scalar
from . import _dense
from ._problem import Problem, Sizes, Value, pair


def _difference(f: AnyArray, axis: int, spacing: Scalar) -> Array:
    return (jnp.roll(f, -1, axis) - jnp.roll(f, 1, axis)) / (2 * spacing)


class _Gas(eqx.Module):
    """The field of the BGK equation: the sum of `streaming` and `collisions`."""

    v: Array
    dx: float
    dv: float

    def __call__(self, t: Scalar, f: AnyArray, args: Args) -> Array:
        return self.streaming(t, f, args) + self.collisions(t, f, args)

    def moments(self, f: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The density, the mean velocity and the temperature, each as a column."""
        mass, flow, square = (f @ self.v[:, None] ** k for k in range(3))
        return self.dv * mass, flow / mass, square / mass - (flow / mass) ** 2

    def streaming(self, t: Scalar, f: AnyArray, args: Args) -> Array:
        return -self.v[None] * _difference(f, 0, self.dx)

    def collisions(self, t: Scalar, f: AnyArray, args: Args) -> Array:
        rho, u, theta = self.moments(f)
        bell = jnp.exp(-((self.v[None] - u) ** 2) / (2 * theta))
        return (rho / jnp.sqrt(2 * np.pi * theta) * bell - f) / args


class _ChargedGas(_Gas):
    """`green` is the symbol of the map from the density to the electric field."""

    green: Array

    def electric_field(self, f: Value) -> Array:
        """E at each position, with mean zero."""
        return jnp.fft.ifft(self.green * jnp.fft.fft(self.dv * f.sum(1))).real

    def streaming(self, t: Scalar, f: AnyArray, args: Args) -> Array:
        force = self.electric_field(f)[:, None] * _difference(f, 1, self.dv)
        return force + super().streaming(t, f, args)

    def collisions(self, t: Scalar, f: AnyArray, args: Args) -> Array:
        _, u, theta = self.moments(f)
        drag = _difference(self.v[None] * f, 1, self.dv) - u * _difference(
            f, 1, self.dv
        )
        spread = (jnp.roll(f, 1, 1) - 2 * f + jnp.roll(f, -1, 1)) / self.dv**2
        return args * (drag + theta * spread)

    def totals(self, t: Scalar, f: Value, args: Args) -> Array:
        """The mass, the momentum and the energy."""
        mass, flow, square = (self.dv * (f @ self.v**k).sum() for k in range(3))
        energy = (square + jnp.sum(self.electric_field(f) ** 2)) / 2
        return self.dx * jnp.stack([mass, flow, energy])


def _dense_difference(f: np.ndarray, axis: int, spacing: float) -> np.ndarray:
    return (np.roll(f, -1, axis) - np.roll(f, 1, axis)) / (2 * spacing)


def _dense_moments(f: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The velocities relative to the mean at each position, and the temperature."""
    relative = v - np.average(v + 0 * f, 1, f, keepdims=True)
    return relative, np.average(relative**2, 1, f, keepdims=True)


@validating
def bgk(n: Sizes = (64, 48), rank: Rank = 10) -> Problem:
    """∂ₜf + v ∂ₓf = (M − f)/ε near its fluid limit, on [0, 1] × [−8, 8], up to t = 0.1.

    M is the Maxwellian with the density, velocity and temperature of f. The start is the unit
    Maxwellian times 1 + 0.2 sin 2πx, and `args` is the Knudsen number ε = 1e-5. Differences
    are central and periodic. `problem.field` is the sum of its methods `streaming` and
    `collisions`, which are fields too, and has `moments`.
    """
    nx, nv = pair(n)
    dx, dv = 1 / nx, 16 / nv
    x, v = dx * np.arange(nx), dv * (np.arange(nv) + 0.5) - 8
    factors = 1 + 0.2 * np.sin(2 * np.pi * x), np.exp(-(v**2) / 2) / np.sqrt(2 * np.pi)

    def dense(t: float, knudsen: Args) -> np.ndarray:
        def slope(f: np.ndarray) -> np.ndarray:
            c, theta = _dense_moments(f, v)
            bell = np.exp(-(c**2) / (2 * theta)) / np.sqrt(2 * np.pi * theta)
            relaxation = dv * f.sum(1, keepdims=True) * bell - f
            return relaxation / knudsen - v * _dense_difference(f, 0, dx)

        # A trial step beyond the limit of stability may overflow, and is then rejected.
        with np.errstate(invalid="ignore", over="ignore"):
            return _dense.integrate(slope, np.outer(*factors), t)

    return Problem(
        name="BGK near the fluid limit",
        field=_Gas(jnp.asarray(v), dx, dv),
        y0=LowRank.from_factors(*factors, rank),
        args=1e-5,
        t0=0.0,
        t1=0.1,
        dt0=0.1 / max(100, nx),
        integrator=AugmentedBUG(diffrax.Kvaerno3()),
        dense=dense,
        dense_cost=1e6 * nx * nv,
    )


@validating
def collisional_two_stream(n: Sizes = (64, 128), rank: Rank = 16) -> Problem:
    """Vlasov–Poisson with collisions ν ∂ᵥ((v − u)f + θ ∂ᵥf), from two unequal beams, to t = 20.

    u and θ are the velocity and the temperature of f, and `args` is ν = 0.002. Beams at ±2.4
    share the mass as 11 to 9, times 1 + 0.05 cos(x/5), on [0, 10π] × [−12, 12]. Differences are
    central and periodic, which keeps mass, momentum and energy. The problem holds those as its
    `invariants`, in the `weights` exp(v²/8). `problem.field` is as for `bgk`, and also has
    `electric_field` and `totals`.
    """
    nx, nv = pair(n)
    dx, dv = 10 * np.pi / nx, 24 / nv
    x, v = dx * np.arange(nx), dv * (np.arange(nv) + 0.5) - 12
    beams = 0.55 * np.exp(-((v - 2.4) ** 2) / 2) + 0.45 * np.exp(-((v + 2.4) ** 2) / 2)
    factors = 1 + 0.05 * np.cos(x / 5), beams / np.sqrt(2 * np.pi)
    # The energy is kept if Gauss's law has the same difference as the streaming.
    waves = np.sin(2 * np.pi * np.fft.fftfreq(nx)) / dx
    green = 1j / np.where(2 * np.arange(nx) % nx, waves, np.inf)

    def dense(t: float, frequency: Args) -> np.ndarray:
        def slope(f: np.ndarray) -> np.ndarray:
            e = np.fft.ifft(green * np.fft.fft(dv * f.sum(1))).real[:, None]
            c, theta = _dense_moments(f, v)
            spread = np.diff(np.pad(f, [(0, 0), (1, 1)], "wrap"), 2) / dv**2
            drift = _dense_difference((e + frequency * c) * f, 1, dv)
            return drift + frequency * theta * spread - v * _dense_difference(f, 0, dx)

        return _dense.integrate(slope, np.outer(*factors), t)

    field = _ChargedGas(jnp.asarray(v), dx, dv, jnp.asarray(green))
    # The fastest rate of the transport in x and in v, and of the collisions.
    rate = 12 / dx + 1 / dv + 0.06 / dv**2
    return Problem(
        name="two streams with collisions",
        field=field,
        y0=LowRank.from_factors(*factors, rank),
        args=0.002,
        t0=0.0,
        t1=20.0,
        dt0=1 / max(20, math.ceil(rate / 2)),
        integrator=ProjectorSplitting(order=2),
        dense=dense,
        dense_cost=5000 * nx * nv * rate,
        weights=(None, np.exp(v**2 / 8)),
        invariants=field.totals,
    )
