"""A user's field bound to its arguments, giving a checked sum of terms."""

import dataclasses
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, PyTree

from .._formats.base import AbstractFactors
from .._linalg import arrays
from .._operators.base import Operator, is_array, is_scalar
from .._operators.make import operator
from .._terms.bodies import Full, Multilinear
from .._terms.sum import Sum
from .._terms.term import Dependence, broadcast_term
from .._tracing.current import Current, current
from .._tracing.dependence import linearity
from .._types import Args
from . import seal
from .expression import WAYS_OUT, Expression, Factored
from .kinds import Increments, Semilinear

F = TypeVar("F", bound=AbstractFactors)


class Equation(NamedTuple):
    """`depends` has an entry for each term of the field, once that is `analysed`."""

    field: Any
    args: Args
    depends: tuple[Dependence, ...] = ()

    @property
    def has_increments(self) -> bool:
        return isinstance(self.field, Increments)

    @property
    def stiff_operators(self) -> tuple[Operator | None, ...] | None:
        """Those of a `Semilinear` field, whose value lists their terms first."""
        # A subclass with a `__call__` of its own may compute anything.
        is_plain = type(self.field).__call__ is Semilinear.__call__
        return self.field.operators if is_plain else None

    def value(self, t: Array, y: Sum) -> Sum:
        """F(t, Y)."""
        value = self._slope(t, y) if self.has_increments else self._call(t, y)
        if len(self.depends) != len(value.terms):
            return value
        noted = lambda term, depends: dataclasses.replace(term, depends=depends)
        return Sum(tuple(map(noted, value.terms, self.depends)))

    def _call(self, t: Array, y: Sum) -> Sum:
        if not callable(self.field):
            raise TypeError(
                "`field` must be a function `field(t, y, args)`, `lr.Dense`, "
                f"`lr.Increments` or `lr.Semilinear`, got {type(self.field).__name__}."
            )
        try:
            out = self.field(t, Expression.of(y), self.args)
        except (TypeError, AttributeError, ValueError) as error:
            if "positional argument" in str(error):
                error.add_note("A field takes three arguments: `field(t, y, args)`.")
            if seal.is_about_a_seal(error):
                raise TypeError(f"{seal.REFUSAL}\nThe cause: {error}") from error
            named = Expression.__name__ in str(error) and WAYS_OUT not in str(error)
            if isinstance(error, ValueError) or not named:
                raise
            raise TypeError(
                f"The field did something to `y` that cannot stay factored. {WAYS_OUT}"
                f"\nThe cause: {error}"
            ) from error
        return _as_sum(out, y)

    def given(self, t: Array, like: Sum) -> Sum:
        """A(t), for `Increments`."""
        return _as_sum(self.field.fn(t, self.args), like)

    def _slope(self, t: Array, like: Sum) -> Sum:
        """A′(t), by the product rule on each term's factors."""

        def bodies(t: Array) -> list[Multilinear | Full]:
            return [
                Full(term.to_dense())
                if isinstance(term.body, Full)
                else term.multilinear()
                for term in self.given(t, like).terms
            ]

        parts = []
        for body, slope in zip(*jax.jvp(bodies, (t,), (jnp.ones_like(t),))):
            if isinstance(body, Full):
                parts.append(slope)
            else:
                parts.append(body.with_core(slope.core))
                parts += [body.replace(*pair) for pair in enumerate(slope.rows)]
        return Sum.of(*parts)

    def _stated(self, t: Array, y: Sum) -> list[Array]:
        """One number from each term of the function that the user wrote."""
        terms = (self.given(t, y) if self.has_increments else self._call(t, y)).terms
        tests = [jnp.ones((1, n), y.terms[0].precision) for n in y.shape]
        return [term.contract(tests) for term in terms]

    def analysed(self, t: Array, y: F) -> tuple["Equation", F]:
        """The equation with what its terms depend on, and Y, complex if the field is."""
        like = y.as_sum()
        run = lambda t, bodies: self._stated(t, Sum.of(*bodies, frame=like.frame))
        trace = jax.make_jaxpr(run)(t, [term.body for term in like.terms])
        if any(map(arrays.is_complex, trace.out_avals)) and not arrays.is_complex(y):
            return self.analysed(t, y.astype(np.promote_types(y.dtype, np.complex64)))
        if self.has_increments:
            return self, y
        # A field is affine in Y if it is in each factor while the others are fixed.
        time, *state = (linearity(trace.jaxpr, i) for i in range(len(trace.in_avals)))
        # A side effect, such as printing `t`, must happen at the right times.
        time = [bool(kind or trace.effects) for kind in time]
        depends = map(Dependence, time, map(max, zip(*state)))
        return self._replace(depends=tuple(depends)), y

    def evaluate_all(self, t: Array, y: AbstractFactors) -> tuple[list[Array], PyTree]:
        """Run every function of the user's that a step can, as `current` asks."""
        with arrays.numerics():
            stiff = self.stiff_operators
            kind = self.has_increments, stiff and [a is None for a in stiff]
            return self._stated(t, y.as_sum()), kind


def current_equation(
    field: object, args: Args, t: Array, y: AbstractFactors
) -> AbstractContextManager[Current]:
    """The equation as it is now, for a compiled function of states like `y`."""
    return current(Equation.evaluate_all, Equation(field, as_traced(args)), t, y)


def _as_sum(out: Any, like: Sum) -> Sum:
    precision = like.terms[0].precision
    if is_scalar(out):
        return Sum((broadcast_term(arrays.cast_like(out, precision), like.shape),))
    if not (isinstance(out, Factored) or is_array(out)):
        raise TypeError(
            f"The field must return a factored value or an array of shape {like.shape}, "
            f"got {type(out).__name__}."
        )
    if out.shape != like.shape:
        raise ValueError(
            f"The field must return the state's shape {like.shape}, got {out.shape}."
        )
    out = out if isinstance(out, Factored) else arrays.cast_like(out, precision)
    return Sum(Expression.given(out).terms)


def as_traced(args: Args) -> Args:
    """`args` with floats as arrays, so that new values do not compile again."""

    def convert(x: PyTree) -> PyTree:
        if isinstance(x, float | complex):
            return jnp.asarray(x)
        if isinstance(x, np.ndarray | np.generic):
            return arrays.readable(x, "args")
        return operator(x) if scipy.sparse.issparse(x) else x

    return jax.tree.map(convert, args)
