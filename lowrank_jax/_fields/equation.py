"""A user's field, bound to its arguments, as a function from a sum of terms to a sum of terms.

`Equation.analysed` traces the field once into a `Graph`, and finds out which of its terms depend
on time and which are affine in Y. `Equation.value` then evaluates that graph for whatever factors
a projection hands it, and checks the result. Trains and trees have a subclass in `network/`.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.extend import core
from jaxtyping import Array, PyTree

from .._checks import require
from .._formats.base import AbstractFactors
from .._linalg import arrays, loops
from .._linalg.memory import unlimited
from .._operators.base import Operator, is_array, is_scalar
from .._operators.function import calls_python
from .._operators.make import operator
from .._terms.bodies import Body, Full, Multilinear
from .._terms.interpolation import Plan
from .._terms.joint import Joint, Terms, entries_of
from .._terms.sum import Sum
from .._terms.term import Dependence, Term, broadcast_term, without_variations
from .._tracing.dependence import linearity
from .._types import Args
from .dense.interpreter import Note
from .dense.routes import default_limits, sampling_limits, trial_limits
from .dense.sampling import Evaluation, Sampler, width_for
from .expression import Expression, Factored, is_factored
from .field_types import (
    Dense,
    Increments,
    Semilinear,
    Summed,
    advice_on_fields,
    unwrapped,
)
from .graph import Graph, warn_of_entries
from .weights import Roots, similar, unweighted, weighted

F = TypeVar("F", bound=AbstractFactors)


V = TypeVar("V", bound=Sum | Joint)
_ADVICE = (
    'With `evaluation="sampled"`, `solve` samples a function of each entry. For a lone `step`, '
    "`lr.entrywise(fn, y)` interpolates it. `lr.explain` lists all such operations."
)
_FOR_ADJOINT = (
    "That holds only for the adjoint equation, which a gradient in the start or in many "
    "parameters may need. Differentiate in at most 8 numbers to stay on samples."
)


def require_callable(field: object) -> None:
    wanted = (
        "a function `field(t, y, args)`, `lr.Dense`, `lr.Increments` or `lr.Semilinear`"
    )
    require("field", field, Callable, wanted)


class _Packed(eqx.Module):
    """A state in `args` or in the field, beside the factors that it was made from.

    Where one of those has a column of zeros, only they have the right derivative. The state
    alone would lose its link to them on the way into the compiled solve.
    """

    state: PyTree
    value: Expression


def _is_packed(x: object) -> bool:
    return isinstance(x, _Packed)


def _packed(tree: PyTree) -> PyTree:
    given = lambda x: x._as_given() if is_factored(x) else None
    if all(given(x) is None for x in jax.tree.leaves(tree, is_leaf=is_factored)):
        return tree
    pack = lambda x: x if (value := given(x)) is None else _Packed(x, value)
    return jax.tree.map(pack, tree, is_leaf=is_factored)


def _unpacked(tree: PyTree) -> PyTree:
    if not any(map(_is_packed, jax.tree.leaves(tree, is_leaf=_is_packed))):
        return tree
    unpack = lambda x: x.state._equal_to(x.value) if _is_packed(x) else x
    return jax.tree.map(unpack, tree, is_leaf=_is_packed)


class Equation(NamedTuple):
    """The field and its `args`. `analysed` adds `depends`, `graph` and `start_width`.

    Attributes:
        depends: For each part of the state, what each of its terms depends on.
        graph: That of the field as a function of t and Y, or for a `Semilinear` one of its
            `rest`. `Dense` and `Increments` have none, as they see no factors.
        others: For the equation of one part of a coupled state, the value at which the
            rest stands still, and the number of that part.
        only: For one of the two terms of a field that `is_split`, its number.
        start_width: The largest width of the state that a solve starts from.
        evaluation: The option of `solve`, by which `analysed` decides whether the graph samples.
        most_width: The largest width that the state may reach.
        plans: Where to sample in this step. Without them, each value chooses for itself.
        roots: For each part the square roots of its weights, or nothing if there are no weights.
            With them, all values are those of the equation for Z in `weights.py`.
    """

    packed_field: PyTree
    packed_args: Args
    depends: tuple[tuple[Dependence, ...], ...] = ()
    graph: Callable | None = None
    others: tuple[Joint, int] | None = None
    only: int | None = None
    start_width: int = 0
    evaluation: Evaluation = "exact"
    most_width: int = 0
    plans: tuple[Plan, ...] = ()
    roots: tuple[Roots, ...] = ()

    @staticmethod
    def of(field: object, args: Args) -> "Equation":
        """From what a user passes."""
        return Equation(_packed(unwrapped(field)), _as_traced(_packed(args)))

    @property
    def field(self) -> PyTree:
        return _unpacked(self.packed_field)

    @property
    def args(self) -> Args:
        return _unpacked(self.packed_args)

    @property
    def has_increments(self) -> bool:
        return isinstance(self.packed_field, Increments)

    @property
    def is_split(self) -> bool:
        """Whether the field is a sum of two terms, which its graph keeps apart."""
        return (
            isinstance(self.packed_field, Summed) and len(self.packed_field.terms) == 2
        )

    @property
    def stiff_operators(self) -> tuple[Operator | None, ...] | None:
        """Those of a `Semilinear` field, whose value lists their terms first."""
        # A subclass with a `__call__` of its own may compute anything.
        if type(self.packed_field).__call__ is not Semilinear.__call__:
            return None
        operators = self.packed_field.operators
        return tuple(map(similar, operators, *self.roots)) if self.roots else operators

    def value(self, t: Array, y: V) -> V:
        """F(t, Y)."""
        if self.others is not None:
            rest, at = self.others
            whole = rest.with_parts([*rest.parts[:at], *y.parts, *rest.parts[at + 1 :]])
            return cast(V, self._replace(others=None).value(t, whole).parts[at])
        is_given = self.has_increments and isinstance(y, Sum)
        value = self._slope(t, y.parts[0]) if is_given else self._call(t, y)
        depends, counts = self.depends, [len(x.terms) for x in value.parts]
        if self.only is not None:
            depends = [x[-k:] if self.only else x[:k] for x, k in zip(depends, counts)]
        if list(map(len, depends)) == counts:
            noted = lambda term, depends: dataclasses.replace(term, depends=depends)
            parts = zip(value.parts, depends)
            value = value.with_parts(
                [Sum(tuple(map(noted, x.terms, own))) for x, own in parts]
            )
        return cast(V, value)

    @property
    def is_closed(self) -> bool:
        """Whether `value` reads only this pytree's leaves, and runs no Python of the user's."""
        is_traced = isinstance(self.graph, Graph) and self.graph.is_closed
        return is_traced and not calls_python(self.stiff_operators)

    @property
    def samples(self) -> bool:
        return isinstance(self.graph, Graph) and self.graph.limits.samples

    def unsampled(self) -> "Equation":
        """The same equation without samples, and not analysed."""
        graph = self.graph
        if isinstance(graph, Graph):
            graph = graph.with_limits(graph.limits._replace(samples=False))
        return self._replace(graph=graph, depends=(), evaluation="exact")

    def exact(self, t: Array, y: AbstractFactors) -> "Equation":
        """The same analysed equation without samples, which the adjoint equation needs."""
        return (
            self.unsampled().analysed(t, y, _FOR_ADJOINT)[0] if self.samples else self
        )

    def planned(self, t: Array, y: Terms) -> "Equation":
        """The equation with the samples that suit F(t, Y), for all values in a step."""
        if not self.samples:
            return self
        sampler = self._replace(plans=())._sampler(t, y)
        assert sampler is not None
        self._call(t, y, sampler=sampler)
        return self._replace(plans=tuple(sampler.plans))

    def _sampler(self, t: Array, y: Terms) -> Sampler | None:
        if not self.samples:
            return None
        width = self.plans[0].width if self.plans else _width(y)
        return Sampler(width, t, self.plans)

    def _traced(self, t: Array, y: Terms) -> "Equation":
        """With its `graph`, if it needs one."""
        if self.graph is not None or (self.has_increments and isinstance(y, Sum)):
            return self
        field, args = self.field, self.args
        if isinstance(y, Joint) and isinstance(field, Increments | Semilinear):
            raise TypeError(
                f"`lr.{type(field).__name__}` is for one state. For several, write "
                "the field as a plain function."
            )
        require_callable(field)
        # The terms of the stated operators must stay apart from those of the rest.
        fn = field if self.stiff_operators is None else field.rest
        if fn is None or isinstance(fn, Dense):
            return self
        if self.is_split:
            fn = lambda *arguments: [term(*arguments) for term in field.terms]
        with advice_on_fields():
            graph = Graph(lambda t, y: fn(t, y, args), t, as_argument(y))
        return self._replace(graph=graph)

    def _call(
        self,
        t: Array,
        y: Terms,
        notes: list[Note] | None = None,
        sampler: Sampler | None = None,
    ) -> Terms:
        """The field's value, checked against the shapes and the structure of `y`."""
        if self.roots:
            y, multiplied = unweighted(y, self.roots)
            return multiplied(self._replace(roots=())._call(t, y, notes, sampler))
        field, graph = self.field, self._traced(t, y).graph
        if graph is not None:
            sampler = sampler or self._sampler(t, y)
            traced = lambda t, y, _: graph(t, y, notes=notes, sampler=sampler)
            is_whole = self.stiff_operators is None
            field = traced if is_whole else eqx.tree_at(lambda x: x.rest, field, traced)
        out = field(t, as_argument(y), self.args)
        each = self._summands(out, y)
        sums = lambda like, *xs: Sum(sum((_as_sum(x, like).terms for x in xs), ()))
        return y.with_parts(list(map(sums, y.parts, *each)))

    def _summands(self, out: PyTree, y: Terms) -> list[list[PyTree]]:
        """For each term that is wanted from the graph's output, what it gives for each part."""
        terms = out if self.is_split else [out]
        return [_parts_of(x, y) for k, x in enumerate(terms) if self.only in (None, k)]

    def given(self, t: Array, like: Sum) -> Sum:
        """A(t), for `Increments`."""
        value = _as_sum(self.field.fn(t, self.args), like)
        return weighted(value, *self.roots) if self.roots else value

    def _slope(self, t: Array, like: Sum) -> Sum:
        """A′(t), by the product rule on each term's factors."""

        def bodies(t: Array) -> list[Multilinear | Full]:
            return [
                Full(term.to_dense())
                if isinstance(term.body, Full)
                else term.multilinear()
                for term in self.given(t, like).terms
            ]

        parts = []
        for body, slope in zip(*jax.jvp(bodies, (t,), (jnp.ones_like(t),))):
            if isinstance(body, Full):
                parts.append(slope)
            else:
                parts.append(body.with_core(slope.core))
                parts += [body.replace(*pair) for pair in enumerate(slope.rows)]
        return Sum.of(*parts)

    def _numbers(
        self, t: Array, y: Terms, notes: list[Note] | None = None
    ) -> list[list[Array]]:
        """For each part, one number that depends on all of each term of the user's function."""
        is_given = self.has_increments and isinstance(y, Sum)
        value = self.given(t, y.parts[0]) if is_given else self._call(t, y, notes)

        def number(term: Term, like: Sum) -> Array:
            return term.contract(
                [jnp.ones((1, n), like.terms[0].precision) for n in like.shape]
            )

        return [
            [number(term, like) for term in x.terms]
            for x, like in zip(value.parts, y.parts)
        ]

    def _trial(
        self, t: Array, like: Terms
    ) -> tuple[core.ClosedJaxpr, list, list[Note]]:
        """The trace of `_numbers` in t and the parts of Y, its outputs, and its notes."""
        notes, equation = [], self.planned(t, like)

        def run(t: Array, bodies: list[Body]) -> list[list[Array]]:
            parts = [Sum.of(body, frame=x.frame) for body, x in zip(bodies, like.parts)]
            return equation._numbers(t, like.with_parts(parts), notes)

        bodies = [x.terms[0].body for x in like.parts]
        return *jax.make_jaxpr(run, return_shape=True)(t, bodies), notes

    def _routed(self, t: Array, like: Terms) -> tuple:
        """The equation with the route that `evaluation` asks for, and its `_trial`."""
        graph = self.graph
        if self.evaluation == "exact" or not isinstance(graph, Graph):
            return self, *self._trial(t, like)
        width = _width(like)
        route = lambda limits: self._replace(graph=graph.with_limits(limits))
        if self.evaluation == "sampled":
            limits = sampling_limits(graph.limits, width)
        else:
            # The ranks differ between substeps, so the route is settled here, for all of them.
            with unlimited():
                trial = route(trial_limits(graph.limits, self.most_width))._trial(
                    t, like
                )
            limits = default_limits(graph.limits, graph.trace.jaxpr, trial[-1], width)
            if limits == graph.limits and not any(x.whole for x in trial[-1]):
                return self, *trial
        return (equation := route(limits)), *equation._trial(t, like)

    def analysed(self, t: Array, y: F, advice: str = _ADVICE) -> tuple["Equation", F]:
        """The equation with what its terms depend on, and Y, complex where the field is."""
        like = y.as_sum()
        equation, trace, out, notes = self._traced(t, like)._routed(t, like)
        bodies = [x.terms[0].body for x in like.parts]
        if (wider := _promoted(y, out)) is not None:
            return self.analysed(t, wider, advice)
        if self.has_increments:
            return self, y
        warn_of_entries([x for x in notes if not x.is_sampled], advice)
        # A field is affine in Y if it is in all cores at once, and in each basis alone.
        starts = np.cumsum([1, *(len(jax.tree.leaves(x)) for x in bodies)]).tolist()
        groups = [starts[:-1], *([i] for i in range(1, starts[-1]) if i not in starts)]
        time, *state = (linearity(trace.jaxpr, *group) for group in [[0], *groups])
        # A side effect, such as printing `t`, must happen at the right times.
        time = [bool(kind or trace.effects) for kind in time]
        each = map(Dependence, time, map(max, zip(*state)))
        depends = tuple(tuple(itertools.islice(each, len(x))) for x in out)
        widest = max(jax.tree.leaves(y.widths), default=0)
        return equation._replace(depends=depends, start_width=widest), y

    def velocity(self, t: Array, y: PyTree) -> PyTree:
        """Y′, the tangent part of F(t, Y), in a form whose norm `lr.norm` can take."""
        equation = self.analysed(t, y)[0]
        return as_argument(y.tangent_part(equation.value(t, y.as_sum())))

    def slope_size(self, t0: Array, t: Array, y: PyTree) -> Array:
        """About ‖F‖ at the start, plus the norm of its change in an Euler step to `t`.

        On this one number, diffrax's rule for a first step sees what it would see on Y.
        """
        if self.has_increments:
            return jnp.zeros((), arrays.real_dtype(y.dtype))
        slope = self.value(t0, y.as_sum())
        later = self.value(t, y.plus(slope.scaled(t - t0)).as_sum())
        before, after = slope.sketch(2), later.sketch(2)
        return arrays.frobenius(before) + arrays.frobenius(after - before)

    def evaluate_all(self, t: Array, y: F) -> tuple[PyTree, F]:
        """Run every function of the user's that a step can, as `keyed_by_trace` asks.

        Also gives Y, complex where the field is.
        """
        with arrays.numerics():
            like, stiff = y.as_sum(), self.stiff_operators
            equation = self._traced(t, like)
            if isinstance(graph := equation.graph, Graph) and stiff is None:
                # The graph says all, and is far quicker to replay than to interpret.
                zeros = loops.varying([jnp.zeros(x.shape, x.dtype) for x in y.parts])
                with unlimited():
                    values = list(zip(*self._summands(graph.on_arrays(t, zeros), like)))
            else:
                values = equation._numbers(t, like)
            kind = self.has_increments, stiff and [a is None for a in stiff]
            kind += self.evaluation, self.most_width
            return (values, kind), _promoted(y, values) or y


def _width(y: Terms) -> int:
    """The number of points in each mode at which the field is sampled near Y."""
    bodies = (x.terms[0].body for x in y.parts)
    return width_for(x.core.shape for x in bodies if isinstance(x, Multilinear))


def _parts_of(out: PyTree, y: Terms) -> list[PyTree]:
    """What the field returned for each part of Y."""
    try:
        return [out] if isinstance(y, Sum) else y.structure.parts_of(out)
    except ValueError as error:
        raise ValueError(
            f"The field must return a pytree with the structure of `y0`. {error}"
        ) from None


def _promoted(y: F, values: Sequence[Sequence]) -> F | None:
    """Y with the parts made complex whose `values` are, or `None` if all already are."""
    turns = [
        any(map(arrays.is_complex, x)) and not arrays.is_complex(part)
        for x, part in zip(values, y.parts)
    ]
    return y.promoted(turns) if any(turns) else None


def as_argument(y: Terms) -> PyTree:
    """The value in the form that a user's function gets."""
    if isinstance(y, Sum):
        return Expression.of(y)
    pairs = zip(y.parts, y.structure.factored)
    return y.structure.filled(
        Expression.of(x) if factored else entries_of(x) for x, factored in pairs
    )


def check_kind(out: object, shape: tuple[int, ...]) -> None:
    if not (isinstance(out, Factored) or is_array(out)):
        raise TypeError(
            f"The field must return a factored value or an array of shape {shape}, "
            f"got {type(out).__name__}."
        )


def check_shape(got: tuple[int, ...] | None, shape: tuple[int, ...]) -> None:
    if got != shape:
        raise ValueError(f"The field must return the state's shape {shape}, got {got}.")


def _as_sum(out: PyTree, like: Sum) -> Sum:
    precision = like.terms[0].precision
    if isinstance(like.terms[0].body, Full) and not isinstance(out, Factored):
        # The slope of a plain array may be anything that broadcasts to it.
        out = arrays.cast_like(arrays.inexact(out, "the field's value"), precision)
        out = jnp.broadcast_to(out, like.shape) if out.ndim == 0 else out
    elif is_scalar(out):
        return Sum((broadcast_term(arrays.cast_like(out, precision), like.shape),))
    check_kind(out, like.shape)
    check_shape(out.shape, like.shape)
    out = out if isinstance(out, Factored) else arrays.cast_like(out, precision)
    return Sum(without_variations(Expression.given(out).terms))


def _as_traced(args: Args) -> Args:
    """`args` with floats as arrays, so that new values do not compile again."""

    def convert(x: PyTree) -> PyTree:
        if isinstance(x, float | complex):
            return jnp.asarray(x)
        if isinstance(x, np.ndarray | np.generic):
            return arrays.readable(x, "args")
        return operator(x) if scipy.sparse.issparse(x) else x

    return jax.tree.map(convert, args)
