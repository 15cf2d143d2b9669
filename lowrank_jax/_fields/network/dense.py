"""Evaluate a field on a train or tree of a few axes, when it uses more than their arithmetic.

The interpreter for Tucker tensors runs the field's graph on a stand-in for Y of rank one. A term
that applies operators to the stand-in becomes those operators applied to the network, and any
other becomes a source. If a term reads the entries of Y in another way, as `tanh(y)` does, the
field is evaluated on the full array.
"""

import math
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._formats.tree import construct
from ..._formats.tree.network import Network
from ..._linalg import arrays
from ..._linalg.memory import check_fits, format_shape
from ..._operators.base import Matrix
from ..._terms.bodies import Body, Multilinear, Product, are_same
from ..._terms.sum import Sum
from ..._terms.term import Term
from ..._tracing.dependence import Linearity, linearity
from ..expression import Expression
from ..graph import LARGE, Graph
from .operator_parts import Products
from .value import NetworkValue, of_network, product, total


def from_array(a: Array, y: Network) -> NetworkValue:
    """A full array as a network of four times the ranks of Y, which is more than a step sees."""
    limits = y.layout.feasible([4 * (rank + 1) for rank in y.limits])
    return of_network(construct.dense_at_ranks(a, y.layout, limits))


def _converted(term: Term, y: Network, own: Callable) -> NetworkValue:
    """A term as a network. `own(body)` is the unknown if the body stands for it, or else `None`."""

    def of_body(body: Body) -> NetworkValue:
        if (value := own(body)) is not None:
            return value
        if isinstance(body, Product):
            return product(map(of_body, body.parts))
        if not isinstance(body, Multilinear):
            full = body.contract([None] * len(body.shape))
            return from_array(full, y.replace(layout=y.layout.with_shape(full.shape)))
        layout = y.layout.with_shape(body.core.shape)
        small = construct.dense_at_ranks(
            body.core, layout, layout.feasible(body.core.size)
        )
        rows = {axis: Matrix(x.T) for axis, x in enumerate(body.rows)}
        return of_network(small)._operated((Products.single(rows),))

    operators = {axis: a for axis, a in enumerate(term.operators) if a is not None}
    return of_body(term.body)._operated((Products.single(operators, term.weight),))


class DenseField:
    """The `graph` of a field, as a function of t and the unknown network."""

    def __init__(self, graph: Graph, t: Array, y: Network):
        rows = [jnp.ones((1, n), y.dtype) for n in y.layout.shape]
        example = [jnp.ones((1,) * len(rows), y.dtype), *rows]
        self.graph, self.example = graph, example

        def numbers(example: list[Array]) -> list:
            """For each term, all its numbers but those of the stand-in itself."""
            terms, is_own = self._terms(t, example)
            others = lambda x: [] if is_own(x) else x
            bodies = lambda x: x.parts if isinstance(x, Product) else [x]
            each = lambda x: (x.weight, x.operators, [*map(others, bodies(x.body))])
            # Blocks and picked entries may close over Y, so those are evaluated.
            plain = lambda x: isinstance(x.body, Multilinear | Product)
            leaves = lambda x: jax.tree.leaves(each(x) if plain(x) else x.to_dense())
            return [[*filter(arrays.is_traced, leaves(x))] for x in terms]

        trace, out = jax.make_jaxpr(numbers, return_shape=True)(example)
        kinds = iter(linearity(trace.jaxpr, *range(len(example))))
        self.separable = [
            all([next(kinds) == Linearity.CONSTANT for _ in x]) for x in out
        ]
        if not all(self.separable):
            check_fits(y.layout.shape, y.dtype)

    @staticmethod
    def _stand_in(example: list[Array]) -> tuple[Expression, Callable]:
        body = Multilinear(example[0], example[1:])
        is_own = lambda x: are_same(x, body)
        return Expression.of(Sum.of(body, frame=body)), is_own

    def _terms(
        self, t: Array, example: list[Array]
    ) -> tuple[tuple[Term, ...], Callable]:
        y, is_own = self._stand_in(example)
        return Expression.given(self.graph(t, y)).terms, is_own

    def warn(self, y: Network) -> None:
        if not all(self.separable) and math.prod(y.layout.shape) >= LARGE:
            warnings.warn(
                "This field reads the entries of `y` in a way that a train or tree cannot "
                f"follow, so each step forms the full array of {format_shape(y.layout.shape)} "
                "entries. Sums, entrywise products, `lr.apply` and `lr.SumOfProducts` stay "
                "factored.",
                stacklevel=2,
            )

    def __call__(self, t: Array, y: NetworkValue) -> NetworkValue:
        network, (terms, is_own) = y._evaluated(), self._terms(t, self.example)
        own = lambda body: y if is_own(body) else None
        kept = [term for term, fine in zip(terms, self.separable, strict=True) if fine]
        if all(self.separable):
            return total(_converted(x, network, own) for x in kept)
        # The linear terms stay operators, as they may be stiff.
        linear, full = [x for x in kept if is_own(x.body)], y.to_dense()
        rest = arrays.cast_like(self.graph.on_arrays(t, full), network.dtype)
        for term in linear:
            value = full
            for axis, a in enumerate(term.operators):
                value = value if a is None else a._along(value, axis)
            rest = rest - arrays.scale(term.weight, value)
        values = (_converted(x, network, own) for x in linear)
        return total([from_array(rest, network), *values])
