"""Look at a tangent or a cotangent on its way, which a derivative rule alone cannot do.

A rule must be linear in its tangents, or reverse mode could not transpose it.
"""

from collections.abc import Callable, Sequence

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

_inspect = core.Primitive("lowrank_jax_inspect")
_inspect.multiple_results = True


def inspected(
    tangents: Sequence[Array], fixed: Array, forward: Callable, backward: Callable
) -> list[Array]:
    """`tangents`. Forward mode runs `forward(fixed, *tangents)` for its effect, and reverse
    mode runs `backward(fixed, *cotangents)`."""
    return _inspect.bind(fixed, *tangents, forward=forward, backward=backward)


def _run(fixed: Array, *tangents: Array, forward: Callable, **_: PyTree) -> tuple:
    forward(fixed, *tangents)
    return tangents


def _jvp(primals: Sequence, tangents: Sequence, **looks: Callable) -> tuple:
    return _inspect.bind(*primals, **looks), tangents[1:]


def _transposed(
    cotangents: Sequence, fixed: Array, *inputs: PyTree, **looks: Callable
) -> list:
    if not all(isinstance(x, ad.Zero) for x in cotangents):
        cotangents = list(map(ad.instantiate_zeros, cotangents))
        cotangents = inspected(cotangents, fixed, looks["backward"], looks["forward"])
    wanted = map(ad.is_undefined_primal, inputs)
    return [None, *(x if flag else None for x, flag in zip(cotangents, wanted))]


def _batched(operands: Sequence, axes: Sequence, **looks: Callable) -> tuple:
    mapped = {name: jax.vmap(look, tuple(axes)) for name, look in looks.items()}
    return _inspect.bind(*operands, **mapped), axes[1:]


_inspect.def_impl(_run)
_inspect.def_abstract_eval(lambda _, *types, **__: types)
ad.primitive_jvps[_inspect] = _jvp
ad.primitive_transposes[_inspect] = _transposed
batching.primitive_batchers[_inspect] = _batched
mlir.register_lowering(_inspect, mlir.lower_fun(_run))
