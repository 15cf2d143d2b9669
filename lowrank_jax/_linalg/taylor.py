"""The exponential by its Taylor series."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from . import arrays, loops


def taylor_flow(slope: Callable, x: PyTree, h: Array, degree: int) -> PyTree:
    """The flow of x′ = slope(x) over `h`, for an affine slope, by Horner's rule."""

    def nest(z: PyTree, k: Array) -> tuple[PyTree, None]:
        return jax.tree.map(lambda a, b: a + arrays.scale(h / k, b), x, slope(z)), None

    return loops.scan(nest, x, jnp.arange(degree, 0, -1, dtype=h.dtype))[0]
