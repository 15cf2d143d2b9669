"""Put the axes of a network in another order, exactly.

A tree only renames its leaves. A train must bring its cores into a new line, whose edges carry
every old edge that they cut, and the index of each core that stands away from its axis.
"""

import math
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._linalg.memory import check_fits
from .layout import Layout
from .network import Network, stacked


def mirrored(cores: Array) -> Array:
    """The stacked cores of a train, or of an operator on it, from the other end."""
    return jnp.swapaxes(cores[::-1], 1, -1)


@eqx.filter_jit
def permuted(y: Network, order: tuple[int, ...]) -> Network:
    """The network whose axis k is axis `order[k]` of Y."""
    d, (sites, *joints) = len(order), y.cores
    layout = y.layout.with_shape([y.layout.shape[k] for k in order])
    if not layout.is_train:
        renamed = lambda row: tuple(order.index(k) if k < d else k for k in row)
        layout = Layout(layout.shape, tuple(map(renamed, layout.joints)))
        limits = (*(y.limits[k] for k in order), *y.limits[d:])
        return Network((sites[np.array(order)], *joints), y.exponent, layout, limits)
    if order == tuple(reversed(range(d))):
        return Network((mirrored(sites),), y.exponent, layout, (*y.limits[-2::-1], 1))
    new = stacked(layout, list(_cores_in_line(y, order)))
    return new.replace(exponent=new.exponent + y.exponent)


def _narrowest_cuts(y: Network, order: tuple[int, ...]) -> Iterator[tuple[int, int]]:
    """For each new edge its least rank, and the old cores below it as the bits of an integer.

    That is a minimum cut of a path, which dynamic programming finds. Such cuts can be nested,
    so it loses nothing to keep below an edge what was below the last.
    """
    below, positions = 0, np.argsort(order).tolist()
    for edge in range(len(order)):
        best = {False: (1, 0)}
        for k, n in enumerate(y.layout.shape):
            rank, earlier, best = y.limits[k - 1], best, {}
            for side in {True, bool(below >> k & 1) or edge == len(order) - 1}:
                index = 1 if side == (positions[k] <= edge) else n
                best[side] = min(
                    (size * index * (1 if side == last else rank), bits | side << k)
                    for last, (size, bits) in earlier.items()
                )
        size, below = min(best.values())
        yield size, below


def _cores_in_line(y: Network, order: tuple[int, ...]) -> Iterator[Array]:
    """The new cores. An old edge is labelled by its number, and an axis by its complement."""
    cuts, old, d = list(_narrowest_cuts(y, order)), y.unstacked(), len(order)
    width = max(size for size, _ in cuts)
    check_fits((d, width, max(y.layout.shape), width), y.dtype)
    sizes = dict(enumerate(y.limits)) | {~k: n for k, n in enumerate(y.layout.shape)}
    child, own, legs, placed = d, d + 1, [], 0
    for axis, (_, below) in zip(order, cuts):
        sizes[child], sizes[own] = math.prod(sizes[k] for k in legs), sizes[~axis]
        joining = (k for k in range(d) if (below & ~placed) >> k & 1)
        factors = [(old[k], [k, ~k, (k - 1) % d]) for k in joining]
        factors.append((jnp.eye(sizes[own], dtype=y.dtype), [own, ~axis]))
        core, labels = jnp.eye(sizes[child], dtype=y.dtype), [*legs, child]
        for factor, given in factors:
            # Legs of size 1 are left out, or a product state would gather dozens of them.
            labels, given = ([k for k in x if sizes[k] > 1] for x in (labels, given))
            core, factor = core.reshape([sizes[k] for k in labels]), factor.squeeze()
            out = sorted(set(labels) ^ set(given), key=lambda k: (k == child, k))
            core = jnp.einsum(core, labels, factor, given, out, precision="highest")
            labels = out
        legs, placed = [k for k in labels if k < d], below
        yield core.reshape(-1, sizes[own], sizes[child])
