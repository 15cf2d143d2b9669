"""Draw indices from a network, one axis after the other (Ferris and Vidal 2012).

Each index comes from its exact distribution given the earlier ones, so the draws are independent.
The axes that are still to come are summed over. For |Y|² that needs no work, since their subtrees
are orthonormal, and for Y itself it takes the sums of those subtrees.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from ..._linalg import arrays, loops
from ..._linalg.warning import warn_if
from .gauge import orthonormalised
from .network import Network, normalised
from .sweeps import Node, absorbed, corner, per_edge, upward

# The share of the draws that may have met a negative probability without a warning.
_MOST_NEGATIVE = 0.01
_NO_DISTRIBUTION = (
    "These samples follow no distribution: the state is zero or not finite, or with `power=1` "
    "a noticeable part of it is negative."
)
# So many draws run together, which bounds their memory.
_BATCH = 1024


def _drawn(key: PRNGKeyArray, block: Array, sums: Array | None) -> tuple[Array, Array]:
    """A row of `block`, and the share of the weights that is negative.

    A row weighs its squared norm, or else its product with `sums`.
    """
    squares = jax.vmap(arrays.squared_norm)
    weights = squares(block) if sums is None else arrays.matmul(block, sums)
    positive = jnp.maximum(weights, 0)
    index = jax.random.categorical(key, jnp.log(positive)).astype(np.int32)
    return index, 1 - jnp.sum(positive) / jnp.sum(jnp.abs(weights))


def _unit(x: Array) -> Array:
    return arrays.scale(1 / arrays.magnitude(x), x)


def _subtree_sums(y: Network) -> Array:
    """For each edge, a positive multiple of the sums of the directions below it."""

    def visit(node: Node, children: list, core: Array) -> tuple:
        sums = normalised(jnp.sum(absorbed(core, children), range(1, core.ndim))).value
        return sums[:, None], (sums,)

    return per_edge(upward(y.layout, visit, corner((y.width, 1), y.dtype), y.cores)[1])


def _from_train(y: Network, sums: Array | None, key: PRNGKeyArray) -> tuple:
    def visit(above: Array, site: tuple) -> tuple:
        core, key, below = site
        block = arrays.matmul(above, core)
        index, negative = _drawn(key, block, below)
        return _unit(block[index]), (index, negative)

    end = corner((y.width,), y.dtype)
    below = None if sums is None else jnp.concatenate([end[None], sums[:-1]])
    sites = y.cores[0], jax.random.split(key, y.layout.count), below
    return loops.scan(visit, end, sites, reverse=True)[1]


def _from_tree(y: Network, sums: Array | None, key: PRNGKeyArray) -> tuple:
    cores, found = y.unstacked(), {}
    keys = iter(jax.random.split(key, 2 * y.layout.count))

    def walk(node: int, above: Array) -> Array:
        """Draw the axes below `node`, and return its directions at those indices."""
        core, children = cores[node], y.layout.children(node)
        if not children:
            one = None if sums is None else jnp.ones(1, y.dtype)
            found[node] = _drawn(next(keys), arrays.matmul(above, core)[:, None], one)
            return _unit(core[:, found[node][0]])
        core = core[:, 0]
        for leg, child in enumerate(children, 1):
            block = _unit(arrays.matmul(above, core))
            if sums is None:
                # The later children leave this one in a mixture, of which one state is drawn.
                states = block.reshape(len(block), -1).T
                block = states[_drawn(next(keys), states, None)[0]]
            else:
                for later in reversed(children[leg:]):
                    block = arrays.matmul(block, sums[later, : block.shape[-1]])
            core = arrays.contract(core, walk(child, block), 1, 0)
        return _unit(core)

    walk(y.layout.count - 1, jnp.ones(1, y.dtype))
    return tuple(map(jnp.stack, zip(*map(found.get, sorted(found)))))


@eqx.filter_jit
def draws(y: Network, key: PRNGKeyArray, n: int, power: int) -> Int[Array, "n d"]:
    """`n` rows of indices, with probability proportional to |Y|², or to Y for `power` 1."""
    y = lax.stop_gradient(y)
    y, sums = (orthonormalised(y)[0], None) if power == 2 else (y, _subtree_sums(y))
    one = functools.partial(_from_train if y.layout.is_train else _from_tree, y, sums)
    indices, negative = lax.map(one, jax.random.split(key, n), batch_size=_BATCH)
    warn_if(~(jnp.sum(negative) <= _MOST_NEGATIVE * n), _NO_DISTRIBUTION)
    return indices
