"""Trace a user's function once, into a graph that can be evaluated on factors of any rank.

The function runs on stand-ins for the full arrays, which JAX knows by shape alone. Its trace
is the graph: each equation is a primitive of JAX or one of the library's own operations, and
a value that is used twice is computed once. Calling a `Graph` hands it to the interpreter in
`dense/`, which turns it into a sum of terms. `network/` evaluates it on trains and trees.
"""

import contextlib
import copy
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from .._linalg import arrays
from .._linalg.memory import format_shape, unlimited
from .._operators.composing import final_form
from .._operators.function import calls_python
from .._operators.scipy_products import scipy_products
from .._terms.bodies import labels_of
from .._terms.label import UNIT
from .._terms.term import Term, has_dense
from .._tracing.equations import dtype_of, equations_in, shape_of
from .._tracing.library_calls import StandIn, array_type, calls_in, recording
from .dense.interpreter import Interpreter, Note, as_expression, traced
from .dense.sampling import Sampler
from .dense.settings import LIMITS, Limits, is_large
from .dense.values import Held, Lazy, NotSeparable, Spread, formed
from .expression import (
    Expression,
    Factored,
    SwappedArguments,
    TracedEntries,
    full_arrays,
    is_factored,
)

# From this many entries on, it matters whether an array is formed.
LARGE = 2**22


@dataclasses.dataclass(frozen=True, eq=False)
class _Recording:
    """A trace, and the parts of the function's result that do not come out of it.

    Attributes:
        constants: Those of `jaxpr`, with `None` in place of each that is traced.
        result: A pytree with a `ShapeDtypeStruct` for each output of `jaxpr`.
    """

    jaxpr: core.Jaxpr
    constants: list[PyTree]
    result: PyTree
    limits: Limits


class Graph(eqx.Module):
    """`fn`, for arguments with the shapes and types of `example`.

    The tracers that `fn` closes over are the leaves of this pytree.

    Args:
        fn: A function of dense arrays, which may use the factored algebra.
        example: Pytrees of factored values, arrays and constants.
        limit: Arrays of up to this many entries are formed. By default, a few rows.
        stand_ins: What `fn` gets for a factored value, in the order to try.
    """

    parameters: list[Array]
    _recording: _Recording = eqx.field(static=True)

    def __init__(
        self,
        fn: Callable,
        *example: PyTree,
        limit: int | None = None,
        stand_ins: Sequence[StandIn] = tuple(StandIn),
    ):
        trace, result = _first_recording(fn, example, stand_ins)
        self.parameters = list(filter(arrays.is_traced, trace.consts))
        constants = [None if arrays.is_traced(x) else x for x in trace.consts]
        limits = _limits(example, result, limit)
        self._recording = _Recording(trace.jaxpr, constants, result, limits)

    @property
    def trace(self) -> core.ClosedJaxpr:
        jaxpr, given = self._recording.jaxpr, iter(self.parameters)
        constants = [next(given) if x is None else x for x in self._recording.constants]
        return core.ClosedJaxpr(jaxpr, constants)

    @property
    def is_closed(self) -> bool:
        """Whether evaluating it runs none of the user's Python again."""
        return not calls_python([x.arguments for x in calls_in(self._recording.jaxpr)])

    def result(self, outputs: Sequence[PyTree]) -> PyTree:
        """What the function returns, given the outputs of the trace."""
        given = iter(outputs)
        fill = lambda x: next(given) if isinstance(x, jax.ShapeDtypeStruct) else x
        return jax.tree.map(fill, self._recording.result, is_leaf=is_factored)

    def on_arrays(self, *arguments: PyTree) -> PyTree:
        """The function's value as JAX computes it, for full arrays in place of factored values."""
        out = self.result(core.jaxpr_as_fun(self.trace)(*_inputs(arguments)))
        readable = lambda x: arrays.readable(x, "the field's value")
        return jax.tree.map(readable, full_arrays(out))

    def with_limits(self, limits: Limits) -> "Graph":
        """The same graph, with other `Limits` for its interpreter."""
        new = copy.copy(self)
        recording = dataclasses.replace(self._recording, limits=limits)
        object.__setattr__(new, "_recording", recording)
        return new

    @property
    def limits(self) -> Limits:
        return self._recording.limits

    def __call__(
        self,
        *arguments: PyTree,
        notes: list[Note] | None = None,
        sampler: Sampler | None = None,
    ) -> PyTree:
        """The function's value, with an `Expression` for each large array.

        The operations that were not separable are appended to `notes`.
        """
        trace, interpreter = self.trace, Interpreter(sampler)
        with _settings(None), np.errstate(all="ignore"):
            inputs = [
                Lazy.of(x._expression(), dtype_of(v)) if isinstance(x, Factored) else x
                for x, v in zip(_inputs(arguments), trace.jaxpr.invars, strict=True)
            ]
            # Each factor carries a label that identifies it. Those of the arguments are known to
            # be finite, so the interpreter need not mask their unread entries.
            bodies = [t.body for x in inputs if isinstance(x, Lazy) for t in x.terms]
            given = {z.number for x in bodies for z in labels_of(x)}
            given = frozenset({UNIT.number, *given})
            token = LIMITS.set(self._recording.limits._replace(given=given))
            try:
                values = interpreter.run(trace, inputs)
                outputs = [_output(interpreter.factored(x)) for x in values]
            finally:
                LIMITS.reset(token)
        if notes is not None:
            notes += interpreter.notes.values()
        return self.result(outputs)


@contextlib.contextmanager
def _settings(stand_in: StandIn | None) -> Iterator[None]:
    """The algebra broadcasts and promotes whatever JAX's settings are, so a graph does too."""
    with arrays.numerics(), jax.numpy_rank_promotion("allow"), recording(stand_in):
        yield


def _is_input(x: object) -> bool:
    return is_factored(x) or eqx.is_array(x)


def _inputs(arguments: PyTree) -> list[PyTree]:
    return list(filter(_is_input, jax.tree.leaves(arguments, is_leaf=is_factored)))


def _first_recording(
    fn: Callable, example: PyTree, stand_ins: Sequence[StandIn]
) -> tuple[core.ClosedJaxpr, PyTree]:
    """The trace of `fn` on the first kind of stand-in that it can work with.

    Nearly every function takes plain arrays, and runs once. A few spellings of the factored
    algebra are not JAX's, such as `y.to_dense()` and `np.multiply(w, y)`.
    """
    first, *others = stand_ins
    if not others:
        return _recorded(fn, example, first)
    try:
        found = _recorded(fn, example, first)
    except Exception as error:
        try:
            return _first_recording(fn, example, others)
        except Exception as second:
            raise more_telling(error, second) from None
    # A trace that succeeded is still redone where JAX and the algebra disagree on its meaning.
    is_diagonal = any(map(_is_tensor_diagonal, equations_in(found[0].jaxpr)))
    if not (is_diagonal or _may_have_wrapped(found[0])):
        return found
    try:
        return _first_recording(fn, example, others)
    except Exception:  # it is written for arrays, and means what JAX does
        return found


def _is_tensor_diagonal(eqn: core.JaxprEqn) -> bool:
    """`y.trace()` and `y.diagonal()` follow all axes of a state, but two of an array."""
    is_named = eqn.params.get("name") in ("trace", "diagonal")
    return is_named and len(shape_of(eqn.invars[0])) > 2


def _may_have_wrapped(trace: core.ClosedJaxpr) -> bool:
    """Without 64-bit types JAX wraps NumPy's large integers around, which the algebra does not."""
    narrow = [v for v in trace.jaxpr.constvars if dtype_of(v) in (np.int32, np.uint32)]
    uses = (x for x in trace.jaxpr.eqns if any(v in narrow for v in x.invars))
    # As in `counts * y` or `counts @ y`. Indices are neither converted nor multiplied.
    is_coefficient = lambda x: (
        x.primitive.name in ("convert_element_type", "dot_general")
    )
    return not jax.config.read("jax_enable_x64") and any(map(is_coefficient, uses))


def more_telling(on_arrays: Exception, on_algebra: Exception) -> Exception:
    """The error to show for a function that fails on arrays and on the algebra alike.

    An attribute that its matrix lacks shows that it was written for the algebra, which also
    explains a wrong shape or value better than JAX does.
    """
    if type(on_algebra) in (ValueError, SwappedArguments):
        return on_algebra
    asked = on_arrays.obj if isinstance(on_arrays, AttributeError) else None
    if not (isinstance(asked, jax.core.Tracer) and asked.ndim > 1):
        return on_arrays
    on_algebra.add_note(
        f"The function was given a factored value, since on an array it failed with: {on_arrays}. "
        "To use `jax.numpy` on `y`, leave out methods of states such as `.to_dense()`."
    )
    return on_algebra


def _recorded(
    fn: Callable, example: PyTree, stand_in: StandIn
) -> tuple[core.ClosedJaxpr, PyTree]:
    results = []

    def run(*inputs: Array) -> list[Array]:
        given, outputs = iter(inputs), []

        def argument(x: PyTree) -> PyTree:
            if is_factored(x) and stand_in is StandIn.ALGEBRA:
                return TracedEntries(next(given))
            return next(given) if _is_input(x) else x

        def output(x: PyTree) -> PyTree:
            if not arrays.is_traced(x):
                return x
            outputs.append(x.to_dense() if is_factored(x) else x)
            return jax.ShapeDtypeStruct(outputs[-1].shape, outputs[-1].dtype)

        out = fn(*jax.tree.map(argument, example, is_leaf=is_factored))
        results.append(jax.tree.map(output, out, is_leaf=is_factored))
        return outputs

    types = [
        array_type(x.shape, x.dtype) if is_factored(x) else x for x in _inputs(example)
    ]
    with _settings(stand_in), unlimited(), scipy_products():
        return traced(run, *types)[0], results[0]


def _limits(example: PyTree, result: PyTree, limit: int | None) -> Limits:
    """Which arrays the interpreter forms, and at which precision, for these arguments and this
    result.
    """
    factored = list(filter(is_factored, _inputs(example)))
    outputs = jax.tree.leaves(result, is_leaf=is_factored)
    shapes = [x.shape for x in factored or outputs if getattr(x, "ndim", 0) > 1]
    sizes = [n for shape in shapes for n in shape] or [2**10]
    # An array as large as a basis of rank 32, but at most half of the state, costs a step no
    # more than its factors do, so it is simply formed. With no state, axes count as 1,024 long.
    usual = max(sizes) * min(32, max(1, min(sizes) // 2))
    types = [x._precision for x in factored] or [jnp.result_type(float)]
    states = frozenset(x.shape for x in factored)
    return Limits(limit or usual, arrays.common_dtype(types), states)


def _output(x: Held) -> Factored | Array:
    if not isinstance(x, Lazy | Spread) or not is_large(x.shape):
        return jnp.asarray(formed(x))
    try:
        value = as_expression(x)
    except NotSeparable:
        return jnp.asarray(formed(x))
    final = lambda term: Term(
        term.weight, term.body, tuple(map(final_form, term.operators))
    )
    # `final_form` turns a known sparse pattern into the band or diagonal that stiff substeps
    # recognise. A term without factors keeps its pattern, which tells what each slab must read.
    return Expression(tuple(t if has_dense([t]) else final(t) for t in value.terms))


def warn_of_entries(notes: Sequence[Note], advice: str) -> None:
    """Warn once if a large problem's time goes to operations that visit every entry."""
    if large := [x for x in notes if math.prod(x.shape) >= LARGE]:
        worst = max(large, key=lambda x: (x.whole, math.prod(x.shape)))
        how = "on the full array" if worst.whole else "in blocks"
        warnings.warn(
            f"`{worst.operation}` at {worst.line} is not separable, so it is evaluated "
            f"{how}, at the time of a dense solve of {format_shape(worst.shape)} entries. "
            + advice,
            stacklevel=2,
        )
