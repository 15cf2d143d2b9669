"""A user's field bound to its arguments, giving a checked expression."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, PyTree

from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._operators.base import is_array, is_scalar
from .._operators.make import operator
from .._terms.bodies import Full, Multilinear
from .._terms.term import Term, broadcast_term
from .._tracing.current import Current, current
from . import seal
from .expression import WAYS_OUT, Expression, Factored
from .kinds import Increments, Semilinear


class Equation(NamedTuple):
    field: Any
    args: Any

    @property
    def has_increments(self) -> bool:
        return isinstance(self.field, Increments)

    def value(self, t: Array, y: Expression) -> Expression:
        """F(t, Y)."""
        if self.has_increments:
            return self._slope(t, y)
        if not callable(self.field):
            raise TypeError(
                "`field` must be a function `field(t, y, args)`, `lr.Dense`, "
                f"`lr.Increments` or `lr.Semilinear`, got {type(self.field).__name__}."
            )
        try:
            out = self.field(t, y, self.args)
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
        return _as_expression(out, y)

    def given(self, t: Array, like: Expression) -> Expression:
        """A(t), for `Increments`."""
        return _as_expression(self.field.fn(t, self.args), like)

    def _slope(self, t: Array, like: Expression) -> Expression:
        """A′(t), by the product rule on each term's factors."""

        def bodies(t: Array) -> list[Multilinear | Full]:
            return [
                Full(term.to_dense()) if isinstance(term.body, Full) else term.leaf()
                for term in self.given(t, like).terms
            ]

        parts = []
        for body, slope in zip(*jax.jvp(bodies, (t,), (jnp.ones_like(t),))):
            if isinstance(body, Full):
                parts.append(slope)
            else:
                parts.append(Multilinear(slope.core, body.rows))
                parts += [body.replace(*pair) for pair in enumerate(slope.rows)]
        return Expression(tuple(map(Term.of, parts)))

    def promote(self, t: Array, y: Factors) -> Factors:
        """Y, made complex if the field is. Its precision is never changed."""
        if arrays.is_complex(y.core):
            return y
        project = lambda: self.value(t, Expression.of(y))._contract(y.bases)
        return y.astype(arrays.dtype_like(jax.eval_shape(project), y.core.dtype))

    def evaluate_all(self, t: Array, y: Factors) -> dict[str, Array]:
        """Run every function of the user's that a step can, as `current` asks."""
        with arrays.numerics():
            like = Expression.of(y)
            if self.has_increments:
                values = {"given": self.given(t, like)}
            else:
                values = {"field": self.value(t, like)}
            if isinstance(self.field, Semilinear):
                rest = self.field.rest or (lambda t, y, args: 0.0)
                values["rest"] = self._replace(field=rest).value(t, like)
            return {name: x._contract(y.bases) for name, x in values.items()}


def current_equation(
    field: object, args: PyTree, t: Array, y: Factors
) -> AbstractContextManager[Current]:
    """The equation as it is now, for a compiled function of states like `y`."""
    return current(Equation.evaluate_all, Equation(field, as_traced(args)), t, y)


def _as_expression(out: Any, like: Expression) -> Expression:
    precision = like.terms[0].precision
    if is_scalar(out):
        constant = arrays.cast_like(out, precision)
        return Expression((broadcast_term(constant, like.shape),))
    if not (isinstance(out, Factored) or is_array(out)):
        raise TypeError(
            f"The field must return a factored value or an array of shape {like.shape}, "
            f"got {type(out).__name__}."
        )
    if out.shape != like.shape:
        raise ValueError(
            f"The field must return the state's shape {like.shape}, got {out.shape}."
        )
    if isinstance(out, Factored):
        return out._expression()
    return Expression.dense(arrays.cast_like(out, precision))


def as_traced(args: Any) -> Any:
    """`args` with floats as arrays, so that new values do not compile again."""

    def convert(x: Any) -> Any:
        if isinstance(x, float | complex):
            return jnp.asarray(x)
        if isinstance(x, np.ndarray | np.generic):
            return arrays.readable(x, "args")
        return operator(x) if scipy.sparse.issparse(x) else x

    return jax.tree.map(convert, args)
