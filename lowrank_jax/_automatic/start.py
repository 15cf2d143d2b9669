"""Compress the dense arrays that an automatic solve starts from.

A full SVD of a large array would take longer than the solve. So each mode is first reduced to the
range of a few generic combinations of its fibres (Halko, Martinsson and Tropp 2011). What that
drops is then measured on every entry.
"""

import functools

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._fields.expression import is_factored
from .._formats.tucker.construct import from_dense, largest_ranks
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._linalg.basis import span
from .._states.lowrank import LowRank
from .._states.tucker import Tucker
from .._states.working_form import checked_start
from .._types import Scalar
from .ranks import worthwhile_rank

_OVERSAMPLING = 16


def compressed_start(
    y0: PyTree, rtol: float | None, max_rank: int | None
) -> tuple[PyTree, Array | float]:
    """`y0`, with states for its arrays if it has none, and the share of its norm dropped.

    Without `rtol` they have the width `max_rank`.
    """
    if any(map(is_factored, jax.tree.leaves(y0, is_leaf=is_factored))):
        return checked_start(y0, "y0"), 0.0
    errors, norms = [], []

    def compressed(a: PyTree) -> PyTree:
        if not eqx.is_array(a) or a.ndim < 2:
            return a
        a, kind = arrays.inexact(a, "y0"), LowRank if a.ndim == 2 else Tucker
        most = max_rank or worthwhile_rank(max(a.shape))
        if arrays.is_traced(a):  # only the whole SVD passes on all of a derivative
            y = kind.from_dense(a, _widths(a, most))
            error = arrays.frobenius(lax.stop_gradient(y.to_dense() - a))
        elif not jnp.isfinite(a).all():
            raise ValueError("`y0` must be finite, got an array with NaN or inf.")
        else:
            y, error = _within(a, rtol, most) if rtol else _sketched(a, most, 0.0)
            y = kind._from_factors(y)
        errors.append(error)
        norms.append(arrays.frobenius(lax.stop_gradient(a)))
        return y

    if not any(eqx.is_array(a) and a.ndim > 1 for a in jax.tree.leaves(y0)):
        got = f"shape {y0.shape}" if eqx.is_array(y0) else type(y0).__name__
        raise TypeError(
            f"`y0` must hold an array of two or more axes, or a state like `LowRank`, got {got}. "
            "Do not flatten a grid, and pass `dt0=None` before `y0` in `solve`."
        )
    if arrays.is_traced(y0):
        y = jax.tree.map(compressed, y0)
    else:  # a known start stays known under `jit`
        with jax.core.eval_context():
            y = jax.tree.map(compressed, y0)
    return checked_start(y, "y0"), sum(errors) / arrays.divisor(jnp.array(norms))


def _widths(a: Array, width: int) -> tuple[int, ...]:
    return largest_ranks([min(n, width) for n in a.shape])


def _within(a: Array, rtol: float, most: int) -> tuple[Factors, Array]:
    """`a` at about the least ranks that hold it to `rtol`, or else at `most`, and the error."""
    rtol, width = max(rtol, 32 * float(arrays.eps(a.dtype))), min(16, most)
    y, error = _sketched(a, width, rtol / 2)
    while error > rtol * arrays.frobenius(a) and width < min(most, max(a.shape)):
        y, error = _sketched(a, width := min(2 * width, most), rtol / 2)
    used = (jnp.any(arrays.unfold(y.core, i) != 0, axis=1).sum() for i in y.modes)
    return y.resized(largest_ranks([max(int(r), 1) for r in used])), error


@functools.partial(jax.jit, static_argnums=1)
@arrays.numerics()
def _sketched(a: Array, width: int, rtol: Scalar) -> tuple[Factors, Array]:
    """`a` at this width, with zeros for a tail within `rtol`, and the norm of the error."""
    core, ranges = a, []
    for mode in range(a.ndim):
        fibres = arrays.unfold(core, mode)
        count = min(width + _OVERSAMPLING, *fibres.shape)
        mixer = arrays.generic((count, fibres.shape[1]), a.dtype, mode)
        ranges.append(span(arrays.contract(mixer, fibres, 1, 1)))
        core = arrays.mode_product(core, arrays.conj(ranges[-1]).T, mode)
    y = from_dense(core, _widths(a, width), rtol)
    y = Factors(y.core, tuple(map(arrays.matmul, y.bases, ranges)))
    return y, arrays.frobenius(arrays.mode_products(y.core, y.bases) - a)
