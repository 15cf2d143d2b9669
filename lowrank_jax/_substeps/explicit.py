"""Explicit Runge–Kutta steps from diffrax's tableaus.

diffrax's own `step` keeps every stage in a buffer and sums the whole buffer for each
stage. On n×r arrays those passes cost more than the field, so the tableau is run here.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, ScalarLike

from .._linalg import arrays, loops, planar
from .._linalg.stored import stored
from .base import Rhs, stage_time
from .solvers import runs_as


class RK4(diffrax.AbstractERK):
    """The classical Runge–Kutta method of order 4, as a diffrax solver.

    Its error estimate is the difference from the midpoint rule, of order 2.
    """

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        a_lower=(np.array([0.5]), np.array([0.0, 0.5]), np.array([0.0, 0.0, 1.0])),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.array([1, -4, 2, 1]) / 6,
        c=np.array([0.5, 0.5, 1.0]),
    )
    interpolation_cls: ClassVar[Callable] = (
        diffrax.ThirdOrderHermitePolynomialInterpolation.from_k
    )

    def order(self, terms: PyTree[diffrax.AbstractTerm]) -> int:
        return 4

    def error_order(self, terms: PyTree[diffrax.AbstractTerm]) -> int:
        return 3


def explicit_tableau(solver: object) -> diffrax.ButcherTableau | None:
    """The tableau of a solver that is nothing but an explicit tableau."""
    if not runs_as(solver, diffrax.AbstractERK):
        return None
    tableau = getattr(solver, "tableau", None)
    return tableau if isinstance(tableau, diffrax.ButcherTableau) else None


def strictly_lower(tableau: diffrax.ButcherTableau) -> np.ndarray:
    """The square matrix of a tableau, without its diagonal."""
    rows = [], *tableau.a_lower
    return np.stack([np.pad(row, (0, len(rows) - len(row))) for row in rows])


def stages(tableau: diffrax.ButcherTableau) -> list[tuple[float, np.ndarray]]:
    """The node and the weights of each stage that the solution uses."""
    used = int(np.flatnonzero(tableau.b_sol)[-1]) + 1
    rows = [np.zeros(0), *tableau.a_lower]
    return list(zip(map(float, [tableau.c1, *tableau.c]), rows))[:used]


def _combine(
    x: Array, h: Array, weights: Iterable[ScalarLike], slopes: Sequence[Array]
) -> Array:
    """x + h Σ weights[j] slopes[j], leaving out the zero weights."""
    for weight, slope in zip(weights, slopes):
        if isinstance(weight, jax.Array) or weight != 0:
            size = h * arrays.cast_like(weight, h.dtype)
            x = x + arrays.scale(size, slope)
    return x


def in_real_numbers(
    step: Callable[[Rhs, Array, Array, Array], Array],
    rhs: Rhs,
    t0: Array,
    t1: Array,
    x: Array,
) -> Array:
    """`step(rhs, t0, t1, x)`, with a large complex x held as real and imaginary parts.

    The field's products split x anyway, so the conversions between stages then cancel.
    """
    if x.ndim != 2 or not planar.stays_split(x):
        return step(rhs, t0, t1, x)
    real_rhs = lambda t, x: planar.split(rhs(t, planar.joined(x)))
    return planar.joined(step(real_rhs, t0, t1, stored(planar.split(x))))


def explicit_step(
    tableau: diffrax.ButcherTableau, rhs: Rhs, t0: Array, t1: Array, x: Array
) -> Array:
    """One step without an error estimate."""
    h, used = t1 - t0, stages(tableau)
    if any(row[:-1].any() for _, row in used):
        slopes = []
        for node, row in used:
            slopes.append(rhs(stage_time(t0, t1, node), _combine(x, h, row, slopes)))
        return _combine(x, h, tableau.b_sol, slopes)

    # Each stage reads only the one before it, so a loop needs no buffer.
    def stage(carry: tuple, coefficients: Array) -> tuple[tuple, None]:
        (point, result), (node, to_next, to_result) = carry, coefficients
        slope = [rhs(stage_time(t0, t1, node), point)]
        point = _combine(x, h, [to_next], slope)
        return (point, _combine(result, h, [to_result], slope)), None

    to_next = [row[-1] for _, row in used[1:]] + [0]
    table = list(zip([node for node, _ in used], to_next, tableau.b_sol))
    return loops.scan(stage, (x, x), jnp.asarray(table, h.dtype))[0][1]


def horner_weights(tableau: diffrax.ButcherTableau) -> list[float] | None:
    """The weights that nest the method's stability polynomial, innermost first.

    For an affine field that does not depend on time, a step is z ← x + w h F(z) for each
    weight w in turn. That is the same step with one array to write in each stage.
    """
    used, lower = len(stages(tableau)), strictly_lower(tableau)
    powers = [np.linalg.matrix_power(lower, k).sum(1) for k in range(used)]
    coefficients = np.trim_zeros(np.stack(powers) @ tableau.b_sol, "b")
    if not coefficients.all():
        return None
    return (coefficients / np.append(1, coefficients[:-1]))[::-1].tolist()


def horner_step(
    weights: Sequence[float], rhs: Rhs, t0: Array, t1: Array, x: Array
) -> Array:
    """One step in the nested form of `horner_weights`."""

    def stage(z: Array, weight: float) -> Array:
        # The barrier hides the weight from XLA, so all stages share one compiled kernel.
        hidden = lax.optimization_barrier(np.array([weight, 0], t0.dtype))[0]
        return stored(x + arrays.scale(hidden * (t1 - t0), rhs(t0, z)))

    return functools.reduce(stage, weights, x)
