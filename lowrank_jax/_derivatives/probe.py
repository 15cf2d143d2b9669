"""Measure how much of ∂F/∂p lies outside the spaces of a state."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._fields.equation import Equation
from .._fields.network.equation import NetworkEquation
from .._formats.base import AbstractFactors, AnyFactors
from .._linalg import arrays, loops
from .._terms.joint import Terms
from .._tracing.staging import TracedFunction
from .tree.probe import tree_samples

_SAMPLES = 4
# So many numbers can be steered for, which spares compiling an adjoint.
FEW = 8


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
    equation: Equation, t: Array, y: AnyFactors, registry: dict, span: Array
) -> TracedFunction:
    """`(t, y, seed, level)` to the `samples` of F, for Y cut at `level`."""
    probe = lambda t, y, seed, level: samples(
        equation.value(t, y.as_sum()), y.leading(level), seed
    )
    if isinstance(equation, NetworkEquation):
        probe = functools.partial(tree_samples, equation, span)  # pyright: ignore[reportAssignmentType]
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
