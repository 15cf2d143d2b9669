"""What a function's trace shows about how it depends on its arguments."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import partial_eval
from jaxtyping import PyTree


def depends_on_first(fn: Callable, first: PyTree, *rest: PyTree) -> bool:
    """Whether the result of `fn` reads its first argument."""
    jaxpr = jax.make_jaxpr(fn)(first, *rest).jaxpr
    used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    inputs = used[len(used) - len(jaxpr.invars) :]
    return any(inputs[: len(jax.tree.leaves(first))])


def is_affine(fn: Callable, x: PyTree) -> bool:
    """Whether `fn` is made of affine operations on its argument alone.

    A derivative that is constant is not enough: `sign` and `stop_gradient` have one too.
    """
    jaxpr = jax.make_jaxpr(fn)(x).jaxpr
    return _affine_outputs(jaxpr, [True] * len(jaxpr.invars)) is not None


_LINEAR = {
    "pvary",
    *("add", "add_any", "broadcast_in_dim", "complex", "concatenate", "conj"),
    *("copy", "cumsum", "fft", "imag", "neg", "pad"),
    *("real", "reduce_sum", "reshape", "rev", "sharding_constraint", "slice"),
    *("split", "squeeze", "stack", "sub", "tile", "transpose"),
    *("unstack"),
}
_BILINEAR = {"mul", "dot_general", "conv_general_dilated", "lowrank_jax_product"}
# The operands in which these are linear, while the others are fixed.
_LINEAR_IN = {
    "bcoo_dot_general": {2},
    "div": {0},
    "dynamic_slice": {0},
    "dynamic_update_slice": {0, 1},
    "gather": {0},
    "scatter": {0, 2},
    "scatter-add": {0, 2},
    "select_n": {1, 2},
    "triangular_solve": {1},
    "tridiagonal_solve": {3},
}


def _affine_outputs(jaxpr: Any, varying: Sequence[bool]) -> list[bool] | None:
    """Which outputs vary with the marked inputs, or `None` if one may not be affine."""
    moving = {v for v, flag in zip(jaxpr.invars, varying) if flag}
    moves = lambda v: not isinstance(v, core.Literal) and v in moving
    for eqn in jaxpr.eqns:
        flags, name = list(map(moves, eqn.invars)), eqn.primitive.name
        operands = {i for i, flag in enumerate(flags) if flag}
        if not operands:
            continue
        outputs = [True] * len(eqn.outvars)
        if name in ("jit", "pjit"):
            outputs = _affine_outputs(eqn.params["jaxpr"].jaxpr, flags)
        elif name == "custom_jvp_call":
            outputs = _affine_outputs(eqn.params["call_jaxpr"].jaxpr, flags)
        elif name == "convert_element_type":
            outputs = outputs if eqn.params["new_dtype"].kind in "fc" else None
        elif not (
            name in _LINEAR
            or (name in _BILINEAR and len(operands) == 1)
            or operands <= _LINEAR_IN.get(name, set())
        ):
            outputs = None
        if outputs is None:
            return None
        moving.update(v for v, flag in zip(eqn.outvars, outputs) if flag)
    return list(map(moves, jaxpr.outvars))
