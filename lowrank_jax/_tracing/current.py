"""Pass a user's functions to `jit` by what they compute now, not by which objects they are.

`jit` would give an old answer after a global has changed, and compile again for a new
function that is equal to an old one. So the functions are traced once on each call, and
that trace is their key. The trace is skipped only where nothing can have changed.
"""

import contextlib
import weakref
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree, PyTreeDef

from .snapshot import LIBRARIES, Same, Snapshot, digest
from .staging import variables

_REMEMBERED = 32
_keys: dict[Hashable, Hashable] = {}
_digests: dict[int, Hashable] = {}


class _Keyed:
    """The part of a pytree that is no array, which compares by `key` alone."""

    def __init__(self, leaves: list, tree: PyTreeDef, key: Hashable):  # pyright: ignore[reportInvalidTypeForm]
        self.leaves, self.tree, self.key = leaves, tree, key

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


class Current(eqx.Module):
    """A pytree with functions in it, as an argument of a compiled function."""

    arrays: list[Array | np.ndarray | np.generic | None]
    rest: _Keyed = eqx.field(static=True)

    def value(self) -> PyTree:
        leaves = [y if x is None else x for x, y in zip(self.arrays, self.rest.leaves)]
        return jax.tree.unflatten(self.rest.tree, leaves)


@contextlib.contextmanager
def current(use: Callable, value: PyTree, *context: PyTree) -> Iterator[Current]:
    """`value`, keyed by the trace of `use(value, *context)`, which must run all of it.

    Call the compiled function inside the `with` block.
    """
    leaves, tree = jax.tree.flatten(value)
    arrays = [x if eqx.is_array(x) else None for x in leaves]
    rest = [None if eqx.is_array(x) else x for x in leaves]
    given, fixed = eqx.partition(context, eqx.is_array)
    inputs = jax.tree.map(jax.typeof, (arrays, given))

    def state() -> tuple[Snapshot, Hashable]:
        snapshot = Snapshot((rest, tree))
        types = map(tuple, [jax.tree.leaves(inputs), jax.tree.leaves(fixed)])
        settings = jax.tree.structure(context), jax.config.read("jax_enable_x64")
        return snapshot, (use, *types, settings, tuple(snapshot.entries))

    def run(arrays: list, given: PyTree) -> PyTree:
        value = Current(arrays, _Keyed(rest, tree, None)).value()
        return use(value, *eqx.combine(given, fixed))

    snapshot, seen = state()
    if (key := _keys.get(seen)) is not None:
        yield Current(arrays, _Keyed(rest, tree, key))
        return
    jaxpr, out, static = eqx.filter_make_jaxpr(run)(arrays, given)
    signature = _Signature(jaxpr)
    key = signature.key, jax.tree.structure(out), *map(_value, jax.tree.leaves(static))
    if not signature.complete:
        key = key, tree, *map(_value, rest), *snapshot.functions
    yield Current(arrays, _Keyed(rest, tree, key))
    if snapshot.complete and not signature.has_tracers:
        # Taken again, since running a function may itself change what it refers to.
        snapshot, seen = state()
        if snapshot.complete:
            _keys[seen] = key
        for old in list(_keys)[:-_REMEMBERED]:
            _keys.pop(old, None)


def _value(x: object) -> Hashable:
    """`x` if that can be a key, and otherwise its identity."""
    try:
        hash(x)
    except TypeError:
        return Same(x)
    return type(x), x


def trace_key(jaxpr: core.ClosedJaxpr) -> Hashable:
    """Equal for traces that compute the same. They must show all their code."""
    return _Signature(jaxpr).key


class _Signature:
    """Equal for traces that compute the same, unless they call code that they do not show."""

    def __init__(self, jaxpr: core.ClosedJaxpr):
        self.complete, self.has_tracers, self.depth = True, False, 0
        self.key = self._of(jaxpr)

    def _of(self, x: object) -> Hashable:
        if isinstance(x, core.ClosedJaxpr):
            return self._program(x.jaxpr), *map(self._constant, x.consts)
        if isinstance(x, core.Jaxpr):
            return self._program(x)
        if isinstance(x, tuple | list):
            return tuple(map(self._of, x))
        return self._constant(x) if isinstance(x, np.ndarray) else _value(x)

    def _constant(self, x: object) -> Hashable:
        if isinstance(x, jax.core.Tracer):
            self.has_tracers = True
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
            equations.append((eqn.primitive, self._parameters(eqn, jaxpr), *atoms))
        return inputs, tuple(equations), tuple(map(atom, jaxpr.outvars))

    def _parameters(self, eqn: core.JaxprEqn, within: core.Jaxpr) -> Hashable:
        name, parameters = eqn.primitive.name, eqn.params
        if name.startswith("custom_") and name.endswith("_call"):
            call = parameters.get("call_jaxpr", parameters.get("call"))
            known = call is not None and is_from_library(call.jaxpr)
            return self._of(call), known or self._rule(eqn, within)
        if "callback" in parameters:
            self.complete = False
        shown = {k: x for k, x in parameters.items() if k not in ("callback", "name")}
        return self._of(sorted(shown.items()))

    def _rule(self, eqn: core.JaxprEqn, within: core.Jaxpr) -> Hashable:
        """The trace of a user's derivative rule, which JAX makes only when it needs it.

        A rule calls its own function, so this stops at second derivatives.
        """
        if self.depth == 2:
            return None
        inputs = list(dict.fromkeys(variables(eqn.invars)))
        alone = within.replace(
            constvars=[], invars=inputs, outvars=eqn.outvars, eqns=[eqn]
        )
        fixed = variables(eqn.invars[: eqn.params.get("num_consts", 0)])

        def derivative(*values: Array) -> PyTree:
            moves = lambda v, x: v not in fixed and eqx.is_inexact_array(x)
            varied, rest = eqx.partition(values, tuple(map(moves, inputs, values)))
            call = lambda x: jax.core.eval_jaxpr(alone, [], *eqx.combine(x, rest))
            if eqn.primitive.name == "custom_jvp_call":
                return jax.jvp(call, (varied,), (varied,))
            out, pull = jax.vjp(call, varied)
            return pull(out)

        self.complete &= eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call")
        self.depth += 1
        try:
            return self._of(jax.make_jaxpr(derivative)(*(v.aval for v in inputs)))
        except Exception:  # a rule that refuses matters only once it is used
            self.complete = False
            return None
        finally:
            self.depth -= 1


def is_from_library(jaxpr: core.Jaxpr) -> bool:
    folders = Path(jaxpr.debug_info.func_filename or "").parts
    return not LIBRARIES.isdisjoint(folders[-4:-1])
