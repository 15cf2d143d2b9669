"""The small equation that a substep solves, and its stiff part.

A step of an integrator restricts the field to a few unknowns, such as K = US or the core, by a
projection. `Subproblem` is that restricted equation. For the stiff substeps it also splits the
field into constant operators that each act on one axis of Y, and the rest.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._formats.base import AbstractProjection
from .._linalg import arrays
from .._operators.base import Operator
from .._operators.kronecker import BlockDiagonal, KroneckerSum
from .._operators.sparse import Diagonal
from .._operators.structure import identity_like
from .._terms.bodies import are_same, labels_of
from .._terms.joint import Terms
from .._terms.sum import Sum
from .._terms.term import Dependence, Term
from .._tracing.dependence import Linearity
from .._tracing.staging import hoist
from .equation import Equation
from .hidden_diffusion import hidden_axes, probed_diffusion
from .weights import Similar

# The diffusions that probing found, by part and axis.
Hidden = dict[tuple[int, int], Operator]


class Subproblem:
    """x′ = rhs(t, x) for one array x, such as K or the core.

    Attributes:
        rhs: The right-hand side. What depends on neither argument is computed once.
        depends: `depends.time` says whether `rhs` may depend on t, and `depends.state`
            is its `Linearity` in x.
    """

    depends: Dependence
    # Whether the stiff part must be as strong as the diffusion everywhere. Set it before a split.
    _tops_up = False

    def __init__(
        self,
        equation: Equation,
        projection: AbstractProjection,
        start: tuple,
        hidden: Hidden | None = None,
    ):
        def field(t: Array, y: Terms) -> Terms:
            value = equation.value(t, y)
            value = (
                value if hidden is None else separated(equation, value, y, hidden)[1]
            )
            self.depends = value.depends
            return value

        rhs = lambda t, x: projection.slope(lambda y: field(t, y), x).astype(x.dtype)
        self.rhs = hoist(rhs, *start)
        self._equation, self._projection, self._start = equation, projection, start

    @functools.cached_property
    def _split(self) -> tuple[Sequence, bool, Hidden]:
        """Each part's stiff operators, whether any term is left, and those that were probed."""
        equation, t, found = self._equation, self._start[0], []
        if (stated := equation.stiff_operators) is not None:
            return [stated], equation.field.rest is not None, {}

        def field(y: Terms) -> Terms:
            value = equation.value(t, y)
            operators, rest = separated(equation, value, y)
            hidden = {
                (at, i): probed_diffusion(equation, t, y, at, i, own[i])
                for at, own in enumerate(operators)
                for i in hidden_axes(own, rest.parts[at], y.parts[at], self._tops_up)
            }
            operators = separated(equation, value, y, hidden)[0]
            terms = (term for part in rest.parts for term in part.terms)
            found.append((operators, not all(map(_is_zero, terms)), hidden))
            return value

        self._projection.slope(field, self._start[1])
        return found[0]

    def linear_part(self) -> KroneckerSum | BlockDiagonal | None:
        """The stiff part of `rhs`, or `None` if the field has none.

        It comes from the `operators` of a `Semilinear` field, and otherwise from the terms
        that apply a constant operator to one axis of Y, or from probing a diffusion. It can be
        called on x, and `axes` holds its operator on each axis of x. A coupled state has
        `blocks` of those.
        """
        operators = self._split[0]
        if self._equation.stiff_operators is None and not any(map(any, operators)):
            return None
        return self._projection.linear_part(operators)

    def rest(self) -> "Subproblem | None":
        """The problem without its `linear_part`, or `None` if nothing is left."""
        if not self._split[1]:
            return None
        return Subproblem(self._equation, self._projection, self._start, self._split[2])

    def _term(self, number: int) -> "Subproblem":
        """The problem with only the explicit term, number 0, or only the implicit one."""
        if not (hasattr(self, "_equation") and self._equation.is_split):
            raise TypeError(
                "An implicit–explicit substep needs a `LowRank` or `Tucker` state and the `field` "
                "`diffrax.MultiTerm(ODETerm(explicit), ODETerm(implicit))`, with two terms. "
                "Otherwise take an implicit solver such as `diffrax.Kvaerno3()`."
            )
        equation = self._equation._replace(only=number)
        return Subproblem(equation, self._projection, self._start)


def _is_zero(term: Term) -> bool:
    return type(term.weight) is float and term.weight == 0


def _is_interior(a: Operator) -> bool:
    """Whether it keeps most entries and zeroes the others, as a boundary condition does."""
    if not isinstance(a, Diagonal) or arrays.is_traced(a):
        return False
    entries = np.asarray(a.entries)
    return bool(np.all(np.isin(entries, (0, 1))) and np.mean(entries == 1) > 0.5)


def stiff_term(term: Term, y: Sum) -> Term | None:
    """`term` if it is a constant operator on one axis of the unknown, and otherwise `None`.

    A stencil that is applied only in the interior also masks the other axes. Its stiff part is
    then the same stencil without those masks. That is given zero row sums, or it could grow on
    the boundary, where the operators of the other axes are switched off.
    """
    is_own = bool(labels_of(term.body)) and are_same(term.body, y.terms[0].body)
    if not is_own or term.depends != Dependence(False, Linearity.AFFINE):
        return None
    if sum(map(bool, term.operators)) <= 1:
        return term
    acting = [a for a in term.operators if a and not _is_interior(a)]
    if len(acting) != 1 or isinstance(acting[0], Diagonal):
        return None
    [a] = acting
    plain = a.right.left if isinstance(a, Similar) else a  # pyright: ignore[reportAttributeAccessIssue]
    sums = Diagonal(plain._apply(jnp.ones((1, a.shape[1]), term.precision))[0])
    operators = tuple(a - sums if x is a else None for x in term.operators)
    return dataclasses.replace(term, operators=operators)


def separated(
    equation: Equation, value: Terms, y: Terms, hidden: Hidden | None = None
) -> tuple[list, Terms]:
    """For each part one stiff operator for each axis, and the value of the other terms.

    The `hidden` operators are added to the former and taken from the latter.
    """
    if (stated := equation.stiff_operators) is not None:
        return [stated], Sum(value.parts[0].terms[sum(map(bool, stated)) :])
    operators, rests = [], []
    for at, (part, own) in enumerate(zip(value.parts, y.parts)):
        axes: list[Operator | None] = [None] * len(own.shape)
        pairs = [(term, stiff_term(term, own)) for term in part.terms]
        stiff = [x for _, x in pairs if x is not None]
        rest = [term for term, x in pairs if x is not term]
        rest += [x.scaled(-1.0) for term, x in pairs if x is not None and x is not term]
        for axis in range(len(axes)):
            if a := (hidden or {}).get((at, axis)):
                linear = Dependence(False, Linearity.AFFINE)
                stiff.append(
                    dataclasses.replace(own.terms[0].mapped(a, axis), depends=linear)
                )
                rest.append(stiff[-1].scaled(-1.0))
        # Multiples of Y come last, and join the first axis in the form that it has by then.
        for term in sorted(stiff, key=lambda term: not any(term.operators)):
            mode = next((i for i, a in enumerate(term.operators) if a), 0)
            a = term.operators[mode] or identity_like(axes[0], own.shape[0])
            a = a * term.weight
            axes[mode] = a if axes[mode] is None else a + axes[mode]
        nothing = Term(
            0.0,
            own.terms[0].body,
            own.terms[0].operators,
            Dependence(False, Linearity.CONSTANT),
        )
        operators.append(axes)
        rests.append(Sum(tuple(rest) or (nothing,)))
    return operators, value.with_parts(rests)
