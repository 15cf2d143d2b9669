"""Tucker factors from a function of the coordinates.

A cross approximation on the tree of one level gives an interpolant of higher rank, which is then
truncated to the rank or tolerance that was asked for.
"""

import functools
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._checks import validating
from ..._linalg import arrays, loops
from ..._linalg.control import any_member, nan_unless
from ..._linalg.subspace import tails
from ..._tracing.staging import TracedFunction
from ..._types import AnyArray, Flag, Numbers, Rank, Scalar
from ..cross import accuracy, adaptive, traced
from ..cross.function import Function
from ..cross.survey import SAMPLES
from ..tree.layout import Layout
from .compress import mode_svds
from .construct import check_ranks, from_dense, largest_ranks, require_known
from .factors import Factors

# Up to this size, all entries cost less than a search.
_SMALL = 2**18


@validating
def from_function(
    fn: Callable[..., Numbers],
    grids: Sequence[Numbers],
    rank: Rank | None,
    rtol: Scalar | None,
) -> Factors | jax.Array:
    """The factors, or the full array if it is small, which the caller then compresses."""
    _check_rtol(rtol)
    with arrays.numerics():
        function = Function(fn, grids)
        ranks = None if rank is None else check_ranks(rank, function.shape)
        is_traced = function.is_traced or arrays.is_traced(rtol)
        if ranks is None:
            require_known("from_function", function.grids, function.probes, rtol)
        if math.prod(function.shape) <= _SMALL:
            entries = function.traced_entries if is_traced else function.known_entries
            a = entries(np.ix_(*map(np.arange, function.shape)))
            return jnp.asarray(a, function.dtype)
        rtol = 0.0 if rtol is None else rtol
        if ranks and is_traced:
            y, error = _traced_search(function, ranks, rtol)
        else:
            y, error = _adaptive_search(function, ranks, float(rtol))
    y = _truncated(y, ranks, rtol, error)
    return _with_entries(y, function) if function.is_traced else y


def _one_level(shape: tuple[int, ...]) -> Layout:
    return Layout(shape, (tuple(range(len(shape))),))


def _factors(cores: Sequence[AnyArray], dtype: np.dtype) -> Factors:
    """From the cores of a `Cross`, whose bases are orthonormal in the mean."""
    *bases, root = cores
    scales = [math.sqrt(basis.shape[1]) for basis in bases]
    convert = lambda x: jnp.asarray(x.astype(dtype))
    bases = tuple(convert(basis / scale) for basis, scale in zip(bases, scales))
    return Factors(convert(root[0] * math.prod(scales)), bases)


def _adaptive_search(
    function: Function, ranks: Sequence[int] | None, rtol: float
) -> tuple[Factors, float]:
    """An interpolant and its relative error, when nothing is traced."""
    shape, noise = function.shape, accuracy.noise_limit(function.dtype)
    # Without ranks, these limits keep the search within memory and a few seconds.
    limits = [min(n, 512, max(64, 2**24 // n)) for n in shape]
    if ranks:
        limits = accuracy.oversampled(ranks, shape, 4, accuracy.LARGEST_CORE)
    found = adaptive.search(function, _one_level(shape), limits, ranks, rtol / 10)
    rounding = 100 * arrays.eps(function.dtype)
    allowed = max(rtol or noise, accuracy.TAIL_SLACK * found.tail, rounding)
    remedy = "Pass a larger `rtol`, or a larger `rank`, which allows more samples."
    if found.error < noise:
        remedy = "That is the rounding in `fn`: pass a larger `rtol`."
    _report(not found.cores[-1].any(), found.error, allowed, remedy)
    return _factors(found.cores, function.dtype), found.error


def _traced_search(
    function: Function, ranks: Sequence[int], rtol: Scalar
) -> tuple[Factors, jax.Array]:
    """The same under a transformation. Only a run that has to warn calls the host."""
    widths = accuracy.oversampled(ranks, function.shape, 2, accuracy.LARGEST_CORE // 8)
    cores, error = traced.search(function, _one_level(function.shape), [*widths, 1])
    y = _factors(cores, function.dtype)
    core = lax.stop_gradient(y.core)
    size, pairs = arrays.frobenius(core), zip(mode_svds(core), ranks)
    lost = jnp.stack([tails(s.values)[min(r, len(s.values))] for s, r in pairs])
    allowed = accuracy.TAIL_SLACK * jnp.max(lost) / arrays.divisor(core)
    allowed = jnp.maximum(allowed, lax.stop_gradient(rtol))
    allowed = jnp.maximum(allowed, accuracy.noise_limit(core.dtype))
    remedy = (
        "Pass a larger `rank`, or call it where nothing is traced, to search longer."
    )
    tell = functools.partial(_report, remedy=remedy)
    report = lambda: jax.debug.callback(tell, size == 0, error, allowed)
    loops.cond(any_member((error > allowed) | (size == 0)), report, lambda: None)
    # An entry of the survey that is not finite must show, though it was not chosen.
    spoiled = nan_unless(jnp.isfinite(error), jnp.ones_like(error))
    return y.replace(core=y.core * spoiled), error


def _report(is_zero: Flag, error: Scalar, allowed: Scalar, remedy: str) -> None:
    if is_zero:
        accuracy.warn_of_zero(SAMPLES, "from_factors")
    else:
        accuracy.warn_of_error(float(error), float(allowed), remedy)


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
    """Truncate `y`. Sampling has used up `error` of the tolerance, and less than that is noise."""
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
    """The truncated core `small` in the interpolant's `bases`, padded to `widths`."""
    y = Factors(small.core, tuple(map(arrays.matmul, small.bases, bases)))
    return y if y.widths == widths else y.resized(widths).completed()


@arrays.numerics()
def _with_entries(y: Factors, function: Function) -> Factors:
    """Y, with the function traced on about 2¹⁶ entries, on which a derivative checks itself."""
    count = max(2, round(2 ** (16 / len(y.shape))))
    coarse = [np.linspace(0, n - 1, min(n, count), dtype=np.int32) for n in y.shape]
    # The derivative adds one point for each vector of a basis.
    points = [np.append(x, np.zeros(r, np.int32)) for x, r in zip(coarse, y.widths)]
    entries = TracedFunction(lambda at: function.traced_entries(jnp.ix_(*at)), points)
    return y.replace(core=sampled_core((y, entries, coarse)))


@eqx.filter_custom_jvp
def sampled_core(inputs: tuple[Factors, TracedFunction, list]) -> jax.Array:
    """The core of Y. `_derivatives` has the rule, which may warn."""
    y, _, _ = inputs
    return y.core
