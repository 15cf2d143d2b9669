"""Compress a sum of products into a tree operator.

Across an edge, each term has a part inside the subtree and a part outside. Terms with one
inside share a state of that edge. So do terms with one outside, once their coefficients
are taken in. The fewest states that serve all terms are a minimum vertex cover of the graph
of insides and outsides (Ren, Li, Jiang and Shuai 2020). Coefficients and matrices stay
as they are, so they may depend on time and have derivatives.

If the numbers are known, the coefficients across an edge form a matrix of insides by outsides.
Where that has a low rank, a few of its rows take in the others. Those rows keep their
coefficients, so each edge is judged on the numbers that the user gave.
"""

import collections
import functools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact
from scipy.sparse.csgraph import maximum_bipartite_matching

from ..._linalg import arrays
from .algebra import operator_layout
from .exact_dependence import Number, multiples, skeleton_rows
from .layout import Layout
from .network import Network

# For each term, its pairs of an axis and the number of a matrix.
Table = tuple[tuple[tuple[int, int], ...], ...]
# The number of the identity among the matrices, and of 1 among the coefficients.
_ONE = -1


class Automaton(NamedTuple):
    """For each node, rows of (coefficient, matrix, its state, *its children's states).

    The edge of the root has one state, the whole sum. On the others, state 0 is the identity
    below the edge, and state 1 has the identity above it: it holds the terms that are finished.
    A gate, whose terms all act on the same axes, would mostly leave those two unused, so it has
    only the states that it needs.
    """

    rows: list[list[tuple[int, ...]]]
    limits: tuple[int, ...]
    is_gate: bool


def _covering_outsides(pairs: Iterable[tuple[Hashable, Hashable]]) -> set:
    """The second items in a minimum vertex cover of the pairs, by König's theorem."""
    neighbours, columns = collections.defaultdict(list), {}
    for inside, outside in pairs:
        neighbours[inside].append(columns.setdefault(outside, len(columns)))
    lists = list(neighbours.values())
    if len(lists) <= 1:
        return set()
    starts, indices = np.cumsum([0, *map(len, lists)]), np.concatenate(lists)
    entries = np.ones(len(indices)), indices.astype(np.int32), starts.astype(np.int32)
    partners = maximum_bipartite_matching(scipy.sparse.csr_array(entries), "row")
    waiting, reached = list(set(range(len(lists))) - set(partners.tolist())), set()
    while waiting:
        new = set(lists[waiting.pop()]) - reached
        reached |= new
        waiting += [partners[column] for column in new]
    return {outside for outside, column in columns.items() if column in reached}


class _Known(NamedTuple):
    """Coefficients that were rounded to `dtype`. New ones go before the last, which is 1."""

    values: list[Number]
    dtype: DTypeLike

    def times(self, weight: Number, coefficient: int) -> int:
        self.values.insert(_ONE, weight * self.values[coefficient])
        return len(self.values) - 2

    def merged(self, terms: Iterable[tuple[tuple, int]]) -> dict:
        """`skeleton_rows` of the unfinished terms, given by their two parts and coefficient."""
        entries: dict[tuple, Number] = collections.defaultdict(float)
        for (inside, outside), coefficient in terms:
            if outside:
                entries[inside, outside] += self.values[coefficient]
        return dict(skeleton_rows(entries, self.dtype))


@functools.lru_cache(maxsize=64)
def automaton(table: Table, layout: Layout) -> Automaton:
    """The states of each edge from the pattern of the terms alone, whatever their numbers."""
    return _automaton(table, layout, None)


def _automaton(table: Table, layout: Layout, known: _Known | None) -> Automaton:
    # A term is a coefficient and what it still has to do: a matrix under the complement
    # of each axis, and a state under the number of each edge.
    terms = {k: (k, {~axis: x for axis, x in term}) for k, term in enumerate(table)}
    waiting = collections.defaultdict(set)
    for k, (_, left) in terms.items():
        for key in left:
            waiting[key].add(k)
    rows, limits = [], []
    is_gate = len({frozenset(axis for axis, _ in term) for term in table}) == 1
    for node in range(layout.count):
        children, is_root = layout.children(node), node == layout.count - 1
        met = set().union(*(waiting.pop(key, ()) for key in (~node, *children)))
        parts = {}
        for k in sorted(terms if is_root else met & terms.keys()):
            left = terms[k][1]
            inside = left.pop(~node, _ONE), *(left.pop(x, 0) for x in children)
            parts[k] = inside, frozenset(left.items())
        merged = known.merged((parts[k], terms[k][0]) for k in parts) if known else {}
        for k, (inside, outside) in list(parts.items()):
            if outside and merged.get(inside) == []:
                del parts[k], terms[k]
        summed = {frozenset()} | _covering_outsides(x for x in parts.values() if x[1])
        own, states, used = [], {}, set()
        if not (is_root or is_gate and parts):
            own = [(_ONE, _ONE, 0, *[0] * len(children))]
            states = {None: 0} if is_gate else {None: 0, frozenset(): 1}
        for k, (inside, outside) in parts.items():
            coefficient, left = terms.pop(k)
            key = outside if outside in summed else inside
            is_new, state = key not in used, states.setdefault(key, len(states))
            used.add(key)
            if is_new or key is outside:
                taken = coefficient if key is outside else _ONE
                insides = [(taken, inside)]
                if known and outside and inside in merged:
                    insides = [(known.times(w, taken), x) for w, x in merged[inside]]
                own += [(number, x[0], state, *x[1:]) for number, x in insides]
            if is_new or key is inside:
                terms[k] = coefficient if key is inside else _ONE, left | {node: state}
                waiting[node].add(k)
        rows.append(own)
        limits.append(max(len(states), 1))
    return Automaton(rows, tuple(limits), is_gate)


def compressed_operator(
    table: Table,
    coefficients: Inexact[Array, " terms"],
    matrices: Inexact[Array, "k n n"],
    layout: Layout,
) -> Network | None:
    """The operator of numbers that are not traced, if they make it narrower than its terms do."""
    if not (np.isfinite(coefficients).all() and np.isfinite(matrices).all()):
        return None
    numbers, factors = (x.tolist() for x in multiples(np.asarray(matrices)))
    scales = (math.prod(factors[k] for _, k in term) for term in table)
    values = [c * x for c, x in zip(np.asarray(coefficients).tolist(), scales)]
    dtype = arrays.common_dtype([coefficients.dtype, matrices.dtype])
    if not all(abs(x) < float(np.finfo(dtype).max) for x in values):
        return None
    known = _Known([*values, 1.0], dtype)
    shared = tuple(tuple((axis, numbers[k]) for axis, k in term) for term in table)
    new = _automaton(shared, layout, known)
    if max(new.limits) >= max(automaton(table, layout).limits):
        return None
    return tree_operator(
        new, jnp.asarray(np.array(known.values, dtype)), matrices, layout
    )


def tree_operator(
    states: Automaton,
    coefficients: Inexact[Array, " terms"],
    matrices: Inexact[Array, "k n n"],
    layout: Layout,
) -> Network:
    """The operator whose cores hold the coefficients and matrices that `states` lists."""
    rows, limits, is_gate = states
    coefficients, matrices = arrays.promote(coefficients, matrices)
    size, dtype, width = matrices.shape[-1], matrices.dtype, max(limits)
    coefficients = jnp.concatenate([coefficients, jnp.ones(1, dtype)])
    matrices = jnp.concatenate([matrices, jnp.eye(size, dtype=dtype)[None]])
    blocks = matrices.reshape(len(matrices), -1), jnp.ones((1, 1), dtype)

    def stack(group: range, children: np.ndarray, blocks: Array) -> Array:
        arity = children.shape[1]
        full = lambda row: (*row, *[0] * (3 + arity - len(row)))
        listed: Sequence = [(k - group.start, *full(x)) for k in group for x in rows[k]]
        node, coefficient, matrix, *states = (
            np.array(listed, int).reshape(-1, 4 + arity).T
        )
        cores = jnp.zeros((len(group), *[width] * (1 + arity), blocks.shape[1]), dtype)
        values = coefficients[coefficient][:, None] * blocks[matrix]
        return jnp.moveaxis(cores.at[(node, *states)].add(values), -1, 2)

    cores = tuple(map(stack, layout.groups, layout.tables, blocks))
    return Network(
        cores, jnp.int32(0), operator_layout(layout, size), limits, not is_gate
    )
