"""The Vlasov–Poisson equation of a plasma, with one position and one velocity."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import validating
from .._integrators.splitting import ProjectorSplitting
from .._operators.base import Operator
from .._operators.make import fourier
from .._states.lowrank import LowRank
from .._types import Args, Rank, Scalar
from . import _dense
from ._problem import Problem, Sizes, Value, pair


class VlasovPoisson(eqx.Module):
    """The field of ∂ₜf = −v ∂ₓf + E ∂ᵥf, ∂ₓE = 1 − ∫f dv, with its observables.

    Rows of f are positions and columns are velocities. Both axes are periodic, with
    spectral derivatives. Each method takes one state or dense array.
    """

    x: Array
    v: Array
    dx: float
    dv: float
    d_x: Operator
    d_v: Operator
    antiderivative: Operator

    def __call__(self, t: Scalar, f: Value, args: Args = None) -> Value:
        e = self.electric_field(f)
        return e[:, None] * (f @ self.d_v.T) - (self.d_x @ f) * self.v[None, :]

    def electric_field(self, f: Value) -> Array:
        """E at each of `x`, with mean zero."""
        return self.antiderivative @ (-self.dv * f.sum(1))

    def electric_energy(self, f: Value) -> Array:
        """½ ∫E² dx."""
        return self.dx / 2 * jnp.sum(self.electric_field(f) ** 2)

    def mass(self, f: Value) -> Array:
        """∫∫f dx dv. `Truncation` conserves it if it keeps constants on both axes."""
        return self.dx * self.dv * f.sum()


@validating
def landau_damping(
    n: Sizes = (64, 256), rank: Rank = 10, *, amplitude: Scalar = 0.01
) -> Problem:
    """Vlasov–Poisson from a Maxwellian times 1 + amplitude · cos(x/2), up to t = 30.

    The domain is [0, 4π] × [−6, 6], on `n` points (one size or a pair). For a small
    amplitude, E decays at the rate 0.1534 and oscillates at the frequency 1.4157. The
    amplitude may be traced. `problem.field` has `mass` and `electric_energy`.
    """
    return _plasma("Landau damping", n, rank, amplitude, 0.5, 0.0, 6.0)


@validating
def two_stream(
    n: Sizes = (64, 256), rank: Rank = 20, *, amplitude: Scalar = 1e-3
) -> Problem:
    """Vlasov–Poisson from beams at ±2.4 times 1 + amplitude · cos(x/5), to t = 30.

    The domain is [0, 10π] × [−9, 9]. E grows until the beams roll up into a vortex, and
    the rank that the solution needs grows with it. The options are `landau_damping`'s.
    """
    return _plasma("two-stream instability", n, rank, amplitude, 0.2, 2.4, 9.0)


@validating
def _plasma(
    name: str, n: Sizes, rank: Rank, alpha: Scalar, k: float, beam: float, v_max: float
) -> Problem:
    nx, nv = pair(n)
    dx, dv = 2 * np.pi / k / nx, 2 * v_max / nv
    x, v = dx * np.arange(nx), dv * (np.arange(nv) + 0.5) - v_max
    ikx, ikv = 2j * np.pi * np.fft.fftfreq(nx, dx), 2j * np.pi * np.fft.fftfreq(nv, dv)
    inverse = np.append(0, 1 / ikx[1:])
    beams = np.exp(-((v - beam) ** 2) / 2) + np.exp(-((v + beam) ** 2) / 2)
    beams /= np.sqrt(8 * np.pi)

    def dense(t: float, args: Args) -> np.ndarray:
        along = lambda m, f: np.fft.irfft(m[: len(m) // 2 + 1] * np.fft.rfft(f), len(m))

        def slope(f: np.ndarray) -> np.ndarray:
            e = along(inverse, 1 - dv * f.sum(1))
            return e[:, None] * along(ikv, f) - along(ikx, f.T).T * v

        density = 1 + float(alpha) * np.cos(k * x)
        return _dense.integrate(slope, np.outer(density, beams), t)

    operators = (fourier(m, real=True) for m in (ikx, ikv, inverse))
    # The fastest rate of the transport in x, and of that in v while |E| is below 1.
    rate = np.pi * (v_max / dx + 1 / dv)
    # RK4 is stable on the imaginary axis up to 2.8.
    halvings = max(0, math.ceil(math.log2(0.05 * rate / 2.7)))
    return Problem(
        name=f"Vlasov–Poisson, {name}",
        field=VlasovPoisson(jnp.asarray(x), jnp.asarray(v), dx, dv, *operators),
        y0=LowRank.from_factors(1 + alpha * jnp.cos(k * x), beams, rank),
        args=None,
        t0=0.0,
        t1=30.0,
        dt0=0.05 / 2**halvings,
        integrator=ProjectorSplitting(order=2),
        dense=dense,
        dense_cost=5000 * nx * nv * rate,
    )
