"""Minimise a loss over a pytree of parameters with optax."""

import dataclasses
import math
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import tqdm
from jax import lax
from jaxtyping import Array, PyTree

from .._checks import require, validating
from .._formats.tucker.construct import from_rows
from .._linalg import arrays
from .._states.state import State
from .._summary import Summarised
from .._types import Whole
from .descent import Failed, Optimizer, iterates, strong


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Summarised):
    """The result of `fit`.

    Attributes:
        params: The parameters with the lowest loss that was seen.
        loss: That loss.
        losses: Entry k is the loss after k steps, so the first is that of the start.
        successful: False after a failure or an interrupt.
        message: Why the fit ended.
    """

    params: PyTree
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


@validating
def fit(
    loss: Callable,
    params: PyTree,
    optimizer: Optimizer,
    steps: Whole,
    *,
    progress: bool = True,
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
        optimizer: Such as `optax.adam(1e-2)` or `optax.lbfgs()`. It gets the extra
            arguments `value`, `grad` and `value_fn`, and those of SAM and Sophia. With
            `optax.lookahead`, the fast parameters are the ones measured and returned.
            For `dpsgd`, the whole loss is one example.
        steps: The most steps to take. A line search that stops gaining ends sooner.
        progress: Whether to show a progress bar.
    """
    require("loss", loss, (Callable,), "a function `loss(params)`")
    examples = "such as `optax.adam(1e-2)` or `optax.lbfgs()`"
    require("optimizer", optimizer, Optimizer, f"an optax optimizer, {examples}")
    if isinstance(steps, bool) or not isinstance(steps, Whole) or steps < 0:
        raise ValueError(f"`steps` must be a whole number, got {steps!r}.")
    # Under `jit` even a new constant is a tracer, whatever `params` holds.
    if arrays.is_traced(params, jnp.zeros(())):
        advice = "call it outside `jit`, `vmap` and `grad`"
        raise TypeError(f"`fit` compiles itself: {advice}.")
    steps = int(steps)
    start, rebuild = _as_real_arrays(params)
    visited = iterates(_objective(loss, rebuild), start, optimizer)
    best, losses, failure = (math.nan, start), [], None
    labels: dict = {"desc": "fit", "unit": "step", "postfix": "compiling"}
    with tqdm.tqdm(total=steps, disable=not progress, **labels) as bar:
        try:
            for step, (x, value, finite_gradient) in zip(range(steps + 1), visited):
                losses.append(value)
                # `not >=` also holds against the NaN that `best` starts with.
                if math.isfinite(value) and not value >= best[0]:
                    best = value, x
                bar.set_postfix_str(f"loss {value:.4g}", refresh=False)
                bar.update(step - bar.n)
                if not (math.isfinite(value) and finite_gradient):
                    failure = _not_finite(value, step)
                    break
        except Failed as error:
            failure = f"FAILED at step {len(losses)}: {error}"
        except KeyboardInterrupt:
            failure = f"INTERRUPTED at step {len(losses)}."
    if failure:
        kept = "best" if math.isfinite(best[0]) else "initial"
        message = f"lr.fit {failure} It returns the {kept} parameters."
        warnings.warn(message, RuntimeWarning, 2)
    ending = "took all steps" if len(losses) > steps else "the loss stopped falling"
    params = rebuild(best[1])
    return Fit(params, best[0], np.array(losses), not failure, failure or ending)


def _not_finite(value: float, step: int) -> str:
    what = "gradient" if math.isfinite(value) else f"loss ({value})"
    advice = "Try a smaller learning rate." if step else "Check the start."
    return f"FAILED at step {step}: the {what} is not finite. {advice}"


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
    free = jax.tree.map(lambda x: strong(arrays.readable(x, "params")), free)
    split = lambda x: jnp.stack([x.real, x.imag], -1) if arrays.is_complex(x) else x
    join = lambda x, z: lax.complex(x[..., 0], x[..., 1]) if arrays.is_complex(z) else x

    def rebuild(x: PyTree) -> PyTree:
        tree = eqx.combine(jax.tree.map(join, x, free), fixed)
        repair = lambda y: _orthonormal(y) if isinstance(y, State) else y
        return jax.tree.map(repair, tree, is_leaf=lambda y: isinstance(y, State))

    return jax.tree.map(split, free), rebuild


def _orthonormal(x: State) -> State:
    return x._from_factors(x._map(lambda y: from_rows(y.core, y.bases, y.core.shape)))


def _objective(loss: Callable, rebuild: Callable) -> Callable:
    @jax.jit
    def objective(x: PyTree) -> Array:
        value = loss(rebuild(x))
        if not eqx.is_array_like(value) or np.ndim(value) or arrays.is_complex(value):
            got = eqx.tree_pformat(value)
            raise TypeError(f"`loss` must return a real scalar, got {got}.")
        return strong(arrays.inexact(value, "loss"))

    return objective
