"""An affine field, projected on the directions at one side of an edge.

Cutting an edge divides the network in two. The *environment* of one side is the field's operator
and source contracted with the cores of Y on that side, once as Y and once as the test space. The
small equation of a node needs only the field's core there and the environments on its edges.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._linalg import arrays
from .network import Network
from .sweeps import Node, corner, per_edge, upward


class Affine(NamedTuple):
    """The parts of the operator A and of the source B, in F(Y) = A Y + B. Either may be `None`.

    At a node these are cores. In an *environment* they are the projections, with the axes
    (test direction, state of A, direction of Y) and (test direction, direction of B).
    """

    operator: Array | None
    source: Array | None

    def resized(self, width: int) -> "Affine":
        """An environment with its directions cut or padded to `width`."""
        operator, source = self
        if operator is not None:
            operator = arrays.resize(operator, (width, operator.shape[1], width))
        if source is not None:
            source = arrays.resize(source, (width, source.shape[1]))
        return Affine(operator, source)


def boundary(field: Sequence[Affine], y: Network, tests: int = 0) -> Affine:
    """The environment beyond the root or an absent child, with rows for that many `tests`."""
    (operator, source), rows = field[0], y.width + tests
    if operator is not None:
        operator = corner((rows, operator.shape[1], y.width), y.dtype)
    if source is not None:
        source = corner((rows, source.shape[1]), y.dtype)
    return Affine(operator, source)


def opened(local: Affine, core: Array, around: Sequence[Affine | None]) -> Affine:
    """F at a node, projected on all edges but the one that has `None` `around` it.

    The axes are those of an environment, with the node's other axes for the test direction.
    """
    axes = [0, *range(2, core.ndim)]
    free = next(axis for axis, x in zip(axes, around) if x is None)
    known = [(axis, x) for axis, x in zip(axes, around) if x is not None]
    operator, source = local
    if operator is not None:
        operator = _through(operator, core, [(k, x.operator) for k, x in known], free)
    if source is not None:
        for axis, x in known:
            assert x.source is not None
            source = arrays.mode_product(source, x.source.T, axis)
        source = arrays.unfold(source, free).T
    return Affine(operator, source)


def _through(operator: Array, core: Array, known: list[tuple], free: int) -> Array:
    """`core` contracted with half of the environments, the operator's core, and then the rest.

    Each environment before the core adds an axis of states, and each after it takes one away.
    With the core in the middle, no intermediate has more than half of those axes.
    """
    ket, state, bra = (lambda k, kind=kind: 3 * k + kind for kind in range(3))
    labels = [state(0), bra(1), ket(1), *map(state, range(2, core.ndim))]
    factors = [(x, [bra(k), state(k), ket(k)]) for k, x in known]
    factors.insert(max(len(known) + 1, 2) // 2, (operator, labels))
    x, own = core, list(map(ket, range(core.ndim)))
    last = [*(bra(k) for k in range(core.ndim) if k != free), state(free), ket(free)]
    for count, (factor, labels) in enumerate(factors, 1):
        out = [k for k in labels + own if (k in labels) != (k in own)]
        out = last if count == len(factors) else out
        x, own = arrays.einsum(factor, labels, x, own, out), out
    return x.reshape(-1, *x.shape[-2:])


def closed(open_: Affine, tests: Array) -> Affine:
    """The environment, for `tests` whose first axis is the open edge."""
    rows = arrays.conj(tests.reshape(len(tests), -1))
    return Affine(*(None if x is None else arrays.matmul(rows, x) for x in open_))


def joined(a: Affine, b: Affine) -> Array:
    """F between two environments of one edge, where both are seen from the same Y."""
    flat = lambda x: x.reshape(len(x), -1)
    pairs = ((flat(x), flat(z)) for x, z in zip(a, b) if x is not None)
    return arrays.total(arrays.contract(x, z, 1, 1) for x, z in pairs)


def inward(y: Network, field: Sequence[Affine]) -> PyTree:
    """The environment of the subtree below each edge. The root's holds ⟨Y, F(Y)⟩."""

    def visit(node: Node, children: list, core: Array, local: Affine) -> tuple:
        environment = closed(opened(local, core, [None, *children]), core)
        return environment, (environment,)

    return per_edge(upward(y.layout, visit, boundary(field, y), y.cores, field)[1])


def mean_rate(y: Network, inner: Affine) -> Array:
    """⟨Y, A Y⟩ / ⟨Y, Y⟩ if there is no source, and otherwise zero."""
    if inner.operator is None or inner.source is not None:
        return jnp.zeros((), y.dtype)
    square = arrays.squared_norm(y.root)
    return arrays.scale(
        1 / jnp.where(square == 0, 1, square), inner.operator[-1, 0, 0, 0]
    )
