"""Give a value the derivative of another expression, which is never evaluated.

A `custom_jvp` rule cannot count on calling its own function for second derivatives: in
reverse mode, `scan` inlines that call and drops the rule. A primitive survives.
"""

from collections.abc import Sequence

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike

_attach = core.Primitive("lowrank_jax_attach")


def with_derivative_of(value: Array, source: Array) -> Array:
    """`value`, with the derivative of `source`."""
    return _attach.bind(jax.lax.stop_gradient(value), source)


def _jvp(primals: Sequence[ArrayLike], tangents: Sequence) -> tuple:
    return _attach.bind(*primals), tangents[1]


def _batched(operands: Sequence, axes: Sequence[int | None]) -> tuple:
    size = next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
    aligned = (batching.bdim_at_front(x, axis, size) for x, axis in zip(operands, axes))
    return _attach.bind(*aligned), 0


_attach.def_impl(lambda value, _: value)
_attach.def_abstract_eval(lambda value, _: value)
ad.primitive_jvps[_attach] = _jvp
batching.primitive_batchers[_attach] = _batched
mlir.register_lowering(_attach, lambda _, value, source: [value])
