"""Run an optax optimizer as optax's own loop would, and measure each iterate."""

import inspect
import math
from collections.abc import Callable, Iterator
from types import UnionType
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optax.contrib
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

# A line search that gains nothing this many times in a row has met rounding noise.
_PATIENCE = 3

_Run = Iterator[tuple[PyTree, float, bool]]


@runtime_checkable
class Optimizer(Protocol):
    """What optax's transformations and its `MultiSteps` have in common."""

    @property
    def init(self) -> Callable: ...

    @property
    def update(self) -> Callable: ...


class Failed(Exception):
    """A failure while running. An error from tracing the loss is a bug, and passes."""


def strong(x: ArrayLike) -> Array:
    """An array that is not weakly typed, as it will be after a step."""
    x = jnp.asarray(x)
    return lax.convert_element_type(x, x.dtype) if jax.typeof(x).weak_type else x


def _compiled(fn: Callable) -> Callable:
    """`fn`, run to completion. It is compiled apart, so that only running can fail."""
    programs = {}

    def run(*args: PyTree) -> PyTree:
        # A few optimizers change the form of their state in the first step.
        leaves, structure = jax.tree.flatten(args)
        form = structure, tuple((x.shape, x.dtype) for x in leaves)
        if form not in programs:
            programs[form] = jax.jit(fn).lower(*args).compile()
        try:
            return jax.block_until_ready(programs[form](*args))
        except (RuntimeError, ValueError) as error:
            raise Failed(f"the loss raised an error. {_cause(str(error))}") from error

    return run


def _cause(text: str) -> str:
    """The message of an error raised in a callback, without its traceback."""
    lines = text.strip().splitlines() or [""]
    return next((line for line in reversed(lines) if "Error: " in line), lines[-1])


def _parts(state: PyTree, kind: type | UnionType) -> list:
    """The states of one kind of transformation, at any depth of wrapping."""
    is_kind = lambda x: isinstance(x, kind)
    return list(filter(is_kind, jax.tree.leaves(state, is_leaf=is_kind)))


def _step(
    optimizer: Optimizer, value_fn: Callable, x: PyTree, state: PyTree, measured: tuple
) -> tuple[PyTree, PyTree]:
    """The change of `x` and the new state, given the value and gradient `measured` there.

    The optimizer's state shows which conventions it has.
    """

    def as_given(grad: PyTree) -> PyTree:
        # A pair of fast and slow parameters steps by the gradient of the fast ones.
        grad = grad.fast if _parts(state, optax.LookaheadState) else grad
        per_example = _parts(state, optax.contrib.DifferentiallyPrivateAggregateState)
        return jax.tree.map(lambda g: g[None], grad) if per_example else grad

    value, grad = measured
    # A line search refuses extra arguments that `value_fn` does not name.
    tolerant = lambda x, obj_fn=None, grad_fn=None: value_fn(x)
    extras = {"value": value, "grad": grad, "value_fn": tolerant}
    if _parts(state, optax.contrib.SophiaState | optax.contrib.HutchinsonState):
        extras["obj_fn"] = value_fn
    if _parts(state, optax.contrib.SAMState):
        extras["grad_fn"] = lambda x, _: as_given(jax.grad(value_fn)(x))
    # Its class does not tell: `MultiSteps` passes them on, yet is no transformation.
    accepted = inspect.signature(optimizer.update).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
        extras = {name: extras[name] for name in extras if name in accepted}
    with jax.numpy_dtype_promotion("standard"):
        return optimizer.update(as_given(grad), state, x, **extras)


def _line_search(state: PyTree) -> optax.ScaleByZoomLinesearchState | None:
    """The state of the last line search that keeps its gradient, outside any wrapper."""
    parts = jax.tree.leaves(state, is_leaf=lambda x: hasattr(x, "_fields"))
    found = [x for x in parts if isinstance(x, optax.ScaleByZoomLinesearchState)]
    return found[-1] if found else None


def _ends_with_search(optimizer: Optimizer, x: PyTree, state: PyTree) -> bool:
    """Whether the next iterate is the very point that a line search measured.

    A later transformation need leave no mark in the state. So this reads in the trace
    that each change is a product with the search's step size, and nothing more.
    """
    if (search := _line_search(state)) is None:
        return False

    def stand_in(x: PyTree) -> Array:
        dtype = jnp.result_type(search.value)
        sums = [jnp.sum(a).astype(dtype) for a in jax.tree.leaves(x)]
        return jnp.sum(jnp.stack(sums))

    def step(x: PyTree, state: PyTree) -> tuple:
        change, after = _step(optimizer, stand_in, x, state, (stand_in(x), x))
        return getattr(_line_search(after), "learning_rate", 0), change

    jaxpr = jax.make_jaxpr(step)(x, state).jaxpr
    makers = {id(v): eqn for eqn in jaxpr.eqns for v in eqn.outvars}

    def source(v: object) -> int:
        """The value behind any casts and broadcasts."""
        eqn, moves = makers.get(id(v)), ("convert_element_type", "broadcast_in_dim")
        return source(eqn.invars[0]) if eqn and eqn.primitive.name in moves else id(v)

    size, *changes = map(source, jaxpr.outvars)
    return all(
        eqn and eqn.primitive is lax.mul_p and size in map(source, eqn.invars)
        for eqn in map(makers.get, changes)
    )


def _all(test: Callable, *trees: PyTree) -> Array:
    flags = jax.tree.leaves(jax.tree.map(lambda *xs: jnp.all(test(*xs)), *trees))
    return jnp.all(jnp.stack(flags))


def _like(after: PyTree, before: PyTree) -> PyTree:
    """`after` at the precision of `before`, so that one program serves every step."""
    after = jax.tree.map(strong, after)
    if jax.tree.structure(after) != jax.tree.structure(before):
        return after
    floats = lambda *xs: all(jnp.issubdtype(x.dtype, jnp.floating) for x in xs)
    cast = lambda a, b: a.astype(b.dtype) if floats(a, b) else a
    return jax.tree.map(cast, after, before)


def iterates(objective: Callable, x: PyTree, optimizer: Optimizer) -> _Run:
    """Each iterate from the start on, its loss, and whether its gradient is finite."""
    state = jax.tree.map(strong, optimizer.init(x))
    # With lookahead, plain parameters become a pair, of which the fast ones are measured.
    is_plain = not isinstance(x, optax.LookaheadParams)
    paired = is_plain and _parts(state, optax.LookaheadState)
    x = optax.LookaheadParams.init_synced(x) if paired else x
    own = lambda x: x.fast if paired else x
    searches = _ends_with_search(optimizer, x, state)
    # A line search does its sums at the precision of the parameters.
    inner = _parts(state, optax.ScaleByZoomLinesearchState)
    working = inner[-1].value.dtype if inner else jnp.result_type(float)
    value_fn = lambda x: objective(own(x)).astype(working)

    def measure(x: PyTree) -> tuple:
        value, grad = jax.value_and_grad(value_fn)(x)
        return value, grad, _all(jnp.isfinite, grad)

    def update(x: PyTree, state: PyTree, value: Array, grad: PyTree) -> tuple:
        change, after = _step(optimizer, value_fn, x, state, (value, grad))
        with jax.numpy_dtype_promotion("standard"):
            x, after = optax.apply_updates(x, change), _like(after, state)
        if not searches or (found := _line_search(after)) is None:
            return x, after, None
        return x, after, (found.value, found.grad, _all(jnp.isfinite, found.grad))

    evaluate, advance, measured = _compiled(measure), _compiled(update), None
    if searches:
        # A search along a zero gradient measures the start, which spares compiling the
        # gradient a second time outside the search.
        blank = jnp.full((), jnp.inf, working), jax.tree.map(jnp.zeros_like, x)
        same, _, measured = advance(x, state, *blank)
        if not (_all(jnp.equal, same, x) and jnp.isfinite(measured[0])):
            measured = None
    lowest, stalls = math.inf, 0
    while True:
        value, grad, finite = measured or evaluate(x)
        yield own(x), float(value), bool(finite)
        stalls = stalls + 1 if searches and float(value) >= lowest else 0
        lowest = min(lowest, float(value))
        if stalls == _PATIENCE:
            break
        x, state, measured = advance(x, state, value, grad)
    if (found := _line_search(state)) and np.isinf(found.info.decrease_error):
        raise Failed("the loss is not finite wherever the line search tries to go.")
