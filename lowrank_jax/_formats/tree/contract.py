"""Numbers from a network in any gauge: inner products, entries and the full array.

Partial contractions grow or shrink exponentially with the number of nodes, so each is passed on
as a `Scaled` value of size about 1.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ..._linalg import arrays, loops
from .algebra import alike
from .construct import from_vectors
from .gauge import orthonormalised, overlap
from .layout import Layout
from .network import Network, Scaled, normalised, shifted, stacked
from .sweeps import Node, absorbed, corner, upward


@eqx.filter_jit
def inner(y: Network, z: Network) -> Array:
    """Σ conj(Y) Z."""
    y, z = alike(y, z)

    def visit(node: Node, children: list, bra: Array, ket: Array) -> tuple:
        ket = absorbed(ket, [x.value for x in children])
        matrix, exponent = normalised(overlap(ket, bra))
        return Scaled(matrix, exponent + sum(x.exponent for x in children)), ()

    absent = Scaled(corner((z.width, y.width), y.dtype), jnp.int32(0))
    matrix, exponent = upward(y.layout, visit, absent, y.cores, z.cores)[0]
    return shifted(matrix[0, 0], exponent + y.exponent + z.exponent)


@eqx.filter_jit
def norm(y: Network) -> tuple[Array, Array]:
    """The norm, as a number and an exponent of two."""
    y = orthonormalised(y)[0]
    return arrays.frobenius(y.root), y.exponent


@eqx.filter_jit
def to_dense(y: Network) -> Array:
    """The full array. Each subtree becomes a matrix, with a column for each of its entries."""
    layout, blocks, orders, exponent = y.layout, {}, {}, y.exponent
    for node, core in enumerate(y.unstacked()):
        children = layout.children(node)
        block, own = normalised(absorbed(core, [blocks.pop(k) for k in children]))
        blocks[node], exponent = block.reshape(len(block), -1), exponent + own
        below = [axis for k in children for axis in orders.pop(k)]
        orders[node] = [node] * (node < len(layout.shape)) + below
    block, axes = shifted(blocks[layout.count - 1], exponent), orders[layout.count - 1]
    return block.reshape([layout.shape[k] for k in axes]).transpose(np.argsort(axes))


def entries(y: Network, vectors: Inexact[Array, "d n"], kept: tuple[int, ...]) -> Array:
    """`reduced`, as a full array."""
    if kept:
        return to_dense(reduced(y, vectors, kept))
    return inner(from_vectors(arrays.conj(vectors), y.layout), y)


def reduced(
    y: Network, vectors: Inexact[Array, "d n"], kept: tuple[int, ...]
) -> Network:
    """The network of the axes `kept`, once each other is contracted with its vector."""
    if not y.layout.is_train:
        return _reduced_tree(y, vectors, kept)
    cores, exponent = _reduced_train(y, vectors, jnp.asarray(kept, np.int32))
    layout = Layout(tuple(y.layout.shape[k] for k in kept))
    limits = (*(y.limits[k] for k in kept[:-1]), 1)
    cores = cores[:, :, : max(layout.shape)]
    return Network((cores,), exponent, layout, limits).resized(limits)


@eqx.filter_jit
def _reduced_train(y: Network, vectors: Array, kept: Array) -> tuple[Array, Array]:
    """The cores at `kept`, each with the contracted sites before it, and their exponent."""
    identity = jnp.eye(y.width, dtype=y.dtype)

    def visit(carry: tuple, site: tuple) -> tuple:
        (matrix, total), (core, vector, keep) = carry, site
        core, exponent = normalised(arrays.matmul(core, matrix))
        matrix = jnp.where(keep, identity, arrays.contract(core, vector, 1, 0))
        return (matrix, total + exponent), core

    keep = jnp.zeros(len(vectors), bool).at[kept].set(True)
    sites = y.cores[0], vectors, keep
    (last, exponent), cores = loops.scan(visit, (identity, y.exponent), sites)
    cores = cores[kept]
    return cores.at[-1].set(arrays.matmul(last, cores[-1])), exponent


@eqx.filter_jit
def _reduced_tree(y: Network, vectors: Array, kept: tuple[int, ...]) -> Network:
    """Each node becomes a vector, a node of the new tree, or a part of its only child."""
    layout, exponent = y.layout, y.exponent
    cores, joints, columns, numbers = {}, [], {}, {}
    for node, core in enumerate(y.unstacked()):
        children = layout.children(node)
        if not children and node not in kept:
            core = arrays.matmul(core, vectors[node, : core.shape[1]])[:, None]
        for axis, child in reversed(list(enumerate(children, 2))):
            if child in columns:
                core = arrays.contract(core, columns[child], axis, 0)
        core, own = normalised(core)
        exponent += own
        below = tuple(numbers[child] for child in children if child in numbers)
        if len(below) == 1:
            numbers[node], core = below[0], arrays.matmul(core[:, 0], cores[below[0]])
        elif below:
            numbers[node] = len(kept) + len(joints)
            joints.append(below)
        elif node in kept:
            numbers[node] = kept.index(node)
        else:
            columns[node] = core[:, 0]
            continue
        cores[numbers[node]] = core
    layout = Layout(tuple(layout.shape[k] for k in kept), tuple(joints))
    new = stacked(layout, [cores[node] for node in range(layout.count)])
    return new.replace(exponent=new.exponent + exponent)
