"""The entries of a state that a small correction may move, in any format."""

from collections.abc import Callable

from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._linalg import arrays
from .tree.factors import TreeFactors
from .tree.gauge import orthonormalised


def movable(y: PyTree) -> tuple[Array, Array | float, Callable]:
    """Those entries as a vector, their unit, and the map from such a vector to factors.

    A change by one unit changes Y by at most about its own norm. They are the core, but in a train
    or tree all cores, since the root alone has too few directions: on a chain of spins, four.
    """
    if not isinstance(y, TreeFactors):
        core, shaped = ravel_pytree(y.core)
        return core, arrays.divisor(core), lambda x: y.replace(core=shaped(x))
    cores, shaped = ravel_pytree(y.network.cores)
    with_cores = lambda x: y.replace(network=y.network.replace(cores=shaped(x)))
    return cores, y.network.layout.count**-0.5, with_cores


def regauged(y: PyTree) -> PyTree:
    """Factors whose `movable` entries have moved, in the form that steps rely on."""
    if not isinstance(y, TreeFactors):
        return y
    return y.replace(network=orthonormalised(y.network, y.ranks)[0])
