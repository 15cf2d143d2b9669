"""A field in a weighted inner product, by a change of variables.

Let D multiply each axis by the square roots of its weights. The weighted inner product of two
states is then the plain one of Z = DY. So a solve runs as ever on Z′ = D F(t, D⁻¹Z).

The field gets the factors of Y, and sees no operator that was not its own. In its value, the
factors of Z are put back wherever those of Y have come through. A term that is one operator A on
one axis of Y thus becomes D A D⁻¹ on that axis of Z, which a stiff substep still recognises.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from .._linalg import arrays
from .._operators.base import Composed, Operator
from .._operators.sparse import Diagonal
from .._terms.bodies import Multilinear, labels_of
from .._terms.joint import Terms
from .._terms.label import Label
from .._terms.sum import Sum
from .._terms.term import Term
from .._types import AnyArray

# For each axis of a state the square roots of its weights: a vector, one number, or `None` for 1.
# A train or tree has them as the rows of one array.
Roots = Sequence[AnyArray | None] | AnyArray


class Similar(Composed):
    """D (A D⁻¹), where A is `right.left`."""


def weighted(value: Sum, roots: Roots) -> Sum:
    """D times `value`."""
    return Sum(tuple(_weighted_term(term, roots, {}) for term in value.terms))


def similar(a: Operator | None, root: AnyArray | None) -> Operator | None:
    """D A D⁻¹ on one axis. It is A itself where the two commute."""
    if a is None or root is None or root.ndim == 0 or isinstance(a, Diagonal):
        return a
    return Similar(Diagonal(root), Composed(a, Diagonal(1 / root)))


def unweighted(z: Terms, roots: Sequence[Roots]) -> tuple[Terms, Callable]:
    """Y = D⁻¹Z, and the map that multiplies a value of the field at that Y by D.

    Each part of Z has terms without weights or operators, and `roots` has an entry for each part.
    """
    # For the label of each factor of Y: its root, and the factor of Z with its label.
    sources: dict[Label, tuple[AnyArray, Array, Label]] = {}

    def divided(body: Multilinear, own: Roots) -> Multilinear:
        for mode, root in enumerate(own):
            if root is not None:
                source = root, body.rows[mode], body.labels[mode]
                body = body.replace(mode, arrays.scale(1 / root, body.rows[mode]))
                sources[body.labels[mode]] = source
        return body

    def part(x: Sum, own: Roots) -> Sum:
        bodies = [term.body for term in x.terms if isinstance(term.body, Multilinear)]
        frame = x.frame and divided(x.frame, own)
        return Sum.of(*(divided(z, own) for z in bodies), frame=frame) if bodies else x

    def multiplied(value: Terms) -> Terms:
        each = lambda x, own: tuple(_weighted_term(t, own, sources) for t in x.terms)
        return value.with_parts(list(map(Sum, map(each, value.parts, roots))))

    return z.with_parts(list(map(part, z.parts, roots))), multiplied


def _weighted_term(term: Term, roots: Roots, sources: dict) -> Term:
    for mode, root in enumerate(roots):
        body, labels = term.body, list(labels_of(term.body))
        source = sources.get(labels[mode]) if labels else None
        if source and isinstance(body, Multilinear):
            rows, operators = list(body.rows), list(term.operators)
            before, rows[mode], labels[mode] = source
            a, body = operators[mode], type(body)(body.core, rows, labels)
            if before is root:
                operators[mode], root = similar(a, root), None
            else:  # the factor comes from another axis, or from another part
                inverse = Diagonal(jnp.broadcast_to(1 / before, body.shape[mode]))
                operators[mode] = Composed(a, inverse) if a else inverse
            term = Term(term.weight, body, tuple(operators))
        if root is not None:
            term = term.mapped(Diagonal(jnp.broadcast_to(root, term.shape[mode])), mode)
    return term
