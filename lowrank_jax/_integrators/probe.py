"""Measure how much of ∂F/∂p lies outside the spaces of a state."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._fields.equation import Equation
from .._formats.base import AbstractFactors
from .._linalg import arrays, loops
from .._linalg.basis import damping
from .._linalg.warning import warn_if
from .._terms.joint import Terms
from .._tracing.staging import TracedFunction

_SAMPLES = 4


def spare_level(dtype: DTypeLike) -> float:
    """The size, relative to Y, below which a direction is spare."""
    return 1e-9 if arrays.eps(dtype) < 1e-10 else 3e-4


def noise(dtype: DTypeLike) -> float:
    """The share of F outside the tangent space that says nothing about the rank."""
    return 1e-5 if arrays.eps(dtype) < 1e-10 else 1e-2


def samples(value: Terms, y: AbstractFactors, seed: Array) -> Array:
    """Three rows of samples: of `value`, and of its parts outside the tangent space at Y
    and outside its Galerkin space. They are linear in `value`."""
    tangent, galerkin = y.tangent_part(value), y.plus(value).as_sum() - y.as_sum()  # pyright: ignore[reportOperatorIssue]
    # Neither part of a complex value may go unseen.
    phase = 0.8 - 0.6j if arrays.is_complex(y) else 1

    def sample(seed: Array) -> Array:
        seen = lambda x: (phase * x.sketch(1, seed)).real.sum()
        return seen(value) - jnp.stack([0, seen(tangent), seen(galerkin)])

    seeds = _SAMPLES * seed + jnp.arange(_SAMPLES, dtype=seed.dtype)
    return jax.vmap(sample, out_axes=1)(seeds)


def traced_probe(
    equation: Equation, t: Array, y: AbstractFactors, registry: dict
) -> TracedFunction:
    """`(t, y, seed, level)` to the `samples` of F, for Y cut at `level`."""
    probe = lambda t, y, seed, level: samples(
        equation.value(t, y.as_sum()), y.leading(level), seed
    )
    seed, level = jnp.zeros((), np.int32), jnp.zeros((), arrays.real_dtype(y.dtype))
    return TracedFunction(probe, t, y, seed, level, registry=registry)


class Sizes(NamedTuple):
    """Of ∂F/∂p for each entry of a parameter. The last two are in units of what would not
    stand out against F's own part outside the tangent space, and the Galerkin space."""

    whole: Array
    normal: Array
    excess: Array
    turning: Array

    def raises_rank(self) -> Array:
        return self.excess > self.whole


def sizes(
    probe: TracedFunction, keys: Sequence[int], floor: Array | float, *point: PyTree
) -> tuple[dict[int, Sizes], Array]:
    """For the parameters `keys` at one point of the probe, and F's own normal share."""
    parameters = loops.varying({key: probe.parameters[key] for key in keys})
    seen, pull = jax.vjp(lambda p: probe.updated(p)(*point), parameters)
    shares = jax.vmap(arrays.frobenius)(seen[1:]) / arrays.divisor(seen[0])
    firsts = jnp.eye(seen.size, dtype=seen.dtype)[::_SAMPLES].reshape(3, 3, -1)
    [slopes] = jax.vmap(pull)(loops.varying(firsts))

    def of(slope: Array) -> Sizes:
        whole, normal, outside = jnp.abs(slope)
        units = 1 / (floor + 30 * shares)
        return Sizes(whole, normal, *map(arrays.scale, units, (normal, outside)))

    return {key: of(x) for key, x in slopes.items()}, shares[0]


def offset(p: Array, key: int, own: Sizes, reach: Array, size: Array) -> Array:
    """What makes each entry that raises the rank move F by `reach`, and zero for others."""
    raises, eps = own.raises_rank(), arrays.eps(p.dtype)
    amount = reach / jnp.where(raises, own.normal, 1)
    # A solution that is zero throughout has room for any offset, however small.
    amount = jnp.maximum(jnp.where(size == 0, eps**2, amount), 8 * eps * jnp.abs(p))
    amount *= 1 + 0.3 * arrays.generic((p.size, 1), p.dtype, key).reshape(p.shape)
    return jnp.where(raises & jnp.isfinite(amount), amount, 0).astype(p.dtype)


@eqx.filter_custom_jvp
def steered(inputs: tuple) -> dict[int, Array]:
    """The parameters of a probe, for a single step from `t0` to `t1`.

    Under a derivative, those that raise the rank are moved by a hair, so that spare directions
    line up with their perturbation. A loop of steps passes on nothing but the factors, so
    there is no adjoint to fall back on.
    """
    return inputs[0].parameters


@steered.def_jvp
@arrays.numerics()
def _steered_jvp(primals: tuple, tangents: tuple) -> tuple:
    (probe, t0, t1, y), moved = lax.stop_gradient(primals[0]), tangents[0][0].parameters
    parameters = dict(primals[0][0].parameters)
    if not (keys := [k for k, x in moved.items() if x is not None and x.size]):
        return parameters, moved
    # What earlier steps have moved still counts as spare, or the offset would come and go.
    size, level = y.norm(), damping(y.dtype)
    seed = lax.bitcast_convert_type(t0.astype(np.float32), np.int32)
    point = (t0 + t1) / 2, y, seed, jnp.asarray(level, size.dtype)
    found = sizes(probe, keys, noise(y.dtype), *point)[0]
    spare = jax.tree.map(
        jnp.subtract, y.active_ranks(), y.leading(point[-1]).active_ranks()
    )
    room = jnp.min(jnp.concatenate(jax.tree.leaves(spare)))
    count = sum(jnp.sum(x.raises_rank()) for x in found.values())
    warn_if(
        count > room + (room > 0) * 8,
        "This derivative of `step` may be far from the dense model's: its parameters move the "
        "solution in more directions than the rank has to spare. Use `lr.solve`, whose "
        "gradient has an adjoint, or raise the rank.",
    )
    reach = spare_level(y.dtype) / 10 * size / jnp.abs(t1 - t0)
    for key in keys:
        change = offset(probe.parameters[key], key, found[key], reach, size)
        parameters[key] += _shared(jnp.where(room > 0, change.real, 0)).astype(
            change.dtype
        )
    return parameters, moved


@jax.custom_batching.custom_vmap
def _shared(change: Array) -> Array:
    """One offset for all members of a batch, so that a shared parameter stays shared."""
    return change


@_shared.def_vmap
def _least_nonzero(size: int, _: Sequence[bool], changes: Array) -> tuple[Array, bool]:
    least = jnp.min(jnp.where(changes == 0, jnp.inf, changes), axis=0)
    return _shared(jnp.where(jnp.isfinite(least), least, 0)), False
