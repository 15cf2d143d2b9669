"""Pass a user's functions to `jit` by what they compute now, not by which objects they are.

`jit` knows a function by its identity. It would give an old answer after a global has changed,
and compile again for a new function that equals an old one. So the functions are traced on each
call, and the key of the compiled program is a digest of that trace: its operations, its
constants and, under a transformation, its derivative rules. So no result can be stale.
"""

import dataclasses
import functools
import inspect
import itertools
import types
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from .._linalg.arrays import numerics
from . import library_calls
from .equations import as_function, is_inexact
from .memo import Same, digest
from .staging import is_transformed

# The rules that a rule calls give the higher derivatives. This many are traced for each rule:
# they go on without end, and those of an implicit solver multiply with each order.
_FURTHER_RULES = 4
# A rule of at most this many operands is traced for each subset of them.
_FEW_OPERANDS = 3
_digests: dict[int, Hashable] = {}


@dataclasses.dataclass(frozen=True)
class _Static:
    """The part of a pytree that is no array, which compares by `key` alone."""

    leaves: list = dataclasses.field(compare=False)
    tree: jax.tree_util.PyTreeDef = dataclasses.field(compare=False)  # pyright: ignore[reportInvalidTypeForm]
    key: Hashable


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Keyed:
    """A pytree with functions in it, as an argument of a compiled function."""

    arrays: list[Array | np.ndarray | np.generic | None]
    rest: _Static = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(value: PyTree) -> "Keyed":
        """`value` without a key. To `jit`, only its arrays then tell it from another."""
        leaves, tree = jax.tree.flatten(value)
        arrays = [x if eqx.is_array(x) else None for x in leaves]
        rest = [x if array is None else None for x, array in zip(leaves, arrays)]
        return Keyed(arrays, _Static(rest, tree, None))

    def value(self) -> PyTree:
        leaves = [y if x is None else x for x, y in zip(self.arrays, self.rest.leaves)]
        return jax.tree.unflatten(self.rest.tree, leaves)


def keyed_by_trace(use: Callable, value: PyTree, *context: PyTree) -> Keyed:
    """`value`, keyed by the trace of `use(value, *context)`, which must call all its functions."""
    plain = Keyed.of(value)
    rest, tree = plain.rest.leaves, plain.rest.tree
    given, fixed = eqx.partition(context, eqx.is_array)

    def run(arrays: list, given: PyTree) -> PyTree:
        return use(Keyed(arrays, plain.rest).value(), *eqx.combine(given, fixed))

    trace = lambda: eqx.filter_make_jaxpr(run)(plain.arrays, given)
    (jaxpr, out, static), signature = trace(), _Signature()
    outputs = jax.tree.structure(out), *map(_value, jax.tree.leaves(static))
    key = signature.of(jaxpr), outputs
    # A plain call is never differentiated, so its derivative rules do not matter.
    if is_transformed() and signature.calls:
        key = key, signature.of_rules(again=trace()[0])
    if not signature.complete:
        key = key, tree, *map(_value, rest)
    return Keyed(plain.arrays, _Static(rest, tree, key))


def _value(x: object) -> Hashable:
    """`x` if that can be a key, and otherwise its identity."""
    try:
        hash(x)
    except TypeError:
        return Same(x)
    return type(x), x


def _code_of(callback: object, depth: int = 4) -> Hashable:
    """What a callback runs. Each trace wraps it anew, so its identity cannot be its key."""
    code = getattr(callback, "__code__", None)
    cells = getattr(callback, "__closure__", None) or ()
    parts = [x.cell_contents for x in cells if x != types.CellType()]
    if isinstance(callback, functools.partial):
        parts = [callback.func, *callback.args, *callback.keywords.values()]
    elif dataclasses.is_dataclass(kind := type(callback)):
        parts = [getattr(callback, x.name, None) for x in dataclasses.fields(kind)]
    elif code is None or inspect.ismethod(callback):
        return _value(callback)
    parts += getattr(callback, "__defaults__", None) or ()
    # `jax.debug.callback` closes over a new dictionary of its static arguments.
    parts = [tuple(x.items()) if type(x) is dict else x for x in parts]
    return code, *(_code_of(x, depth - 1) if depth else _value(x) for x in parts)


def trace_key(jaxpr: core.ClosedJaxpr) -> Hashable:
    """Equal for traces that give the same values. They must show all their code."""
    return _Signature().of(jaxpr)


class _Signature:
    """Makes keys that are equal for traces that compute the same.

    It stays `complete` unless they call code that they do not show.
    """

    def __init__(self):
        self.complete = True
        # The calls of functions with a derivative rule, each beside its function's key.
        self.calls: list[tuple[core.JaxprEqn, Hashable]] = []

    def of_rules(self, again: core.ClosedJaxpr) -> Hashable:
        """The key of the derivative rules of the `calls`, whoever wrote them.

        JAX traces a rule only when it needs it, so each is traced here. One that is the same
        object in a second trace, `again`, lies in a `jit` that has fixed it for good.
        """
        calls, self.calls = self.calls, []
        self.of(again)
        keys, fixed = [], {_rule_of(eqn) for eqn, _ in self.calls}
        for eqn, _ in calls:
            if _rule_of(eqn) in fixed:
                keys.append(_rule_of(eqn))
                continue
            self.calls, seen = [], set()
            keys.append(self._rule(eqn, _perturbations(eqn)))
            for inner, function in self.calls:  # the list grows with each rule
                is_new = function not in seen and not _keeps_last_trace(inner)
                if is_new and len(seen) < _FURTHER_RULES:
                    seen.add(function)
                    keys.append(self._rule(inner, _perturbations(inner)[:1]))
        return tuple(keys)

    def of(self, x: object) -> Hashable:
        if isinstance(x, core.ClosedJaxpr):
            return self._program(x.jaxpr), *map(self._constant, x.consts)
        if isinstance(x, core.Jaxpr):
            return self._program(x)
        if isinstance(x, tuple | list):
            return tuple(map(self.of, x))
        return self._constant(x) if isinstance(x, np.ndarray) else _value(x)

    def _constant(self, x: object) -> Hashable:
        if isinstance(x, jax.core.Tracer):
            return Same(x)
        if not isinstance(x, jax.Array):
            return digest(np.asarray(x))
        if id(x) not in _digests:
            is_key = jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
            entries = np.asarray(jax.random.key_data(x) if is_key else x)
            _digests[id(x)] = digest(entries), x.sharding
            weakref.finalize(x, _digests.pop, id(x), None)
        return _digests[id(x)]

    def _program(self, jaxpr: core.Jaxpr) -> Hashable:
        numbers: dict[core.Var, int] = {}

        def atom(v: core.Var | core.Literal) -> Hashable:
            if isinstance(v, core.Literal):
                return v.aval, self._constant(v.val)
            return v.aval, numbers.setdefault(v, len(numbers))

        inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
        equations = []
        for eqn in jaxpr.eqns:
            atoms = map(atom, [*eqn.invars, *eqn.outvars])
            equations.append((eqn.primitive, self._parameters(eqn), *atoms))
        return inputs, tuple(equations), tuple(map(atom, jaxpr.outvars))

    def _parameters(self, eqn: core.JaxprEqn) -> Hashable:
        name, parameters = eqn.primitive.name, eqn.params
        if name in ("custom_jvp_call", "custom_vjp_call"):
            body, count = parameters["call_jaxpr"], len(self.calls)
            key = self.of(body)
            # Its rule takes the place of those in its body.
            self.calls[count:] = [(eqn, (key, body.jaxpr.debug_info.func_src_info))]
            return key
        if eqn.primitive is library_calls.primitive:
            run = functools.partial(library_calls.on_full_arrays, **parameters)
            return self.of(jax.make_jaxpr(run)(*(v.aval for v in eqn.invars)))
        if name == "custom_vmap_call":
            # The trace does not show its batching rule. Ours agree with their functions.
            file = parameters["call"].jaxpr.debug_info.func_filename or ""
            self.complete &= Path(file).is_relative_to(Path(__file__).parents[1])
            return self.of(parameters["call"])
        if "callback" in parameters:
            self.complete = False
            parameters = parameters | {"code": _code_of(parameters["callback"])}
        shown = {k: x for k, x in parameters.items() if k not in ("callback", "name")}
        return self.of(sorted(shown.items()))

    def _rule(self, eqn: core.JaxprEqn, tries: list[tuple[int, ...]]) -> Hashable:
        keys = []
        for moving in tries:
            try:
                keys.append(self.of(_derivative(eqn, moving)))
            except Exception as error:
                # A rule that refuses matters only once it is used.
                keys.append(type(error))
                continue
            if _keeps_last_trace(eqn) or len(tries[0]) > _FEW_OPERANDS:
                break
        return tuple(keys)


def _rule_of(eqn: core.JaxprEqn) -> Same:
    is_forward = eqn.primitive.name == "custom_jvp_call"
    return Same(eqn.params["jvp_jaxpr_fun" if is_forward else "fwd_jaxpr_thunk"])


def _keeps_last_trace(eqn: core.JaxprEqn) -> bool:
    """Whether tracing its rule in other operands can spoil an earlier trace of it.

    JAX keeps the layout of the residuals of a `custom_vjp` for its latest trace alone.
    """
    return eqn.primitive.name == "custom_vjp_call" and eqn.params["symbolic_zeros"]


def _perturbations(eqn: core.JaxprEqn) -> list[tuple[int, ...]]:
    """The sets of operands, by position, in which to try a rule. The first has them all.

    A rule with `symbolic_zeros` is told which move, and may refuse some or take another branch.
    """
    operands = list(enumerate(eqn.invars))[eqn.params["num_consts"] :]
    free = tuple(k for k, v in operands if isinstance(v, core.Var) and is_inexact(v))
    counts = range(1, len(free)) if len(free) <= _FEW_OPERANDS else [1]
    some = [x for n in counts for x in itertools.combinations(free, n)]
    return [free, *some] if eqn.params["symbolic_zeros"] else [free]


def _derivative(eqn: core.JaxprEqn, moving: tuple[int, ...]) -> core.ClosedJaxpr:
    """The trace of the derivative of one equation in the operands `moving`."""

    def derivative(*operands: Array) -> PyTree:
        call, point = as_function(eqn, operands, moving), [operands[k] for k in moving]
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(call, point, point)
        out, pull = jax.vjp(call, *point)
        return out, pull(out)

    with numerics():
        return jax.make_jaxpr(derivative)(*(v.aval for v in eqn.invars))
