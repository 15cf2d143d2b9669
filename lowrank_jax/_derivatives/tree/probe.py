"""The probe's samples of a field on a train or tree, and the limits of steering there."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._fields.network.equation import NetworkEquation
from ..._formats.tree.environment import boundary, inward, joined, opened
from ..._formats.tree.factors import TreeFactors, reported
from ..._formats.tree.gauge import edge_matrices
from ..._formats.tree.normal import normal_samples
from ..._formats.tree.sweeps import of_children
from ..._formats.tree.truncate import leading
from ..._integrators.tree.method import TreeMethod
from ..._linalg import arrays
from ..._linalg.buffers import row
from ..._linalg.subspace import svd
from ..formats import field_samples, relative_singular_values, steering_warning
from ..thresholds import is_single


@field_samples.register(TreeFactors)
def _field_samples(
    y: TreeFactors,
    equation: NetworkEquation,
    span: Array,
    t: Array,
    seed: Array,
    level: Array,
) -> Array:
    """The normal part stands in for the part outside the Galerkin space too.

    A normal part that stays below `level` over the `span` of the solve leads no direction, and
    is given as zero.
    """
    cut, ranks, *_ = leading(y.network, level)
    network, field = equation.frozen(t, t, cut, y.network)
    ranks = jnp.where(jnp.any(network.root != 0), ranks, 0)
    normal = normal_samples(network, ranks, field, seed).sum((0, 2))
    # The slope of the root stands in for the tangent part.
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
    caution = 1 if is_single(y.dtype) else 4
    samples = caution * (phase * jnp.stack([whole, normal, normal])).real
    return reported(samples, network.exponent)


@relative_singular_values.register(TreeFactors)
def _relative_singular_values(y: TreeFactors) -> list[Array]:
    values = jax.vmap(svd)(edge_matrices(y.network)).values
    return [values / arrays.divisor(y.network.root)]


@steering_warning.register(TreeMethod)
def _steering_warning(method: TreeMethod) -> str | None:
    if not method.updates_bases:
        return None
    return (
        "This derivative of `solve` may be far from the dense model's: a parameter would "
        "raise the rank, as a coupling of zero does, and on a train or tree the errors of a "
        "BUG step hide that. Use `lr.ProjectorSplitting` or `lr.TwoSiteSplitting`."
    )
