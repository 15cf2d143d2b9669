"""The start of a solve: its checks, and where its padding is filled.

Filling a padded start is a third of what a solve compiles. So it stays out
of the solve's program wherever the start's values are known before that is compiled.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, DTypeLike, Float, PyTree

from .._fields.equation import Equation
from .._formats.base import AnyFactors
from .._formats.tucker.compress import host_spectra
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._linalg.arrays import coordinates
from .._linalg.basis import keep_rows
from .._linalg.control import select
from .._results import RESULTS, Result, first_failure, unless
from .._states.working_form import working_form
from .._substeps.explicit import RK4
from .._substeps.substep import as_substep
from .._tracing.programs import compiled
from .._tracing.staging import is_transformed
from .._tracing.trace_keys import Keyed
from .normal_directions import fill_padding
from .step import Step

_State = TypeVar("_State")


def skew(y: Factors) -> Float[Array, ""]:
    """The largest entry of QQᴴ − I, over the active rows of each basis Q."""

    def error(mode: int) -> Array:
        basis = lax.stop_gradient(y.bases[mode])
        unit = keep_rows(jnp.eye(len(basis), dtype=basis.dtype), y.active(mode))
        return jnp.max(jnp.abs(coordinates(basis, basis) - unit))

    return jnp.max(jnp.stack(list(map(error, y.modes))))


def most_skew(dtype: DTypeLike) -> float:
    """The `skew` up to which bases count as orthonormal."""
    return 1e-5 if arrays.eps(dtype) < 1e-10 else 1e-3


def check_factors(y: Factors) -> Result:
    """Whether the bases of a start are finite and orthonormal."""
    worst = skew(y)
    return first_failure(
        unless(jnp.isfinite(worst), RESULTS.start_not_finite),
        unless(worst <= most_skew(y.dtype), RESULTS.start_not_orthonormal),
    )


def filled_ahead(
    y0: _State, y: AnyFactors, given: Keyed, times: Partial
) -> tuple[_State, bool]:
    """The start for a solve's program, and whether that can leave out the filling.

    It can if `y0` is known to have full rank. It also can in a plain call, where a padded
    start is filled here, by a program of its own.

    Args:
        y0: A state, or a pytree of states and arrays.
        y: Its working form.
        given: Any pytree that holds the one `Equation` of the solve.
        times: Gives the ends of the first step, within the compiled program.
    """
    parts = [x for x in y.parts if isinstance(x, Factors)]
    if all(map(_has_full_rank, parts)):
        return y0, True
    if is_transformed():
        return y0, False
    return _filled(given, y0, times), True


def _has_full_rank(y: Factors) -> bool:
    """True only if `fill_padding` is sure to find no spare direction."""
    if y.widths == y.shape:
        return True
    if arrays.is_traced(y.core) or not y.core.is_fully_addressable:
        return False
    core = np.asarray(y.core)
    if not np.isfinite(core).all():
        return False
    level, pairs = 16 * arrays.eps(core.dtype), zip(host_spectra(core), core.shape)
    return all(np.sum(values > level * values[0]) == width for values, width in pairs)


@compiled
@arrays.numerics()
def _filled(given: Keyed, y0: PyTree, times: Partial) -> PyTree:
    t0, t1 = times()
    is_equation = lambda x: isinstance(x, Equation)
    (equation,) = filter(is_equation, jax.tree.leaves(given.value(), is_equation))
    kind, y = working_form(y0)
    equation, y = equation.analysed(t0, y)

    def fill(step: Step, y: Factors) -> Factors:
        new = fill_padding(step, y)
        # A bad start or field must reach the solve as it is, which says what is wrong.
        sound = (check_factors(y) == RESULTS.successful) & jnp.isfinite(new.core).all()
        return select(sound, new, y)

    return kind.public(Step(t0, t1, equation, as_substep(RK4()))._mapped(fill, y))
