"""Measure how much of ∂F/∂p lies outside the spaces of a network."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._fields.network.equation import NetworkEquation
from ..._formats.tree.environment import boundary, inward, joined, opened
from ..._formats.tree.factors import TreeFactors, reported
from ..._formats.tree.normal import normal_samples
from ..._formats.tree.sweeps import of_children
from ..._formats.tree.truncate import leading
from ..._linalg import arrays
from ..._linalg.buffers import row

# A sample may come out small, and all edges are steered at once. Overstating it keeps what
# the offsets add well below the damping.
_CAUTION = 30


def tree_samples(
    equation: NetworkEquation, t: Array, y: TreeFactors, seed: Array, level: Array
) -> Array:
    """Three rows of samples that are linear in F: of F, and twice of its normal part."""
    cut, ranks, *_ = leading(y.network, level)
    network, field = equation.frozen(t, t, cut, y.network)
    ranks = jnp.where(jnp.any(network.root != 0), ranks, 0)
    normal = normal_samples(network, ranks, field, seed).sum((0, 2))
    absent, last = boundary(field, network), jnp.int32(-1)
    children = row(
        of_children(network.layout, inward(network, field), absent)[-1], last
    )
    slope = joined(
        absent, opened(row(field[-1], last), network.root, [None, *children])
    )[0]
    tests = arrays.generic((len(normal), len(slope)), slope.dtype, seed)
    whole = normal + arrays.matmul(tests, slope) * (len(slope) / len(normal)) ** 0.5
    # Neither part of a complex value may go unseen.
    phase = 0.8 - 0.6j if arrays.is_complex(y) else 1
    samples = _CAUTION * (phase * jnp.stack([whole, normal, normal])).real
    return reported(samples, network.exponent)
