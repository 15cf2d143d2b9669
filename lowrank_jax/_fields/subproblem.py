"""The small equation that a substep solves."""

from jaxtyping import Array

from .._formats.base import AbstractProjection
from .._operators.kronecker import KroneckerSum
from .._terms.sum import Sum
from .._terms.term import Dependence
from .._tracing.staging import hoist
from .equation import Equation


class Subproblem:
    """x′ = rhs(t, x) for one array x, such as K or the core.

    Attributes:
        rhs: The right-hand side. What depends on neither argument is computed once.
        depends: `depends.time` says whether `rhs` may depend on t, and `depends.state`
            is its `Linearity` in x.
    """

    depends: Dependence

    def __init__(
        self,
        equation: Equation,
        projection: AbstractProjection,
        start: tuple,
        skip: int = 0,
    ):
        def field(t: Array, y: Sum) -> Sum:
            value = Sum(equation.value(t, y).terms[skip:])
            self.depends = value.depends
            return value

        rhs = lambda t, x: projection.slope(lambda y: field(t, y), x).astype(x.dtype)
        self.rhs = hoist(rhs, *start)
        self._equation, self._projection, self._start = equation, projection, start

    def linear_part(self) -> KroneckerSum | None:
        """The stiff part of `rhs` for a `Semilinear` field, and otherwise `None`.

        It can be called on x, and `axes` holds its operator on each axis of x.
        """
        operators = self._equation.stiff_operators
        return None if operators is None else self._projection.linear_part(operators)

    def rest(self) -> "Subproblem | None":
        """The problem without its `linear_part`, or `None` if nothing is left."""
        operators = self._equation.stiff_operators
        if operators is None:
            return self
        if self._equation.field.rest is None:
            return None
        skip = sum(a is not None for a in operators)
        return Subproblem(self._equation, self._projection, self._start, skip)
