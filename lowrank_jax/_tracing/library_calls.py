"""Keep the library's own operations whole in the graph of a user's function.

The function is traced on stand-ins for full arrays. Left to JAX, `lr.apply(a, y, 0)` would
fall apart into slices and products, and a state that the function closes over would be
multiplied out. So while a graph is recorded, each such operation becomes one equation of the
primitive below. An interpreter later calls the operation again, on factored values.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence

import jax
import jax.core
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._linalg import loops
from .._linalg.memory import unlimited
from .equations import equations_in


class StandIn(enum.Enum):
    """What a function gets in place of a factored value while its graph is recorded."""

    ARRAY = "a traced JAX array"
    ALGEBRA = "such an array, wrapped in the methods of a factored value"


# JAX keys its traces on this setting, so a user's `jit` does not reuse one from outside.
recording = jax.make_user_context(None)


def is_recording() -> bool:
    return recording.value is not None


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """A function and its arguments, whose traced leaves are the operands of an equation.

    Attributes:
        arguments: Each is a pytree, with a `_Slot` in place of each operand.
        results: The types of the leaves of the function's result.
    """

    fn: Callable
    arguments: tuple[PyTree, ...]
    results: tuple[jax.core.AbstractValue, ...]

    def __call__(
        self, operands: Sequence[PyTree], whole: Callable, part: Callable
    ) -> list[PyTree]:
        """The leaves of the result, each an array or a factored value.

        An operand passes through `whole` if it is an argument by itself, and through
        `part` if it lies inside one, as the entries of an operator do.
        """

        def filled(x: PyTree) -> PyTree:
            if isinstance(x, _Slot):
                return whole(operands[x.number])
            if not any(isinstance(leaf, _Slot) for leaf in jax.tree.leaves(x)):
                return x
            fill = lambda z: part(operands[z.number]) if isinstance(z, _Slot) else z
            return jax.tree.map(fill, x)

        out = self.fn(*map(filled, self.arguments))
        return list(out) if isinstance(out, list) else [out]


@dataclasses.dataclass(frozen=True)
class _Slot:
    number: int


def array_type(shape: Sequence[int], dtype: DTypeLike) -> jax.core.AbstractValue:
    """JAX's type for such an array. Inside `shard_map`, it differs between devices."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jax.core.ShapedArray(shape, dtype)
    return jax.make_jaxpr(lambda: loops.varying(jnp.zeros(shape, dtype)))().out_avals[0]


def library_call(
    fn: Callable,
    *arguments: PyTree,
    like: jax.ShapeDtypeStruct | list[jax.ShapeDtypeStruct],
) -> PyTree:
    """`fn(*arguments)` as one equation of the graph. It gives one value, or a list, `like` this.

    `fn` must take full arrays and factored values alike.
    """
    operands = []

    def slot(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        operands.append(leaf)
        return _Slot(len(operands) - 1)

    def with_slots(x: PyTree) -> PyTree:
        is_traced = any(isinstance(z, jax.core.Tracer) for z in jax.tree.leaves(x))
        return jax.tree.map(slot, x) if is_traced else x

    results = tuple(array_type(x.shape, x.dtype) for x in jax.tree.leaves(like))
    call = Call(fn, tuple(map(with_slots, arguments)), results)
    out = primitive.bind(*operands, call=call)
    return out if isinstance(like, list) else out[0]


def calls_in(jaxpr: core.Jaxpr) -> list[Call]:
    return [x.params["call"] for x in equations_in(jaxpr) if x.primitive is primitive]


def on_full_arrays(*operands: Array, call: Call) -> list[Array]:
    """What the equation computes when JAX runs, differentiates or batches it."""
    with recording(None), unlimited():
        out = call(operands, whole=lambda x: x, part=lambda x: x)
        out = [x if isinstance(x, jax.Array) else x.to_dense() for x in out]
    dtypes = (getattr(x, "dtype", None) for x in call.results)
    return loops.varying([x.astype(dtype) for x, dtype in zip(out, dtypes)])


def _jvp(primals: Sequence, tangents: Sequence, call: Call) -> tuple:
    run = functools.partial(on_full_arrays, call=call)
    return jax.jvp(run, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _batched(operands: Sequence, axes: Sequence, call: Call) -> tuple:
    run = functools.partial(on_full_arrays, call=call)
    return jax.vmap(run, tuple(axes))(*operands), [0] * len(call.results)


primitive = core.Primitive("lowrank_jax_call")
primitive.multiple_results = True
primitive.def_impl(on_full_arrays)
primitive.def_abstract_eval(lambda *_, call: list(call.results))
ad.primitive_jvps[primitive] = _jvp
batching.primitive_batchers[primitive] = _batched
mlir.register_lowering(primitive, mlir.lower_fun(on_full_arrays))
