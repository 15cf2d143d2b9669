"""Choose a method for matrices, Tucker tensors and coupled states from the field's Jacobian.

The Jacobian J at the start is tested with a few generic directions of rank 1. Their small matrix
gives the root mean square of J's singular values, which for a difference operator is about half
the largest. It also shows whether J is symmetric, as for a diffusion, or skew, as for a wave.
The choice decides only what a solve costs, since the error is controlled whichever it is.
"""

import math
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._fields.equation import Equation
from .._fields.subproblem import separated
from .._linalg import arrays
from .._operators.structure import is_diagonal
from .._solve.choices import Method
from .._states.network import NetworkState
from .._states.train import TensorTrain
from .._states.working_form import keyed_equation, working_form
from .._terms.bodies import Full, Multilinear
from .._terms.sum import Sum
from .._tracing.programs import compiled
from .._tracing.staging import TracedFunction, is_transformed
from .._tracing.trace_keys import Keyed
from .._types import AnyArray
from .ranks import width_of

# J is applied to the first few test directions, and its products are read in all of them.
_DIRECTIONS, _TESTS = 8, 40
# A rate times the length of the solve is about the number of explicit steps that it forces. Above
# these many, exponential and implicit steps are cheaper.
_FOR_EXPONENTIAL, _FOR_IMPLICIT = 200, 1500


class Rates(NamedTuple):
    """The sizes of the Jacobian and of its parts.

    Attributes:
        whole: Of all of it.
        skew: Of its skew-Hermitian part.
        decay: Minus its mean eigenvalue's real part.
        stiff: Of the terms that `Exponential` solves exactly.
        rest: Of the other terms.
        first: Of the first term of a `MultiTerm` of two, and otherwise of all.
        smooth: Of its product with a smooth direction, which is small for differences.
        has_differences: Whether the stiff terms are more than a diagonal.
    """

    whole: float
    skew: float
    decay: float
    stiff: float
    rest: float
    first: float
    smooth: float
    has_differences: float


def chosen_method(
    equation: Equation, t0: Array, span: float, y0: PyTree, rtol: float
) -> tuple[Method, float, float]:
    """The method for a solve over `span`, the size of what it takes explicitly, and the size of
    the eigenvalues if they limit the step and are known. Otherwise a size is 0.
    """
    if equation.has_increments:
        return Method.EXPLICIT, 0.0, 0.0
    rates = Rates(*_measured(equation, t0, y0).tolist())
    steps = abs(span) * rates.whole
    is_dominated = rates.has_differences and 20 * rates.rest < rates.stiff
    is_mild = abs(span) * rates.rest < _FOR_EXPONENTIAL and rates.rest < rates.stiff
    # An oscillation needs short steps for its accuracy anyway.
    enough = _FOR_EXPONENTIAL * (1 if 2 * rates.skew < rates.whole else 15)
    # A stiff part of unknown size is taken to be stiff.
    if math.isnan(rates.stiff) or (steps > enough and (is_dominated or is_mild)):
        return Method.EXPONENTIAL, 0.0, 0.0
    if steps > _FOR_IMPLICIT and 20 * rates.first < rates.whole:
        return Method.IMPLICIT_EXPLICIT, rates.first, 0.0
    # An upwind transport decays too, but is neither a diffusion nor a relaxation.
    suits = rates.skew < 0.35 * rates.whole or 10 * rates.smooth > abs(rates.decay)
    if span * rates.decay > _FOR_IMPLICIT and suits:
        return Method.IMPLICIT, 0.0, 0.0
    # The Jacobian of a wave as (u, u′) is far from normal, and far larger than its eigenvalues.
    # That of an upwind transport is as skew, but it decays.
    is_wave = 0.45 * rates.whole < rates.skew < 0.9 * rates.whole
    limit = 0.0 if is_wave and 10 * rates.decay < rates.whole else rates.whole
    # Where stability keeps the steps short, RK4 is accurate enough. It is cheaper than Tsit5, and
    # it damps the fastest waves, which Tsit5 amplifies slightly.
    is_short = abs(span) * limit > 2.5 * rtol ** (-1 / 3)
    return Method.SHORT_STEPS if is_short else Method.EXPLICIT, rates.whole, limit


def method_for_network(y0: NetworkState, max_rank: int | None) -> Method:
    """The method for a train or a tree, which depends on its shape alone."""
    if not isinstance(y0, TensorTrain):
        return Method.TRAIN if y0._network.layout.is_train else Method.TREE
    # The one-site method starts from a padded state, which must hold `y0` and its derivative.
    can_pad = not is_transformed() and (max_rank or math.inf) >= width_of(y0)
    # A two-site step takes the SVD of a matrix of size n times the rank.
    return Method.ONE_SITE if can_pad and max(y0.shape) > 4 else Method.TRAIN


def _measured(equation: Equation, t0: Array, y0: PyTree) -> AnyArray:
    """The `Rates` as known numbers. A number that is traced counts as 1, and an array as NaN."""
    if not is_transformed():
        return _compiled_rates(
            keyed_equation(equation, t0, working_form(y0)[1]), t0, y0
        )

    def known(x: Array, otherwise: float) -> PyTree:
        value = x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x
        return np.full(x.shape, otherwise).astype(x.dtype) if value is None else value

    y = jax.tree.map(lambda x: known(x, 0.0), working_form(y0)[1])
    rates = TracedFunction(lambda y: _rates(equation, t0, y), y)
    rates = jax.tree.map(
        lambda x: known(
            x, np.nan if x.size > 8 and jnp.issubdtype(x.dtype, np.inexact) else 1.0
        ),
        rates,
    )
    with jax.core.eval_context():
        return jax.device_get(jax.jit(lambda fn, y: fn(y))(rates, y))


@compiled
def _compiled_rates(given: Keyed, t0: Array, y0: PyTree) -> AnyArray:
    return _rates(given.value(), t0, working_form(y0)[1])


@arrays.numerics()
def _rates(equation: Equation, t: Array, y: PyTree) -> AnyArray:
    equation, y = equation.analysed(t, y)
    like, real = y.as_sum(), arrays.real_dtype(y.dtype)
    operators = separated(equation, equation.value(t, like), like)[0]
    draw = np.random.default_rng(0).choice
    signs = lambda n: jnp.asarray(draw([-1, 1], (_TESTS, n)) / n**0.5, real)
    tests = [list(map(signs, x.shape)) for x in like.parts]
    count = len(tests)
    entries = sum(math.prod(x.shape) for x in like.parts)

    def direction(k: Array, at: int, size: Array | float) -> Sum:
        body, rows = (
            like.parts[at].terms[0].body,
            [
                jnp.vstack([x[:_DIRECTIONS], _bump(x.shape[1], real)])[k][None]
                for x in tests[at]
            ],
        )
        core = jnp.full((1,) * len(rows), size, body.dtype)
        if isinstance(body, Full):
            return Sum.of(
                Full(arrays.mode_products(core, [x.astype(body.dtype) for x in rows]))
            )
        return Sum.of(Multilinear(core, [x.astype(body.dtype) for x in rows]))

    def tested(value: Sum, at: int) -> list[Array]:
        """For each term, its coordinates in all directions."""
        along = lambda term: (
            lambda rows: term.contract([x[None] for x in rows]).reshape(())
        )
        each = lambda term: jax.vmap(along(term), axis_size=_TESTS)(tests[at])
        return [each(term).astype(y.dtype) / count for term in value.terms]

    def column(k: Array) -> Array:
        def field(size: Array, only: int | None) -> list[Array]:
            parts = [
                Sum(x.terms + direction(k, at, size).terms, x.frame)
                for at, x in enumerate(like.parts)
            ]
            value = equation._replace(only=only, depends=()).value(
                t, like.with_parts(parts)
            )
            return [z for at, x in enumerate(value.parts) for z in tested(x, at)]

        def slope(only: int | None) -> Array:
            # Samples span only the value that they are taken from, so that must hold the direction.
            at = (1e-4 if equation.samples else 0) * y.norm().astype(real)
            terms = jax.jvp(
                lambda size: field(size, only), (at,), (jnp.ones_like(at),)
            )[1]
            return arrays.total(map(jnp.nan_to_num, terms))

        stiff = [
            tested(Sum((direction(k, at, 1.0).terms[0].mapped(a, i),)), at)[0]
            for at, axes in enumerate(operators)
            for i, a in enumerate(axes)
            if a and not isinstance(like.parts[at].terms[0].body, Full)
        ]
        whole = slope(None)
        return jnp.stack(
            [whole, sum(stiff, 0 * whole), slope(0) if equation.is_split else whole]
        )

    columns = lax.map(column, jnp.arange(_DIRECTIONS + 1))
    whole, stiff, first = columns[:-1].swapaxes(0, 1)
    smooth = arrays.frobenius(columns[-1, 0]) * (entries / _TESTS) ** 0.5

    def size(x: Array) -> Array:
        """Off the diagonal, the mean square is that of the singular values over `entries`."""
        apart = 1 - np.eye(x.shape[0], x.shape[1])
        apart *= (entries / apart.sum()) ** 0.5
        return arrays.frobenius(arrays.scale(apart.astype(real), x))

    differences = any(a and not is_diagonal(a) for axes in operators for a in axes)
    square = whole[:, :_DIRECTIONS]
    skew = (
        size(square - square.conj().T) / arrays.divisor(2 * size(square)) * size(whole)
    )
    decay = -jnp.trace(square).real / _DIRECTIONS
    sizes = map(size, (stiff, whole - stiff, first))
    return jnp.array([size(whole), skew, decay, *sizes, smooth, float(differences)])


def _bump(n: int, dtype: np.dtype) -> np.ndarray:
    """A smooth unit vector that suits any boundary condition."""
    values = np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 4
    return (values / np.linalg.norm(values)).astype(dtype)
