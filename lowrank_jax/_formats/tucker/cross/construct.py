"""Choose the search, and cut its cross to the rank or tolerance asked for."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...._checks import validating
from ...._linalg import arrays
from ...._types import Numbers, Rank, Scalar
from ..construct import check_ranks, from_dense, largest_ranks
from ..factors import Factors
from . import accuracy, adaptive, reach, traced
from .function import Function

# Up to this size, all entries cost less than a search.
_SMALL = 2**18


@validating
def from_function(
    fn: Callable[..., Numbers],
    grids: Sequence[Numbers],
    rank: Rank | None,
    rtol: Scalar | None,
) -> Factors | jax.Array:
    """The cross, or all entries if they are few."""
    _check_rtol(rtol)
    with arrays.numerics():
        function = Function(fn, grids)
        ranks = None if rank is None else check_ranks(rank, function.shape)
        is_traced = function.is_traced or arrays.is_traced(rtol)
        # Under `jit` even a new constant is a tracer, whatever `fn` returns.
        if ranks is None and (is_traced or arrays.is_traced(jnp.zeros(()))):
            raise ValueError(
                "Under `jit`, `vmap` or `grad`, `from_function` needs `rank`: a shape "
                "cannot depend on the data. With both, `rtol` zeroes the tail within "
                "that rank."
            )
        if math.prod(function.shape) <= _SMALL:
            entries = function.traced_entries if is_traced else function.known_entries
            a = entries(np.ix_(*map(np.arange, function.shape)))
            return jnp.asarray(a, function.dtype)
        rtol = 0.0 if rtol is None else rtol
        if ranks and is_traced:
            y, error = traced.search(function, ranks, rtol)
        else:
            cross, error = adaptive.search(function, ranks, float(rtol))
            convert = lambda x: jnp.asarray(np.asarray(x, function.dtype))
            y = Factors(convert(cross.core), tuple(map(convert, cross.bases)))
    y = _truncated(y, ranks, rtol, error)
    return reach.checked(y, function) if function.is_traced else y


def _check_rtol(rtol: object) -> None:
    if rtol is None:
        return
    if not isinstance(rtol, Scalar) or isinstance(rtol, bool):
        raise TypeError(f"`rtol` must be one real number, got {rtol!r}.")
    if not arrays.is_traced(rtol) and not float(rtol) >= 0:
        raise ValueError(f"`rtol` must be at least 0, got {rtol}.")


def _truncated(
    y: Factors, ranks: tuple[int, ...] | None, rtol: Scalar, error: Scalar
) -> Factors:
    """The cross has used `error` of the tolerance, and what is below that is noise."""
    rtol, error = (arrays.cast_like(x, y.dtype) for x in (rtol, error))
    noise = jnp.minimum(2 * error, accuracy.noise_limit(y.dtype))
    left = lax.stop_gradient(jnp.maximum(rtol - error, noise))
    kept = ranks and largest_ranks(list(map(min, ranks, y.widths)))
    small = from_dense(y.core, kept, left)
    return _expanded(small, y.bases, ranks or small.widths)


@functools.partial(jax.jit, static_argnums=2)
def _expanded(
    small: Factors, bases: tuple[jax.Array, ...], widths: tuple[int, ...]
) -> Factors:
    y = Factors(small.core, tuple(map(arrays.matmul, small.bases, bases)))
    return y if y.widths == widths else y.resized(widths).completed()
