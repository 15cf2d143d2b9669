"""NumPy's indexing for a network, computing only the entries asked for."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._formats.tree import contract
from ..._formats.tree.network import Network
from ..._linalg import arrays
from ..._linalg.memory import check_fits
from ..._terms.indexing import Item, points_position


def entries(y: Network, items: Sequence[Item]) -> Array | Network:
    """The result for one slice or integer array on each axis.

    It is a network if integers and slices leave two axes or more, and otherwise dense.
    """
    shape = y.layout.shape
    kept = tuple(k for k, item in enumerate(items) if isinstance(item, slice))
    if any(items[k] != slice(None) for k in kept):
        y = _sliced(y, [x if k in kept else slice(None) for k, x in enumerate(items)])
    xp = jnp if arrays.is_traced(items) else np
    given = [0 if isinstance(x, slice) else x % shape[k] for k, x in enumerate(items)]
    points = xp.stack(xp.broadcast_arrays(*given), -1)
    lead, rest = points.shape[:-1], tuple(y.layout.shape[k] for k in kept)
    size = y.cores[0].shape[2]
    picks = jax.nn.one_hot(points.reshape(-1, len(shape)), size, dtype=y.dtype)
    if not lead and len(rest) > 1 and 0 not in rest:
        return contract.reduced(y, picks[0], kept)
    check_fits(lead + rest, y.dtype)
    if 0 in lead + rest:
        out = jnp.zeros(lead + rest, y.dtype)
    else:
        out = jax.vmap(lambda x: contract.entries(y, x, kept))(picks)
        out = out.reshape(lead + rest)
    at = points_position(items)
    return jnp.moveaxis(out, range(len(lead)), range(at, at + len(lead)))


def _sliced(y: Network, slices: Sequence) -> Network:
    wanted = [np.arange(n)[x] for n, x in zip(y.layout.shape, slices)]
    sizes = list(map(len, wanted))
    index = np.stack([np.pad(x, (0, max(sizes) - len(x))) for x in wanted])
    exists = np.arange(max(sizes))[None] < np.array(sizes)[:, None]

    def take(core: Array, index: Array, exists: Array) -> Array:
        return jnp.where(
            exists.reshape(1, -1, *[1] * (core.ndim - 2)), core[:, index], 0
        )

    cores = (
        jax.vmap(take)(y.cores[0], jnp.asarray(index), jnp.asarray(exists)),
        *y.cores[1:],
    )
    return y.replace(cores=cores, layout=y.layout.with_shape(sizes))
