"""Factors from a dense array or from arbitrary factors, and the ranks they may have."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._checks import validating
from ..._linalg import arrays
from ..._linalg.basis import complete, span
from ..._linalg.subspace import Svd
from ..._terms.bodies import Multilinear
from ..._terms.real_part import split
from ..._types import Numbers, Rank, Scalar
from .compress import leading_vectors, mode_svds, needed_ranks
from .factors import Factors


def as_ranks(
    rank: object, modes: int, name: str = "rank", what: str = "modes"
) -> tuple[int, ...]:
    """One positive integer for each mode, or for each of `what` else has a rank."""
    is_vector = isinstance(rank, Sequence) or len(getattr(rank, "shape", ())) == 1
    given: Iterable = (
        rank if is_vector and isinstance(rank, Iterable) else [rank] * modes
    )
    whole = lambda r: 0 if isinstance(r, bool) else operator.index(r)
    try:
        ranks = tuple(map(whole, given))
    except TypeError:
        ranks = (0,)
    if len(ranks) != modes or min(ranks, default=1) < 1:
        raise ValueError(
            f"`{name}` must be a positive integer (or one for each of the {modes} "
            f"{what}), known before tracing, got {rank!r}."
        )
    return ranks


def largest_ranks(limits: Sequence[int]) -> tuple[int, ...]:
    """The largest ranks within `limits` that a core can have."""
    return tuple(min(r, math.prod(limits) // r) for r in limits)


@validating
def check_ranks(rank: Rank, shape: Sequence[int]) -> tuple[int, ...]:
    ranks = as_ranks(rank, len(shape))
    if any(r > n for r, n in zip(ranks, shape)):
        most = min(shape) if len(shape) == 2 else largest_ranks(shape)
        wanted = f"between 1 and {most} for shape {tuple(shape)}"
        raise ValueError(f"`rank` must be {wanted}, got {rank}.")
    if ranks != largest_ranks(ranks):
        raise ValueError(
            f"No core has `rank` {ranks}: each rank must be at most the product of the "
            f"others. The nearest allowed is {largest_ranks(ranks)}."
        )
    return ranks


@validating
def from_dense(a: Array, rank: Rank | None, rtol: Scalar | None) -> Factors:
    """With both `rank` and `rtol`, the rank is the width and `rtol` may zero a tail."""
    if rtol is not None and not arrays.is_traced(rtol) and not rtol >= 0:
        raise ValueError(f"`rtol` must be at least 0, got {rtol}.")
    if a.size == 0:
        raise ValueError(f"`a` must not be empty, got shape {a.shape}.")
    if rank is not None:
        return _from_dense(a, check_ranks(rank, a.shape), rtol)
    require_known("from_dense", a, rtol)
    # These ranks become the shape of a core, which cannot be empty.
    ranks = np.maximum(_own_ranks(a, rtol), 1).tolist()
    return _from_dense(a, largest_ranks(ranks), rtol)


def require_known(constructor: str, *data: object) -> None:
    """Raise unless the ranks can be chosen now, from the values of `data`."""
    # Under `jit` even a new constant is a tracer, whatever the data are.
    if arrays.is_traced(data, jnp.zeros(())):
        raise ValueError(
            f"Under `jit`, `vmap` or `grad`, `{constructor}` needs `rank`: a shape cannot "
            "depend on the data. With both, `rtol` zeroes the tail within that rank."
        )


@jax.jit
def _own_ranks(a: Array, rtol: Numbers | None) -> Array:
    return _numerical_ranks(mode_svds(a), a, rtol)


def _numerical_ranks(svds: Sequence[Svd], a: Array, rtol: Numbers | None) -> Array:
    """The ranks above rounding noise, and within `rtol` if that is given."""
    norm = arrays.frobenius(svds[0].values)
    floor = 4 * arrays.eps(a.dtype) * norm
    ranks = jnp.stack([jnp.sum(s.values > floor, dtype=np.int32) for s in svds])
    if rtol is not None:
        ranks = jnp.minimum(ranks, needed_ranks(svds, arrays.scale(rtol, norm)))
    return ranks


@functools.partial(jax.jit, static_argnums=1)
def _from_dense(a: Array, widths: tuple[int, ...], rtol: Numbers | None) -> Factors:
    svds = mode_svds(a)
    ranks = jnp.minimum(_numerical_ranks(svds, a, rtol), np.array(widths, np.int32))
    vectors = leading_vectors(a, svds, widths, ranks)
    bases = tuple(complete(rows, count) for rows, count in zip(vectors, ranks))
    core = arrays.mode_products(a, [arrays.conj(basis).T for basis in bases])
    # The padding is exactly zero, but a change in `a` may still move it.
    padding = ~Factors(core, bases, ranks).active_entries() & jnp.isfinite(core)
    return Factors(core - lax.stop_gradient(jnp.where(padding, core, 0)), bases)


@validating
def from_rows(core: Array, rows: Sequence[Array], rank: Rank | None) -> Factors:
    """Factors of core ×ᵢ rows[i], for rows that need not be orthonormal."""
    shape = [x.shape[1] for x in rows]
    if 0 in shape or core.size == 0:
        shapes = [x.T.shape for x in rows]
        raise ValueError(f"Factors must not be empty, got shapes {shapes}.")
    own = largest_ranks([min(x.shape) for x in rows])
    widths = own if rank is None else check_ranks(rank, shape)
    core, *rows = arrays.promote(core, *rows)
    return _from_rows(core, rows, widths)


@functools.partial(jax.jit, static_argnums=2)
def _from_rows(core: Array, rows: list[Array], widths: tuple[int, ...]) -> Factors:
    # A tiny column may be paired with a huge one, so every column counts equally.
    unit = [arrays.scale(1 / jax.vmap(arrays.magnitude)(x)[:, None], x) for x in rows]
    y = Factors(core, tuple(rows)).moved_to([span(x) for x in unit])
    kept = largest_ranks([min(pair) for pair in zip(widths, y.core.shape)])
    if kept != y.core.shape:
        y = y.restricted(leading_vectors(y.core, mode_svds(y.core), kept, None))
    return y if kept == widths else y.resized(widths).completed()


@jax.jit
def real_part(y: Factors) -> Factors:
    """Re Y at twice the widths, or as many as the sizes allow."""
    body = split(Multilinear(y.core, y.bases))[0]
    # The real and imaginary parts of a basis are often dependent, and a span of them would
    # then lose derivatives. So each basis spans Re Y itself, seen through the others.
    frozen = [span(lax.stop_gradient(x)) for x in body.rows]
    overlaps = body.overlaps(frozen)
    bases = []
    for mode, rows in enumerate(body.rows):
        others = [None if i == mode else x for i, x in enumerate(overlaps)]
        weights = arrays.unfold(arrays.mode_products(body.core, others), mode)
        seen = arrays.contract(arrays.coordinates(rows, frozen[mode]), weights, 0, 0)
        weights = arrays.coordinates(weights, span(lax.stop_gradient(seen)))
        bases.append(span(arrays.matmul(weights.T, rows)))
    return Factors(body.contract(bases), tuple(bases))
