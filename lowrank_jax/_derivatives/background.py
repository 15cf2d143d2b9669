"""Warn of a derivative in single precision that depends on a small feature on a large background.

Derivatives judge sizes against the norm of Y. Directions below 1e-3 of it do not turn, and
steering moves Y by 3e-4 of it. Both are harmless where the singular values fall smoothly. Under a
large background they can swamp all that moves.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._formats.base import AbstractFactors, AnyFactors, is_factors
from .._formats.tree.factors import TreeFactors
from .._formats.tree.gauge import edge_matrices
from .._formats.tucker.compress import mode_svds
from .._linalg import arrays, loops
from .._linalg.control import only_if
from .._linalg.subspace import svd
from .._linalg.warning import warn_if
from .._tracing.staging import TracedFunction
from .._types import Flag
from .probe import any_true
from .thresholds import FAINT_FEATURE, ROUNDING_FEATURE, is_single

# Singular values that fall by this factor at once separate a feature from its background.
_GAP = 50
# A value depends on the feature if it changes by this share without it.
_DEPENDS = 0.3
_MESSAGE = (
    "This derivative may be far from the dense model's: the solution is a small feature on a "
    "large background, which its derivative cannot resolve in single precision. Subtract the "
    "background from the unknown, use double precision, or for a matrix or a Tucker tensor give "
    "`lr.solve` the option `adjoint=lr.LowRankAdjoint()` and use `jax.grad`."
)


def warn_of_background(
    probe: TracedFunction | None,
    keys: Sequence[int],
    t: Array,
    y: AnyFactors,
    first: AnyFactors | None = None,
    steered: Flag = False,
) -> None:
    """Warn for a derivative in the parameters `keys`, of a solve from `first` to Y or of one step.

    A gap alone is common. It matters if some ∂F/∂p depends on the feature, or if little else
    moves. One step always moves little, so there that counts only if it is `steered`.
    """
    if not is_single(y.dtype):
        return
    probe, t, y, first = jax.lax.stop_gradient((probe, t, y, first))
    is_still, flag = steered, jnp.zeros((), bool)
    if first is not None:
        is_still = y.distance(first) < FAINT_FEATURE * y.norm()
        # The padding of a new matrix or Tucker tensor is exactly zero. A network's is rounding.
        exact = isinstance(y, AbstractFactors)
        floor = 4 * arrays.eps(y.dtype) if exact else ROUNDING_FEATURE
        flag = is_still & _has_feature(first, floor)
    if probe is not None and keys and isinstance(y, AbstractFactors):
        found = _has_feature(y, ROUNDING_FEATURE)
        field, slopes = only_if(found, lambda: _dependence(probe, keys, t, y))
        flag |= found & (slopes | (field & is_still))
    warn_if(flag, _MESSAGE)


def _has_feature(y: AnyFactors, floor: float) -> Bool[Array, ""]:
    """True if, on some unfolding, a gap leads to a faint singular value above `floor`."""

    def after_gap(values: Array) -> Array:
        before = jnp.roll(values, 1, axis=-1).at[..., 0].set(1)
        is_first = (before >= FAINT_FEATURE) & (values < FAINT_FEATURE)
        return is_first & (values > floor) & (before > _GAP * values)

    if isinstance(y, TreeFactors):
        values = jax.vmap(svd)(edge_matrices(y.network)).values
        return jnp.any(after_gap(values / arrays.divisor(y.network.root)))
    svds = (s for x in y.parts if is_factors(x) for s in mode_svds(x.core))
    return any_true([after_gap(s.values / arrays.divisor(y.norm())) for s in svds])


def _dependence(
    probe: TracedFunction, keys: Sequence[int], t: Array, y: AbstractFactors
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether F changes much without the faint part of Y, and whether some ∂F/∂p does."""
    level = jnp.asarray(FAINT_FEATURE, y.norm().dtype)
    parameters = loops.varying({key: probe.parameters[key] for key in keys})

    def sampled(_: None, cut: Array) -> tuple[None, list[Array]]:
        kept = y.leading(cut).completed().replace(ranks=y.ranks)
        whole = lambda p: probe.updated(p)(t, kept, jnp.int32(0), jnp.full(2, level))[0]
        return None, [whole(parameters), *jax.jacrev(whole)(parameters).values()]

    def changes(both: Array) -> Array:
        full, cut = both
        return jnp.any(jnp.abs(cut - full).sum(0) > _DEPENDS * jnp.abs(full).sum(0))

    _, found = loops.scan(sampled, None, jnp.stack([0 * level, level]))
    field, *slopes = map(changes, found)
    return field, any_true(slopes)
