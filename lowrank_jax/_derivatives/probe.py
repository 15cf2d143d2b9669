"""The probe: measure how much of ∂F/∂p lies outside the spaces of a state.

It takes a few inner products of F with generic tensors, and differentiates those in the
parameters. One transpose of them gives the sizes for all entries of all parameters at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._fields.equation import Equation
from .._formats.base import AnyFactors
from .._linalg import arrays, loops
from .._tracing.staging import Parameters, TracedFunction
from .formats import field_samples


def traced_probe(
    equation: Equation, span: Array, known: Parameters, t: Array, y: AnyFactors
) -> TracedFunction:
    """`field_samples` as a function of `(t, y, seed, level)`.

    `span` is the length of the solve. The parameters that are `known` keep their keys.
    """
    probe = lambda t, y, seed, level: field_samples(y, equation, span, t, seed, level)
    seed, level = jnp.zeros((), np.int32), jnp.zeros((), arrays.real_dtype(y.dtype))
    return TracedFunction(probe, t, y, seed, level, known=known)


class SlopeSizes(NamedTuple):
    """The size of ∂F/∂p, for each entry of a parameter p.

    Attributes:
        whole: Its norm, roughly.
        normal: That of its part outside the tangent space.
        excess: `normal`, over the share that would not stand out against F's own normal part.
        turning: As `excess`, but for the part outside the Galerkin space.
    """

    whole: Float[Array, "..."]
    normal: Float[Array, "..."]
    excess: Float[Array, "..."]
    turning: Float[Array, "..."]

    def raises_rank(self) -> Bool[Array, "..."]:
        return self.excess > self.whole


class Probed(NamedTuple):
    """The `sizes` for each parameter, and the share of F itself outside the tangent space."""

    sizes: dict[int, SlopeSizes]
    normal_share: Float[Array, ""]


def probe_at(
    probe: TracedFunction,
    keys: Sequence[int],
    t: Array,
    y: AnyFactors,
    seed: Int[Array, ""],
    level: Float[Array, ""],
    floor: Float[Array, ""] | float,
) -> Probed:
    """Probe the parameters `keys` at one state, whose directions below `level` are left out.

    A share of ∂F/∂p below `floor` does not count as leaving a space.
    """
    parameters = loops.varying({key: probe.parameters[key] for key in keys})
    seen, pull = jax.vjp(lambda p: probe.updated(p)(t, y, seed, level), parameters)
    norms = jnp.linalg.norm(seen / arrays.magnitude(seen), axis=1)
    shares = norms[1:] / jnp.where(norms[0] == 0, 1, norms[0])
    # The first sample of each row is enough for the slopes.
    firsts = np.eye(seen.size, dtype=seen.dtype)[:: seen.shape[1]].reshape(3, 3, -1)
    [slopes] = jax.vmap(pull)(loops.varying(jnp.asarray(firsts)))
    units = 1 / (floor + 30 * shares)

    def sizes_of(slope: Array) -> SlopeSizes:
        whole, normal, outside = jnp.abs(slope)
        return SlopeSizes(whole, normal, *map(arrays.scale, units, (normal, outside)))

    return Probed({key: sizes_of(x) for key, x in slopes.items()}, shares[0])


def offset_for(
    p: Array, key: int, sizes: SlopeSizes, rate: Array, norm: Array
) -> Array:
    """The offset that makes each entry of `p` add `rate` to the normal part of F.

    It is zero for the entries that raise no rank. `norm` is that of Y.
    """
    raises, eps = sizes.raises_rank(), arrays.eps(p.dtype)
    amount = rate / jnp.where(raises, sizes.normal, 1)
    # A solution that is zero throughout has room for any offset, however small.
    amount = jnp.maximum(jnp.where(norm == 0, eps**2, amount), 8 * eps * jnp.abs(p))
    # Equal offsets could cancel between entries.
    amount *= 1 + 0.3 * arrays.generic((p.size, 1), p.dtype, key).reshape(p.shape)
    return jnp.where(raises & jnp.isfinite(amount), amount, 0).astype(p.dtype)


def any_true(flags: Sequence[Bool[Array, "..."]]) -> Bool[Array, ""]:
    """True if any entry of any of the arrays is."""
    return jnp.any(jnp.array(list(map(jnp.any, flags)), bool))
