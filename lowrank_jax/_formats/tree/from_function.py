"""A train or tree from a function of the coordinates, by cross approximation."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._linalg import arrays
from ..._linalg.memory import check_fits
from ..._types import AnyArray, Numbers
from ..cross import accuracy, adaptive
from ..cross.function import Function
from ..cross.survey import DEEP_SAMPLES, SAMPLES
from .layout import Layout
from .network import Network, stacked

# Up to this many entries, all are evaluated.
_SMALL = 2**22
# The most fibres for an edge, unless a rank that is given without `rtol` asks for more.
_MOST_RANK = 128


def from_function(
    fn: Callable[..., Numbers],
    grids: Sequence[AnyArray],
    layout: Layout,
    ranks: tuple[int, ...],
    rtol: float | None,
) -> Network | Array:
    """An interpolant to be truncated to `ranks`, or the full array if that is small or traced."""
    with jax.ensure_compile_time_eval():
        first = arrays.inexact(fn(*(x[:1] for x in grids)), "fn(...)")
    if math.prod(layout.shape) <= _SMALL or arrays.is_traced(first, grids):
        check_fits(layout.shape, first.dtype)
        mesh = jnp.meshgrid(*grids, indexing="ij", sparse=True)
        return jnp.broadcast_to(arrays.inexact(fn(*mesh), "fn(...)"), layout.shape)
    wanted = max(rtol or 0, 1e3 * arrays.eps(first.dtype))
    # The truncation finds better directions in an interpolant of about twice its ranks.
    most = [min(2 * r + 6, max(_MOST_RANK, 2 * r * (rtol is None))) for r in ranks]
    tree, cut = layout, ranks
    if layout.is_train:
        # Bond 0 is the edge above leaf 0, and bond k that above the k-th inner node. The
        # other leaves are no edges of the train, so their ranks are free.
        tree, free = _as_tree(layout), layout.shape[1:]
        most, cut = ([x[0], *free, *x[1:]] for x in (most, ranks))
    with jax.ensure_compile_time_eval():
        cores, error, _ = adaptive.search(
            Function(fn, grids), tree, most, cut, wanted / 2
        )
    # A rank that the user has limited is expected to cost accuracy.
    allowed = 100 * wanted if rtol is not None and max(ranks) > _MOST_RANK else 1e-2
    if not cores[-1].any():
        accuracy.warn_of_zero(DEEP_SAMPLES if tree.is_deep else SAMPLES, "from_vectors")
    else:
        remedy = "Raise `rank`, or make neighbours of the axes that `fn` couples."
        accuracy.warn_of_error(error, allowed, remedy)
    # The root has the size of a typical entry, which single precision may not hold.
    exponent = math.frexp(np.abs(cores[-1]).max())[1]
    cores[-1] = cores[-1] / 2.0**exponent
    leaves, inner = cores[: len(grids)], cores[len(grids) :]
    if layout.is_train:
        merged = (np.matmul(leaf.T, core) for leaf, core in zip(leaves[1:], inner))
        cores = [leaves[0], *merged]
    else:
        cores = [*leaves, *(core[:, None] for core in inner)]
    y = stacked(layout, [core.astype(first.dtype) for core in cores])
    return y.replace(exponent=y.exponent + exponent)


def _as_tree(train: Layout) -> Layout:
    """The tree whose inner nodes each join one more axis to those before it."""
    d = len(train.shape)
    before = [0, *range(d, 2 * d - 2)]
    return Layout(train.shape, tuple(zip(range(1, d), before)))
