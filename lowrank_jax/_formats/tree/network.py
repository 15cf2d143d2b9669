"""A tree tensor network as padded stacks of cores, with its scale held apart as an exponent."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Int

from ..._linalg import arrays
from ..._types import AnyArray
from .layout import Layout

# One stack of arrays for each group of nodes.
Stacks = tuple[Array, ...]


class Network(eqx.Module):
    """The tensor that is 2^`exponent` times the contraction of the cores.

    A core has the axes (parent, own axis, *children). All edges are padded with zeros from
    their `limits` to one width, and all own axes to one size. Norms are exponential in the
    number of nodes, so the scale is kept apart, as an integer that rounds nothing.

    An operator `has_identities` if, on every edge, its state 0 is the identity below the edge,
    and its state 1 is a multiple of the identity above it, or unused.
    """

    cores: Stacks
    exponent: Array
    layout: Layout = eqx.field(static=True)
    limits: tuple[int, ...] = eqx.field(static=True)
    has_identities: bool = eqx.field(static=True, default=False)

    @property
    def width(self) -> int:
        return self.cores[0].shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.cores[0].dtype

    @property
    def root(self) -> Array:
        return self.cores[-1][-1]

    def replace(self, **changes: object) -> "Network":
        return dataclasses.replace(self, **changes)

    def with_root(self, root: Array) -> "Network":
        """The network with another root. The other cores take its dtype."""
        *others, last = self.astype(root.dtype).cores
        return self.replace(cores=(*others, last.at[-1].set(root)))

    def astype(self, dtype: DTypeLike) -> "Network":
        return self.replace(cores=tuple(x.astype(dtype) for x in self.cores))

    def conj(self) -> "Network":
        return self.replace(cores=tuple(map(arrays.conj, self.cores)))

    def scaled(self, weight: ArrayLike) -> "Network":
        root, exponent = normalised(arrays.scale(weight, self.root))
        return self.with_root(root).replace(exponent=self.exponent + exponent)

    def at_exponent(self, exponent: Array) -> "Network":
        """The same tensor, with the difference in scale taken up by the root."""
        root = shifted(self.root, self.exponent - exponent)
        return self.with_root(root).replace(exponent=exponent)

    def resized(self, limits: tuple[int, ...]) -> "Network":
        """The network at other `limits`, with zeros added to the edges or taken from them."""
        edges = lambda x: (max(limits),) * (x.ndim - 3)
        shape = lambda x: (len(x), max(limits), x.shape[2], *edges(x))
        cores = tuple(arrays.resize(x, shape(x)) for x in self.cores)
        return self.replace(cores=cores, limits=limits)

    def unstacked(self) -> list[Array]:
        """Each core at its true size."""
        layout, limits = self.layout, self.limits

        def cut(node: int, core: Array) -> Array:
            edges = [limits[child] for child in layout.children(node)]
            sizes = limits[node], layout.size(node), *edges
            return core[(*map(slice, sizes), *[0] * (core.ndim - len(sizes)))]

        pairs = zip(layout.groups, self.cores)
        return [cut(node, x) for group, xs in pairs for node, x in zip(group, xs)]


def zero_padded(x: AnyArray, shape: Sequence[int]) -> AnyArray:
    """`x` extended with zeros to `shape`, which may have more axes. NumPy's array stays one."""
    xp = np if isinstance(x, np.ndarray) else jnp
    x = x.reshape(x.shape + (1,) * (len(shape) - x.ndim))
    return xp.pad(x, [(0, n - k) for n, k in zip(shape, x.shape)])


def stacked(layout: Layout, cores: Sequence[AnyArray], balance: bool = True) -> Network:
    """The network of these cores, which have their true sizes and any gauge.

    With `balance`, the scale of each core moves to the exponent.
    """
    limits = tuple(x.shape[0] for x in cores)
    dtype = jax.dtypes.canonicalize_dtype(arrays.common_dtype(x.dtype for x in cores))
    xp = jnp if arrays.is_traced(cores) else np

    def stack(group: range, shape: tuple[int, ...]) -> Array:
        own = [zero_padded(xp.asarray(cores[node], dtype), shape) for node in group]
        return jnp.asarray(xp.stack(own))

    stacks = tuple(map(stack, layout.groups, layout.core_shapes(max(limits))))
    if balance:
        return balanced(stacks, layout, limits)
    return Network(stacks, jnp.int32(0), layout, limits)


@eqx.filter_jit
def balanced(cores: Stacks, layout: Layout, limits: tuple[int, ...]) -> Network:
    """The network of these cores, with the scale of each moved to the exponent."""
    cores, exponents = zip(*(jax.vmap(normalised)(x) for x in cores))
    exponent = jnp.sum(jnp.concatenate(exponents), dtype=np.int32)
    return Network(cores, exponent, layout, limits)


class Scaled(NamedTuple):
    """2^`exponent` times `value`."""

    value: Array
    exponent: Int[Array, "..."]


def shifted(x: Array, exponent: Int[Array, "..."]) -> Array:
    """2^`exponent` times `x`. Only a result that is itself out of range is lost."""
    real = arrays.real_dtype(x.dtype)
    most = np.finfo(real).maxexp - 2
    first = jnp.clip(exponent, -most, most)
    # Two factors, as one may be out of range. The barrier keeps XLA from joining them.
    for part in first, jnp.clip(exponent - first, -most, most):
        power = jnp.ldexp(jnp.ones(part.shape, real), part)
        x = lax.optimization_barrier(arrays.scale(power, x))
    return x


def normalised(x: Array) -> Scaled:
    """`x` over the power of two that brings its largest entry near 1, and the exponent."""
    size = arrays.magnitude(x)
    exponent = jnp.where(jnp.isfinite(size), jnp.frexp(size)[1] - 1, 0).astype(np.int32)
    return Scaled(shifted(x, -exponent), exponent)
