"""Measure how much of ∂F/∂p lies outside the spaces of a network."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._fields.network.equation import NetworkEquation
from ..._formats.tree.environment import boundary, inward, joined, opened
from ..._formats.tree.factors import TreeFactors, reported
from ..._formats.tree.normal import normal_samples
from ..._formats.tree.sweeps import of_children
from ..._formats.tree.truncate import leading
from ..._linalg import arrays
from ..._linalg.buffers import row


def tree_samples(
    equation: NetworkEquation,
    span: Array,
    t: Array,
    y: TreeFactors,
    seed: Array,
    level: Array,
) -> Array:
    """Three rows of samples that are linear in F: of F, and twice of its normal part.

    A normal part that stays below `level` over the `span` of the solve leads no direction, and
    is given as zero.
    """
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
    effect = arrays.scale(span, arrays.frobenius(lax.stop_gradient(normal)))
    is_faint = effect <= 4 * level * arrays.frobenius(network.root)
    normal -= jnp.where(is_faint, lax.stop_gradient(normal), 0)
    # Neither part of a complex value may go unseen.
    phase = 0.8 - 0.6j if arrays.is_complex(y) else 1
    # A sample may come out small, and all edges are steered at once. Overstating it keeps the
    # offsets below the damping, where the precision leaves room between that and rounding.
    caution = 4 if arrays.eps(y.dtype) < 1e-10 else 1
    samples = caution * (phase * jnp.stack([whole, normal, normal])).real
    return reported(samples, network.exponent)
