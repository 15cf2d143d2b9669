"""Warn of a derivative in single precision that depends on a small feature on a large background.

Derivatives judge sizes against the norm of Y. Directions below 1e-3 of it do not turn, and a
parameter that raises the rank is moved until Y changes by 3e-4 of it. Both are harmless where
singular values fall smoothly. Under a large background they can swamp all that moves.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._formats.base import AbstractFactors, AnyFactors
from .._formats.tree.factors import TreeFactors
from .._formats.tree.gauge import edge_matrices
from .._formats.tucker.compress import mode_svds
from .._formats.tucker.factors import Factors
from .._linalg import arrays, loops
from .._linalg.control import only_if
from .._linalg.subspace import svd
from .._linalg.warning import warn_if
from .._tracing.staging import TracedFunction
from .._types import Flag
from .tree.dormant import FAINT, NOISE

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


def _has_feature(y: AnyFactors, floor: float) -> Bool[Array, ""]:
    """Whether on some unfolding a gap leads to a faint singular value above `floor`."""

    def after_gap(values: Array, norm: Array) -> Array:
        shares = values / jnp.where(norm == 0, 1, norm)
        before = jnp.roll(shares, 1, axis=-1).at[..., 0].set(1)
        is_first = (before >= FAINT) & (shares < FAINT) & (shares > floor)
        return jnp.any(is_first & (before > _GAP * shares))

    if isinstance(y, TreeFactors):
        values = jax.vmap(svd)(edge_matrices(y.network)).values
        return after_gap(values, arrays.frobenius(y.network.root))
    svds = (s for x in y.parts if isinstance(x, Factors) for s in mode_svds(x.core))
    return jnp.any(jnp.array([after_gap(s.values, y.norm()) for s in svds], bool))


def _dependence(
    probe: TracedFunction, keys: Sequence[int], t: Array, y: AbstractFactors
) -> Bool[Array, " 2"]:
    """Whether F, and whether some ∂F/∂p, depends on the faint part of Y."""
    level = jnp.asarray(FAINT, y.norm().dtype)
    parameters = loops.varying({key: probe.parameters[key] for key in keys})

    def sampled(_: None, cut: Array) -> tuple[None, list[Array]]:
        point = (
            t,
            y.leading(cut).completed().replace(ranks=y.ranks),
            jnp.int32(0),
            level,
        )
        whole = lambda p: probe.updated(p)(*point)[0]
        return None, [whole(parameters), *jax.jacrev(whole)(parameters).values()]

    def changes(both: Array) -> Array:
        size, change = (jnp.abs(x).sum(0) for x in (both[0], both[1] - both[0]))
        return jnp.any(change > _DEPENDS * size)

    own, *slopes = map(
        changes, loops.scan(sampled, None, jnp.stack([0 * level, level]))[1]
    )
    return jnp.stack([own, jnp.any(jnp.stack(slopes))])


def warn_of_background(
    probe: TracedFunction | None,
    keys: Sequence[int],
    t: Array,
    y: AnyFactors,
    first: AnyFactors | None = None,
    steered: Flag = False,
) -> None:
    """For a derivative in the parameters `keys`, of a solve from `first` to Y or of one step.

    A gap alone is common. It matters if some ∂F/∂p depends on the feature, or if little else
    moves. One step always moves little, so there that counts only if it is `steered`.
    """
    if arrays.eps(y.dtype) < 1e-10:
        return
    probe, t, y, first = jax.lax.stop_gradient((probe, t, y, first))
    is_still, flag = steered, jnp.zeros((), bool)
    if first is not None:
        is_still = y.distance(first) < FAINT * y.norm()
        # The padding of a new matrix or Tucker tensor is exactly zero.
        floor = NOISE if isinstance(y, TreeFactors) else 4 * arrays.eps(y.dtype)
        flag = is_still & _has_feature(first, floor)
    if probe is not None and keys and isinstance(y, AbstractFactors):
        found = _has_feature(y, NOISE)
        field, slopes = only_if(found, lambda: _dependence(probe, keys, t, y))
        flag |= found & (slopes | (field & is_still))
    warn_if(flag, _MESSAGE)
