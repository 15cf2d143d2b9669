"""Diagonally implicit and implicit–explicit Runge–Kutta steps from diffrax's tableaus.

diffrax's own `step` factors a dense (nr)×(nr) Jacobian, and so does its derivative. So
the tableau is run here, and each stage is solved by Newton's method and GMRES.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._fields.subproblem import Subproblem
from .._linalg import arrays, loops
from .._linalg.arrays import frobenius, scale
from .._linalg.control import only_if
from .._linalg.gmres import gmres, solve_or_nan, tight
from .._results import RESULTS, unless
from .._types import Flag
from .base import Rhs, SolverStep, Taken, stage_time
from .explicit import strictly_lower
from .shifted import shifted_inverse
from .solvers import runs_as, solver_name

_MOST_NEWTON_STEPS = 32


class Tableau(NamedTuple):
    """A Butcher tableau. `matrix` includes the diagonal, and `solution` and `error` are weights.

    An implicit–explicit method has a second tableau for its `explicit` term.
    """

    matrix: np.ndarray
    nodes: np.ndarray
    solution: np.ndarray
    error: np.ndarray
    explicit: "Tableau | None" = None


# Its error estimate is the difference from the trapezoidal rule, as in diffrax.
_EULER = Tableau._make(
    (*map(np.array, ([[0.0, 0], [0, 1]], [0.0, 1], [0.0, 1], [-0.5, 0.5])), None)
)


def implicit_tableau(solver: diffrax.AbstractSolver) -> Tableau | None:
    """The tableau of an implicit solver, or `None` for an explicit one."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        if implicit_tableau(solver.solver) is None:
            return None
    elif not isinstance(solver, diffrax.AbstractImplicitSolver):
        return None
    if runs_as(solver, diffrax.ImplicitEuler):
        return _EULER
    plain = runs_as(solver, diffrax.AbstractRungeKutta)
    given = getattr(solver, "tableau", None)
    pair = given.tableaus if isinstance(given, diffrax.MultiButcherTableau) else []
    if plain and [x.implicit for x in pair] == [False, True]:
        return _filled_out(pair[1])._replace(explicit=_filled_out(pair[0]))
    if not (plain and isinstance(given, diffrax.ButcherTableau)):
        raise ValueError(
            "An implicit substep must be `diffrax.ImplicitEuler` or a plain diagonally "
            "implicit tableau, such as `diffrax.Kvaerno3()` or `KenCarp4()`, got "
            f"{solver_name(solver)}. To treat only part of the field as stiff, use "
            "`lr.Semilinear` with `lr.Exponential()`."
        )
    return _filled_out(given)


def _filled_out(given: diffrax.ButcherTableau) -> Tableau:
    matrix = strictly_lower(given)
    if given.a_diagonal is not None:
        matrix += np.diag(given.a_diagonal)
    return Tableau(matrix, np.append(given.c1, given.c), given.b_sol, given.b_error)


def implicit_stepper(tableau: Tableau, problem: Subproblem, like: Array) -> SolverStep:
    """The step function for unknowns shaped `like`. The stiff part preconditions GMRES."""
    tableaus, others = [tableau], []
    if tableau.explicit is not None:
        explicit, problem = problem._term(0), problem._term(1)
        tableaus, others = [tableau, tableau.explicit], [explicit.rhs]
    rhs, linear = problem.rhs, problem.linear_part()
    real = arrays.real_dtype(like.dtype)
    inverses = [shifted_inverse(linear, like, flag) for flag in (False, True)]
    # Each array of coefficients has the terms on its last axis.
    matrix, nodes, solution, error = (
        np.stack(x, -1) for x in zip(*(z[:4] for z in tableaus))
    )
    diagonal, count = np.diag(tableau.matrix), len(nodes)
    first = int(diagonal[0] == 0)  # an explicit first stage stays out of the loop

    def weighted(weights: ArrayLike, changes: Array) -> Array:
        flat = changes.reshape(-1, *like.shape)
        return arrays.contract(flat, jnp.asarray(weights, real).ravel(), 0, 0)

    def step(
        t0: Array, t1: Array, x: Array, memory: None, jumped: Array | bool
    ) -> Taken:
        h = t1 - t0

        def changes_by(terms: Sequence[Rhs], nodes: Array, z: Array) -> list[Array]:
            times = (stage_time(t0, t1, node) for node in nodes)
            return [scale(h, term(t, z)) for term, t in zip(terms, times)]

        def stage(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
            (guess, changes, fine), (index, nodes, gamma, row) = carry, inputs
            base, t = x + weighted(row, changes), stage_time(t0, t1, nodes[0])
            length = arrays.cast_like(gamma * h, real)
            fixed = jnp.ones((), real), lax.stop_gradient(length)
            z, converged = _root(
                lambda z: z - base - scale(length, rhs(t, z)),
                guess,
                *(functools.partial(inverse, *fixed) for inverse in inverses),
            )
            # Evaluating the field again would multiply the error of z by the stiffness.
            change = scale(1 / jnp.where(gamma == 0, 1, gamma), z - base)
            if not diagonal[first:].all():
                change = jnp.where(gamma == 0, scale(h, rhs(t, z)), change)
            change = jnp.stack([change, *changes_by(others, nodes[1:], z)])
            return (z, changes.at[index].set(change), fine & converged), None

        changes, times = (
            jnp.zeros((*nodes.shape, *x.shape), x.dtype),
            jnp.asarray(nodes, h.dtype),
        )
        if first:
            changes = changes.at[0].set(
                jnp.stack(changes_by([rhs, *others], times[0], x))
            )
        table = times, diagonal, matrix * np.tri(count, k=-1)[..., None]
        inputs = np.arange(first, count), *(c[first:].astype(h.dtype) for c in table)
        carry = x, changes, jnp.ones((), bool)
        z, changes, fine = loops.scan(stage, carry, inputs)[0]
        # Most tableaus end on their last stage, which stiffness does not spoil as it does a sum.
        if (beyond := solution - matrix[-1]).any():
            z += weighted(beyond, changes)
        estimate = weighted(error, changes)
        return Taken(z, estimate, None, unless(fine, RESULTS.substep_failed))

    return step


def _root(
    residual: Callable, guess: Array, precondition: Callable, transposed: Callable
) -> tuple[Array, Array]:
    """A zero of `residual` and whether it was found, differentiated implicitly."""

    def tangent(linear: Callable, b: Array) -> Array:
        solve, solve_transposed = map(solve_or_nan, (precondition, transposed))
        return lax.custom_linear_solve(linear, b, solve, solve_transposed)

    solve = functools.partial(_newton, precondition)
    z, found = lax.custom_root(residual, guess, solve, tangent, has_aux=True)
    return z, found > 0


class _Iterate(NamedTuple):
    """Newton's iterate z, and the norm of the correction that `moved` it there."""

    z: Array
    moved: Array
    found: Flag
    viable: Flag
    steps: Array | int


def _newton(
    precondition: Callable, residual: Callable, guess: Array
) -> tuple[Array, Array]:
    """The root and 1, or else the guess and 0, as NaN would spoil a rejected step's gradient."""
    tolerance, eps = tight(guess.dtype), arrays.eps(guess.dtype)
    start = frobenius(guess)
    generic = arrays.generic((1, guess.size), guess.dtype).reshape(guess.shape)

    def iterate(old: _Iterate) -> _Iterate:
        value, linear = jax.linearize(residual, old.z)
        floor = tolerance * frobenius(old.z)
        change, solved = gmres(linear, precondition, value, tolerance**0.5, floor)
        z, moved = old.z - change, frobenius(change)
        size = jnp.maximum(frobenius(z), start)
        # Rounding in a stiff field puts a floor under the corrections.
        slow = moved > old.moved / 2
        stiffness = only_if(slow, lambda: frobenius(linear(generic)))
        stalled = slow & (
            moved <= jnp.clip(10 * eps * stiffness, eps**0.5, eps**0.3) * size
        )
        viable = solved & jnp.isfinite(size)
        found = viable & ((moved <= tolerance * size) | stalled)
        return _Iterate(z, moved, found, viable, old.steps + 1)

    going = lambda x: ~x.found & x.viable & (x.steps < _MOST_NEWTON_STEPS)
    first = _Iterate(guess, jnp.full_like(start, jnp.inf), np.False_, np.True_, 0)
    last = loops.while_loop(going, iterate, first)
    return jnp.where(last.found, last.z, guess), last.found.astype(start.dtype)
