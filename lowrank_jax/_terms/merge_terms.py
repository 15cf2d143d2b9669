"""Contract the factored terms of a sum together, and not one by one.

Terms that differ in one known operator merge. Each operator then meets each block of rows
once, and the products with the core are stacked.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg import arrays
from .._operators import block_products
from .._operators.base import Operator
from .._operators.composing import combined
from .._operators.constant_entries import fastest
from .bodies import Multilinear, Tests, are_same, labels_of
from .label import Label
from .term import Term

T = TypeVar("T")
# For each mode, the matrix that acts on the core, or `None` for the identity.
Matrices = list[Array | None]


def gathered(items: Iterable[T], join: Callable[[T, T], T | None]) -> list[T]:
    """The items, each joined to the first earlier one that takes it."""
    out: list[T] = []
    for item in items:
        for k, earlier in enumerate(out):
            if (both := join(earlier, item)) is not None:
                out[k] = both
                break
        else:
            out.append(item)
    return out


def joined_terms(a: Term, b: Term) -> Term | None:
    """Terms of one body that differ in at most one operator, as one."""
    if not are_same(a.body, b.body):
        return None
    differ = [i for i, (p, q) in enumerate(zip(a.operators, b.operators)) if p is not q]
    known = all(type(x.weight) in (float, complex) for x in (a, b))
    # A weight that is traced may depend on the time, which the other term should not.
    if not known or len(differ) > 1:
        return None
    if not differ:
        return Term(a.weight + b.weight, a.body, a.operators)
    [mode] = differ
    pairs = [(x.weight, x.operators[mode]) for x in (a, b)]
    if (both := combined(pairs, a.body.shape[mode])) is None:
        return None
    return Term(
        1.0, a.body, (*a.operators[:mode], both.operator, *a.operators[mode + 1 :])
    )


def simplified(terms: Sequence[Term]) -> list[Term]:
    """The same sum of factored terms in fewer terms, in which equal operators are one object."""
    seen: dict[Hashable, Operator | None] = {}

    def single(a: Operator | None, dtype: np.dtype) -> Operator | None:
        leaves, tree = jax.tree.flatten(a)
        key = tree, *map(id, leaves)
        if key not in seen:
            seen[key] = fastest(a, dtype)
        return seen[key]

    def settled(term: Term) -> Term:
        operators = tuple(single(a, term.precision) for a in term.operators)
        return dataclasses.replace(term, operators=operators)

    return gathered(map(settled, terms), joined_terms)


def overlaps(
    terms: Sequence[Term],
    tests: Tests,
    labels: Sequence[Label] = (),
    few: bool = False,
    wider: Array | None = None,
) -> list[Matrices]:
    """For each `simplified` term and mode, the coordinates of its rows in the test basis.

    That is `None` for a mode without tests, and where the rows are the tests themselves.

    Only orthonormal tests may come with `labels`. If they are `few`, the operators are
    applied to them. `wider` is as for `block_products.projections`, if one mode is tested.
    """
    found: list[Matrices] = [[None] * len(tests) for _ in terms]
    for mode, test in enumerate(tests):
        blocks: dict[Label, tuple[Array, dict]] = {}
        for term, matrices in zip(terms, found):
            body, a = term.body, term.operators[mode]
            assert isinstance(body, Multilinear)
            label = body.labels[mode]
            if test is not None and (a or label not in labels[mode : mode + 1]):
                users = blocks.setdefault(label, (body.rows[mode], {}))[1]
                users.setdefault(id(a), (a, []))[1].append(matrices)
        for label, (rows, users) in blocks.items():
            operators, lists = zip(*users.values())
            assert test is not None
            if label in labels[mode : mode + 1]:
                made = block_products.projections(operators, rows, wider)
            elif few and len(test) < len(rows):
                made = block_products.overlaps_from_tests(operators, rows, test)
            else:
                made = block_products.overlaps(operators, rows, test)
            for matrix, own in zip(made, lists):
                for matrices in own:
                    matrices[mode] = matrix
    return found


def contract(
    terms: Sequence[Term], tests: Tests, labels: Sequence[Label] = (), few: bool = False
) -> Array:
    """The sum of the terms' `contract`, or if the tests are `few` of `contract_from_tests`."""
    opened = [mode for mode, test in enumerate(tests) if test is None]
    is_plain = lambda term: type(term.body) is Multilinear and len(opened) <= 1
    alone = lambda x: x.contract_from_tests(tests) if few else x.contract(tests, labels)
    parts = [alone(x) for x in terms if not is_plain(x)]
    terms = simplified(list(filter(is_plain, terms)))
    groups: dict[Hashable, list] = {}
    for term, matrices in zip(terms, overlaps(terms, tests, labels, few)):
        own = labels_of(term.body)
        on_core = own[-1], *(x is None for x in matrices)
        key = own[opened[0]] if opened else on_core
        groups.setdefault(key, []).append((term, matrices))
    for group in groups.values():
        parts.append(_along(group, opened[0]) if opened else _on_core(group))
    return arrays.total(parts)


def _along(group: Sequence[tuple], mode: int) -> Array:
    """The sum of terms that share their rows in the one open mode."""
    cores = [
        arrays.scale(x.weight, arrays.mode_products(x.body.core, matrices))
        for x, matrices in group
    ]
    mixed = [
        (arrays.unfold(core, mode).T, x.operators[mode])
        for core, (x, _) in zip(cores, group)
    ]
    rows = block_products.combination(group[0][0].body.rows[mode], mixed)
    return arrays.fold(rows.T, mode, cores[0].shape)


def _on_core(group: Sequence[tuple]) -> Array:
    """The sum of terms that share their core, and have matrices in the same modes."""
    core, weights = group[0][0].body.core, [x.weight for x, _ in group]
    modes = [mode for mode, x in enumerate(group[0][1]) if x is not None]
    if not modes or (len(modes) > 1 and len(group) < 3):
        products = [arrays.mode_products(core, matrices) for _, matrices in group]
        return arrays.total(map(arrays.scale, weights, products))
    first = [arrays.scale(w, x[modes[0]]) for w, (_, x) in zip(weights, group)]
    if len(modes) == 1:
        return arrays.mode_product(core, arrays.total(first), modes[0])
    # The terms get an axis of their own, which the last product sums over.
    axes, term, new = list(range(core.ndim)), core.ndim, core.ndim + 1
    own = axes
    for mode in modes:
        matrices = first if mode == modes[0] else [x[mode] for _, x in group]
        out = [term] * (mode != modes[-1]) + [new if i == mode else i for i in axes]
        stack = jnp.stack(arrays.promote(*matrices))
        core = arrays.einsum(core, own, stack, (term, mode, new), out)
        own = [term, *axes]
    return core
