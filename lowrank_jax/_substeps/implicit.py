"""Diagonally implicit Runge–Kutta steps from diffrax's tableaus, with no Jacobian.

diffrax's own `step` factors a dense (nr)×(nr) Jacobian, and so does its derivative. So
the tableau is run here, and each stage is solved by Newton's method and GMRES.
"""

import functools
from collections.abc import Callable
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
from .._linalg.gmres import gmres, solve_or_nan, tight
from .._operators.kronecker import BlockDiagonal, KroneckerSum
from .._results import RESULTS, unless
from .base import stage_time
from .explicit import strictly_lower
from .shifted import ShiftedInverse
from .solvers import runs_as, solver_name

_MOST_NEWTON_STEPS = 32


class Tableau(NamedTuple):
    """`matrix` is square and includes the diagonal."""

    matrix: np.ndarray
    nodes: np.ndarray
    solution: np.ndarray
    error: np.ndarray


# Its error estimate is the difference from the trapezoidal rule, as in diffrax.
_EULER = Tableau(*map(np.array, ([[0.0, 0], [0, 1]], [0.0, 1], [0.0, 1], [-0.5, 0.5])))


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
    if not (plain and isinstance(given, diffrax.ButcherTableau)):
        raise ValueError(
            "An implicit substep must be `diffrax.ImplicitEuler` or a plain diagonally "
            "implicit tableau, such as `diffrax.Kvaerno3()`, got "
            f"{solver_name(solver)}. To treat only part of the field as stiff, use "
            "`lr.Semilinear` with `lr.Exponential()`."
        )
    matrix = strictly_lower(given)
    if given.a_diagonal is not None:
        matrix += np.diag(given.a_diagonal)
    return Tableau(matrix, np.append(given.c1, given.c), given.b_sol, given.b_error)


def implicit_stepper(tableau: Tableau, problem: Subproblem, like: Array) -> Callable:
    """A `step` with no memory: the new x, its error estimate, `None` and a result."""
    rhs, linear = problem.rhs, problem.linear_part()
    real = arrays.real_dtype(like.dtype)
    if linear is None:
        inverses = [lambda p, h, b: b] * 2
    else:
        inverses = [_inverse(linear, like, transposed) for transposed in (False, True)]
    diagonal, count = np.diag(tableau.matrix), len(tableau.nodes)
    first = int(diagonal[0] == 0)

    def weighted(weights: ArrayLike, changes: Array) -> Array:
        return arrays.contract(changes, jnp.asarray(weights, real), 0, 0)

    def step(
        t0: Array, t1: Array, x: Array, memory: None, jumped: Array | bool
    ) -> tuple:
        h = t1 - t0

        def stage(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
            (guess, changes, fine), (index, node, gamma, row) = carry, inputs
            base, t = x + weighted(row, changes), stage_time(t0, t1, node)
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
            return (z, changes.at[index].set(change), fine & converged), None

        changes = jnp.zeros((count, *x.shape), x.dtype)
        if first:
            start = stage_time(t0, t1, float(tableau.nodes[0]))
            changes = changes.at[0].set(scale(h, rhs(start, x)))
        table = tableau.nodes, diagonal, np.tril(tableau.matrix, -1)
        inputs = np.arange(first, count), *(c[first:].astype(h.dtype) for c in table)
        carry = x, changes, jnp.ones((), bool)
        z, changes, fine = loops.scan(stage, carry, inputs)[0]
        if not np.array_equal(tableau.matrix[-1], tableau.solution):
            z = x + weighted(tableau.solution, changes)
        error = weighted(tableau.error, changes)
        return z, error, None, unless(fine, RESULTS.substep_failed)

    return step


def _inverse(
    linear: KroneckerSum | BlockDiagonal, like: Array, transposed: bool
) -> Callable:
    if isinstance(linear, KroneckerSum):
        return ShiftedInverse(linear.T if transposed else linear, like.dtype)
    own = [
        a and _inverse(a, x, transposed)
        for a, x in zip(linear.blocks, linear.split(like))
    ]
    each = lambda p, h, b: [
        f(p, h, x) if f else x for f, x in zip(own, linear.split(b))
    ]
    return lambda p, h, b: linear.join(each(p, h, b))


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


def _newton(precondition: Callable, residual: Callable, guess: Array) -> tuple:
    """The root and 1, or the guess and 0: NaN spoils a rejected step's gradient."""
    tolerance, noise = tight(guess.dtype), arrays.eps(guess.dtype) ** 0.5
    start = frobenius(guess)

    def iterate(carry: tuple) -> tuple:
        z, before, _, _, count = carry
        value, linear = jax.linearize(residual, z)
        floor = tolerance * frobenius(z)
        change, solved = gmres(linear, precondition, value, tolerance**0.5, floor)
        z, moved = z - change, frobenius(change)
        size = jnp.maximum(frobenius(z), start)
        # Rounding in a stiff field puts a floor under the corrections.
        stalled = (moved > before / 2) & (moved <= noise * size)
        alive = solved & jnp.isfinite(size)
        found = alive & ((moved <= tolerance * size) | stalled)
        return z, moved, found, alive, count + 1

    going = lambda carry: ~carry[2] & carry[3] & (carry[4] < _MOST_NEWTON_STEPS)
    carry = guess, jnp.full_like(start, jnp.inf), np.False_, np.True_, 0
    z, _, found, _, _ = loops.while_loop(going, iterate, carry)
    return jnp.where(found, z, guess), found.astype(start.dtype)
