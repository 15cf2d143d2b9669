"""`cond` and `scan` on factored values, by following their bodies."""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from ..._linalg import arrays
from ..._tracing.dependence import scan_counts
from .arithmetic import with_derivative_if
from .formulas import Formulas
from .values import Held, Lazy, NotSeparable

# A loop of more rounds is not written out.
_MOST_ROUNDS = 32


@runtime_checkable
class Walker(Protocol):
    """The interpreter, which runs a trace or a function on factored values."""

    formulas: Formulas

    def run(self, closed: core.ClosedJaxpr, inputs: Sequence[Held]) -> list[Held]: ...

    def call(self, fn: Callable, *values: Held) -> list[Held]: ...


def branch(walker: Walker, eqn: core.JaxprEqn, values: list) -> list[Held]:
    """As under `vmap`, all branches run, and masks keep the one that is chosen."""
    index, *operands = values
    branches = eqn.params["branches"]
    if eqn.effects:
        raise NotSeparable
    if not arrays.is_traced(index):  # the platform's index is known too
        return walker.run(branches[int(index)], operands)

    def run(k: int) -> list[Held]:
        guard = functools.partial(with_derivative_if, index == k)
        return walker.run(
            branches[k], [walker.formulas.moved(guard, x) for x in operands]
        )

    out = run(0)
    for k in range(1, len(branches)):
        choose = lambda i, a, b, k=k: jnp.where(i == k, b, a)
        out = [walker.call(choose, index, *pair)[0] for pair in zip(out, run(k))]
    return out


def loop(walker: Walker, eqn: core.JaxprEqn, values: list) -> list[Held]:
    p, (fixed, carried) = eqn.params, scan_counts(eqn)
    end = fixed + carried
    if fixed == end and p["length"] > _MOST_ROUNDS:  # `lax.map`
        axes = [None] * fixed + [0] * (len(values) - fixed)
        return walker.call(jax.vmap(core.jaxpr_as_fun(p["jaxpr"]), axes), *values)
    if not 0 < p["length"] <= _MOST_ROUNDS:
        raise NotSeparable
    carry, rows = values[fixed:end], {}
    for k in range(p["length"])[:: -1 if p["reverse"] else 1]:
        pick = functools.partial(lax.index_in_dim, index=k, keepdims=False)
        inputs = [walker.call(pick, x)[0] for x in values[end:]]
        out = walker.run(p["jaxpr"], [*values[:fixed], *carry, *inputs])
        carry, rows[k] = out[: len(carry)], out[len(carry) :]
        if any(isinstance(x, Lazy) and len(x.terms) > 8 * _MOST_ROUNDS for x in carry):
            raise NotSeparable
    stack = lambda *xs: jnp.stack(xs)
    columns = zip(*(rows[k] for k in sorted(rows)))
    return [*carry, *(walker.call(stack, *column)[0] for column in columns)]
