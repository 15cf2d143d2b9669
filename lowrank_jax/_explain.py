"""`lr.explain`: say how a field will be evaluated on a factored state, without compiling it.

One step of `BUG` is traced on shapes. The report lists the terms that the field's graph gives,
and counts the operations in that trace beside those in the graph itself, which is the dense field.
"""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree

from ._automatic.start import compressed_start
from ._checks import require_choice, validating
from ._fields.dense.interpreter import Note, traced
from ._fields.dense.sampling import EVALUATIONS, Evaluation
from ._fields.equation import Equation, as_argument
from ._fields.field_types import Field
from ._fields.graph import Graph
from ._fields.network.dense import DenseField
from ._fields.network.equation import NetworkEquation
from ._fields.network.value import NetworkValue
from ._fields.subproblem import separated, stiff_term
from ._formats.tree.network import Network
from ._integrators.bug import BUG
from ._linalg import arrays
from ._linalg.memory import format_bytes, format_shape, unlimited
from ._operators.base import (
    Added,
    Composed,
    Conjugated,
    Matrix,
    Operator,
    Scaled,
    Transposed,
)
from ._operators.composing import Masked, Static, Transform
from ._operators.fourier import Fourier
from ._operators.sparse import Banded, Coordinate, Diagonal, Gathered
from ._states.base import AnyState
from ._states.working_form import equation_of, is_state, working_form
from ._summary import Summarised
from ._terms.bodies import Body, Full, Multilinear, Product, Sparse, are_same
from ._terms.joint import Terms
from ._tracing.dependence import Linearity
from ._types import Args

_WORDS = {
    Linearity.CONSTANT: "",
    Linearity.AFFINE: "linear",
    Linearity.AFFINE_IN_VALUE: "linear",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation(Summarised):
    """The report of `explain`. Print it.

    Attributes:
        terms: One line for each term.
        in_blocks: The operations that visit every entry, each with its source line.
        operations: About how many a step of `BUG` takes, and one of RK4 on dense arrays.
        memory: The bytes of the largest array in each of those two steps.
        sampled: The operations that are done on samples, each with its source line.
    """

    terms: tuple[str, ...]
    in_blocks: tuple[str, ...]
    operations: tuple[int, int]
    memory: tuple[int, int]
    sampled: tuple[str, ...] = ()

    def _summary(self) -> dict[str, str]:
        rows = {f"term {k}": line for k, line in enumerate(self.terms, 1)}
        rows |= {f"not separable {k}": line for k, line in enumerate(self.in_blocks, 1)}
        rows |= {f"sampled {k}": line for k, line in enumerate(self.sampled, 1)}
        ours, dense = (x if x < 1e300 else Decimal(x) for x in self.operations)
        rows["operations"] = f"{ours:.2g} in a step, against {dense:.2g} dense"
        sizes = map(format_bytes, self.memory)
        return rows | {
            "memory": "{} in the largest array, against {} dense".format(*sizes)
        }


@validating
def explain(
    field: Field,
    y0: AnyState | PyTree,
    args: Args = None,
    *,
    evaluation: Evaluation = None,
) -> Explanation:
    """A printable report on how `solve` will evaluate `field`, from shapes alone.

    It lists the terms that were found, with their ranks and operators. Those marked
    "stiff part" are what `Exponential` solves exactly and implicit solvers precondition
    with. It names each operation that is not separable, with its source line and its route:
    sampled, in blocks, or on the full array. It also counts a step's operations and memory
    beside those of the dense equation. `evaluation` is as for `solve`. If `y0` holds no state, its
    arrays count as of rank 16.
    """
    y0, found = compressed_start(y0, None, 16)[0], {}
    require_choice("evaluation", evaluation, EVALUATIONS)
    (_, start), t = working_form(y0), jnp.zeros(())
    widest = max(jax.tree.leaves(start.widths), default=0)
    equation = equation_of(field, args, y0)
    equation = equation._replace(evaluation=evaluation, most_width=widest)

    # As in a solve, the arrays of the field and of `args` are traced.
    given, fixed = eqx.partition(equation, eqx.is_array)

    def step(t: Array, y: PyTree, given: Equation) -> PyTree:
        equation, y = eqx.combine(given, fixed).analysed(t, y)
        method = BUG()._method(y)
        if isinstance(equation, NetworkEquation):
            found["parts"] = _of_network(equation, t, y.network)
        else:
            found["parts"] = _of_factors(equation, t, y.as_sum(), y0)
        return method._step(method._over(equation, t, t + 1), y)[0]

    with arrays.numerics(), unlimited(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is not separable|This field reads")
        ours = _cost(traced(step, t, start, given)[0].jaxpr)
    terms, notes, trace = found["parts"]
    parts = [start] if isinstance(y0, NetworkValue) else start.parts
    entries = sum(math.prod(x.shape) for x in parts)
    each, largest = _cost(trace) if trace else (entries * len(terms), 0)
    dense = 4 * each + 14 * entries, max(largest, entries * start.dtype.itemsize)
    routes = [
        tuple(_route(x) for x in notes if x.is_sampled == kind)
        for kind in (False, True)
    ]
    return Explanation(
        tuple(terms), routes[0], (ours[0], dense[0]), (ours[1], dense[1]), routes[1]
    )


class _Parts(NamedTuple):
    """A line for each term, the notes on the rest, and the dense field's trace if it has one."""

    terms: list[str]
    notes: list[Note]
    trace: core.Jaxpr | None = None


def _of_factors(equation: Equation, t: Array, y: Terms, y0: PyTree) -> _Parts:
    terms, notes = list(_lines(equation, equation.value(t, y), y, y0)), []
    if equation.has_increments:
        return _Parts(terms, notes)
    equation._call(t, y, notes)
    graph = equation.graph
    if not isinstance(graph, Graph) or equation.stiff_operators is not None:
        graph = Graph(
            lambda t, y: equation.field(t, y, equation.args), t, as_argument(y)
        )
    return _Parts(terms, notes, graph.trace.jaxpr)


def _of_network(equation: NetworkEquation, t: Array, y: Network) -> _Parts:
    operator, source = equation.split(t, y)
    terms = [f"an operator of rank {operator.width} on the unknown"] if operator else []
    if source:
        kind = "nonlinear" if equation.is_nonlinear else "a source"
        terms.append(f"factors of rank {source.width}, {kind}")
    if not isinstance(field := equation.graph, DenseField):
        return _Parts(terms, [])
    route = {"whole": not all(field.separable), "is_sampled": field.samples}
    notes = [x._replace(**route) for x in field.notes]
    if route["whole"] and not notes:
        notes = [Note("the field", "its return", y.layout.shape, whole=True)]
    return _Parts(terms, notes, field.graph.trace.jaxpr)


def _route(x: Note) -> str:
    how = (
        "on the full array"
        if x.whole
        else "on samples"
        if x.is_sampled
        else "in blocks"
    )
    return f"`{x.operation}` {how} of {format_shape(x.shape)}, at {x.line}"


def _lines(equation: Equation, value: Terms, y: Terms, y0: PyTree) -> Iterator[str]:
    leaves = jax.tree.leaves_with_path(y0, is_leaf=is_state)
    names = [
        jax.tree_util.keystr(path)
        for path, x in leaves
        if is_state(x) or eqx.is_array(x)
    ]
    rests = separated(equation, value, y)[1].parts
    for name, part, rest, own in zip(names, value.parts, rests, y.parts):
        for term in part.terms:
            words = [_body(term.body, own.terms[0].body)]
            words += [
                f"{_operator(a)} on axis {i}" for i, a in enumerate(term.operators) if a
            ]
            words.append(_WORDS.get(term.depends.state, "nonlinear"))
            words.append("depends on t" if term.depends.time else "")
            is_stiff = not any(term is x for x in rest.terms) or (
                equation.stiff_operators is None and stiff_term(term, own)
            )
            words.append("stiff part" if is_stiff else "")
            yield (f"y{name}: " if name else "") + ", ".join(filter(None, words))


def _body(body: Body, own: Body) -> str:
    def rank(x: Multilinear) -> str:
        return (
            str(min(x.core.shape))
            if x.core.ndim == 2
            else f"({format_shape(x.core.shape)})"
        )

    if isinstance(body, Multilinear):
        is_own = are_same(body, own)
        return f"{'the unknown' if is_own else 'factors'} of rank {rank(body)}"
    if isinstance(body, Product):
        return "product of ranks " + " and ".join(map(rank, body.parts))
    if isinstance(body, Sparse):
        return f"{len(body.values):,} single entries"
    return "an array" if isinstance(body, Full) else "entries in blocks, of full rank"


def _operator(a: Operator) -> str:
    if isinstance(a, Composed | Added):
        sign = " ∘ " if isinstance(a, Composed) else " + "
        return _operator(a.left) + sign + _operator(a.right)
    if isinstance(a, Scaled | Transposed | Conjugated):
        return _operator(a.inner)
    if isinstance(a, Static):
        return _operator(a.pattern.form)
    if isinstance(a, Banded):
        return f"{'periodic ' * a.periodic}band of {len(a.offsets)}"
    names = {
        Diagonal: "diagonal",
        Masked: "mask",
        Matrix: "matrix",
        Fourier: "Fourier multiplier",
        Transform: "FFT",
    }
    return names.get(
        type(a),
        "sparse matrix" if isinstance(a, Coordinate | Gathered) else "linear map",
    )


def _cost(jaxpr: core.Jaxpr) -> tuple[int, int]:
    """The operations on a usual path through a trace, and its largest array in bytes."""
    total, largest = 0, 0
    for eqn in jaxpr.eqns:
        name, p = eqn.primitive.name, eqn.params
        shapes: list = [
            getattr(v.aval, "shape", ()) for v in (*eqn.invars, *eqn.outvars)
        ]
        out: list = [v.aval for v in eqn.outvars if hasattr(v.aval, "shape")]
        inner = list(map(_cost, core.jaxprs_in_params(p)))
        sizes = [math.prod(x.shape) for x in out]
        count = sum(sizes)
        if name == "lowrank_jax_product":
            count = 2 * math.prod(
                dict(zip(sum(p["axes"], ()), sum(shapes, ()))).values()
            )
        elif name == "dot_general":
            count *= 2 * math.prod(shapes[0][a] for a in p["dimension_numbers"][0][0])
        elif name == "fft":
            count *= round(5 * math.log2(math.prod(p["fft_lengths"])))
        elif inner:
            # A branch is for the rare case, and a loop of unknown length mostly runs once.
            once = (min if name == "cond" else sum)(x[0] for x in inner)
            count = once * p.get("length", 1)
        total += count
        largest = max(
            largest,
            *(x[1] for x in inner),
            *(n * x.dtype.itemsize for n, x in zip(sizes, out)),
            0,
        )
    return total, largest
