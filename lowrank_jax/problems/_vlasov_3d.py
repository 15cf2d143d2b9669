"""The Vlasov–Poisson equation with three positions and three velocities."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import validating
from .._integrators.splitting import ProjectorSplitting
from .._states.lowrank import LowRank
from .._types import Args, Rank, Scalar
from . import _dense
from ._problem import Problem, Sizes, Value, pair


def _along(vector: Array, axis: int, axes: int) -> Array:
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
def landau_damping_3d(
    n: Sizes = (8, 32), rank: Rank = 10, *, amplitude: Scalar = 0.01
) -> Problem:
    """Landau damping in 3 + 3 dimensions, up to t = 20.

    The start is a Maxwellian times 1 + amplitude · Σ cos(xₖ/2), on [0, 4π]³ × [−6, 6]³
    with `n` points on each axis (one size, or one for x and one for v). Rows are positions
    and columns are velocities. E decays at the rate 0.15336, as in one dimension.
    `problem.field` has `electric_field` and `electric_energy`.
    """
    nx, nv = pair(n)
    dx, dv = 4 * np.pi / nx, 12 / nv
    x, v = dx * np.arange(nx), dv * (np.arange(nv) + 0.5) - 6
    ikx, ikv = 2j * np.pi * np.fft.fftfreq(nx, dx), 2j * np.pi * np.fft.fftfreq(nv, dv)
    waves = np.stack(np.meshgrid(ikx, ikx, ikx, indexing="ij"))
    squares = np.sum(np.abs(waves) ** 2, axis=0)
    green = dv**3 * waves / np.where(squares, squares, 1)
    ripple = np.ravel(sum(np.ix_(*[np.cos(x / 2)] * 3)))
    maxwellian = np.ravel(
        math.prod(np.ix_(*[np.exp(-(v**2) / 2) / np.sqrt(2 * np.pi)] * 3))
    )

    def dense(t: float, args: Args) -> np.ndarray:
        matrix = lambda m: (
            np.fft.ifft(m[:, None] * np.fft.fft(np.eye(len(m))), axis=0).real
        )
        times = lambda a, f, axis: np.moveaxis(np.tensordot(a, f, (1, axis)), 0, axis)
        d_x, d_v = matrix(ikx), matrix(ikv)

        def slope(f: np.ndarray) -> np.ndarray:
            spectrum, total = np.fft.fftn(f.sum((3, 4, 5))), np.zeros_like(f)
            for k in range(3):
                e = np.fft.ifftn(green[k] * spectrum).real[..., None, None, None]
                total += e * times(d_v, f, 3 + k) - times(
                    np.diag(v), times(d_x, f, k), 3 + k
                )
            return total

        start = np.outer(1 + float(amplitude) * ripple, maxwellian)
        end = _dense.integrate(slope, start.reshape(3 * [nx] + 3 * [nv]), t)
        return end.reshape(start.shape)

    # As in one dimension, with the rates of the three axes added.
    rate = 3 * np.pi * (6 / dx + 0.1 / dv)
    return Problem(
        name="Vlasov–Poisson, Landau damping in 3 + 3 dimensions",
        field=_Plasma(*map(jnp.asarray, (v, ikx, ikv, green)), cell=dx**3),
        y0=LowRank.from_factors(1 + amplitude * ripple, maxwellian, rank),
        args=None,
        t0=0.0,
        t1=20.0,
        dt0=0.1 / 2 ** max(0, math.ceil(math.log2(0.1 * rate / 2.7))),
        integrator=ProjectorSplitting(order=2),
        dense=dense,
        dense_cost=5000 * (nx * nv) ** 3 * rate,
    )
