"""`lr.iterate`: repeat a function that takes one step, on a state of low rank."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ._checks import as_count, require, validating
from ._driver import UNLESS_WATCHED, solve
from ._fields.dense.sampling import Evaluation
from ._fields.dense.settings import as_traced_type
from ._fields.expression import is_factored
from ._fields.network.value import NetworkValue
from ._integrators.adaptive import check_truncation
from ._integrators.iteration import Iteration
from ._integrators.truncation import Truncation
from ._linalg import arrays
from ._solve.saving import subs_of
from ._solve.solution import Solution
from ._states.base import AnyState
from ._types import Whole


@validating
def iterate(
    step: Callable[[PyTree], PyTree],
    y0: AnyState | PyTree,
    steps: Whole,
    *,
    truncation: Truncation | None = None,
    saveat: diffrax.SaveAt = diffrax.SaveAt(t1=True),
    evaluation: Evaluation = None,
    weights: PyTree = None,
    invariants: Callable | None = None,
    throw: bool = True,
    progress_meter: diffrax.AbstractProgressMeter = UNLESS_WATCHED,
) -> Solution:
    """Repeat `y = step(y)` in low-rank form, for a simulator that has a stepper and no field.

    `step` is evaluated as a field is, and its result is cut to the rank again. So the only errors
    are those of the rank and of the samples, and `stats["lost_norm"]` estimates their sum. It
    composes with `jit`, `vmap` and `grad`. Gradients reach `y0` and what `step` closes over.

    Args:
        step: Any JAX function from a dense state to the next one.
        y0: As for `solve`.
        steps: How many times to apply `step`. The times of the result are step numbers.
        truncation: A `Truncation`, or `None` to keep the rank of `y0`.
        saveat: As for `solve`, with whole numbers for `ts`. Its `fn` gets `None` for `args`.
        evaluation: As for `solve`.
        weights: As for `solve`.
        invariants: As for `solve`. It gets the step number for `t`, and `None` for `args`.
        throw: As for `solve`.
        progress_meter: As for `solve`.
    """
    require("step", step, Callable, "a function `step(y)`")
    steps = as_count("steps", steps, least=0)
    for ts in (sub.ts for sub in subs_of(saveat) if sub.ts is not None):
        if not arrays.is_traced(ts) and np.any(np.asarray(ts) % 1):
            raise ValueError(f"`saveat.ts` must be whole numbers of steps, got {ts}.")
    if saveat.dense:
        raise ValueError(
            "`SaveAt(dense=True)` needs states between the steps, and a stepper has none. "
            "Use `SaveAt(steps=True)`."
        )
    return solve(
        _change_by(step, y0),
        Iteration(check_truncation(truncation)),
        0,
        steps,
        1,
        y0,
        saveat=saveat,
        throw=throw,
        evaluation=evaluation,
        weights=weights,
        invariants=invariants,
        progress_meter=progress_meter,
    )


def _change_by(step: Callable[[PyTree], PyTree], y0: PyTree) -> Callable:
    """The field whose Euler step of length 1 is `step`."""
    evolves = lambda x: is_factored(x) or isinstance(x, NetworkValue) or eqx.is_array(x)

    types = jax.tree.map(_counter_type, y0, is_leaf=is_factored)
    as_given = lambda x, dtype: as_traced_type(x, dtype) if dtype else x

    def shapes(y: PyTree) -> PyTree:
        shape = lambda x: x.shape if evolves(x) else None
        return jax.tree.map(shape, y, is_leaf=is_factored)

    def field(t: Array, y: PyTree, args: None) -> PyTree:
        new = step(jax.tree.map(as_given, y, types, is_leaf=is_factored))
        if shapes(new) != shapes(y):
            raise ValueError(
                f"`step` must return the shapes of `y0`, {shapes(y)}, got {shapes(new)}."
            )
        change = lambda new, old: new - old if evolves(old) else old
        return jax.tree.map(change, new, y, is_leaf=is_factored)

    return field


def _counter_type(x: PyTree) -> str:
    """The type of an array of whole numbers, which the solve holds as floats, or else ""."""
    if not eqx.is_array_like(x) or eqx.is_inexact_array(x := jnp.asarray(x)):
        return ""
    if x.dtype == np.uint32 or jnp.issubdtype(x.dtype, jax.dtypes.extended):
        raise TypeError(
            f"`y0` may hold states, floats and counters, got an array of {x.dtype}. For random "
            "numbers, carry a counter and take `jax.random.fold_in(key, counter)`."
        )
    return x.dtype.name
