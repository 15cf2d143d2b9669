"""A linear map whose transpose is computed by a method of its own.

An adjoint equation is not the transpose of any computation, so a derivative rule must state both
directions. `custom_vjp` would give up forward mode, and `linear_call` cannot be batched. Hence
this primitive, which holds the two Python functions and traces one only when it is needed.
"""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import ArrayLike, PyTree

from . import arrays, loops
from .tangents import jvp_in_moving, with_zeros

_map = core.Primitive("lowrank_jax_linear_map")
_map.multiple_results = True


def linear_map(
    forward: Callable, backward: Callable, fixed: PyTree, x: PyTree, like: PyTree
) -> PyTree:
    """`forward(fixed, x)`, which is shaped `like`.

    Reverse mode runs `backward(fixed, cotangent, zeros like x)`. Neither function may close
    over a traced value, and neither has to be linear as JAX sees it.
    """
    given, static = eqx.partition(fixed, eqx.is_array)
    given, x, like = loops.varying((given, x, like))
    (known, tree), (inputs, x_tree) = map(jax.tree.flatten, (given, x))
    outputs, out_tree = jax.tree.flatten(like)

    def flat(fn: Callable, *trees: PyTree) -> Callable:
        def run(known: list, *lists: list) -> list:
            fixed = eqx.combine(jax.tree.unflatten(tree, known), static)
            out = fn(fixed, *map(jax.tree.unflatten, trees, lists))
            return loops.varying(jax.tree.leaves(out))

        return run

    out = _map.bind(
        *known,
        *inputs,
        forward=flat(forward, x_tree),
        backward=flat(backward, out_tree, x_tree),
        count=len(known),
        types=tuple(jax.typeof(x).update(weak_type=False) for x in outputs),
    )
    return jax.tree.unflatten(out_tree, out)


def batched_like(x: PyTree, others: PyTree) -> PyTree:
    """`x` itself, but `vmap` batches all of it if it batches any of `others`.

    It batches the tangents from a `linear_map` so, and values must match their tangents.
    """
    same = lambda _, x, *__: x
    return linear_map(same, same, others, x, x)


def with_stand_in(backward: Callable, stand_in: Callable) -> Callable:
    """A `backward` for `linear_map`, which a second derivative replaces by `stand_in`.

    It is for a `backward` that has no derivative of its own, such as one with a `while_loop`.
    """
    return arrays.numerics()(
        lambda *inputs: _either(inputs, method=backward, other=stand_in)
    )


@eqx.filter_custom_jvp
def _either(inputs: tuple, *, method: Callable, other: Callable) -> PyTree:
    return batched_like(method(*inputs), inputs)


@_either.def_jvp
@arrays.numerics()
def _either_jvp(
    primals: tuple, tangents: tuple, *, method: Callable, other: Callable
) -> tuple:
    out, moved = eqx.filter_jvp(lambda inputs: other(*inputs), primals, tangents)
    return batched_like(out, primals), with_zeros(moved, out)


def _run(*operands: ArrayLike, forward: Callable, count: int, **_: PyTree) -> list:
    return forward(list(operands[:count]), list(operands[count:]))


def _jvp(primals: Sequence, tangents: Sequence, **parameters: PyTree) -> tuple:
    """A second derivative differentiates `forward` as it is written."""
    return jvp_in_moving(functools.partial(_run, **parameters), primals, tangents)


def _transposed(
    cotangents: Sequence, *operands: PyTree, backward: Callable, count: int, **_: PyTree
) -> list:
    inputs = operands[count:]
    unknown = list(map(ad.is_undefined_primal, inputs))
    if all(isinstance(x, ad.Zero) for x in cotangents):
        return [None] * len(operands)
    types = [x.aval if flag else jax.typeof(x) for x, flag in zip(inputs, unknown)]
    zeros = loops.varying([jnp.zeros(x.shape, x.dtype) for x in types])
    cotangents = loops.varying(list(map(ad.instantiate_zeros, cotangents)))
    out = backward(list(operands[:count]), cotangents, zeros)
    return [None] * count + [x if flag else None for x, flag in zip(out, unknown)]


def _batched(operands: Sequence, axes: Sequence, **p: PyTree) -> tuple:
    count, own = p["count"], list(axes[: p["count"]])
    size = next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
    pairs = zip(operands[count:], axes[count:])
    out = _map.bind(
        *operands[:count],
        *(batching.bdim_at_front(x, axis, size) for x, axis in pairs),
        forward=jax.vmap(p["forward"], (own, 0), axis_size=size),
        backward=jax.vmap(p["backward"], (own, 0, 0), axis_size=size),
        count=count,
        types=tuple(core.unmapped_aval(size, 0, x) for x in p["types"]),
    )
    return out, [0] * len(out)


_map.def_impl(_run)
_map.def_abstract_eval(lambda *_, types, **__: list(types))
ad.primitive_jvps[_map] = _jvp
ad.primitive_transposes[_map] = _transposed
batching.primitive_batchers[_map] = _batched
mlir.register_lowering(_map, mlir.lower_fun(_run))
