"""Warn if a parameter of `from_function` would raise the rank.

The derivative of a cross approximation moves the sampled fibres, so it stays in the tangent space
at Y. This rule tests ∂fn/∂p for a normal part, on a coarse grid to which the points that matter
most to Y are added.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._formats.tucker.construct import from_rows
from ..._formats.tucker.from_function import sampled_core
from ..._linalg import arrays, loops
from ..._linalg.basis import damping
from ..._linalg.pivots import pivots
from ..._linalg.warning import warn_if
from ..._terms.bodies import Full
from ..._terms.sum import Sum
from ..probe import any_true

_SAMPLES = 4


@sampled_core.def_jvp
@arrays.numerics()
def _sampled_core_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    [(given, _, _)], [(d_y, d_entries, _)] = primals, tangents
    y, entries, coarse = lax.stop_gradient(*primals)
    moved = d_entries.parameters
    own = {key: x for key, x in entries.parameters.items() if moved[key] is not None}
    points = [jnp.append(x, pivots(b, len(b))) for x, b in zip(coarse, y.bases)]
    level = damping(y.dtype)
    small = from_rows(y.core, [b[:, at] for b, at in zip(y.bases, points)], None)
    small = small.leading(jnp.asarray(level, y.norm().dtype))
    _, pull = jax.vjp(lambda p: entries.updated(p)(points), loops.varying(own))

    def slopes(seed: Array) -> list[Array]:
        """For each parameter, ∂fn/∂p paired with a generic array and with its normal part."""
        whole = arrays.generic(small.shape, y.dtype, seed)
        whole *= 0.8 - 0.6j if arrays.is_complex(y) else 1
        tangent = small.tangent_part(Sum.of(Full(whole))).contract([None] * whole.ndim)
        both = loops.varying(arrays.conj(jnp.stack([whole, whole - tangent])))
        return jax.tree.leaves(jax.vmap(pull)(both))

    sizes = [jnp.abs(x).sum(0) for x in jax.vmap(slopes)(jnp.arange(_SAMPLES))]
    leaves = [normal > max(1e-2, 100 * level) * whole for whole, normal in sizes]
    warn_if(
        any_true(leaves) & y.has_room(level),
        "This derivative of `from_function` may be far from the dense model's: a parameter "
        "raises the rank, and the samples cannot follow it. Make the state with `from_factors`, "
        "`from_dense` or `lr.lift`, or start the parameter away from this value.",
    )
    return given.core, jnp.zeros_like(given.core) if d_y.core is None else d_y.core
