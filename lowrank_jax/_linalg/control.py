"""Branches and loops that stay cheap under `vmap` and allow both derivative modes.

This is the one module that uses `equinox.internal`.
"""

import math
from collections.abc import Callable, Sequence

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool, Int, PyTree

from .._types import Flag
from . import loops
from .buffers import filled
from .platform import by_platform

# A flag, inside the branch that it selects. It is true there unless `vmap` has made it a
# batch, so that otherwise XLA need not compile the choice between old and new values.
_in_its_branch = core.Primitive("lowrank_jax_in_its_branch")
_in_its_branch.def_impl(jnp.ones_like)
_in_its_branch.def_abstract_eval(lambda flag: flag)
batching.primitive_batchers[_in_its_branch] = lambda flags, axes: (flags[0], axes[0])
mlir.register_lowering(_in_its_branch, lambda *_: [mlir.ir_constant(np.True_)])


def any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `flag` holds for any member of an enclosing `vmap`.

    A `cond` on the result stays a branch, where `vmap` would run both sides.
    """
    return eqxi.unvmap_any(flag)


def max_member(value: Int[Array, ""]) -> Int[Array, ""]:
    """The largest `value` among the members of an enclosing `vmap`."""
    return eqxi.unvmap_max(value)


def nextafter(x: Array) -> Array:
    """The next number above `x`, as diffrax takes it: after zero comes a normal one."""
    return eqxi.nextafter(x)


def nan_unless(fine: Bool[Array, ""], x: Array) -> Array:
    """`x`, or NaN. No NaN is made while all is fine, which `jax.debug_nans` would see."""
    nan = jnp.sqrt(jnp.where(fine, 0, -1).astype(x.real.dtype))
    return jnp.where(fine, x, nan.astype(x.dtype))


def select(flag: Flag, on_true: PyTree, on_false: PyTree) -> PyTree:
    """`where` over two trees. A Python bool chooses at trace time."""
    if isinstance(flag, bool):
        return on_true if flag else on_false
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), on_true, on_false)


def update_if(flag: Bool[Array, ""], update: Callable, value: PyTree) -> PyTree:
    """`update(value)` where `flag` holds, computed only if some member needs it."""
    updated = lambda x: select(_in_its_branch.bind(flag), update(x), x)
    return loops.cond(any_member(flag), updated, lambda x: x, value)


def update_on_device(flag: Bool[Array, ""], update: Callable, value: PyTree) -> PyTree:
    """`update_if` on a CPU. A GPU, which would wait for the host at a branch, always updates.

    The update has no derivative in what it closes over.
    """
    traced_once = jax.jit(update)
    branch = lambda flag, x: update_if(flag, traced_once, x)
    always = lambda flag, x: select(flag, traced_once(x), x)
    return by_platform(flag, value, cpu=branch, other=always)


def only_if(flag: Array, compute: Callable) -> PyTree:
    """`compute()` if `flag` holds for any member of a batch, and otherwise zeros of that shape."""
    nothing = lambda: filled(jax.eval_shape(compute), (), 0)
    return loops.cond(any_member(flag), compute, nothing)


def unbatched_on_cpu(fn: Callable) -> Callable:
    """`fn` of one array, which `vmap` on a CPU runs member by member. No derivatives.

    Wrap every LAPACK call in this. jaxlib spreads a batched call over XLA's thread pool
    and blocks until it is done, so as many such calls at once as there are cores (the K
    and L steps, on two) deadlock.
    """
    wrapped = jax.custom_batching.custom_vmap(fn)

    @wrapped.def_vmap
    def batched(size: int, _: Sequence[bool], x: Array) -> tuple[PyTree, PyTree]:
        in_turn = lambda x: lax.map(wrapped, x)
        out = by_platform(x, cpu=in_turn, other=jax.vmap(fn))
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


def bounded_while(
    unfinished: Callable, body: Callable, value: PyTree, limit: int
) -> PyTree:
    """A `while_loop` of at most `limit` rounds with forward and reverse derivatives.

    It is two nested scans that skip their bodies once the loop is over, so a generous
    limit costs about its square root in time and memory.
    """

    def repeat(body: Callable, count: int) -> Callable:
        @jax.checkpoint
        def round_(value: PyTree, _: None) -> tuple[PyTree, None]:
            return update_if(unfinished(value), body, value), None

        return lambda value: loops.scan(round_, value, length=count)[0]

    if limit <= 16:
        return repeat(body, limit)(value)
    side = math.isqrt(limit - 1) + 1
    return repeat(repeat(body, side), side)(value)
