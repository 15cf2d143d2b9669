"""A function of dense arrays, traced once and then run on factored values."""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._linalg import arrays
from ..._linalg.memory import unlimited
from ..._operators.composing import final_form
from ..._operators.scipy_products import scipy_products
from ..._terms.label import UNIT
from ..._terms.parts import real_terms
from ..._terms.term import Term, has_dense
from ..._tracing.marked import marking
from ..._types import AnyArray
from ..expression import Expression, Factored
from .interpreter import Interpreter, Note, as_expression, traced
from .values import (
    LIMITS,
    Held,
    Lazy,
    Limits,
    NotSeparable,
    Spread,
    formed,
    is_large,
)


def is_factored(x: object) -> bool:
    return isinstance(x, Factored)


class DenseFunction:
    """`fn`, for arguments with the shapes of `example`. Factored results are expressions.

    Attributes:
        out: The shapes and types of its result.
        notes: What was not separable in the last call.
    """

    def __init__(self, fn: Callable, *example: PyTree, limit: int | None = None):
        leaves, tree = jax.tree.flatten(example, is_leaf=is_factored)
        self.given = [is_factored(x) or eqx.is_array(x) for x in leaves]
        shapes = [
            jax.ShapeDtypeStruct(x.shape, _dtype(x)) if is_factored(x) else x
            for x in itertools.compress(leaves, self.given)
        ]

        def run(*inputs: Array) -> PyTree:
            own = iter(inputs)
            out = fn(
                *jax.tree.unflatten(
                    tree,
                    [next(own) if given else x for given, x in zip(self.given, leaves)],
                )
            )
            return jax.tree.map(
                lambda x: x.to_dense() if is_factored(x) else x,
                out,
                is_leaf=is_factored,
            )

        with marking(True), unlimited(), scipy_products():
            self.trace, self.out = traced(run, *shapes)
        self.notes: list[Note] = []
        factored = [x for x in leaves if is_factored(x)]
        outputs = [x for x in jax.tree.leaves(self.out) if x.ndim > 1]
        sizes = [n for x in factored or outputs for n in x.shape] or [2**10]
        # A few rows of the state are no more than its factors.
        usual = max(sizes) * min(32, max(1, min(sizes) // 2))
        types = [x._precision for x in factored] or [jnp.result_type(float)]
        self.limits = Limits(limit or usual, arrays.common_dtype(types))

    def __call__(self, *arguments: PyTree) -> PyTree:
        leaves = itertools.compress(
            jax.tree.leaves(arguments, is_leaf=is_factored), self.given
        )
        with marking(False):
            inputs = list(map(_held, leaves, self.trace.in_avals))
        bodies = [t.body for x in inputs if isinstance(x, Lazy) for t in x.terms]
        given = {z.number for x in bodies for z in getattr(x, "labels", ())}
        limits = self.limits._replace(given=frozenset({UNIT.number, *given}))
        interpreter, token = Interpreter(), LIMITS.set(limits)
        try:
            with marking(False), arrays.numerics(), np.errstate(all="ignore"):
                outputs = list(map(_result, interpreter.run(self.trace, inputs)))
        finally:
            LIMITS.reset(token)
        self.notes = list(interpreter.notes.values())
        return jax.tree.unflatten(jax.tree.structure(self.out), outputs)


def _dtype(x: Factored) -> np.dtype:
    x = x._expression()
    plain = (
        len(x.terms) == 1 and x.terms[0].weight == 1.0
        if type(x.terms[0].weight) is float
        else False
    )
    return x.terms[0].body.dtype if plain and not any(x.terms[0].operators) else x.dtype


def _held(x: Factored | AnyArray, aval: PyTree) -> Held:
    return Lazy.of(x._expression(), aval.dtype) if isinstance(x, Factored) else x


def _result(x: Held) -> Expression | Array:
    if not isinstance(x, Lazy | Spread) or not is_large(x.shape):
        return jnp.asarray(formed(x))
    try:
        value = as_expression(x)
    except NotSeparable:
        return jnp.asarray(formed(x))
    terms = value.terms
    if not arrays.is_complex(x):
        terms = itertools.chain.from_iterable(map(_with_real_numbers, terms))
    final = lambda term: Term(
        term.weight, term.body, tuple(map(final_form, term.operators))
    )
    # Blocks are cut by the patterns of the operators, so only factors get the final forms.
    return Expression(
        tuple(t if has_dense([t]) else final(t) for t in terms), value.frame
    )


def _with_real_numbers(term: Term) -> list[Term]:
    """The real part of one of the terms of a real value."""
    is_real = all(a is None or a._real for a in term.operators)
    is_real &= not any(map(arrays.is_complex, (term.weight, term.body)))
    return [term] if is_real else real_terms([term])
