"""The small equation that a substep solves, and its stiff part."""

import functools
from collections.abc import Sequence

from jaxtyping import Array

from .._formats.base import AbstractProjection
from .._operators.base import Operator
from .._operators.kronecker import BlockDiagonal, KroneckerSum
from .._operators.structure import identity_like
from .._terms.bodies import Multilinear
from .._terms.joint import Terms
from .._terms.sum import Sum
from .._terms.term import Dependence, Term
from .._tracing.dependence import Linearity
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
        stiff: bool = True,
    ):
        def field(t: Array, y: Terms) -> Terms:
            value = equation.value(t, y)
            value = value if stiff else separated(equation, value, y)[1]
            self.depends = value.depends
            return value

        rhs = lambda t, x: projection.slope(lambda y: field(t, y), x).astype(x.dtype)
        self.rhs = hoist(rhs, *start)
        self._equation, self._projection, self._start = equation, projection, start

    @functools.cached_property
    def _split(self) -> tuple[Sequence, bool]:
        """For each part its stiff operators, and whether any term is left."""
        if (stated := self._equation.stiff_operators) is not None:
            return [stated], self._equation.field.rest is not None
        found = []

        def field(y: Terms) -> Terms:
            value = self._equation.value(self._start[0], y)
            operators, rest = separated(self._equation, value, y)
            terms = (term for part in rest.parts for term in part.terms)
            found.append((operators, not all(map(_is_zero, terms))))
            return value

        self._projection.slope(field, self._start[1])
        return found[0]

    def linear_part(self) -> KroneckerSum | BlockDiagonal | None:
        """The stiff part of `rhs`, or `None` if the field has none.

        It comes from the `operators` of a `Semilinear` field, and otherwise from the terms
        that apply a constant operator to one axis of Y. It can be called on x, and `axes`
        holds its operator on each axis of x. A coupled state has `blocks` of those.
        """
        operators = self._split[0]
        if self._equation.stiff_operators is None and not any(map(any, operators)):
            return None
        return self._projection.linear_part(operators)

    def rest(self) -> "Subproblem | None":
        """The problem without its `linear_part`, or `None` if nothing is left."""
        if not self._split[1]:
            return None
        return Subproblem(self._equation, self._projection, self._start, stiff=False)


def _is_zero(term: Term) -> bool:
    return type(term.weight) is float and term.weight == 0


def _is_stiff(term: Term, y: Sum) -> bool:
    """Whether it is a constant operator on one axis of the unknown itself."""
    own, body = y.terms[0].body, term.body
    is_own = isinstance(body, Multilinear) and body.labels == getattr(
        own, "labels", None
    )
    constant = term.depends == Dependence(False, Linearity.AFFINE)
    return is_own and constant and sum(map(bool, term.operators)) <= 1


def separated(equation: Equation, value: Terms, y: Terms) -> tuple[list, Terms]:
    """For each part one stiff operator for each axis, and the value of the other terms."""
    if (stated := equation.stiff_operators) is not None:
        return [stated], Sum(value.parts[0].terms[sum(map(bool, stated)) :])
    operators, rests = [], []
    for part, own in zip(value.parts, y.parts):
        axes: list[Operator | None] = [None] * len(own.shape)
        stiff = [term for term in part.terms if _is_stiff(term, own)]
        # Multiples of Y come last, and join the first axis in the form that it has by then.
        for term in sorted(stiff, key=lambda term: not any(term.operators)):
            mode = next((i for i, a in enumerate(term.operators) if a), 0)
            a = (
                term.operators[mode] or identity_like(axes[0], own.shape[0])
            ) * term.weight
            axes[mode] = a if axes[mode] is None else a + axes[mode]
        nothing = Term(
            0.0,
            own.terms[0].body,
            own.terms[0].operators,
            Dependence(False, Linearity.CONSTANT),
        )
        operators.append(axes)
        rests.append(
            Sum(tuple(x for x in part.terms if not _is_stiff(x, own)) or (nothing,))
        )
    return operators, value.with_parts(rests)
