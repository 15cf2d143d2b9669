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
from .._types import Flag
from .base import SolverStep, Taken, stage_time
from .explicit import strictly_lower
from .shifted import ShiftedInverse
from .solvers import runs_as, solver_name

_MOST_NEWTON_STEPS = 32


class Tableau(NamedTuple):
    """A Butcher tableau. `matrix` includes the diagonal, and the last two are weights."""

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


def implicit_stepper(tableau: Tableau, problem: Subproblem, like: Array) -> SolverStep:
    """The step function for unknowns shaped `like`. The stiff part preconditions GMRES."""
    rhs, linear = problem.rhs, problem.linear_part()
    real = arrays.real_dtype(like.dtype)
    inverses = [_inverse(linear, like, transposed) for transposed in (False, True)]
    diagonal, count = np.diag(tableau.matrix), len(tableau.nodes)
    first = int(diagonal[0] == 0)  # an explicit first stage stays out of the loop

    def weighted(weights: ArrayLike, changes: Array) -> Array:
        return arrays.contract(changes, jnp.asarray(weights, real), 0, 0)

    def step(
        t0: Array, t1: Array, x: Array, memory: None, jumped: Array | bool
    ) -> Taken:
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
        return Taken(z, error, None, unless(fine, RESULTS.substep_failed))

    return step


def _inverse(
    linear: KroneckerSum | BlockDiagonal | None, like: Array, transposed: bool
) -> Callable[[Array, Array, Array], Array]:
    """The map from `(p, h, b)` to about (p − h `linear`)⁻¹ b, or to that of its transpose."""
    if linear is None:
        return lambda p, h, b: b
    if isinstance(linear, KroneckerSum):
        return ShiftedInverse(linear.T if transposed else linear, like.dtype)
    pairs = zip(linear.blocks, linear.split(like))
    inverses = [_inverse(block, x, transposed) for block, x in pairs]

    def by_blocks(p: Array, h: Array, b: Array) -> Array:
        pairs = zip(inverses, linear.split(b))
        return linear.join([solve(p, h, x) for solve, x in pairs])

    return by_blocks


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
    tolerance, noise = tight(guess.dtype), arrays.eps(guess.dtype) ** 0.5
    start = frobenius(guess)

    def iterate(old: _Iterate) -> _Iterate:
        value, linear = jax.linearize(residual, old.z)
        floor = tolerance * frobenius(old.z)
        change, solved = gmres(linear, precondition, value, tolerance**0.5, floor)
        z, moved = old.z - change, frobenius(change)
        size = jnp.maximum(frobenius(z), start)
        # Rounding in a stiff field puts a floor under the corrections.
        stalled = (moved > old.moved / 2) & (moved <= noise * size)
        viable = solved & jnp.isfinite(size)
        found = viable & ((moved <= tolerance * size) | stalled)
        return _Iterate(z, moved, found, viable, old.steps + 1)

    going = lambda x: ~x.found & x.viable & (x.steps < _MOST_NEWTON_STEPS)
    first = _Iterate(guess, jnp.full_like(start, jnp.inf), np.False_, np.True_, 0)
    last = loops.while_loop(going, iterate, first)
    return jnp.where(last.found, last.z, guess), last.found.astype(start.dtype)
