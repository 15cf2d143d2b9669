"""The probe's samples of a field on matrices, Tucker tensors and coupled states."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..._fields.equation import Equation
from ..._formats.base import AbstractFactors
from ..._formats.tucker.compress import mode_svds
from ..._formats.tucker.factors import Factors
from ..._linalg import arrays
from ..._linalg.arrays import coordinates, matmul
from ..._terms.joint import Terms
from ..._terms.sum import Sum, generic_tests
from ..formats import field_samples, relative_singular_values

_SAMPLES = 4
# With each of two test vectors split into its part in the basis and the rest, a matrix has four
# inner products. These rows sum all of them, the normal one, and all but the Galerkin one.
_BLOCKS = np.array([[1, 1, 1, 1], [0, 0, 0, 1], [0, 1, 1, 1]])


def samples(
    value: Terms, y: AbstractFactors, seed: Int[Array, ""]
) -> Float[Array, "3 samples"]:
    """Samples of `value`, and of its parts outside the tangent and Galerkin spaces at Y."""
    # Neither the real nor the imaginary part of a complex value may go unseen.
    phase = 0.8 - 0.6j if arrays.is_complex(y) else 1

    def sample(seed: Array) -> Array:
        parts = enumerate(zip(value.parts, y.parts))
        found = arrays.total(_of_part(z, x, seed + 64 * k) for k, (z, x) in parts)
        return arrays.scale(phase, found).real

    seeds = _SAMPLES * seed + jnp.arange(_SAMPLES, dtype=seed.dtype)
    return jax.vmap(sample, out_axes=1)(seeds)


def _of_part(value: Sum, y: Factors | Array, seed: Array) -> Inexact[Array, " 3"]:
    """One sample of each kind, by a generic tensor of rank 1."""
    seeds = [16 * seed + mode for mode in range(len(y.shape))]
    tests = generic_tests(y.shape, 1, arrays.real_dtype(y.dtype), seeds)
    seen = lambda x: x.contract(tests).sum().astype(y.dtype)
    if not isinstance(y, Factors):  # a plain array can move in any direction
        return arrays.resize(seen(value)[None], (3,))
    if len(tests) > 2:
        galerkin = y.core_projection()
        inside = y.tangent_part(value), galerkin.embed(galerkin.restrict(value))
        return seen(value) - jnp.stack([0, *map(seen, inside)])

    def split(test: Array, basis: Array) -> Array:
        test = test.astype(y.dtype)
        inside = matmul(coordinates(test, basis), basis)
        return jnp.concatenate([inside, test - inside])

    blocks = value.contract(list(map(split, tests, y.bases))).astype(y.dtype)
    return jnp.sum(_BLOCKS.astype(y.dtype) * blocks.reshape(1, 4), axis=1)


@field_samples.register(AbstractFactors)
def _field_samples(
    y: AbstractFactors,
    equation: Equation,
    span: Array,
    t: Array,
    seed: Array,
    level: Array,
) -> Array:
    return samples(equation.value(t, y.as_sum()), y.leading(level), seed)


@relative_singular_values.register(AbstractFactors)
def _relative_singular_values(y: AbstractFactors) -> list[Array]:
    norm = jnp.where(y.norm() == 0, 1, y.norm())
    states = (x for x in y.parts if isinstance(x, Factors))
    return [svd.values / norm for x in states for svd in mode_svds(x.core)]
