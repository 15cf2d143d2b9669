"""Complex arithmetic on real arrays.

XLA's CPU code multiplies real matrices about three times as fast as complex ones, for the same
arithmetic, and vectorises only real loops. So a large complex array gets a further axis for its
real and imaginary *parts*, and a complex matrix a + ib becomes the real one [[a, −b], [b, a]].

`product.py` does this for a single product. A caller that chains several products converts once
around all of them. For a block of rows it uses the *split* form, in which the real parts lie
above the imaginary parts, so that a real operator applies to it unchanged.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from .stored import stored

# From this many complex multiplications on, real products are worth the conversions.
_WORTH_SPLITTING = 2**16


def pays(x: Array, multiplications: int) -> bool:
    """Whether work of this size on `x` is worth the conversions."""
    return x.dtype.kind == "c" and multiplications >= _WORTH_SPLITTING


def parts(x: Array, axis: int) -> Array:
    """`x` with a new `axis` for its real and imaginary parts. A real `x` has only one."""
    return jnp.stack([x.real, x.imag] if x.dtype.kind == "c" else [x], axis)


def from_parts(x: Array, axis: int) -> Array:
    """The inverse of `parts`."""
    each = jnp.unstack(x, axis=axis)
    return lax.complex(*each) if len(each) == 2 else each[0]


def real_matrix(a: Array, takes: int, gives: int) -> Array:
    """The real array that multiplies `parts` as `a` multiplies the numbers themselves.

    It has two new axes. The one at `takes` is summed with the parts of the other factor. The
    one at `gives`, which is inserted after it, holds the parts of the product.
    """
    if a.dtype.kind != "c":
        return jnp.expand_dims(jnp.expand_dims(a, takes), gives)
    halves = jnp.stack([a.real, -a.imag], takes), jnp.stack([a.imag, a.real], takes)
    return jnp.stack(halves, gives)


def from_products(x: Array, axes: tuple[int, int], conjugate: bool = False) -> Array:
    """A complex product, from the four real products of its factors' parts along `axes`.

    With `conjugate`, it is the product with the conjugate of the second factor.
    """
    (aa, ab), (ba, bb) = jnp.moveaxis(x, axes, (0, 1))
    return lax.complex(aa + bb, ba - ab) if conjugate else lax.complex(aa - bb, ba + ab)


def stays_split(x: Array) -> bool:
    """Whether a substep's unknown or slope is large enough to be kept split between stages."""
    return pays(x, 16 * x.size)


def split(rows: Complex[Array, "k n"]) -> Float[Array, "double n"]:
    """The real parts of the rows, and below them the imaginary parts."""
    return jnp.concatenate([rows.real, jnp.imag(rows)])


def joined(rows: Float[Array, "double n"]) -> Complex[Array, "k n"]:
    """The inverse of `split`. XLA cancels the two where they meet."""
    return lax.complex(*jnp.split(stored(rows), 2))


def times_i(rows: Float[Array, "double n"]) -> Float[Array, "double n"]:
    """Split rows times the imaginary unit."""
    real, imaginary = jnp.split(rows, 2)
    return stored(jnp.concatenate([-imaginary, real]))
