"""`lr.SumOfProducts`: an operator on all axes at once, such as the Hamiltonian of a spin chain.

This file checks the user's terms, and applies the operator to a matrix, a Tucker tensor or a full
array. `operator_parts.py` holds its forms, and turns them into a network for trains and trees.
"""

import collections
import dataclasses
import functools
import itertools
import operator as op
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..._checks import require, validating
from ..._formats.tree.algebra import operator_cores, operator_layout
from ..._formats.tree.layout import Layout
from ..._formats.tree.network import shifted, stacked, zero_padded
from ..._linalg import arrays
from ..._operators.base import (
    Matrix,
    Operator,
    OperatorLike,
    as_operator,
    is_scalar,
    recorded_image,
)
from ..._tracing.library_calls import is_recording
from ..._types import AnyArray, Numbers
from ..expression import Factored, Result, TracedEntries, Value, wrapped_like
from ..expression import apply as along
from . import operator_parts as parts
from .gates import on_single_axes
from .operator_parts import Chained, Cores, Part, Parts, Products
from .value import NetworkValue

_TERM = "a pair `(coefficient, {axis: operator})`"


@validating
class SumOfProducts(eqx.Module):
    """The operator Σ coefficient · ⊗ operators, each on its axis, with identities elsewhere.

    `h(y)` or `h @ y` applies it to a state of any format, lazily, or to a dense array. It has
    `+`, `-`, `@`, `*` with a number, `conj()` and `T`, so its adjoint is `h.conj().T`. It is a
    pytree of arrays: pass it in `args`, or build it in the field from `t` and `args`.

    On a train or tree its terms are compressed, so a chain of neighbours costs a step the
    same at each site, however long it is.

    Args:
        terms: Pairs `(coefficient, {axis: operator})`. Coefficients and the entries of
            operators may be traced. An operator is anything that `lr.apply` takes, and
            `{(i, j): matrix}` is one on several axes, in the order of `kron`.
    """

    _parts: Parts

    # NumPy then leaves `number * h` to `__rmul__`.
    __array_ufunc__ = None

    def __init__(self, terms: Iterable[tuple[Numbers, Mapping[Any, OperatorLike]]]):
        if isinstance(terms, _Made):
            self._parts = tuple(terms)
            return
        require("terms", terms, Iterable, f"a list, each item {_TERM}")
        terms = [_checked(term, k) for k, term in enumerate(terms)]
        self._parts = (_products(terms),)

    @classmethod
    def from_cores(cls, cores: Sequence[Numbers]) -> "SumOfProducts":
        """From a matrix product operator, with cores of shape (w, n_out, n_in, w′)."""
        given = chain_of_cores(cores, "(w, n_out, n_in, w′)", 4)
        shapes = tuple((x.shape[1], x.shape[2]) for x in given)
        n = max(map(max, shapes))
        padded = [zero_padded(x, (len(x), n, n, x.shape[3])) for x in given]
        flat = [x.reshape(len(x), n * n, -1).T for x in padded]
        layout = operator_layout(Layout((n,) * len(given)), n)
        network = stacked(layout, flat, balance=False)
        return cls(_Made([Cores(1, network, shapes)]))

    def _ready_for(self, layout: Layout) -> "SumOfProducts":
        """In the form for this layout, made while its numbers are still known."""

        def ready(part: Part) -> Part:
            if isinstance(part, Cores) and not layout.is_train:
                return part if arrays.is_traced(part) else part.products()
            return part.ready_for(layout) if isinstance(part, Products) else part

        try:
            return SumOfProducts(
                _Made(map(ready, without_gates(self._parts, layout.shape)))
            )
        except ValueError:  # it is for another state, or its use will say why not
            return self

    def __call__(self, y: Factored | NetworkValue | Numbers) -> Any:
        y = y if isinstance(y, Factored | NetworkValue) else arrays.inexact(y, "y")
        own = without_gates(self._parts, y.shape)
        if isinstance(y, NetworkValue):
            return y._operated(own)
        shape = parts.shape_from(own, y.shape)
        if is_recording() and isinstance(y, TracedEntries | jax.Array):
            entries = y.to_dense() if isinstance(y, Factored) else y
            h = SumOfProducts(_Made(own))
            out = recorded_image(SumOfProducts.__call__, h, entries, shape)
            return wrapped_like(y, out)
        return _applied(own, y)

    def conj(self) -> "SumOfProducts":
        """The operator with the complex conjugate of each entry."""
        is_whole = lambda x: isinstance(x, Operator)
        conj = lambda x: x.conj() if is_whole(x) else x.conjugate()
        with jax.ensure_compile_time_eval():
            return jax.tree.map(conj, self, is_leaf=is_whole)

    @property
    def T(self) -> "SumOfProducts":
        """The transpose."""
        with jax.ensure_compile_time_eval():
            return SumOfProducts(_Made(parts.transposed(self._parts)))

    def __matmul__(
        self, other: "SumOfProducts | Factored | NetworkValue | Numbers"
    ) -> Any:
        if not isinstance(other, SumOfProducts):
            return self(other)
        return SumOfProducts(_Made(parts.chained(self._parts, other._parts)))

    def __add__(self, other: "SumOfProducts") -> "SumOfProducts":
        if type(other) is int and other == 0:  # as `sum` starts
            return self
        if not isinstance(other, SumOfProducts):
            raise TypeError(
                f"A `SumOfProducts` adds only to another, got {type(other).__name__}. A "
                "multiple of the identity is `SumOfProducts([(number, {})])`."
            )
        return SumOfProducts(_Made(self._parts + other._parts))

    __radd__ = __add__

    def __mul__(self, weight: Numbers) -> "SumOfProducts":
        if not is_scalar(weight):
            raise TypeError(
                f"`*` scales a `SumOfProducts` by a number, got {type(weight).__name__}. "
                "Apply it as `h(y)`."
            )
        weight = arrays.readable(weight, "weight")
        return SumOfProducts(_Made(parts.scaled(self._parts, weight)))

    __rmul__ = __mul__

    def __neg__(self) -> "SumOfProducts":
        return self * -1.0

    def __sub__(self, other: "SumOfProducts") -> "SumOfProducts":
        return self + -other

    def __truediv__(self, divisor: ArrayLike) -> "SumOfProducts":
        return self * (1 / divisor)

    def __repr__(self) -> str:
        terms = sum(len(x.table) for x in self._parts if isinstance(x, Products))
        trains = sum(isinstance(x, Cores) for x in self._parts)
        return f"SumOfProducts({terms} terms{', and cores' if trains else ''})"


@validating
def apply(a: OperatorLike, y: Value, axis: int | Sequence[int]) -> Result:
    """Apply the operator `a` along one axis of a state of any format, or of a dense array.

    For a matrix, `apply(a, y, 0)` is `a @ y` and `apply(a, y, 1)` is `y @ a.T`. With a tuple
    of axes, `a` is a square matrix on all of them, in the order of `kron`.
    """
    if isinstance(axis, Sequence) and not isinstance(a, Factored):
        return SumOfProducts([(1.0, {tuple(axis): a})])(y)
    return along(a, y, cast(int, axis))


class _Made(list):
    """Parts, where the constructor otherwise takes terms."""


@validating
def chain_of_cores(cores: Iterable, form: str, ndim: int) -> list[AnyArray]:
    """Checked cores of a train, as NumPy's arrays unless they are traced."""
    require("cores", cores, Iterable, "a list of arrays")
    given = [numbers(x, "cores") for x in cores]
    shapes = [x.shape for x in given]
    if not given or any(len(x) != ndim or 0 in x for x in shapes):
        raise ValueError(
            f"`cores` must be one or more arrays of shape {form}, got shapes {shapes}."
        )
    if [1, *(x[-1] for x in shapes)] != [*(x[0] for x in shapes), 1]:
        raise ValueError(
            f"`cores` of shape {form} must start and end with rank 1, and each must end with "
            f"the rank that the next starts with, got shapes {shapes}."
        )
    return given


def numbers(x: object, name: str) -> AnyArray:
    """`arrays.inexact`, but NumPy's array unless `x` is traced."""
    if arrays.is_traced(x):
        return arrays.inexact(x, name)
    with jax.ensure_compile_time_eval():
        return np.asarray(arrays.inexact(x, name))


def _checked(term: PyTree, number: int) -> tuple:
    is_pair = isinstance(term, Sequence) and len(term) == 2
    if is_pair and callable(term[0]):
        raise TypeError(
            f"The coefficient of `terms[{number}]` must be a number, got a function. For one "
            "that depends on time, scale or build the operator in the field: `f(t) * h(y)`."
        )
    if not (is_pair and is_scalar(term[0]) and isinstance(term[1], Mapping)):
        kinds = [type(x).__name__ for x in term] if is_pair else type(term).__name__
        raise TypeError(
            f"`terms[{number}]` must be {_TERM} with one number, got {kinds}."
        )
    groups = [x if isinstance(x, tuple) and x else (x,) for x in term[1]]
    if not all(isinstance(axis, int | np.integer) for x in groups for axis in x):
        raise TypeError(
            f"The axes of `terms[{number}]` must be integers or tuples of them, got "
            f"{list(term[1])}."
        )
    if any(getattr(a, "ndim", 2) == 1 for a in term[1].values()):
        raise ValueError(
            f"The operators of `terms[{number}]` must be matrices, got a vector. For a "
            "diagonal take `np.diag`."
        )
    return arrays.readable(term[0], "terms"), term[1]


def _products(terms: list[tuple]) -> Products:
    """Equal operators get one number, and matrices of one shape and type one stack."""
    terms = terms or [(0.0, {})]
    given = {id(a): a for _, operators in terms for a in operators.values()}
    identities, kinds = {}, collections.defaultdict(dict)
    for key, a in given.items():
        a = as_operator(np.asarray(a) if isinstance(a, list) else a)
        kind = identities[key] = parts.identity_of(a)
        if type(a) is Matrix:
            kind = a.shape, a.entries.dtype, arrays.is_traced(a)
        kinds[kind].setdefault(identities[key], a)
    places = {x: k for k, x in enumerate(itertools.chain(*kinds.values()))}
    number = lambda a: places[identities[id(a)]]
    axes = lambda k: tuple(map(int, k)) if isinstance(k, tuple) else int(k)
    table = tuple(tuple((axes(k), number(a)) for k, a in x.items()) for _, x in terms)

    def bank(operators: dict) -> parts.Bank:
        matrices = [a.entries for a in operators.values() if type(a) is Matrix]
        return stack(matrices, "terms") if matrices else next(iter(operators.values()))

    coefficients = stack([x for x, _ in terms], "terms")
    return Products(1, coefficients, tuple(map(bank, kinds.values())), table)


def without_gates(operator: Parts, shape: tuple[int, ...]) -> Parts:
    """The operator without gates, for a value of this shape."""

    def one(part: Part) -> Part:
        if isinstance(part, Chained):
            stages, now = [], shape
            for stage in part.stages:
                stages.append(without_gates(stage, now))
                now = parts.shape_from(stages[-1], now)
            return Chained(part.weight, tuple(stages))
        if isinstance(part, Cores) or not part.has_gates:
            return part
        terms = on_single_axes(dataclasses.replace(part, weight=1).terms(), shape)
        return dataclasses.replace(_products(terms), weight=part.weight)

    return tuple(map(one, operator))


def stack(items: list, name: str) -> Array:
    """The `items` as rows in floating point. The result is not traced unless an item is."""
    if not arrays.is_traced(items):
        with jax.ensure_compile_time_eval():
            return arrays.inexact(np.array([np.asarray(x) for x in items]), name)
    # An item that occurs a thousand times enters the trace once.
    traced = {id(x): x for x in items if arrays.is_traced(x)}
    known = {id(x): x for x in items if id(x) not in traced}
    places = {key: k for k, key in enumerate(traced | known)}
    with jax.numpy_dtype_promotion("standard"):
        blocks = [jnp.stack([*traced.values()])]
        blocks += [stack([*known.values()], name)] if known else []
        index = np.array([places[id(x)] for x in items])
        return arrays.inexact(jnp.concatenate(blocks)[index], name)


def _applied(operator: Parts, y: Factored | Array) -> Factored | Array:
    """On a full array, a matrix or a Tucker tensor."""

    def one(part: Part) -> Iterable:
        if isinstance(part, Chained):
            after = lambda y, stage: _applied(stage, y)
            return [_scaled(part.weight, functools.reduce(after, part.stages, y))]
        if isinstance(part, Cores):
            if not isinstance(y, Factored):
                return [_scaled(part.weight, _through_cores(part, y))]
            part = part.products()
        factor = lambda y, pair: along(pair[1], y, pair[0])
        terms = part.terms()
        return (
            _scaled(c, functools.reduce(factor, own.items(), y)) for c, own in terms
        )

    values = [value for part in operator for value in one(part)]
    return (
        functools.reduce(op.add, values)
        if isinstance(y, Factored)
        else arrays.total(values)
    )


def _scaled(weight: ArrayLike, y: Factored | Array) -> Factored | Array:
    return y * weight if isinstance(y, Factored) else arrays.scale(weight, y)


def _through_cores(part: Cores, y: Array) -> Array:
    """Each core takes the state and the first axis, and puts its own axis last."""
    [cores], y = operator_cores(part.network, max(map(max, part.shapes))), y[None]
    for core, (m, n) in zip(cores, part.shapes):
        core = arrays.cast_like(core[:, :m, :n, : len(y)], y.dtype)
        flat = y.reshape(len(y), n, -1)
        out = arrays.einsum(core, (0, 1, 2, 3), flat, (3, 2, 4), (0, 4, 1))
        y = out.reshape(len(out), *y.shape[2:], m)
    return shifted(y[0], part.network.exponent)
