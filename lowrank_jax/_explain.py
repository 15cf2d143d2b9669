"""`lr.explain`: say how a field will be evaluated on a factored state, without compiling it.

One step of `BUG` is traced on shapes. The report lists the terms that the field's graph gives,
and counts the operations in that trace beside those in the graph itself, which is the dense field.
"""

import dataclasses
import math
import warnings
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree

from ._checks import validating
from ._fields.dense.interpreter import traced
from ._fields.equation import Equation, as_argument
from ._fields.field_types import Field
from ._fields.graph import Graph
from ._fields.network.value import NetworkValue
from ._fields.subproblem import separated, stiff_term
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
from ._states.state import State
from ._states.working_form import checked_start, is_state, working_form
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
    """

    terms: tuple[str, ...]
    in_blocks: tuple[str, ...]
    operations: tuple[float, float]
    memory: tuple[int, int]

    def _summary(self) -> dict[str, str]:
        rows = {f"term {k}": line for k, line in enumerate(self.terms, 1)}
        rows |= {f"not separable {k}": line for k, line in enumerate(self.in_blocks, 1)}
        ours, dense = self.operations
        rows["operations"] = f"{ours:.2g} in a step, against {dense:.2g} dense"
        sizes = map(format_bytes, self.memory)
        return rows | {
            "memory": "{} in the largest array, against {} dense".format(*sizes)
        }


@validating
def explain(field: Field, y0: State | PyTree, args: Args = None) -> Explanation:
    """A printable report on how `solve` will evaluate `field`, from shapes alone.

    It lists the terms that were found, with their ranks and operators. Those marked
    "stiff part" are what `Exponential` solves exactly and implicit solvers precondition
    with. It names each operation that is not separable, with its source line, and counts a
    step's operations and memory beside those of the dense equation.
    """
    y0, found = checked_start(y0, "y0"), {}
    if isinstance(y0, NetworkValue):
        raise TypeError(
            f"`explain` takes a `LowRank` or a `Tucker`, got a `{type(y0).__name__}`. For a "
            "few axes, explain the field on a `Tucker`: its terms are the same."
        )
    (_, start), t = working_form(y0), jnp.zeros(())

    # As in a solve, the arrays of the field and of `args` are traced.
    given, fixed = eqx.partition(Equation.of(field, args), eqx.is_array)

    def step(t: Array, y: PyTree, given: Equation) -> PyTree:
        equation, y = eqx.combine(given, fixed).analysed(t, y)
        like, method = y.as_sum(), BUG()
        found["terms"] = tuple(_lines(equation, equation.value(t, like), like, y0))
        found["notes"] = []
        if not equation.has_increments:
            equation._call(t, like, found["notes"])
            whole = lambda t, y: equation.field(t, y, equation.args)
            graph = equation.graph
            if not isinstance(graph, Graph) or equation.stiff_operators is not None:
                graph = Graph(whole, t, as_argument(like))
            found["dense"] = graph.trace.jaxpr
        return method._step(method._over(equation, t, t + 1), y)[0]

    with arrays.numerics(), unlimited(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is not separable")
        ours = _cost(traced(step, t, start, given)[0].jaxpr)
    entries = sum(math.prod(x.shape) for x in start.parts)
    each, largest = (
        _cost(found["dense"])
        if "dense" in found
        else (entries * len(found["terms"]), 0)
    )
    how = lambda x: "on the full array" if x.whole else "in blocks"
    notes = tuple(
        f"`{x.operation}` {how(x)} of {format_shape(x.shape)}, at {x.line}"
        for x in found["notes"]
    )
    dense = 4 * each + 14 * entries, max(largest, entries * start.dtype.itemsize)
    return Explanation(found["terms"], notes, (ours[0], dense[0]), (ours[1], dense[1]))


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


def _cost(jaxpr: core.Jaxpr) -> tuple[float, int]:
    """The operations on a usual path through a trace, and its largest array in bytes."""
    total, largest = 0.0, 0
    for eqn in jaxpr.eqns:
        name, p = eqn.primitive.name, eqn.params
        shapes: list = [
            getattr(v.aval, "shape", ()) for v in (*eqn.invars, *eqn.outvars)
        ]
        out: list = [v.aval for v in eqn.outvars if hasattr(v.aval, "size")]
        inner = list(map(_cost, core.jaxprs_in_params(p)))
        count: float = sum(x.size for x in out)
        if name == "lowrank_jax_product":
            count = 2 * math.prod(
                dict(zip(sum(p["axes"], ()), sum(shapes, ()))).values()
            )
        elif name == "dot_general":
            count *= 2 * math.prod(shapes[0][a] for a in p["dimension_numbers"][0][0])
        elif name == "fft":
            count *= 5 * math.log2(math.prod(p["fft_lengths"]))
        elif inner:
            # A branch is for the rare case, and a loop of unknown length mostly runs once.
            once = (min if name == "cond" else sum)(x[0] for x in inner)
            count = once * p.get("length", 1)
        total += count
        largest = max(
            largest,
            *(x[1] for x in inner),
            *(x.size * x.dtype.itemsize for x in out),
            0,
        )
    return total, largest
