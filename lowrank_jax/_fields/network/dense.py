"""Evaluate a field on a train or tree of a few axes, when it uses more than their arithmetic.

The interpreter for Tucker tensors runs the field's graph on a stand-in for Y of rank one. A term
that applies operators to the stand-in becomes those operators applied to the network, and any
other becomes a source. On a train, a function of each entry such as `tanh(y)` may be sampled. If
a term reads the entries of Y in another way, the field is evaluated on the full array.
"""

import math
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._formats.tree import construct
from ..._formats.tree.interpolation import interpolated
from ..._formats.tree.network import Network
from ..._linalg import arrays
from ..._linalg.memory import check_fits, format_shape
from ..._operators.base import Matrix
from ..._terms.blockwise import Blockwise, Input
from ..._terms.bodies import Body, Multilinear, Product, are_same
from ..._terms.sum import Sum
from ..._terms.term import Term
from ..._tracing.dependence import Linearity, linearity
from ..dense.interpreter import Note
from ..dense.sampling import seed_at, width_for
from ..dense.settings import as_traced_type
from ..expression import Expression
from ..graph import LARGE, Graph
from .operator_parts import Products
from .value import NetworkValue, of_network, product, total


def from_array(a: Array, y: Network) -> NetworkValue:
    """A full array as a network of four times the ranks of Y, which is more than a step sees."""
    limits = y.layout.feasible([4 * (rank + 1) for rank in y.limits])
    return of_network(construct.dense_at_ranks(a, y.layout, limits))


def _is_entrywise(body: object) -> bool:
    """Whether it is a function of each entry, and reads only arrays that are vectors."""
    if not isinstance(body, Blockwise):
        return False
    is_wide = lambda x: isinstance(x, jax.Array) and x.size > max(x.shape)
    is_local = {(i, i) for i, n in enumerate(body.shape) if n > 1} <= set(body.free)
    is_alike = all(len(x.shape) == len(body.shape) for x in body.inputs)
    return is_local and is_alike and not any(map(is_wide, body.inputs))


def _interpolant(
    body: Blockwise, y: Network, convert: Callable, seed: Array
) -> Network:
    """The train of a node, where `convert` gives that of a term."""
    layout, trains = y.layout.with_shape(body.shape), []

    def reader(x: Input) -> Callable:
        """From the entries of all `trains` to those of `x`."""
        if isinstance(x, Blockwise):
            parts = list(map(reader, x.inputs))
            return lambda entries: x.fn(*(read(entries) for read in parts))
        if isinstance(x, jax.Array):
            if x.size == 1:
                return lambda _: x
            vectors = construct.ones(layout, arrays.dtype_like(x, y.dtype))
            row = arrays.resize(x.ravel().astype(vectors.dtype), vectors.shape[1:])
            vectors = vectors.at[x.shape.index(x.size)].set(row)
            trains.append(construct.from_vectors(vectors, layout))
        else:
            terms = x.terms if isinstance(x, Sum) else [Term.of(x)]
            trains.append(total(map(convert, terms))._evaluated())
        at, dtype = len(trains) - 1, getattr(x, "dtype", trains[-1].dtype)
        return lambda entries: as_traced_type(entries[at], dtype)

    def fn(*entries: Array) -> Array:
        out = read([x.reshape(-1, *[1] * (len(body.shape) - 1)) for x in entries])
        out = jnp.broadcast_to(out.ravel(), entries[0].size)
        return out.reshape(entries[0].shape).astype(body.dtype)

    read = reader(body)
    return interpolated(fn, trains, width_for([(y.width, y.width)]), seed)


def _converted(
    term: Term, y: Network, own: Callable, seed: Array | None = None
) -> NetworkValue:
    """A term as a network. `own(body)` is the unknown if the body stands for it, or else `None`.

    With a `seed`, its nodes are sampled.
    """

    def of_body(body: Body) -> NetworkValue:
        if (value := own(body)) is not None:
            return value
        if seed is not None and isinstance(body, Blockwise) and _is_entrywise(body):
            convert = lambda term: _converted(term, y, own, seed)
            return of_network(_interpolant(body, y, convert, seed))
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
    """The `graph` of a field, as a function of t and the unknown network.

    Attributes:
        separable: For each term, whether it can do without the full array.
        samples: Whether it samples its nodes, which it does if asked to and if it has any.
    """

    def __init__(self, graph: Graph, t: Array, y: Network, samples: bool = False):
        if samples:
            graph = graph.with_limits(graph.limits._replace(most_rank=0, samples=True))
        self.notes: list[Note] = []
        rows = [jnp.ones((1, n), y.dtype) for n in y.layout.shape]
        example = [jnp.ones((1,) * len(rows), y.dtype), *rows]
        self.graph, self.example, self.samples = graph, example, False

        def numbers(example: list[Array]) -> list:
            """For each term, all its numbers but those of the stand-in itself."""
            terms, is_own = self._terms(t, example)

            def others(x: PyTree) -> PyTree:
                if not isinstance(x, Body):
                    return x
                if samples and isinstance(x, Blockwise) and _is_entrywise(x):
                    self.samples = True
                    return jax.tree.map(others, x.inputs, is_leaf=is_body)
                if isinstance(x, Product):
                    return list(map(others, x.parts))
                if isinstance(x, Multilinear):
                    return [] if is_own(x) else x
                # Blocks and picked entries may close over Y, so those are evaluated.
                return x.contract([None] * len(x.shape))

            is_body = lambda x: isinstance(x, Body)
            each = (jax.tree.map(others, x, is_leaf=is_body) for x in terms)
            return [[*filter(arrays.is_traced, jax.tree.leaves(x))] for x in each]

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
        self.notes.clear()
        return Expression.given(self.graph(t, y, notes=self.notes)).terms, is_own

    def warn(self, y: Network) -> None:
        if not all(self.separable) and math.prod(y.layout.shape) >= LARGE:
            warnings.warn(
                "This field reads the entries of `y` in a way that a train or tree cannot "
                f"follow, so each step forms the full array of {format_shape(y.layout.shape)} "
                "entries. Sums, entrywise products, `lr.apply` and `lr.SumOfProducts` stay "
                "factored, and on a train a function of each entry can be sampled.",
                stacklevel=2,
            )

    def __call__(self, t: Array, y: NetworkValue, draw: int = 0) -> NetworkValue:
        """Each `draw` takes other samples."""
        network, (terms, is_own) = y._evaluated(), self._terms(t, self.example)
        own = lambda body: y if is_own(body) else None
        kept = [term for term, fine in zip(terms, self.separable, strict=True) if fine]
        if all(self.separable):
            seed = seed_at(t, draw) if self.samples else None
            return total(_converted(x, network, own, seed) for x in kept)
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
