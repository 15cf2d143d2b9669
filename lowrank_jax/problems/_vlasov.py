"""The Vlasov–Poisson equation of a plasma, with one or three positions and as many velocities."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Float

from .._checks import validating
from .._integrators.splitting import ProjectorSplitting
from .._operators.base import Operator
from .._operators.make import fourier
from .._states.lowrank import LowRank
from .._types import AnyArray, Args, Rank, Scalar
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


def _along(vector: AnyArray, axis: int, axes: int) -> AnyArray:
    return vector.reshape([-1 if i == axis else 1 for i in range(axes)])


def _derivative(f: Array, waves: Array, axis: int) -> Array:
    spectrum = jnp.fft.fft(f, axis=axis)
    return jnp.fft.ifft(_along(waves, axis, f.ndim) * spectrum, axis=axis).real


class _Plasma(eqx.Module):
    """`ikx` and `ikv` are the symbols of the derivatives, `green` that of ρ ↦ E."""

    v: Array
    ikx: Array
    ikv: Array
    green: Array
    cell: float

    @validating
    def __call__(self, t: Scalar, y: Array, args: Args = None) -> Array:
        e = self.electric_field(y)
        f = y.reshape(e.shape[1:] + 3 * self.v.shape)
        slope = sum(
            e[k][..., None, None, None] * _derivative(f, self.ikv, 3 + k)
            - _along(self.v, 3 + k, 6) * _derivative(f, self.ikx, k)
            for k in range(3)
        )
        return jnp.reshape(slope, y.shape)

    def electric_field(self, y: Value) -> Float[Array, "3 n n n"]:
        spectrum = jnp.fft.fftn(jnp.asarray(y.sum(1)).reshape(self.green.shape[1:]))
        return jnp.fft.ifftn(self.green * spectrum[None], axes=(1, 2, 3)).real

    def electric_energy(self, y: Value) -> Array:
        """½ ∫|E|² dx."""
        return self.cell / 2 * jnp.sum(self.electric_field(y) ** 2)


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
def landau_damping_3d(
    n: Sizes = (8, 32), rank: Rank = 10, *, amplitude: Scalar = 0.01
) -> Problem:
    """Landau damping in 3 + 3 dimensions, up to t = 20.

    The start is a Maxwellian times 1 + amplitude · Σ cos(xₖ/2), on [0, 4π]³ × [−6, 6]³
    with `n` points on each axis (one size, or one for x and one for v). Rows are positions
    and columns are velocities. E decays at the rate 0.15336, as in one dimension.
    `problem.field` has `electric_field` and `electric_energy`.
    """
    name = "Landau damping in 3 + 3 dimensions"
    return _plasma(name, n, rank, amplitude, 0.5, 0.0, 6.0, d=3)


@validating
def _plasma(
    name: str,
    n: Sizes,
    rank: Rank,
    alpha: Scalar,
    k: float,
    beam: float,
    v_max: float,
    d: int = 1,
) -> Problem:
    """Beams at ±`beam`, with a ripple of wave number `k`, in `d` + `d` dimensions."""
    nx, nv = pair(n)
    dx, dv = 2 * np.pi / k / nx, 2 * v_max / nv
    x, v = dx * np.arange(nx), dv * (np.arange(nv) + 0.5) - v_max
    ikx, ikv = 2j * np.pi * np.fft.fftfreq(nx, dx), 2j * np.pi * np.fft.fftfreq(nv, dv)
    waves = np.stack(np.meshgrid(*[ikx] * d, indexing="ij"))
    squares = np.sum(np.abs(waves) ** 2, axis=0)
    green = dv**d * waves / np.where(squares, squares, 1)
    ripple = np.ravel(sum(np.ix_(*[np.cos(k * x)] * d)))
    beams = np.exp(-((v - beam) ** 2) / 2) + np.exp(-((v + beam) ** 2) / 2)
    beams = np.ravel(math.prod(np.ix_(*[beams / np.sqrt(8 * np.pi)] * d)))

    def derivative(f: np.ndarray, ik: np.ndarray, axis: int) -> np.ndarray:
        spectrum = scipy.fft.rfft(f, axis=axis)
        spectrum *= _along(ik[: len(ik) // 2 + 1], axis, 2 * d)
        return np.asarray(scipy.fft.irfft(spectrum, len(ik), axis))

    def slope(f: np.ndarray) -> np.ndarray:
        spectrum, total = np.fft.fftn(f.sum(tuple(range(d, 2 * d)))), np.zeros_like(f)
        for i in range(d):
            e = np.fft.ifftn(green[i] * spectrum).real.reshape([nx] * d + [1] * d)
            total += e * derivative(f, ikv, d + i)
            total -= _along(v, d + i, 2 * d) * derivative(f, ikx, i)
        return total

    def dense(t: float, args: Args) -> np.ndarray:
        start = np.outer(1 + float(alpha) * ripple, beams)
        end = _dense.integrate(slope, start.reshape([nx] * d + [nv] * d), t)
        return end.reshape(start.shape)

    if d == 1:
        operators = (fourier(m, real=True) for m in (ikx, ikv, -green[0] / dv))
        field = VlasovPoisson(jnp.asarray(x), jnp.asarray(v), dx, dv, *operators)
        t1, step, most_e = 30.0, 0.05, 1.0
    else:
        field = _Plasma(*map(jnp.asarray, (v, ikx, ikv, green)), cell=dx**3)
        t1, step, most_e = 20.0, 0.1, 0.1
    # The fastest rate of the transport in x, and of that in v while |E| is below `most_e`.
    rate = d * np.pi * (v_max / dx + most_e / dv)
    # RK4 is stable on the imaginary axis up to 2.8.
    halvings = max(0, math.ceil(math.log2(step * rate / 2.7)))
    return Problem(
        name=f"Vlasov–Poisson, {name}",
        field=field,
        y0=LowRank.from_factors(1 + alpha * jnp.asarray(ripple), beams, rank),
        args=None,
        t0=0.0,
        t1=t1,
        dt0=step / 2**halvings,
        integrator=ProjectorSplitting(order=2),
        dense=dense,
        dense_cost=5000 * (nx * nv) ** d * rate,
    )
