"""The change of variables of `../weights.py`, on a train or tree.

There D is an operator of rank 1, which joins the field's own operator at no cost in rank.
"""

import jax.numpy as jnp
from jaxtyping import Array

from ..._formats.tree import algebra, contract
from ..._formats.tree.factors import reported
from ..._formats.tree.network import Network
from ..._linalg import arrays
from .equation import NetworkEquation
from .operator_parts import Cores, Parts, chained
from .value import FieldValue, NetworkValue, Piece, total, unknown


def rescaled_network(y: Network, factors: Array) -> Network:
    """Y with each axis multiplied by its row of `factors`. It may have leading axes."""
    factors = factors[:, None, :, None] if y.layout.is_train else factors[:, None]
    return y.replace(cores=(arrays.scale(factors, y.cores[0]), *y.cores[1:]))


def _diagonal(y: Network, factors: Array) -> Parts:
    """The operator of `rescaled_network`."""
    shapes = zip(y.layout.groups, y.layout.core_shapes(1))
    cores = tuple(jnp.ones((len(nodes), *x), factors.dtype) for nodes, x in shapes)
    ones = Network(cores, jnp.int32(0), y.layout, (1,) * y.layout.count)
    operator = algebra.diagonal(rescaled_network(ones, factors))
    return (Cores(1, operator, tuple((n, n) for n in y.layout.shape)),)


class WeightedNetworkEquation(NetworkEquation):
    """The equation for Z = DY."""

    def _value(self, t: Array, y: Network) -> NetworkValue:
        [roots] = map(jnp.asarray, self.roots)
        value = super()._value(t, rescaled_network(y, 1 / roots))
        inverse = _diagonal(y, 1 / roots)
        on_z = lambda x: x if x.network else Piece(chained(x.operator, inverse), None)
        value = FieldValue(list(map(on_z, value._pieces())), y)
        return value._operated(_diagonal(y, roots))

    def missed(self, t: Array, y: Network) -> Array:
        assert self.graph is not None
        [roots] = map(jnp.asarray, self.roots)
        at = unknown(rescaled_network(y, 1 / roots))
        miss = total([self.graph(t, at, 0), -self.graph(t, at, 1)])._evaluated()
        return reported(*contract.norm(rescaled_network(miss, roots)))
