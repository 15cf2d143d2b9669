"""Measure whether the terms that an exponential substep takes explicitly are stiff too.

Write the equation as x′ = Lx + N(x). ETD-RK2 is the first round of a fixed-point iteration
for an implicit step, in which each correction is M = h φ₂(hL) N′ times the one before. If M
has an eigenvalue near 1, then N cancels the decay of L, and the solution freezes at any
step size. Beyond modulus 1 the step is unstable. A stiff N that L dominates does no harm.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._fields.subproblem import Subproblem
from .._linalg import arrays, loops
from .._linalg.arrays import divisor, frobenius, scale
from .._linalg.control import only_if

# Below this h‖N′‖, no eigenvalue of M exceeds 1/4.
_MILD = 0.5
# Enough corrections for a frozen mode to stand out from those that converge.
_ROUNDS = 8


def missed_motion(
    flow: Callable,
    problem: Subproblem,
    rest: Subproblem,
    t: Array,
    h: Array,
    x: Array,
    controlled: bool,
    order: int,
) -> Float[Array, ""]:
    """About the error of a step from `x` that is due to a stiff `rest`, and otherwise zero.

    `flow` is that of the linear part. If the step is `controlled`, only what a step size
    controller cannot see counts.
    """
    forcing, slope = rest.rhs(t, x), scale(h, problem.rhs(t, x))
    reach = arrays.eps(x.dtype) ** 0.5 * jnp.where(x.any(), divisor(x), divisor(slope))

    def pushed(d: Array) -> Array:
        """h N′ d, by a difference, since the field need not have a derivative."""
        size = divisor(d)
        change = rest.rhs(t, x + scale(reach, scale(1 / size, d))) - forcing
        return scale(h, scale(size / reach, change))

    def power(d: Array, _: None) -> tuple[Array, Array]:
        d = pushed(scale(1 / divisor(d), d))
        return d, frobenius(d)

    def correct(source: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        zero = jnp.zeros_like(x)
        d = flow(h, zero, (zero, source))[0]
        source = pushed(d)
        return source, (d, frobenius(source))

    def missed() -> Array:
        corrections, pushes = loops.scan(correct, slope, length=_ROUNDS)[1]
        # The step takes two corrections and misses the others. They are compared with the
        # next but one, since an exchange between two parts makes them alternate.
        d, following, later = corrections[2:-2], corrections[3:-1], corrections[4:]
        norms, pushes = jax.vmap(frobenius), pushes[2:-2]
        # If they do not shrink, N is as strong as L and has undone a motion of h N′ d.
        stalls = norms(later) > 0.9 * norms(d)
        if order == 4:  # it is unstable already at an eigenvalue of −2/3
            alternates = norms(d + following) < norms(d)
            stalls |= alternates & (norms(later) > 0.42 * norms(d))
        if controlled:  # a controller finds the limit of stability by itself
            errors = jnp.where(stalls & (pushes > 10 * norms(d)), pushes, 0)
        else:
            # Otherwise they are a geometric series, whose sum is `gain` times its first term.
            pair = norms(d + following)
            gain = pair / jax.vmap(divisor)(d - later)
            errors = jnp.where(
                stalls, pushes, jnp.where(gain > 1.5, gain * pair / 2, 0)
            )
        error = jnp.max(jnp.nan_to_num(errors))
        return jnp.where(error > 0.1 * frobenius(corrections[0]), error, 0)

    # Two rounds together, since the parts of a wave differ in scale and take turns.
    generic = arrays.generic((1, x.size), x.dtype).reshape(x.shape)
    growth = loops.scan(power, generic, length=4)[1]
    return only_if(growth[-1] * growth[-2] > _MILD**2, missed)
