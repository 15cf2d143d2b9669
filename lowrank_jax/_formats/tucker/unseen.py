"""Warn of a derivative that the factors of a new state cannot pass on.

Bases cannot turn toward a direction of weight zero. So if a state has such directions, its
factors carry only the part of a derivative that is tangent to the others. The core's entries
between those directions are a sample of the rest.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._linalg import arrays
from ..._linalg.basis import damping
from ..._linalg.inspected import inspected
from ..._linalg.warning import warn_if
from .compress import mode_svds
from .factors import Factors

_MESSAGE = (
    "This derivative of a state from `from_dense` or `from_factors` may be far from the dense "
    "model's: it went through the factors, which miss any change that raises the rank. Hand the "
    "state straight to `lr.solve`, with no `jit`, `vmap`, `scan` or `step` in between, and write "
    "other terms of the loss with the original arrays. If those cannot raise the rank, it is right."
)


def watched(y: Factors, widths: tuple[int, ...]) -> Factors:
    """Y, of which the first `widths` directions are given and the others are padding."""
    if widths == y.shape or not arrays.is_traced(y):
        return y
    return Factors(*_watched(y.core, y.bases, widths))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _watched(core: Array, bases: tuple, widths: tuple[int, ...]) -> tuple:
    return core, bases


@_watched.defjvp
def _watched_jvp(widths: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple:
    looks = (functools.partial(_look, widths, forward) for forward in (True, False))
    core, *bases = inspected(
        [tangents[0], *tangents[1]], lax.stop_gradient(primals[0]), *looks
    )
    return primals, (core, tuple(bases))


@functools.partial(jax.jit, static_argnums=(0, 1))
@arrays.numerics()
def _look(
    widths: tuple[int, ...], forward: bool, core: Array, change: Array, *turns: Array
) -> None:
    """`change` and `turns` are the tangents of the core and the bases, or the cotangents."""
    size = arrays.divisor(core)
    if forward:
        weights = (arrays.unfold(core, mode) for mode in range(core.ndim))
        moves = [
            jnp.linalg.norm(w, axis=1, keepdims=True) * jnp.abs(x)
            for w, x in zip(weights, turns)
        ]
    else:
        moves = [arrays.scale(1 / size, x) for x in turns]
    whole = arrays.total(map(arrays.frobenius, [change, *moves]))

    svds = mode_svds(arrays.resize(core, widths))
    vectors = [arrays.conj(x.u) if forward else x.u for x in svds]
    change = arrays.mode_products(arrays.resize(change, widths), vectors)
    spare = [x.values <= damping(core.dtype) * size for x in svds]
    counts = arrays.total(jnp.ix_(*(x.astype(size.dtype) for x in spare)))
    normal = arrays.frobenius(jnp.where(counts > 1, change, 0))

    # Generic directions see little of it. Faint ones have a little that is tangent.
    seen = 1 / math.sqrt(math.prod(sorted(x.shape[1] for x in turns)[-2:]))
    faint = jnp.max(jnp.where(spare[0], svds[0].values, 0)) / size
    level = max(1e-2 * seen, 16 * arrays.eps(core.dtype)) + 30 * faint
    warn_if(normal > level * whole, _MESSAGE)
