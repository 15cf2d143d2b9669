"""Read off a trace whether each result is constant, affine or nonlinear in an argument.

Substeps choose their form by this: an affine equation can be solved by an exponential, and one
that does not depend on time can share its projections. The answer is safe rather than sharp. An
operation that is not known to be linear, and whose derivative is not constant, counts as nonlinear.
"""

import enum
from collections.abc import Callable, Sequence

import jax
import jax.core
from jax.extend import core
from jax.interpreters import partial_eval
from jaxtyping import PyTree

from .equations import derivative, dtype_of, is_inexact, shape_of


class Linearity(enum.IntEnum):
    """How a value depends on an argument. Combining values gives at least the largest."""

    CONSTANT = 0
    AFFINE = 1
    # A custom rule or `stop_gradient` is on the way, so the derivative that JAX
    # reports need not be the linear part.
    AFFINE_IN_VALUE = 2
    NONLINEAR = 3
    # It comes from a callback or from foreign code, which has no trace.
    UNKNOWN = 4


def inputs_read(fn: Callable, *arguments: PyTree) -> list[bool]:
    """For each leaf of the arguments, whether the result reads it."""
    return _read_by(jax.make_jaxpr(fn)(*arguments).jaxpr)


def _read_by(jaxpr: core.Jaxpr) -> list[bool]:
    used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    return used[len(used) - len(jaxpr.invars) :]


def linearity(jaxpr: core.Jaxpr, *arguments: int) -> list[Linearity]:
    """How each output depends on some inputs together, over the real numbers.

    A derivative that is constant does not make a function affine: `sign` and
    `stop_gradient(x) ** 2` have one too. So each operation is judged by itself.
    """
    inputs = [Linearity.CONSTANT] * len(jaxpr.invars)
    for i in arguments:
        inputs[i] = Linearity.AFFINE
    return _through(jaxpr, inputs)


# Indices and conditions need no mention: an integer that varies counts as nonlinear.
_LINEAR = {
    *("add", "add_any", "broadcast_in_dim", "complex", "concatenate", "conj"),
    *("convert_element_type", "copy", "cumsum", "dynamic_slice"),
    *("dynamic_update_slice", "fft", "gather", "imag", "neg", "pad", "pvary", "real"),
    *("reduce_sum", "reshape", "rev", "scatter-add", "scatter-sub"),
    *("select_n", "sharding_constraint", "slice", "split", "squeeze", "stack", "sub"),
    *("stop_gradient", "tile", "transpose", "unstack", "lowrank_jax_stored"),
}
_BILINEAR = {
    *("bcoo_dot_general", "conv_general_dilated", "dot_general", "mul"),
    "lowrank_jax_product",
}
# The operand in which these are linear, while the others are fixed.
_LINEAR_IN = {"div": 0, "triangular_solve": 1, "tridiagonal_solve": 3}
# These jump while their slope stays the same.
_JUMPING = {"rem", "reduce_precision"}
_OWN_DERIVATIVE = {"custom_jvp_call", "custom_vjp_call", "stop_gradient"}
_FOREIGN = {"ffi_call", "io_callback", "pure_callback"}


def _through(
    jaxpr: core.Jaxpr | core.ClosedJaxpr, inputs: Sequence[Linearity]
) -> list[Linearity]:
    """The dependence of each output, given that of each input."""
    jaxpr = jaxpr.jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else jaxpr
    known, fixed = dict(zip(jaxpr.invars, inputs, strict=True)), Linearity.CONSTANT

    def read(v: core.Var | core.Literal) -> Linearity:
        return known.get(v, fixed) if isinstance(v, core.Var) else fixed

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if not any(operands):
            continue
        for v, kind in zip(eqn.outvars, _equation(eqn, operands), strict=True):
            if kind and eqn.primitive.name in _OWN_DERIVATIVE:
                kind = max(kind, Linearity.AFFINE_IN_VALUE)
            if kind and _is_coarse(v):
                kind = max(kind, Linearity.NONLINEAR)
            known[v] = kind
    return list(map(read, jaxpr.outvars))


def _is_coarse(v: core.Var) -> bool:
    """Whether its type rounds visibly: an integer, a boolean or a float of under 32 bits."""
    return not is_inexact(v) or dtype_of(v).itemsize < 4


def _equation(eqn: core.JaxprEqn, operands: list[Linearity]) -> list[Linearity]:
    name, worst = eqn.primitive.name, max(operands)
    varying = [i for i, kind in enumerate(operands) if kind]
    inner = list(core.jaxprs_in_params(eqn.params))
    if name == "scan":
        return _scan(eqn, operands)
    if name == "while":
        return _while(eqn, operands)
    if name == "cond":
        branches = [_through(branch, operands[1:]) for branch in inner]
        # `equinox.error_if` chooses between its operand and a callback.
        foreign = any(e.primitive.name in _FOREIGN for b in inner for e in b.eqns)
        choice = Linearity.UNKNOWN if operands[0] and foreign else operands[0]
        return [max(choice, *kinds) for kinds in zip(*branches)]
    if name in _FOREIGN:
        return [Linearity.UNKNOWN] * len(eqn.outvars)
    if name == "custom_linear_solve":
        linear = varying[0] >= sum(eqn.params["const_lengths"])
    elif name == "linear_call":
        linear = varying[0] >= eqn.params["num_callee_consts"] + eqn.params["num_res"]
    elif name == "scatter":  # `.at[...].apply` brings a function
        linear = eqn.params["update_jaxpr"] is None
    elif name in _LINEAR or (name == "integer_pow" and eqn.params["y"] == 1):
        linear = True
    elif name in _BILINEAR:
        linear = len(varying) == 1
    elif name in _LINEAR_IN:
        linear = varying == [_LINEAR_IN[name]]
    elif _is_call(eqn, inner):
        return _call(eqn, inner[0], operands)
    else:
        linear = name not in _JUMPING and _has_constant_slope(eqn, operands)
    return [worst if linear else max(worst, Linearity.NONLINEAR)] * len(eqn.outvars)


def _is_call(eqn: core.JaxprEqn, inner: list[core.Jaxpr]) -> bool:
    """Whether it runs one function on its operands, like `jit` or `checkpoint`.

    `lax.reduce` holds a function too, but runs it on single entries, again and again.
    """
    shapes = lambda vs: list(map(shape_of, vs))
    signature = lambda f: (shapes(f.invars), shapes(f.outvars))
    return len(inner) == 1 and signature(inner[0]) == signature(eqn)


def _call(
    eqn: core.JaxprEqn, body: core.Jaxpr, operands: list[Linearity]
) -> list[Linearity]:
    outputs = _through(body, operands)
    # Of foreign code, its author's derivative rule is all that can be known.
    declared = (
        eqn.primitive.name == "custom_jvp_call"
        and Linearity.UNKNOWN in outputs
        and _has_constant_slope(eqn, operands)
    )
    trusted = Linearity.AFFINE_IN_VALUE if declared else Linearity.UNKNOWN
    return [trusted if kind == Linearity.UNKNOWN else kind for kind in outputs]


def _settled(
    body: core.ClosedJaxpr, operands: list[Linearity], carry: slice
) -> list[Linearity]:
    """The operands of a loop's body, once further rounds change none of them."""
    while True:
        new = list(operands)
        new[carry] = map(max, operands[carry], _through(body, operands))
        if new == operands:
            return new
        operands = new


def scan_counts(eqn: core.JaxprEqn) -> tuple[int, int]:
    """How many operands of a `scan` are constants, and how many are carried."""
    if "ft_in" not in eqn.params:  # before jax 0.11
        return eqn.params["num_consts"], eqn.params["num_carry"]
    constants, carry, _ = eqn.params["ft_in"].unpack()
    return len(constants), len(carry)


def _scan(eqn: core.JaxprEqn, operands: list[Linearity]) -> list[Linearity]:
    body, (first, count) = eqn.params["jaxpr"], scan_counts(eqn)
    carry = slice(first, first + count)
    operands = _settled(body, operands, carry)
    return operands[carry] + _through(body, operands)[count:]


def _while(eqn: core.JaxprEqn, operands: list[Linearity]) -> list[Linearity]:
    split, carry = eqn.params["cond_nconsts"], slice(eqn.params["body_nconsts"], None)
    kinds = _settled(eqn.params["body_jaxpr"], operands[split:], carry)[carry]
    [rounds] = _through(eqn.params["cond_jaxpr"], operands[:split] + kinds)
    return [max(kind, rounds) for kind in kinds]


def _has_constant_slope(eqn: core.JaxprEqn, operands: list[Linearity]) -> bool:
    """Whether one operation has a constant, nonzero derivative in affine operands."""
    varying = [i for i, kind in enumerate(operands) if kind]
    smooth = [i for i in varying if is_inexact(eqn.invars[i])]
    if not smooth or any(operands[i] >= Linearity.NONLINEAR for i in smooth):
        return False
    try:
        slope = derivative(eqn, smooth).jaxpr
    except Exception:  # another library's rule may refuse in any way
        return False
    read = _read_by(slope)
    return any(read[len(operands) :]) and not any(read[i] for i in varying)
