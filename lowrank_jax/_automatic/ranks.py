"""The start of an automatic solve, and the widths of the arrays that it tries."""

import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._fields.expression import is_factored
from .._formats.tucker.construct import largest_ranks
from .._linalg import arrays
from .._linalg.memory import TooLargeError, check_fits
from .._states.lowrank import LowRank
from .._states.network import NetworkState
from .._states.tucker import Tucker
from .._states.working_form import checked_start, is_state, working_form

# A step holds about this many arrays as large as the state in its enlarged bases.
_COPIES = 40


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
        most = largest_ranks([min(n, max_rank or n) for n in a.shape])
        if not arrays.is_traced(a) and not jnp.isfinite(a).all():
            raise ValueError("`y0` must be finite, got an array with NaN or inf.")
        y = kind.from_dense(a, rtol=rtol) if rtol and not arrays.is_traced(a) else None
        if y is None or any(map(int.__gt__, working_form(y)[1].widths, most)):
            y = kind.from_dense(a, most)
        errors.append(jnp.linalg.norm(jax.lax.stop_gradient(y.to_dense() - a)))
        norms.append(jnp.linalg.norm(jax.lax.stop_gradient(a)))
        return y

    if arrays.is_traced(y0):
        y = jax.tree.map(compressed, y0)
    else:  # a known start stays known under `jit`
        with jax.core.eval_context():
            y = jax.tree.map(compressed, y0)
    return checked_start(y, "y0"), sum(errors) / arrays.divisor(jnp.array(norms))


def widths_to_try(y0: PyTree, rtol: float, max_rank: int | None) -> Iterator[int]:
    """Growing values of `max_rank`. Each costs a compilation, so the first is generous."""
    states = list(filter(is_state, jax.tree.leaves(y0, is_leaf=is_state)))
    start = max(jax.tree.leaves(working_form(y0)[1].widths))
    longest, axes = max(max(y.shape) for y in states), max(y.ndim for y in states)
    is_network = isinstance(y0, NetworkState)
    full = (
        math.isqrt(math.prod(y0.shape))
        if is_network
        else max(max(largest_ranks(y.shape)) for y in states)
    )
    # Beyond this rank the dense solve is the faster one, unless either is quick.
    most = min(full, max_rank or (256 if is_network else max(64, longest // 6)))
    # The ranks of smooth solutions grow with the number of digits.
    unit = 4 if axes > 2 and not is_network else 8
    width = unit * max(
        math.ceil(1 - math.log10(rtol) / 3 - 1e-9), math.ceil(1.25 * start / unit)
    )
    if start > most and max_rank is None:
        most = start
    while True:
        yield (last := min(width, most))
        width = unit * math.ceil(1.6 * width / unit)
        if last == most or not _fits(states, min(width, most)):
            return


def _fits(states: list[PyTree], width: int) -> bool:
    def entries(y: PyTree) -> int:
        if isinstance(y, NetworkState):
            return sum(y.shape) * width ** (2 if y._network.layout.is_train else 3)
        return 3 * width * sum(y.shape) + math.prod(min(n, 3 * width) for n in y.shape)

    try:
        check_fits((_COPIES, sum(map(entries, states))), states[0].dtype)
    except TooLargeError:
        return False
    return True
