"""Keep the library's own operations whole in the trace of a dense function.

Such a function gets plain tracers. An operator that is applied to one would fall apart
into slices and products, and a state would be multiplied out. So while it is traced,
they bind this primitive, which carries both meanings.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax.core
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._linalg.memory import unlimited

_active = contextvars.ContextVar("marking", default=False)
marked_call = core.Primitive("lowrank_jax_marked")


def is_marking() -> bool:
    return _active.get()


@contextlib.contextmanager
def marking(active: bool) -> Iterator[None]:
    token = _active.set(active)
    try:
        yield
    finally:
        _active.reset(token)


def marked(dense: Callable, factored: Callable, *arguments: PyTree) -> Array:
    """`dense(*arguments)`. An interpreter calls `factored`, with factored values in them."""
    leaves, tree = jax.tree.flatten(arguments)
    fixed = tuple(None if eqx.is_array(x) else x for x in leaves)
    operands = filter(eqx.is_array, leaves)
    return marked_call.bind(
        *operands, dense=dense, factored=factored, form=(tree, fixed)
    )


def arguments_of(operands: Sequence[PyTree], form: tuple) -> tuple:
    tree, fixed = form
    given = iter(operands)
    return jax.tree.unflatten(tree, [next(given) if x is None else x for x in fixed])


def _run(*operands: Array, dense: Callable, factored: Callable, form: tuple) -> Array:
    with marking(False), unlimited():
        return dense(*arguments_of(operands, form))


def _abstract(*avals: PyTree, **parameters: PyTree) -> PyTree:
    return jax.make_jaxpr(functools.partial(_run, **parameters))(*avals).out_avals[0]


def _jvp(primals: tuple, tangents: tuple, **parameters: PyTree) -> tuple:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_run, **parameters), tuple(primals), tangents)


def _batched(operands: tuple, axes: tuple, **parameters: PyTree) -> tuple:
    return jax.vmap(functools.partial(_run, **parameters), tuple(axes))(*operands), 0


marked_call.def_impl(_run)
marked_call.def_abstract_eval(_abstract)
ad.primitive_jvps[marked_call] = _jvp
batching.primitive_batchers[marked_call] = _batched
mlir.register_lowering(marked_call, mlir.lower_fun(_run, multiple_results=False))
