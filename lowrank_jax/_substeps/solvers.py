"""Which diffrax solvers a substep can honour, and a step by the solver's own code."""

import typing

import diffrax
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, ScalarLike

from .._linalg import arrays
from .._results import RESULTS, unless
from .base import Rhs, SolverStep, Taken

_TRIAL_SUBSTEPS = 32


def solver_name(solver: diffrax.AbstractSolver) -> str:
    """The name of its class, with that of any solver that it wraps."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return f"{type(solver).__name__}({solver_name(solver.solver)})"
    return type(solver).__name__


def runs_as(solver: object, kind: type[diffrax.AbstractSolver]) -> bool:
    """Whether `solver` is a `kind` with no changes that running its tableau would skip."""
    own = type(solver)
    # `isinstance` would also hold for a wrapper, such as `HalfSolver`.
    same = (getattr(own, x) is getattr(kind, x) for x in ("init", "step", "func"))
    return issubclass(own, kind) and all(same)


def check_one_term(solver: diffrax.AbstractSolver) -> None:
    """Refuse a solver that cannot take a single `ODETerm`."""
    term = typing.get_origin(solver.term_structure) or solver.term_structure
    if not (isinstance(term, type) and issubclass(diffrax.ODETerm, term)):
        raise ValueError(
            "A substep is one ordinary differential equation, but "
            f"`{solver_name(solver)}` needs several terms, as symplectic and stochastic "
            "solvers do. Use a Runge–Kutta method, such as `diffrax.Tsit5()`."
        )


def check_restarts(solver: diffrax.AbstractSolver, steps: int) -> None:
    """Refuse a multistep solver, unless starting afresh after `steps` steps does it little harm.

    Each substep is another equation in other bases, so no memory can outlive it.
    """
    if not _survives_restarts(solver, steps):
        raise ValueError(
            f"`solver` must be a one-step method, got `{solver_name(solver)}`, which "
            f"builds on its earlier steps. With steps={steps} it would start afresh so "
            "often as to become another method. Use `diffrax.Heun()` or `lr.RK4()`."
        )


def _survives_restarts(solver: diffrax.AbstractSolver, steps: int) -> bool:
    """Try the solver on y′ = −y, as its state may be a history or merely the last slope."""
    if type(solver).init is diffrax.AbstractRungeKutta.init:
        return True
    term = diffrax.ODETerm(lambda t, y, args: -y)
    t0, t1 = np.arange(2.0)
    start = lambda: solver.init(term, jnp.array(t0), jnp.array(t1), jnp.eye(1), None)
    if not jax.tree.leaves(eqx.filter_eval_shape(start)):
        return True
    if arrays.is_traced(solver):
        return False
    with jax.core.eval_context(), arrays.numerics():
        restarted, unbroken = np.asarray(_trial(solver, steps))
    rounding = 100 * arrays.eps(unbroken.dtype)
    if steps == 1:
        return bool(abs(restarted - unbroken) <= rounding)
    return bool(abs(restarted - 1 / np.e) <= 2 * abs(unbroken - 1 / np.e) + rounding)


@eqx.filter_jit
def _trial(solver: diffrax.AbstractSolver, steps: int) -> Array:
    """Two approximations of exp(−1): with a restart after every `steps` steps and with none."""
    term, count = diffrax.ODETerm(lambda t, y, args: -y), _TRIAL_SUBSTEPS * steps
    ts, one = jnp.linspace(0, 1, count + 1), jnp.ones((1, 1))
    start = lambda k, y: solver.init(term, ts[k], ts[k + 1], y, None)

    def run(period: Array) -> Array:
        def step(k: Array, carry: tuple) -> tuple:
            y, memory = carry
            memory = lax.cond(k % period == 0, lambda: start(k, y), lambda: memory)
            y, _, _, memory, _ = solver.step(
                term, ts[k], ts[k + 1], y, None, memory, False
            )
            return y, memory

        return lax.fori_loop(0, count, step, (one, start(0, one)))[0][0, 0]

    return lax.map(run, jnp.array([steps, count]))


class _Term(diffrax.ODETerm):
    """A term whose steps keep the precision of the state, even if the times are wider."""

    def prod(self, vf: PyTree, control: ScalarLike) -> PyTree:
        return arrays.scale(control, vf)


def solver_stepper(
    solver: diffrax.AbstractSolver, rhs: Rhs, t0: Array, t1: Array, x: Array
) -> tuple[PyTree, SolverStep]:
    """The solver's memory for a first step from `t0` to `t1`, and its `step`."""
    solver = _with_bounded_stages(solver)
    term = _Term(lambda t, x, _: rhs(jnp.asarray(t, t0.dtype), x))

    def step(
        t0: Array, t1: Array, x: Array, memory: PyTree, jumped: Array | bool
    ) -> Taken:
        new, error, _, memory, code = solver.step(term, t0, t1, x, None, memory, jumped)
        fine = code == diffrax.RESULTS.successful
        result = unless(fine, RESULTS.substep_failed)
        return Taken(new.astype(x.dtype), error, memory, result)

    return solver.init(term, t0, t1, x, None), step


def _with_bounded_stages(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """Choose the only kind of stage loop that has both modes of differentiation."""
    # `isinstance` would also hold for a wrapper, which has no `scan_kind`.
    is_runge_kutta = lambda x: issubclass(type(x), diffrax.AbstractRungeKutta)

    def bounded(x: PyTree) -> PyTree:
        if not is_runge_kutta(x) or x.scan_kind is not None:
            return x
        return eqx.tree_at(
            lambda s: s.scan_kind, x, "bounded", is_leaf=lambda x: x is None
        )

    return jax.tree.map(bounded, solver, is_leaf=is_runge_kutta)
