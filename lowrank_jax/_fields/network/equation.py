"""A user's field on a train or tree, frozen for a step as an operator and a source.

The sweeps of an integrator solve Y′ = H Y + G, with the operator H and the source G fixed over the
step. So the field is evaluated once for a step, and whatever is not linear in Y joins the source.
"""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._formats.tree import contract
from ..._formats.tree.algebra import operator_cores
from ..._formats.tree.environment import Affine
from ..._formats.tree.factors import TreeFactors, reported
from ..._formats.tree.gauge import orthonormalised
from ..._formats.tree.layout import Layout
from ..._formats.tree.network import Network, normalised, shifted
from ..._formats.tree.views import tangent_coordinates
from ..._linalg import arrays
from ..._linalg.memory import unlimited
from ..._operators.base import is_array, is_scalar
from ..._terms.term import Dependence
from ..._tracing.dependence import Linearity, linearity
from ..._tracing.library_calls import StandIn
from ..._types import Args
from ..dense.routes import FEWEST_ENTRIES
from ..dense.sampling import Evaluation
from ..equation import (
    Equation,
    check_kind,
    check_shape,
    require_callable,
)
from ..field_types import Dense, advice_on_fields
from ..graph import Graph, more_telling
from . import operator_parts as parts
from .dense import DenseField, from_array
from .evaluation import on_networks
from .sum_of_products import SumOfProducts
from .value import NetworkExpression, NetworkValue, of_network, total, unknown

# The operator on the unknown, and the source. Either may be missing.
Split = tuple[Network | None, Network | None]
# Y, the field for each group of nodes, and whether its operator `has_identities`.
Frozen = tuple[Network, tuple[Affine, ...], bool]
# By default a product of trains is multiplied out up to this rank.
_MOST_WIDTH = 64


def equation_for(field: object, args: Args, layout: Layout) -> "NetworkEquation":
    """From what a user passes, for networks of this layout."""
    is_sum = lambda x: isinstance(x, SumOfProducts)
    ready = lambda x: x._ready_for(layout) if is_sum(x) else x
    given = jax.tree.map(ready, (field, args), is_leaf=is_sum)
    return NetworkEquation(*Equation.of(*given))


class NetworkEquation(Equation):
    """An `Equation` whose `graph` takes the unknown network, and gives a `NetworkValue`.

    `depends` has one entry, which says what the operator and the source depend on.
    """

    @property
    def is_timed(self) -> bool:
        return self.depends[0][0].time

    @property
    def is_nonlinear(self) -> bool:
        return self.depends[0][0].state != Linearity.CONSTANT

    @property
    def is_closed(self) -> bool:
        return False

    def _with_evaluator(self, t: Array, y: Network) -> "NetworkEquation":
        if self.graph is not None:
            return self
        field, args = self.field, self.args
        if self.has_increments:
            return self._replace(graph=lambda t, y: field.fn(t, args))
        require_callable(field)
        if isinstance(field, SumOfProducts):
            raise TypeError(
                "`field` must be a function of `(t, y, args)`, got a `SumOfProducts`. Pass "
                "`lambda t, y, h: h(y)`, with the operator as `args`."
            )
        if isinstance(field, Dense):
            return self._replace(graph=lambda t, y: field(t, y.to_dense(), args))
        if isinstance(field, jax.stages.Wrapped):
            field = inspect.unwrap(field)
        with advice_on_fields():
            fn = lambda t, y: field(t, y, args)
            return self._replace(graph=_evaluator(fn, t, y, self.evaluation))

    @property
    def samples(self) -> bool:
        return isinstance(self.graph, DenseField) and self.graph.samples

    def missed(self, t: Array, y: Network) -> Array:
        """The norm of the difference between two values of the field from other samples."""
        assert self.graph is not None
        first, second = (self.graph(t, unknown(y), draw) for draw in (0, 1))
        return reported(*contract.norm(total([first, -second])._evaluated()))

    def _value(self, t: Array, y: Network) -> NetworkValue:
        assert self.graph is not None
        out, shape = self.graph(t, unknown(y)), y.layout.shape
        if is_scalar(out):
            return unknown(y)._operand(out, "add")
        if not isinstance(out, NetworkValue):
            check_kind(out, shape)
        check_shape(out.shape, shape)
        if isinstance(out, NetworkValue) and out._layout == y.layout:
            return out
        return from_array(
            arrays.cast_like(out if is_array(out) else out.to_dense(), y.dtype), y
        )

    def split(self, t: Array, y: Network) -> Split:
        return _split(self._value(t, y), y)

    def frozen(self, t0: Array, t1: Array, y: Network, at: Network) -> Frozen:
        """Y at the scale of the step, and the field for each group of nodes.

        It is taken in the middle of the step, and where it is not affine, `at` a given Y.
        """
        h = t1 - t0
        if not self.has_increments:
            return _frozen(self.split(t0 + h / 2, at), y, h)
        change = total([self._value(t1, y), -self._value(t0, y)])
        return _frozen(_split(change._scaled(1 / jnp.where(h == 0, 1, h)), y), y, h)

    def analysed(
        self, t: Array, y: PyTree, advice: str = ""
    ) -> tuple["NetworkEquation", PyTree]:
        equation, network = self._with_evaluator(t, y.network), y.network
        numbers = lambda t, y: [
            x and (x.cores, x.exponent) for x in equation.split(t, y)
        ]
        trace = jax.make_jaxpr(numbers)(t, network)
        if any(map(arrays.is_complex, trace.out_avals)) and not arrays.is_complex(y):
            return self.analysed(t, y.promoted([True]))
        if isinstance(equation.graph, DenseField):
            equation.graph.warn(network)
        time = any(linearity(trace.jaxpr, 0)) and not self.has_increments
        state = max(linearity(trace.jaxpr, *range(1, len(trace.in_avals))))
        return equation._replace(depends=((Dependence(time, state),),)), y

    def evaluate_all(self, t: Array, y: PyTree) -> tuple[PyTree, PyTree]:
        with arrays.numerics():
            values = self._with_evaluator(t, y.network).split(t, y.network)
            is_complex = any(map(arrays.is_complex, filter(None, values)))
            kind = self.has_increments, self.evaluation
            return (values, kind), y.promoted([is_complex])

    def slope_size(self, t0: Array, t: Array, y: PyTree) -> Array:
        """‖F‖ at the start."""
        if self.has_increments:
            return jnp.zeros((), arrays.real_dtype(y.dtype))
        return reported(*contract.norm(self._value(t0, y.network)._evaluated()))

    def tangent_coordinates(self, t: Array, y: Network) -> tuple[Array, Array]:
        """The coordinates of the tangent part of F(t, Y), in units of 2 to the given exponent."""
        y = orthonormalised(y)[0]
        y, field, _ = self.frozen(t, t, y, y)
        return tangent_coordinates(y, field), y.exponent

    def velocity(self, t: Array, y: PyTree) -> PyTree:
        equation, y = self.analysed(t, y)
        return shifted(*equation.tangent_coordinates(t, y.network))

    def residual(self, t: Array, y: TreeFactors) -> Array:
        """The norm of the normal part. As a difference of squares, it has half the digits."""
        equation, y = self.analysed(t, y)
        tangent, unit = equation.tangent_coordinates(t, y.network)
        size, exponent = contract.norm(equation._value(t, y.network)._evaluated())
        square = size**2 - arrays.squared_norm(shifted(tangent, unit - exponent))
        return shifted(arrays.safe_sqrt(jnp.maximum(square, 0)), exponent)

    def unevenness(self, t0: Array, t1: Array, y: TreeFactors) -> Array:
        """About the error of freezing the field: Simpson's rule less the midpoint rule.

        A step and its parts would all miss a change near an end, and so agree.
        """
        times, network = lax.stop_gradient(
            (jnp.stack([t0, (t0 + t1) / 2, t1]), y.network)
        )
        first, middle, last = (self._value(t, network) for t in times)
        miss = total([first, last, middle._scaled(-2.0)])._scaled((t1 - t0) / 6)
        return lax.stop_gradient(reported(*contract.norm(miss._evaluated())))


def _evaluator(fn: Callable, t: Array, y: Network, evaluation: Evaluation) -> Callable:
    """The first of three ways to evaluate `fn` on networks like `y` that keeps them factored.

    Its graph serves if the arithmetic of networks covers it. Otherwise `fn` gets the network
    itself, whose methods, such as indexing, work where their dense traces do not. The last way
    is the interpreter of Tucker tensors, which suits few axes. That one can also sample.
    """
    graph = failure = refusal = found = None

    def width(way: Callable) -> int | None:
        """The largest rank of a source in its value, or `None` if that is a full array."""
        if isinstance(out := way(t, unknown(y)), NetworkValue):
            return max(x.network.width if x.network else 0 for x in out._pieces())
        return None if is_array(out) and out.ndim > 0 else 0

    try:
        graph = Graph(fn, t, of_network(y), stand_ins=[StandIn.ARRAY])
    except Exception as error:
        failure = error
    is_narrow = False
    for way in [functools.partial(on_networks, graph), fn] if graph else [fn]:
        try:
            with unlimited():
                rank, refusal = eqx.filter_eval_shape(width, way), None
        except Exception as error:  # JAX refuses a foreign type in many ways
            rank, refusal = None, error
        if rank is not None:
            found, is_narrow = way, rank <= max(_MOST_WIDTH, 4 * y.width)
            break
    pays = not is_narrow and math.prod(y.layout.shape) >= FEWEST_ENTRIES
    samples = pays if evaluation is None else evaluation == "sampled"
    if samples and graph and y.layout.is_train:
        # Whatever fails here is left to the exact ways, which explain their errors.
        with contextlib.suppress(Exception):
            field = DenseField(graph, t, y, samples=True)
            if field.samples and all(field.separable):
                return field
    if found is not None:
        return found
    if graph is not None:
        try:
            out = graph.result(graph.trace.out_avals)
            check_shape(getattr(out, "shape", None), y.layout.shape)
            return DenseField(graph, t, y)
        except Exception as error:
            failure = error
    if refusal is None or failure is None:
        return fn
    failure.add_note(
        "This field was traced as a function of dense arrays, which suits few axes. "
        f"On the factors it failed with: {refusal}"
    )
    raise more_telling(failure, refusal) from None


def _split(value: NetworkValue, y: Network) -> Split:
    pieces, precision = value._pieces(), arrays.real_dtype(y.dtype)
    own = tuple(part for x in pieces if x.network is None for part in x.operator)
    others = tuple(x for x in pieces if x.network is not None)
    source = NetworkExpression(others)._evaluated(levelled=True) if others else None
    source = source and source.astype(arrays.dtype_like(source.root, precision))
    return parts.compiled(own, y.layout, precision) if own else None, source


def _frozen(split: Split, y: Network, h: Array) -> Frozen:
    operator, source = (x and x.astype(y.dtype) for x in split)
    operators = sources = (None,) * len(y.cores)
    if operator is not None:
        operators = operator_cores(operator, y.cores[0].shape[2])
    if source is not None:
        # The unit is the larger of Y and of what the source adds to it.
        added = arrays.scale(h, source.root)
        lowest = np.iinfo(np.int32).min
        own = jnp.where(jnp.any(y.root != 0), y.exponent, lowest)
        more = jnp.where(
            jnp.any(added != 0), source.exponent + normalised(added)[1], lowest
        )
        unit = jnp.maximum(own, more)
        unit = jnp.where(unit == lowest, source.exponent, unit)
        y, sources = y.at_exponent(unit), source.at_exponent(unit).cores
    has_identities = operator is not None and operator.has_identities
    return y, tuple(map(Affine, operators, sources)), has_identities
