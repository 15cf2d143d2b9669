"""From JAX's primitives and their parameters to the operations on factored values.

A rule gets the operands, the parameters, the `shape` of the result and the `eqn`. It is
used only if `_UNDERSTOOD` names every parameter that is set.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import PyTree

from ..._linalg import arrays
from ..._types import AnyArray
from .arithmetic import scaled
from .indices import (
    as_lazy_value,
    broadcast,
    concatenate,
    gather,
    gathered,
    pad,
    reading,
    reshape,
    scatter,
    sliced,
    transpose,
    window,
)
from .linear import (
    Labels,
    by_columns,
    cumulative_sum,
    entrywise_product,
    fourier_transform,
    product,
    reduce_sum,
)
from .settings import Shape
from .values import Held, Lazy, NotSeparable, Spread, formed, spread

_DROPS = lax.GatherScatterMode.FILL_OR_DROP


# They say where or how fast a result is computed, and leave its value alone.
_HINTS = {
    "sharding",
    "out_sharding",
    "indices_are_sorted",
    "unique_indices",
    "precision",
}
_SCATTER = "dimension_numbers mode update_jaxpr update_consts"
_UNDERSTOOD = {
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "conj": "input_dtype",
    "conv_general_dilated": """window_strides padding lhs_dilation rhs_dilation
        dimension_numbers feature_group_count batch_group_count preferred_element_type""",
    "convert_element_type": "new_dtype weak_type",
    "cumsum": "axis reverse",
    "dot_general": "dimension_numbers preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "fft": "fft_type fft_lengths",
    "gather": "dimension_numbers slice_sizes mode fill_value",
    "integer_pow": "y",
    "iota": "dtype shape dimension",
    "lowrank_jax_product": "axes",
    "pad": "padding_config",
    "reduce_sum": "axes",
    "reduce_window_sum": """window_dimensions window_strides padding base_dilation
        window_dilation""",
    "reshape": "new_sizes",
    "rev": "dimensions",
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "squeeze": "dimensions",
    "stack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "unstack": "axis",
    **dict.fromkeys(["scatter", "scatter-add", "scatter-sub", "scatter-mul"], _SCATTER),
}
_MODES = (
    None,
    _DROPS,
    lax.GatherScatterMode.CLIP,
    lax.GatherScatterMode.PROMISE_IN_BOUNDS,
)


def is_understood(eqn: core.JaxprEqn) -> bool:
    """Whether a rule for this primitive would account for all of its parameters."""
    name, p = eqn.primitive.name, eqn.params
    if RULES.get(name) is _columnwise:  # it hands them all on
        return True
    known = {*_HINTS, *_UNDERSTOOD.get(name, "").split()}
    # An algorithm, unlike a precision, says to which type the operands are rounded.
    rounds = isinstance(p.get("precision"), lax.DotAlgorithm | lax.DotAlgorithmPreset)
    is_set = {key for key, x in p.items() if x is not None}
    return is_set <= known and p.get("mode") in _MODES and not rounds


def _indices(x: Held) -> AnyArray:
    x = formed(x)
    return x if arrays.is_traced(x) else np.asarray(x)


def _iota(shape: Shape, dtype: np.dtype, dimension: int, **_: PyTree) -> Held:
    return broadcast(np.arange(shape[dimension], dtype=dtype), shape, [dimension])


def _slice(x: Held, **p: PyTree) -> Held:
    steps = p["strides"] or [1] * len(x.shape)
    return sliced(
        x,
        dict(enumerate(map(np.arange, p["start_indices"], p["limit_indices"], steps))),
    )


def _split(x: Held, sizes: Sequence[int], axis: int, **_: PyTree) -> list[Held]:
    return [
        sliced(x, {axis: part})
        for part in np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    ]


def _stack(*values: Held, axis: int, shape: Shape, **_: PyTree) -> Held:
    thin = (*shape[:axis], 1, *shape[axis + 1 :])
    return concatenate([reshape(x, thin) for x in values], axis)


def _unstack(x: Held, axis: int, shape: Shape, **_: PyTree) -> list[Held]:
    return [reshape(part, shape) for part in _split(x, [1] * x.shape[axis], axis)]


def _tile(x: Held, shape: Shape, **_: PyTree) -> Held:
    return sliced(
        x, {a: np.arange(m) % n for a, (n, m) in enumerate(zip(x.shape, shape))}
    )


def _dynamic_slice(x: Held, *starts: Held, shape: Shape, **_: PyTree) -> Held:
    return reading(x, window(list(map(_indices, starts)), shape, x.shape), shape)


def _dynamic_update(x: Held, update: Held, *starts: Held, **_: PyTree) -> Held:
    return scatter(
        x, update, window(list(map(_indices, starts)), update.shape, x.shape), True
    )


def _gather(x: Held, indices: Held, shape: Shape, **p: PyTree) -> Held:
    drops = p["mode"] == _DROPS
    reads = gathered(x.shape, indices, p["dimension_numbers"], p["slice_sizes"], drops)
    return gather(x, reads, shape, p["fill_value"] if drops else 0)


def _scatter(
    x: Held, indices: Held, updates: Held, eqn: core.JaxprEqn, **p: PyTree
) -> Held:
    """A scatter writes where the gather of the same indices reads."""
    name, n = eqn.primitive.name, p["dimension_numbers"]
    numbers = lax.GatherDimensionNumbers(
        n.update_window_dims,
        n.inserted_window_dims,
        n.scatter_dims_to_operand_dims,
        n.operand_batching_dims,
        n.scatter_indices_batching_dims,
    )
    widths = iter(updates.shape[a] for a in n.update_window_dims)
    skipped = {*n.inserted_window_dims, *n.operand_batching_dims}
    sizes = [1 if a in skipped else next(widths) for a in range(len(x.shape))]
    drops = p["mode"] != lax.GatherScatterMode.CLIP
    reads = gathered(x.shape, indices, numbers, sizes, drops)
    if name == "scatter" and p["update_jaxpr"] is not None:  # `.at[...].apply`
        raise NotSeparable
    if name == "scatter-mul":
        old = reading(x, reads, updates.shape)
        if not p["unique_indices"] or not isinstance(old, Lazy):
            raise NotSeparable
        updates = entrywise_product(old, updates)
    if name == "scatter-sub" and isinstance(updates, Lazy):
        updates = scaled(updates, -1.0)
    elif name == "scatter-sub":
        small = updates.array if isinstance(updates, Spread) else formed(updates)
        updates = spread(-small, updates.shape)
    return scatter(x, updates, reads, name in ("scatter", "scatter-mul"))


def _dot(x: Held, z: Held, dimension_numbers: tuple, **_: PyTree) -> Held:
    return product(x, z, Labels.of_dot(dimension_numbers, [len(x.shape), len(z.shape)]))


def _columnwise(*values: Held, eqn: core.JaxprEqn, shape: Shape, **p: PyTree) -> Held:
    """A product or a solve with a matrix that is no array, for its last operand."""
    *fixed, x = values
    axis = int(not p.get("left_side", True))
    usual = ((1,), (0,)), ((), ())
    if not isinstance(x, Lazy | Spread) or p.get("dimension_numbers", usual) != usual:
        raise NotSeparable
    fn = functools.partial(eqn.primitive.bind, **p)
    return by_columns(x, fn, list(map(formed, fixed)), axis, shape[axis])


RULES: dict[str, Callable] = {
    "iota": _iota,
    "broadcast_in_dim": lambda x, **p: broadcast(
        x, p["shape"], p["broadcast_dimensions"]
    ),
    "reshape": lambda x, **p: reshape(x, p["shape"]),
    "squeeze": lambda x, **p: reshape(x, p["shape"]),
    "transpose": lambda x, **p: transpose(x, p["permutation"]),
    "slice": _slice,
    "rev": lambda x, **p: sliced(
        x, {a: np.arange(x.shape[a])[::-1] for a in p["dimensions"]}
    ),
    "pad": lambda x, fill, **p: pad(x, formed(fill), p["padding_config"], p["shape"]),
    "concatenate": lambda *xs, **p: concatenate(xs, p["dimension"]),
    "split": _split,
    "stack": _stack,
    "unstack": _unstack,
    "tile": _tile,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    **dict.fromkeys(["scatter", "scatter-add", "scatter-sub", "scatter-mul"], _scatter),
    "reduce_sum": lambda x, **p: reduce_sum(as_lazy_value(x), p["axes"]),
    "cumsum": lambda x, **p: cumulative_sum(as_lazy_value(x), p["axis"], p["reverse"]),
    "fft": lambda x, **p: fourier_transform(
        as_lazy_value(x), p["fft_type"], p["fft_lengths"]
    ),
    "dot_general": _dot,
    "lowrank_jax_product": lambda x, z, **p: product(x, z, Labels(*p["axes"])),
    **dict.fromkeys(
        [
            "triangular_solve",
            "tridiagonal_solve",
            "bcoo_dot_general",
            "bcsr_dot_general",
        ],
        _columnwise,
    ),
}
