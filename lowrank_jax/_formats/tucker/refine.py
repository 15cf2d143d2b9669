"""Make the modes of a truncation agree on what they keep.

The higher-order SVD picks each mode's directions alone. Where singular values tie across
the cut, or the leading directions of the modes do not meet in the tensor, it can keep
far less than there is room for, or nothing. Only then are its vectors improved, by
higher-order orthogonal iteration (De Lathauwer, De Moor and Vandewalle, 2000).
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._linalg import arrays, loops
from ..._linalg.arrays import conj, coordinates, matmul
from ..._linalg.control import any_member, select

# Orthogonal terms of equal weight separate faster than linearly.
_SWEEPS = 8
# Singular values tie if they differ by less than this fraction.
_TIE = 1e-3
# A direction is idle if it keeps less than this fraction of what a random choice would.
_IDLE = 0.05


def refined(
    core: Array,
    vectors: Sequence[Array],
    spectra: Sequence[Array],
    counts: Sequence[Int[Array, ""] | int],
    choose: Callable[[int, Array], Array],
    held: Sequence[int] | None = None,
) -> list[Array]:
    """`vectors`, or others that drop less of `core`, so bounds on that still hold.

    Args:
        core: What is truncated.
        vectors: Each mode's own choice, as rows.
        spectra: The singular values that each mode chose by.
        counts: How many of those it took.
        choose: Maps a mode and a matrix to the rows it would choose for that unfolding.
        held: How many rows come before the chosen ones in each mode.
    """
    held = held or [0] * core.ndim
    frozen, own = lax.stop_gradient((core, list(vectors)))
    noise = arrays.eps(core.dtype) * arrays.frobenius(frozen)
    kept = arrays.mode_products(frozen, [conj(p).T for p in own])
    shares = [len(p) / p.shape[1] for p in vectors]
    chance = [math.sqrt(math.prod(shares) / share) for share in shares]
    if core.ndim == 2:
        # A matrix has one rank for both modes, so one of them often has room to spare.
        chance = [0.0, 0.0]
    flags = [
        _is_ambiguous(arrays.unfold(kept, mode)[held[mode] :], *facts, noise)
        for mode, facts in enumerate(zip(spectra, counts, chance))
    ]
    ambiguous = jnp.any(jnp.stack(flags))

    # Otherwise a gradient would set aside room for the sweeps in every step.
    @jax.checkpoint
    def improved(core: Array, vectors: list[Array]) -> list[Array]:
        found = _iterated(core, vectors, choose, 16 * noise)
        better = _dropped(core, found) < _dropped(core, vectors) - 16 * noise
        return select(ambiguous & better, found, vectors)

    return loops.cond(
        any_member(ambiguous), improved, lambda _, p: p, core, list(vectors)
    )


def _is_ambiguous(
    slices: Array,
    values: Array,
    count: Int[Array, ""] | int,
    chance: float,
    noise: Array,
) -> Bool[Array, ""]:
    """Whether a mode's cut splits a tie, or a direction that it took is idle."""
    width = len(slices)
    if not width:
        return jnp.zeros((), bool)
    values = arrays.resize(values, (width + 1,))
    taken, following = values[:-1], values[1:]
    position = jnp.arange(1, width + 1, dtype=np.int32)
    tied = (position == count) & (taken - following <= _TIE * taken + 2 * noise)
    idle = (
        jnp.max(jnp.abs(slices), axis=1)
        < _IDLE * chance * taken / slices.shape[1] ** 0.5
    )
    return jnp.any((position <= count) & (taken > 100 * noise) & (tied | idle))


def _iterated(
    core: Array, vectors: list[Array], choose: Callable, faint: Array
) -> list[Array]:
    """Each mode in turn chooses for what the other modes keep."""

    def sweep(current: list[Array], _: None) -> tuple[list[Array], None]:
        current = list(current)
        for mode, own in enumerate(vectors):
            others = [None if i == mode else conj(p).T for i, p in enumerate(current)]
            seen = arrays.unfold(arrays.mode_products(core, others), mode)
            # Rows that nothing else decides must not stray into inactive directions.
            spare = arrays.scale(faint, own.T)
            current[mode] = choose(mode, jnp.concatenate([seen, spare], axis=1))
        return current, None

    start = [_tilted(p, mode) for mode, p in enumerate(vectors)]
    return loops.scan(sweep, start, length=_SWEEPS)[0]


def _tilted(rows: Array, mode: int) -> Array:
    """A generic linear image of the rows, since a symmetric choice is a fixed point."""
    into, out = (arrays.generic(rows.shape, rows.dtype, 2 * mode + k) for k in (2, 3))
    size = 0.3 * math.sqrt(rows.shape[1] / len(rows))
    return rows + size * matmul(coordinates(rows, into), out)


def _dropped(core: Array, vectors: Sequence[Array]) -> Array:
    core, vectors = lax.stop_gradient((core, vectors))
    kept = arrays.mode_products(core, [conj(p).T for p in vectors])
    return arrays.frobenius(core - arrays.mode_products(kept, vectors))
