"""Sums and products of networks of one layout, which are exact and raise the ranks.

An operator is a network too. Its own axes are the n×n matrices, flattened.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._linalg import arrays
from .layout import Layout
from .network import Network, Stacks
from .sweeps import of_children, per_node


def alike(*networks: Network) -> list[Network]:
    """The networks in their common dtype."""
    dtype = arrays.common_dtype(x.dtype for x in networks)
    return [x.astype(dtype) for x in networks]


def added(networks: Sequence[Network]) -> Network:
    """The sum, whose cores are block diagonal, at the scale of the largest summand."""
    if len(networks) == 1:
        return networks[0]
    networks = alike(*networks)
    ends = np.cumsum([x.limits for x in networks], axis=0)
    ends[:, -1] = 1
    limits, lowest = tuple(ends[-1].tolist()), np.iinfo(np.int32).min
    scales = [jnp.where(jnp.any(x.root != 0), x.exponent, lowest) for x in networks]
    exponent = jnp.max(jnp.stack(scales))
    exponent = jnp.where(exponent == lowest, networks[0].exponent, exponent)

    def placed(y: Network, end: np.ndarray) -> Stacks:
        cores = y.at_exponent(exponent).resized(limits).cores
        offsets = jnp.asarray(end - y.limits, np.int32)
        children = of_children(y.layout, offsets, jnp.int32(0))

        def moved(core: Array, own: Array, children: list[Array]) -> Array:
            for axis, offset in (0, own), *enumerate(children, 2):
                core = jnp.roll(core, offset, axis)
            return core

        return tuple(map(jax.vmap(moved), cores, per_node(y.layout, offsets), children))

    cores = tuple(map(arrays.total, zip(*map(placed, networks, ends))))
    return networks[0].replace(cores=cores, exponent=exponent, limits=limits)


def _paired(a: Network, b: Network, site: Callable, layout: Layout) -> Network:
    """The network whose edges are pairs of edges. `site` joins the own axes, which come last."""
    a, b = alike(a, b)

    def core(join: Callable, x: Array, z: Array) -> Array:
        x, z, legs = jnp.moveaxis(x, 1, -1), jnp.moveaxis(z, 1, -1), x.ndim - 1
        both = join(x.reshape(-1, x.shape[-1]), z.reshape(-1, z.shape[-1]))
        both = both.reshape(*x.shape[:-1], *z.shape[:-1], -1)
        order = [i for leg in range(legs) for i in (leg, legs + leg)]
        both = both.transpose(*order, 2 * legs).reshape(*[a.width * b.width] * legs, -1)
        return jnp.moveaxis(both, -1, 1)

    each = lambda join, x, z: jax.vmap(functools.partial(core, join))(x, z)
    cores = tuple(map(each, (site, _entrywise), a.cores, b.cores))
    limits = (*((i - 1) * b.width + j for i, j in zip(a.limits, b.limits)),)
    return Network(cores, a.exponent + b.exponent, layout, limits).resized(limits)


def _entrywise(x: Array, z: Array) -> Array:
    return x[:, None] * z[None]


def _square(x: Array) -> Array:
    n = math.isqrt(x.shape[-1])
    return x.reshape(*x.shape[:-1], n, n)


def multiplied(a: Network, b: Network) -> Network:
    """The entrywise product."""
    return _paired(a, b, _entrywise, a.layout)


def applied(a: Network, y: Network, shape: tuple[int, ...]) -> Network:
    """The operator `a` times Y, which has this `shape`."""

    def site(x: Array, z: Array) -> Array:
        matrices = _square(x)[:, : max(shape), : z.shape[1]]
        return arrays.einsum(matrices, (0, 1, 2), z, (3, 2), (0, 3, 1))

    return _paired(a, y, site, y.layout.with_shape(shape))


def composed(a: Network, b: Network) -> Network:
    """The product of two operators."""

    def site(x: Array, z: Array) -> Array:
        both = arrays.einsum(_square(x), (0, 1, 2), _square(z), (3, 2, 4), (0, 3, 1, 4))
        return both.reshape(len(x), len(z), -1)

    return _paired(a, b, site, a.layout)


def real_part(y: Network) -> Network:
    """Re Y. Each edge is doubled, to carry the real and imaginary parts of its subtree."""

    def core(x: Array, units: list[Array]) -> Array:
        for axis, unit in enumerate(units, 2):
            x = _interleaved(x, unit * x, axis)
        return _interleaved(x.real, x.imag, 0)

    # An absent child has no imaginary part, and the root's is not wanted.
    imaginary = jnp.full(y.layout.count, 1j, y.dtype)
    units = of_children(y.layout, imaginary, jnp.zeros((), y.dtype))
    *others, last = map(jax.vmap(core), y.cores, units)
    limits = (*(2 * rank for rank in y.limits[:-1]), 1)
    return y.replace(cores=(*others, last.at[-1, 1].set(0))).resized(limits)


def _interleaved(a: Array, b: Array, axis: int) -> Array:
    shape = *a.shape[:axis], -1, *a.shape[axis + 1 :]
    return jnp.stack([a, b], axis + 1).reshape(shape)


def operator_layout(layout: Layout, size: int) -> Layout:
    """The layout of an operator whose matrices have this `size` on every axis."""
    return layout.with_shape([size * size] * len(layout.shape))


def diagonal(y: Network) -> Network:
    """The operator that multiplies by Y entry by entry."""
    sites, *joints = y.cores
    n = sites.shape[2]
    spread = jnp.zeros((*sites.shape[:2], n * n, *sites.shape[3:]), y.dtype)
    cores = spread.at[:, :, :: n + 1].set(sites), *joints
    return y.replace(cores=cores, layout=operator_layout(y.layout, n))


def operator_cores(a: Network, size: int) -> Stacks:
    """The cores of an operator with the axes (parent, out, in, *children), at this `size`."""
    sites, *joints = a.cores
    n = math.isqrt(sites.shape[2])
    sites = sites.reshape(*sites.shape[:2], n, n, *sites.shape[3:])
    sites = arrays.resize(sites, (*sites.shape[:2], size, size, *sites.shape[4:]))
    return sites, *(x[:, :, None] for x in joints)


def transposed(a: Network) -> Network:
    """The transpose of an operator."""
    sites, *joints = a.cores
    square = operator_cores(a, math.isqrt(sites.shape[2]))[0]
    return a.replace(cores=(jnp.swapaxes(square, 2, 3).reshape(sites.shape), *joints))


def with_size(a: Network, size: int) -> Network:
    """The operator with its matrices padded to this `size`."""
    sites = operator_cores(a, size)[0]
    sites = sites.reshape(*sites.shape[:2], size * size, *sites.shape[4:])
    return a.replace(
        cores=(sites, *a.cores[1:]), layout=operator_layout(a.layout, size)
    )
