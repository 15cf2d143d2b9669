"""Networks from full arrays, from vectors, and from other networks."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ..._linalg import arrays
from ..._linalg.subspace import dominant, needed, svd
from .gauge import orthonormalised
from .layout import Layout
from .network import Network, balanced, normalised, stacked
from .rounding import rounded
from .truncate import truncated


def from_vectors(vectors: Inexact[Array, "d n"], layout: Layout) -> Network:
    """The product of vectors that are padded to one length."""
    sites = vectors.reshape(len(vectors), 1, -1, *[1] * layout.is_train)
    shapes = layout.core_shapes(1)[1:]
    joints = (jnp.ones((len(layout.joints), *x), vectors.dtype) for x in shapes)
    return balanced((sites, *joints), layout, (1,) * layout.count)


def ones(layout: Layout, dtype: np.dtype) -> Array:
    """A vector of ones for each axis, padded with zeros."""
    sizes = np.array(layout.shape)
    return jnp.asarray(np.arange(sizes.max())[None] < sizes[:, None], dtype)


def from_dense(
    a: Array, layout: Layout, limits: Sequence[int], rtol: float | None = None
) -> Network:
    """Split off one node after the other, each by the singular vectors of what is left.

    `rtol` needs an array that is not traced.
    """
    a, exponent = normalised(a)
    share = rtol and rtol * arrays.frobenius(a) / math.sqrt(max(layout.count - 1, 1))
    # An axis is labelled by the complement of its number, and an edge by its own.
    labels, cores = [~k for k in range(a.ndim)], []
    for node in range(layout.count):
        own = [~node] * (node < len(layout.shape)) + list(layout.children(node))
        rest = [x for x in labels if x not in own]
        a = a.transpose([labels.index(x) for x in own + rest])
        edges = [len(cores[child]) for child in layout.children(node)]
        matrix = a.reshape(math.prod(a.shape[: len(own)]), -1)
        rows = matrix.T
        if rest:
            factors, rank = svd(matrix), min(limits[node], *matrix.shape)
            if rtol is not None:
                rank = min(rank, int(needed(factors.values, jnp.asarray(share))))
            rows = dominant(matrix, factors, rank)
            coordinates = arrays.matmul(arrays.conj(rows), matrix)
            a = coordinates.reshape(-1, *a.shape[len(own) :])
            labels = [node, *rest]
        cores.append(rows.reshape(len(rows), layout.size(node), *edges))
    y = stacked(layout, cores)
    return y.replace(exponent=y.exponent + exponent)


dense_at_ranks = eqx.filter_jit(from_dense)


def at_ranks(y: Network, limits: tuple[int, ...], rtol: float | None = None) -> Network:
    """Y cut or padded to feasible `limits`, or with `rtol` cut to what it needs within them."""
    if rtol is None:
        return rounded([(None, y)], shape=y.layout.shape, limits=limits)
    y = orthonormalised(y)[0]
    cut = truncated(y, y.limits, rtol * arrays.frobenius(y.root))
    limits = y.layout.feasible(np.minimum(cut.ranks, limits).tolist())
    return truncated(y, limits).network
