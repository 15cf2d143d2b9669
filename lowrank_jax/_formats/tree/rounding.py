"""Sum, orthonormalise and round networks.

The functions that change the gauge are `custom_jvp`s. Their plain derivative would forget the
states of an edge that have no weight, so `_derivatives` gives them rules that keep those.
"""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from ..._linalg import arrays, loops
from ..._linalg.basis import span
from ..._linalg.memory import check_fits
from .algebra import added, alike, applied
from .gauge import orthonormalised
from .network import Network, normalised, shifted
from .sweeps import Node, absorbed, corner, per_edge, upward
from .truncate import truncated

# An operator, or `None` for the identity, and the network that it acts on.
Image = tuple[Network | None, Network]
# Across an edge, Y = Σ insideⱼ ⊗ outsideⱼ. For each edge, row j holds the coordinates of
# insideⱼ, or of outsideⱼ, in an orthonormal basis.
Sides = Inexact[Array, "edges width width"]
# Over more nodes than this, the scales of two networks may drift out of range.
MANY_NODES = 16


def side_coordinates(rows: Array) -> tuple[Array, Array]:
    """The coordinates of `rows` in a basis of their span, scaled to about 1.

    Also returns the exponent of two that the scaling took out.
    """
    rows = lax.stop_gradient(rows).reshape(len(rows), -1)
    square = len(rows), len(rows)
    return normalised(arrays.resize(arrays.coordinates(rows, span(rows)), square))


@eqx.filter_jit
def with_insides(y: Network) -> tuple[Network, Sides]:
    """Y in the same gauge but with its scale in its exponent, and the insides of its edges."""

    def visit(node: Node, children: list, core: Array) -> tuple:
        side, exponent = side_coordinates(absorbed(core, children))
        return side, (shifted(core, -exponent), side, exponent)

    absent = corner((y.width,) * 2, y.dtype)
    _, cores, sides, exponents = upward(y.layout, visit, absent, y.cores)
    exponent = y.exponent + jnp.sum(per_edge(exponents), dtype=np.int32)
    return y.replace(cores=cores, exponent=exponent), per_edge(sides)


def summed(images: Sequence[Image], shape: tuple[int, ...]) -> Network:
    """The sum of the `images` as one network of this shape, with no change of gauge."""
    networks = [y if a is None else applied(a, y, shape) for a, y in images]
    if len(networks) > 1 and networks[0].layout.count > MANY_NODES:
        networks = [with_insides(y)[0] for y in networks]
    return added(networks)


@eqx.filter_custom_jvp
def canonical(y: Network) -> Network:
    """Y with orthonormal cores below the root."""
    return orthonormalised(y)[0]


@eqx.filter_custom_jvp
def unit(y: Network) -> Network:
    """Y over its norm. Its cores are orthonormal, except under a derivative."""
    y = orthonormalised(y)[0]
    return over_norm(y, y)


def over_norm(y: Network, orthonormal: Network) -> Network:
    """Y divided by the norm of an `orthonormal` network."""
    root = arrays.scale(1 / arrays.frobenius(orthonormal.root), y.root)
    return y.with_root(root).replace(exponent=y.exponent - orthonormal.exponent)


@eqx.filter_custom_jvp
def rounded(
    images: Sequence[Image], *, shape: tuple[int, ...], limits: tuple[int, ...]
) -> Network:
    """The sum of the `images`, truncated or padded to the feasible ranks `limits`."""
    y = summed(images, shape)
    if is_within(y, limits):
        return y.resized(limits)
    return truncated(orthonormalised(y)[0], limits).network


def at_full_width(a: Network) -> Network:
    """An operator with all edges as wide as its widest, so that gates at any place look alike."""
    return a.resized((*[a.width] * (a.layout.count - 1), 1))


@eqx.filter_jit
def rounded_once(images: Sequence[Image], shape: tuple, limits: tuple) -> Network:
    """`rounded`, traced and compiled only once for any number of calls of one form."""
    return rounded(images, shape=shape, limits=limits)


def through_circuit(operators: Sequence[Network], y: Network) -> Network:
    """Y after each of the square `operators` in turn, in one loop.

    It is rounded after each, but to ranks that no step can exceed, so nothing is dropped.
    """
    y, *operators = alike(y, *operators)
    each = zip(*(x.limits for x in (y, *operators)))
    limits, shape = y.layout.feasible(list(map(math.prod, each))), y.layout.shape
    widest = at_full_width(max(operators, key=lambda a: a.width))
    largest = y.layout.core_shapes(widest.width * max(limits))[-1]
    check_fits((y.layout.count, *largest), y.dtype)
    alike_operators = (a.resized(widest.limits) for a in operators)
    stack = jax.tree.map(lambda *xs: jnp.stack(xs), *alike_operators)
    step = lambda y, a: (rounded_once([(a, y)], shape, limits), None)
    return loops.scan(step, rounded_once([(None, y)], shape, limits), stack)[0]


@eqx.filter_custom_jvp
def from_svds(y: Network) -> Network:
    """Y itself. It marks cores that came from SVDs, whose derivative may need a warning."""
    return y


def is_within(y: Network, limits: tuple[int, ...]) -> bool:
    """True if no rank of Y exceeds its limit, so that nothing has to be truncated."""
    return all(new >= old for new, old in zip(limits, y.limits))
