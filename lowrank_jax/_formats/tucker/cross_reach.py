"""Warn if a parameter of the function would raise the rank, which a cross's derivative misses."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._linalg import arrays, loops
from ..._linalg.basis import damping
from ..._linalg.pivots import pivots
from ..._linalg.warning import warn_if
from ..._terms.bodies import Full
from ..._terms.sum import Sum
from ..._tracing.staging import TracedFunction
from ..cross.function import Function
from .construct import from_rows
from .factors import Factors

_ENTRIES, _SAMPLES = 2**16, 4


@arrays.numerics()
def checked(y: Factors, function: Function) -> Factors:
    """Y. A derivative looks at ∂fn/∂p on a coarse grid, with the points that matter to Y added."""
    count = max(2, round(_ENTRIES ** (1 / len(y.shape))))
    coarse = [np.linspace(0, n - 1, min(n, count), dtype=np.int32) for n in y.shape]
    points = [np.append(x, np.zeros(r, np.int32)) for x, r in zip(coarse, y.widths)]
    entries = TracedFunction(lambda at: function.traced_entries(jnp.ix_(*at)), points)
    return y.replace(core=_checked((y, entries, coarse)))


@eqx.filter_custom_jvp
def _checked(inputs: tuple) -> Array:
    return inputs[0].core


@_checked.def_jvp
@arrays.numerics()
def _checked_jvp(primals: tuple, tangents: tuple) -> tuple:
    (y, entries, coarse), (d_y, d_entries, _) = lax.stop_gradient(*primals), *tangents
    moved = d_entries.parameters
    own = {key: x for key, x in entries.parameters.items() if moved[key] is not None}
    points = [jnp.append(x, pivots(b, len(b))) for x, b in zip(coarse, y.bases)]
    level = damping(y.dtype)
    small = from_rows(y.core, [b[:, at] for b, at in zip(y.bases, points)], None)
    small = small.leading(jnp.asarray(level, y.norm().dtype))
    pull = jax.vjp(lambda p: entries.updated(p)(points), loops.varying(own))[1]

    def slopes(seed: Array) -> list[Array]:
        whole = arrays.generic(small.shape, y.dtype, seed)
        whole *= 0.8 - 0.6j if arrays.is_complex(y) else 1
        tangent = small.tangent_part(Sum.of(Full(whole))).contract([None] * whole.ndim)
        both = loops.varying(arrays.conj(jnp.stack([whole, whole - tangent])))
        return jax.tree.leaves(jax.vmap(pull)(both))

    sizes = [jnp.abs(x).sum(0) for x in jax.vmap(slopes)(jnp.arange(_SAMPLES))]
    leaves = [jnp.any(x[1] > max(1e-2, 100 * level) * x[0]) for x in sizes]
    warn_if(
        jnp.any(jnp.array(leaves, bool)) & y.has_room(level),
        "This derivative of `from_function` may be far from the dense model's: a parameter "
        "raises the rank, and the samples cannot follow it. Make the state with `from_factors`, "
        "`from_dense` or `lr.lift`, or start the parameter away from this value.",
    )
    core = primals[0][0].core
    return core, jnp.zeros_like(core) if d_y.core is None else d_y.core
