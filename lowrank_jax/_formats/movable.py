"""The entries of a state that a small correction may move, in any format."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._linalg import arrays
from .tree.factors import TreeFactors
from .tree.gauge import orthonormalised


def movable(y: PyTree) -> tuple[Float[Array, " entries"], Callable]:
    """A real vector of zeros, and the map from such a vector x to Y with those entries moved.

    Y changes by at most about ‖x‖ times its own norm. The entries are those of the core. In a
    train or tree they are those of all cores, since the root alone has too few: for spins, four.
    """
    if isinstance(y, TreeFactors):
        cores, unit = y.network.cores, y.network.layout.count**-0.5
        with_cores = lambda x: y.replace(network=y.network.replace(cores=x))
    else:
        cores, unit = y.core, arrays.divisor(y.core)
        with_cores = lambda x: y.replace(core=x)
    start, shaped = ravel_pytree(cores)

    def moved(x: Array) -> PyTree:
        x = lax.complex(*x.reshape(2, -1)) if arrays.is_complex(start) else x
        return with_cores(shaped(start + arrays.scale(unit, x)))

    return jnp.zeros(
        (1 + arrays.is_complex(start)) * start.size, start.real.dtype
    ), moved


def regauged(y: PyTree) -> PyTree:
    """Factors whose `movable` entries have moved, in the form that steps rely on."""
    if not isinstance(y, TreeFactors):
        return y
    return y.replace(network=orthonormalised(y.network, y.ranks)[0])
