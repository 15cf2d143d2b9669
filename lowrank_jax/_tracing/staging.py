"""Trace a function once, and run all or part of that trace later.

This serves two ends. It moves the work that does not change out of a loop, such as projecting an
operator on a fixed basis, which XLA does not do reliably. And it turns the tracers that a function
closes over into arguments, which a custom derivative rule needs.
"""

import itertools
from collections.abc import Callable, Container, Iterable, Sequence

import equinox as eqx
import jax
import jax.core
from jax.extend import core
from jaxtyping import Array, PyTree

from .._linalg import loops
from .equations import Atom
from .repeats import without_repeats

# The traced arrays that a function closes over, by key.
Parameters = dict[int, Array]


class _Trace:
    """A function of pytrees as a list of equations, parts of which can be run alone."""

    def __init__(self, fn: Callable, *example: PyTree):
        closed, out = jax.make_jaxpr(fn, return_shape=True)(*loops.varying(example))
        self.constants = dict(zip(closed.jaxpr.constvars, closed.consts))
        self.jaxpr = without_repeats(closed.jaxpr, self.constants)
        self.out_tree = jax.tree.structure(out)

    def depending_on(self, sources: Iterable[core.Var]) -> set[core.Var]:
        """The variables computed from `sources`, or by an equation with effects."""
        reached = set(sources)
        for eqn in self.jaxpr.eqns:
            if eqn.effects or not reached.isdisjoint(variables(eqn.invars)):
                reached.update(eqn.outvars)
        return reached

    def slice(
        self, wanted: Sequence[Atom], known: Container[core.Var], effects: bool = False
    ) -> tuple:
        """The equations that lead from `known` to `wanted`, and the inputs they use."""
        needed, eqns = dict.fromkeys(variables(wanted)), []
        for eqn in reversed(self.jaxpr.eqns):
            missing = any(v in needed and v not in known for v in eqn.outvars)
            if missing or (effects and eqn.effects):
                eqns.append(eqn)
                for v in eqn.outvars:
                    needed.pop(v, None)
                needed.update(dict.fromkeys(variables(eqn.invars)))
        return eqns[::-1], list(needed)

    def run(self, wanted: Sequence[Atom], known: dict, effects: bool = False) -> list:
        """The values of `wanted`, computed from the `known` values of other variables."""
        eqns, inputs = self.slice(wanted, known, effects)
        part = self.jaxpr.replace(
            constvars=[], invars=inputs, outvars=list(wanted), eqns=eqns
        )
        return jax.core.eval_jaxpr(part, [], *(known[v] for v in inputs))

    def finish(self, known: dict, arguments: PyTree) -> PyTree:
        """The function's result, without computing again what is `known`."""
        leaves = jax.tree.leaves(loops.varying(arguments))
        known = known | dict(zip(self.jaxpr.invars, leaves))
        outputs = self.run(self.jaxpr.outvars, known, effects=True)
        return jax.tree.unflatten(self.out_tree, outputs)

    def frontier(self, candidates: set[core.Var]) -> list[core.Var]:
        """The candidates that the rest of the function reads."""
        inputs = self.slice(self.jaxpr.outvars, candidates, effects=True)[1]
        return [v for v in inputs if v in candidates]

    def computed(self) -> set[core.Var]:
        return {v for eqn in self.jaxpr.eqns for v in eqn.outvars}


def variables(atoms: Iterable[Atom]) -> list[core.Var]:
    return [v for v in atoms if not isinstance(v, core.Literal)]


def hoist(fn: Callable, *example: PyTree) -> Callable:
    """`fn`, with all that does not depend on its arguments computed here, once."""
    trace = _Trace(fn, *example)
    fixed = trace.frontier(trace.computed() - trace.depending_on(trace.jaxpr.invars))
    known = trace.constants | dict(zip(fixed, trace.run(fixed, trace.constants)))
    return lambda *arguments: trace.finish(known, arguments)


def deduplicated(fn: Callable, *arguments: PyTree) -> PyTree:
    """`fn(*arguments)`, with nothing in it computed twice."""
    trace = _Trace(fn, *arguments)
    return trace.finish(trace.constants, arguments)


def keys_for(arrays: Sequence[Array], known: Parameters) -> list[int]:
    """A key for each array: the one that it has in `known`, or else a new one."""
    keys = {id(x): key for key, x in known.items()}
    fresh = itertools.count(max(known, default=-1) + 1)
    return [keys.setdefault(id(x), next(fresh)) for x in arrays]


class TracedFunction(eqx.Module):
    """A traced function whose closed-over tracers are its leaves, the `parameters`.

    So a custom derivative rule can differentiate it in what it closes over. A tracer that is
    `known` keeps its key, which lets a rule find the same parameter in two functions.
    """

    parameters: Parameters
    trace: _Trace = eqx.field(static=True)
    keys: tuple[tuple[core.Var, int], ...] = eqx.field(static=True)

    def __init__(self, fn: Callable, *example: PyTree, known: Parameters | None = None):
        self.trace = _Trace(fn, *example)
        constants = self.trace.constants
        traced = [v for v, x in constants.items() if isinstance(x, jax.core.Tracer)]
        keys = keys_for([constants[v] for v in traced], known or {})
        self.keys = tuple(zip(traced, keys))
        self.parameters = {key: constants.pop(v) for v, key in self.keys}

    def updated(self, parameters: Parameters) -> "TracedFunction":
        """A copy with those of `parameters` that it uses."""
        new = {key: parameters.get(key, x) for key, x in self.parameters.items()}
        return jax.tree.unflatten(jax.tree.structure(self), jax.tree.leaves(new))

    def _known(self) -> dict:
        return self.trace.constants | {v: self.parameters[key] for v, key in self.keys}

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.trace.finish(self._known(), arguments)

    def split(self, first: PyTree) -> tuple[Callable, Callable]:
        """Split off the small results that depend on the first argument alone.

        Returns `prepare` and `finish`, where `finish(prepare(a), a, *rest)` is
        `self(a, *rest)`. Results about as large as `first` are left to `finish`:
        making them again costs no more than carrying them.
        """
        trace, leaves = self.trace, jax.tree.leaves(first)
        heads = trace.jaxpr.invars[: len(leaves)]
        alone = trace.depending_on(heads) & trace.computed()
        alone -= trace.depending_on(trace.jaxpr.invars[len(leaves) :])
        limit = max((x.size for x in leaves), default=0) // 2
        cut = trace.frontier({v for v in alone if getattr(v.aval, "size", 0) <= limit})

        def prepare(first: PyTree) -> list:
            known = self._known() | dict(zip(heads, jax.tree.leaves(first)))
            return trace.run(cut, known)

        def finish(prepared: list, *arguments: PyTree) -> PyTree:
            return trace.finish(self._known() | dict(zip(cut, prepared)), arguments)

        return prepare, finish


def is_transformed() -> bool:
    """Whether this call is inside `jit`, `vmap`, `grad` or another transformation."""
    current = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current != core.get_opaque_trace_state()
