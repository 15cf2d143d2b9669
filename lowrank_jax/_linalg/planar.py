"""Complex rows as real ones: the real parts above the imaginary parts.

XLA's CPU code multiplies real matrices about three times as fast as complex ones, for the
same arithmetic, and vectorises only real loops.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from . import arrays
from .product import WORTH_SPLITTING
from .stored import stored


def pays(rows: Array, multiplications: int) -> bool:
    """Whether work of this size on `rows` is worth the conversions."""
    return arrays.is_complex(rows) and multiplications >= WORTH_SPLITTING


def stays_split(x: Array) -> bool:
    """Whether a substep's unknown or slope is large enough to be kept split between stages."""
    return pays(x, 16 * x.size)


def split(rows: Complex[Array, "k n"]) -> Float[Array, "double n"]:
    return jnp.concatenate([rows.real, jnp.imag(rows)])


def joined(rows: Float[Array, "double n"]) -> Complex[Array, "k n"]:
    """The inverse of `split`. XLA cancels the two where they meet."""
    return lax.complex(*jnp.split(stored(rows), 2))


def total(parts: Sequence[Array]) -> Array:
    """`arrays.total`. A complex sum would keep the conversions around it from cancelling."""
    if len(parts) == 1 or not any(map(stays_split, parts)):
        return arrays.total(parts)
    return joined(arrays.total(map(split, parts)))


def times_i(rows: Float[Array, "double n"]) -> Float[Array, "double n"]:
    real, imaginary = jnp.split(rows, 2)
    return stored(jnp.concatenate([-imaginary, real]))


def block(matrix: Array) -> Array:
    """The real matrix that does to split rows what `matrix` does to complex ones."""
    real, imaginary = matrix.real, jnp.imag(matrix)
    return jnp.block([[real, -imaginary], [imaginary, real]])


def inner(products: Float[Array, "double ... twice"]) -> Complex[Array, "k ... r"]:
    """`coordinates` of complex rows, from those of the split ones."""
    (aa, ab), (ba, bb) = (jnp.split(x, 2, axis=-1) for x in jnp.split(products, 2))
    return lax.complex(aa + bb, ba - ab)
