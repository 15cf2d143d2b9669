"""Minimise a loss over a pytree of parameters with optax."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import tqdm
from jax import lax
from jaxtyping import Array, PyTree

from ._algebra import summary
from ._algebra.state import State
from ._linalg import arrays
from ._states.construct import from_rows

# A line search that gains nothing this many times in a row has met rounding noise.
_PATIENCE = 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`.

    Attributes:
        params: The parameters with the lowest loss that was seen.
        loss: That loss.
        losses: Entry k is the loss after k steps, so the first is that of the start.
        successful: False after a failure or an interrupt.
        message: Why the fit ended.
    """

    params: Any
    loss: float
    losses: np.ndarray
    successful: bool
    message: str

    def _summary(self) -> dict[str, str]:
        rows = {"result": self.message, "steps": str(max(len(self.losses) - 1, 0))}
        if math.isfinite(self.loss):
            best = int(np.argmax(self.losses == self.loss))
            rows["loss"] = f"{self.losses[0]:.4g} to {self.loss:.4g}, at step {best}"
        leaves = [x for x in jax.tree.leaves(self.params) if eqx.is_inexact_array(x)]
        count = sum(x.size for x in leaves)
        rows["params"] = f"{count:,} numbers"
        if count <= 6:
            values = (x for leaf in leaves for x in np.ravel(leaf).tolist())
            rows["params"] = ", ".join(f"{x:.6g}" for x in values)
        return rows

    def __repr__(self) -> str:
        return summary.as_text("Fit", self._summary())

    def _repr_html_(self) -> str:
        return summary.as_html("Fit", self._summary())


def fit(
    loss: Any, params: Any, optimizer: Any, steps: Any, *, progress: bool = True
) -> Fit:
    """Minimise `loss(params)` with an optax optimizer, and return the best parameters.

    The loss and its gradient are compiled once. A step costs one gradient, or with
    `optax.lbfgs()` one for each trial of its line search.

    If the loss or its gradient is not finite, if a solve inside the loss raises, or on
    an interrupt, the fit stops with a warning and still returns the best parameters. A
    line search backs away from a trial whose loss is not finite, so `throw=False` in
    the solve lets it survive a step that is too long.

    Args:
        loss: Maps the parameters to a real scalar.
        params: Any pytree. Its floats, complex numbers and arrays of these are fitted,
            and come back as JAX arrays. Other leaves, integers included, stay as they
            are. A `LowRank` or `Tucker` is fitted at its rank and stays orthonormal.
        optimizer: Such as `optax.adam(1e-2)` or `optax.lbfgs()`.
        steps: The most steps to take. A line search that stops gaining ends sooner.
        progress: Whether to show a progress bar.
    """
    _check(loss, params, optimizer, steps)
    start, rebuild = _as_real_arrays(params)
    iterates = _iterates(_objective(loss, rebuild), start, optimizer)
    best, losses, failure = (math.nan, start), [], None
    with tqdm.tqdm(total=steps, desc="fit", unit="step", disable=not progress) as bar:
        try:
            for step, (x, value, finite_gradient) in zip(range(steps + 1), iterates):
                losses.append(value)
                if math.isfinite(value) and not value >= best[0]:
                    best = value, x
                bar.set_postfix_str(f"loss {value:.4g}", refresh=False)
                bar.update(step - bar.n)
                if not (math.isfinite(value) and finite_gradient):
                    failure = _not_finite(value, step)
                    break
        except _Failed as error:
            failure = f"FAILED at step {len(losses)}: {error}"
        except KeyboardInterrupt:
            failure = f"INTERRUPTED at step {len(losses)}."
    if failure:
        kept = "best" if math.isfinite(best[0]) else "initial"
        warnings.warn(
            f"lr.fit {failure} It returns the {kept} parameters.", RuntimeWarning, 2
        )
    ending = "took all steps" if len(losses) > steps else "the loss stopped falling"
    params = rebuild(best[1])
    return Fit(params, best[0], np.array(losses), not failure, failure or ending)


def _not_finite(value: float, step: int) -> str:
    what = "gradient" if math.isfinite(value) else f"loss ({value})"
    advice = "Try a smaller learning rate." if step else "Check the start."
    return f"FAILED at step {step}: the {what} is not finite. {advice}"


def _check(loss: Any, params: Any, optimizer: Any, steps: Any) -> None:
    if not callable(loss):
        raise TypeError(
            f"`loss` must be a function `loss(params)`, got {type(loss).__name__}."
        )
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "`optimizer` must be an optax optimizer, such as `optax.adam(1e-2)` or "
            f"`optax.lbfgs()`, got {type(optimizer).__name__}."
        )
    if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < 0:
        raise ValueError(f"`steps` must be a whole number, got {steps!r}.")
    if arrays.is_traced(params, jnp.zeros(())):
        raise TypeError(
            "`fit` compiles itself: call it outside `jit`, `vmap` and `grad`."
        )


def _as_real_arrays(params: PyTree) -> tuple[PyTree, Callable]:
    """The leaves to fit, as real arrays, and the function that makes `params` of them.

    Real and imaginary parts are separate unknowns, so every optimizer descends.
    """
    fitted = lambda x: isinstance(x, float | complex) or eqx.is_inexact_array(x)
    free, fixed = eqx.partition(params, fitted)
    if not jax.tree.leaves(free):
        raise ValueError(
            "`params` must hold a float, a complex number or an array of these. "
            f"Integers are not fitted: write 1.0 for 1. Got {eqx.tree_pformat(params)}."
        )
    free = jax.tree.map(_strong, free)
    split = lambda x: jnp.stack([x.real, x.imag], -1) if arrays.is_complex(x) else x
    join = lambda x, z: lax.complex(x[..., 0], x[..., 1]) if arrays.is_complex(z) else x

    def rebuild(x: PyTree) -> PyTree:
        tree = eqx.combine(jax.tree.map(join, x, free), fixed)
        return jax.tree.map(_orthonormal, tree, is_leaf=lambda y: isinstance(y, State))

    return jax.tree.map(split, free), rebuild


def _strong(x: Any) -> Array:
    """An array that is not weakly typed, as it will be after a step."""
    x = jnp.asarray(x)
    return lax.convert_element_type(x, x.dtype) if x.weak_type else x


def _orthonormal(x: Any) -> Any:
    if not isinstance(x, State):
        return x
    return x._from_factors(x._map(lambda y: from_rows(y.core, y.bases, y.core.shape)))


def _objective(loss: Callable, rebuild: Callable) -> Callable:
    @jax.jit
    def objective(x: PyTree) -> Array:
        value = loss(rebuild(x))
        if not eqx.is_array_like(value) or np.ndim(value) or arrays.is_complex(value):
            raise TypeError(
                f"`loss` must return a real scalar, got {eqx.tree_pformat(value)}."
            )
        return _strong(arrays.inexact(value, "loss"))

    return objective


class _Failed(Exception):
    """A failure while running. An error from tracing the loss is a bug, and passes."""


def _compiled(fn: Callable, *like: PyTree) -> Callable:
    """`fn`, compiled when first called and run to completion."""
    program = functools.cache(lambda: jax.jit(fn).lower(*like).compile())

    def run(*args: PyTree) -> PyTree:
        executable = program()
        try:
            return jax.block_until_ready(executable(*args))
        except (RuntimeError, ValueError) as error:
            raise _Failed(f"the loss raised an error. {_cause(str(error))}") from error

    return run


def _cause(text: str) -> str:
    """The message of an error raised in a callback, without its traceback."""
    lines = text.strip().splitlines() or [""]
    return next((line for line in reversed(lines) if "Error: " in line), lines[-1])


def _line_search(state: PyTree) -> Any:
    """The state of a line search that has the last word and keeps its gradient."""
    parts = jax.tree.leaves(state, is_leaf=lambda x: hasattr(x, "_fields"))
    ends_chain = parts and isinstance(parts[-1], optax.ScaleByZoomLinesearchState)
    return parts[-1] if ends_chain else None


def _all(test: Callable, *trees: PyTree) -> Array:
    flags = jax.tree.leaves(jax.tree.map(lambda *xs: jnp.all(test(*xs)), *trees))
    return jnp.all(jnp.stack(flags))


def _iterates(objective: Callable, x: PyTree, optimizer: Any) -> Iterator[tuple]:
    """Each iterate from the start on, its loss, and whether its gradient is finite."""
    optimizer = optax.with_extra_args_support(optimizer)
    state = jax.tree.map(_strong, optimizer.init(x))
    searches = _line_search(state) is not None
    # A line search does its sums at the precision of the parameters.
    working = _line_search(state).value.dtype if searches else jnp.result_type(float)
    value_fn = lambda x: objective(x).astype(working)

    def measure(x: PyTree) -> tuple:
        value, grad = jax.value_and_grad(value_fn)(x)
        return value, grad, _all(jnp.isfinite, grad)

    def update(x: PyTree, state: PyTree, value: Array, grad: PyTree) -> tuple:
        with jax.numpy_dtype_promotion("standard"):
            change, after = optimizer.update(
                grad, state, x, value=value, grad=grad, value_fn=value_fn
            )
            x = optax.apply_updates(x, change)
        after = jax.tree.map(lambda a, b: _strong(a).astype(b.dtype), after, state)
        if not searches:
            return x, after, None
        found = _line_search(after)
        return x, after, (found.value, found.grad, _all(jnp.isfinite, found.grad))

    blank = jnp.full((), jnp.inf, working), jax.tree.map(jnp.zeros_like, x)
    evaluate, advance = _compiled(measure, x), _compiled(update, x, state, *blank)
    measured = None
    if searches:
        # A search along a zero gradient measures the start, which spares compiling the
        # gradient a second time outside the search.
        same, _, measured = advance(x, state, *blank)
        if not (_all(jnp.equal, same, x) and jnp.isfinite(measured[0])):
            measured = None
    lowest, stalls = math.inf, 0
    while True:
        value, grad, finite = measured or evaluate(x)
        yield x, float(value), bool(finite)
        stalls = stalls + 1 if searches and float(value) >= lowest else 0
        lowest = min(lowest, float(value))
        if stalls == _PATIENCE:
            break
        x, state, measured = advance(x, state, value, grad)
    if np.isinf(_line_search(state).info.decrease_error):
        raise _Failed("the loss is not finite wherever the line search tries to go.")
