"""Walk over a trace, and choose for each operation how it is done.

Small arrays are computed as they are. Large ones take the primitive's rule. Without a
rule the operation is done in blocks, and failing that on the full arrays.
"""

import contextlib
import dataclasses
import functools
import math
import typing
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core, source_info_util
from jax.interpreters import partial_eval
from jaxtyping import PyTree

from ..._linalg import arrays
from ..._linalg.memory import TooLargeError, check_fits
from ..._terms.bodies import Multilinear, Sparse
from ..._terms.term import Term, has_dense
from ..._tracing.current import is_from_library
from ..._tracing.dependence import scan_counts
from ..._tracing.marked import arguments_of
from ..._types import AnyArray
from ..expression import Expression, Factored
from .arithmetic import SEPARABLE, separable
from .blocks import (
    ENTRYWISE,
    bind,
    blockwise,
    called,
    is_entrywise,
    on_entries,
    reduced,
)
from .indices import as_lazy_value, broadcast, reshape
from .layouts import as_lazy, common_layout, finest, has_factors
from .linear import convolution, entrywise_product, reduce_sum, window_sum
from .rules import RULES
from .values import (
    Held,
    Lazy,
    NotSeparable,
    Shape,
    Spread,
    as_factor,
    as_traced_type,
    compact,
    formed,
    is_large,
    spread,
)

# They move entries or combine them linearly, so a thin slice can stay a term.
_MOVING = {
    "slice",
    "pad",
    "concatenate",
    "rev",
    "squeeze",
    "reshape",
    "transpose",
    "gather",
    "split",
    "stack",
    "unstack",
    "scatter",
    "scatter-add",
    "scatter-sub",
    "dynamic_slice",
    "dynamic_update_slice",
}
_IDENTITIES = {
    "copy",
    "copy_p",
    "sharding_constraint",
    "name",
    "lowrank_jax_stored",
    "optimization_barrier",
    "pvary",
    "device_put",
}
_REDUCTIONS = {
    "reduce_max",
    "reduce_min",
    "reduce_prod",
    "reduce_and",
    "reduce_or",
    "argmax",
    "argmin",
}
_FIBREWISE = {
    "sort": "dimension",
    "cummax": "axis",
    "cummin": "axis",
    "cumprod": "axis",
    "cumlogsumexp": "axis",
}
# A loop of more rounds is not written out.
_MOST_ROUNDS = 32


class Note(NamedTuple):
    """An operation that visits every entry, in blocks or on the `whole` array."""

    operation: str
    line: str
    shape: Shape
    whole: bool


def _is_held(x: object) -> bool:
    return isinstance(x, Lazy | Spread)


def _plain_numbers(x: PyTree) -> PyTree:
    """A primitive's parameter with Python's integers, and tuples for lists."""
    if type(x) in (tuple, list):
        return tuple(map(_plain_numbers, x))
    return int(x) if isinstance(x, np.integer) else x


def _is_view(x: object) -> bool:
    return isinstance(x, Lazy) and x.view is not None


def _shape(v: core.Var | core.Literal) -> Shape:
    return getattr(v.aval, "shape", ())


def traced(fn: Callable, *examples: PyTree) -> tuple[core.ClosedJaxpr, PyTree]:
    """The trace of `fn` on shapes, without what its result does not need."""
    closed, out = jax.make_jaxpr(fn, return_shape=True)(*examples)
    jaxpr = partial_eval.dce_jaxpr(
        closed.jaxpr, [True] * len(closed.jaxpr.outvars), True
    )[0]
    return core.ClosedJaxpr(jaxpr, closed.consts), out


class Interpreter:
    """`notes` gathers what was not separable."""

    def __init__(self) -> None:
        self.notes: dict[Hashable, Note] = {}
        self.line = ""

    def run(
        self, closed: core.ClosedJaxpr, inputs: Sequence[Held], own_lines: bool = True
    ) -> list[Held]:
        jaxpr = closed.jaxpr
        known = dict(
            zip(
                [*jaxpr.constvars, *jaxpr.invars],
                [*closed.consts, *inputs],
                strict=True,
            )
        )
        small: dict[core.Var, AnyArray] = {}

        def get(v: core.Var | core.Literal, lazy: bool = True) -> Held:
            if isinstance(v, core.Literal):
                return np.asarray(v.val, getattr(v.aval, "dtype", None))
            x = known[v]
            if lazy or not isinstance(x, Lazy) or is_large(x.axes):
                return x
            if v not in small:
                small[v] = formed(x)
            return small[v]

        for eqn in jaxpr.eqns:
            if own_lines:
                self.line = source_info_util.summarize(eqn.source_info)
            lazy = _keeps_slices(eqn, list(map(get, eqn.invars)))
            results = self.equation(eqn, [get(v, lazy) for v in eqn.invars])
            known.update(
                zip(eqn.outvars, map(_settled, results, eqn.outvars), strict=True)
            )
        return list(map(get, jaxpr.outvars))

    def call(self, fn: Callable, *values: Held) -> list[Held]:
        """A function of ours, written with `jax.numpy`."""
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in values]
        return self.run(traced(fn, *shapes)[0], values, own_lines=False)

    def note(self, eqn: core.JaxprEqn, whole: bool, key: Hashable = None) -> None:
        shape = max(map(_shape, [*eqn.invars, *eqn.outvars]), key=math.prod)
        name = eqn.params.get("name", eqn.primitive.name)
        self.notes[key or (name, self.line)] = Note(name, self.line, shape, whole)

    def equation(self, eqn: core.JaxprEqn, values: list[Held]) -> list[Held]:
        name, shapes = eqn.primitive.name, list(map(_shape, eqn.outvars))
        if name == "div" and (inverse := _factored_reciprocal(values[1])) is not None:
            return self.call(jax.lax.mul, values[0], inverse)
        is_scaled = name in ("add", "sub", "mul", "neg", "div") and any(
            map(has_factors, values)
        )
        if not (any(map(_is_held, values)) or is_scaled or _grows(eqn)):
            return _plain(eqn, values)
        if shapes and not any(map(math.prod, shapes)):
            return [np.zeros(v.aval.shape, v.aval.dtype) for v in eqn.outvars]  # pyright: ignore[reportAttributeAccessIssue]
        with contextlib.suppress(NotSeparable):
            out = self.rule(eqn, values)
            return out if isinstance(out, list) else [out]
        self.note(eqn, whole=True)
        try:
            for v in eqn.outvars:
                check_fits(_shape(v), getattr(v.aval, "dtype", bool))
            return bind(eqn, *map(formed, values))
        except TooLargeError as error:
            raise TooLargeError(
                f"`{eqn.params.get('name', name)}` at {self.line} cannot work on factors "
                f"or in blocks, and needs the full array. {error}"
            ) from None

    def rule(self, eqn: core.JaxprEqn, values: list) -> Held | list[Held]:
        name, p = (
            eqn.primitive.name,
            {k: _plain_numbers(x) for k, x in eqn.params.items()},
        )
        shape = _shape(eqn.outvars[0]) if eqn.outvars else ()
        if name in ENTRYWISE or (
            name == "custom_jvp_call" and len(eqn.outvars) == 1 and is_entrywise(eqn)
        ):
            return self.entrywise(eqn, values, shape)
        if name in _IDENTITIES:
            return values
        if (body := called(eqn)) is not None:
            if name.startswith("custom_"):  # its derivative is not that of its body
                raise NotSeparable
            return self.run(body, values, own_lines=not is_from_library(body.jaxpr))
        if (
            name in ("reshape", "squeeze")
            and p.get("dimensions" if name == "reshape" else "") is None
        ):
            return reshape(values[0], shape)
        if name in ("cond", "scan"):
            return (self.branch if name == "cond" else self.loop)(eqn, values)
        if any(map(_is_view, values)):
            return self.on_views(eqn, values, shape)
        if name == "lowrank_jax_marked":
            return _marked(values, p, eqn.outvars[0].aval.dtype)  # pyright: ignore[reportAttributeAccessIssue]
        if name in _REDUCTIONS or name in _FIBREWISE:
            out = _by_fibres(eqn, as_lazy_value(values[0]), p)
            self.note(eqn, whole=False)
            return out
        if name in ("conv_general_dilated", "reduce_window_sum"):
            by_slices = convolution if name.startswith("conv") else window_sum
            return self.call(functools.partial(by_slices, **p), *values)
        if name not in RULES:
            raise NotSeparable
        out = RULES[name](*values, **p | {"shape": shape, "eqn": eqn})
        if not isinstance(out, Lazy) or is_large(shape) or name in _MOVING:
            return out
        stays = name == "broadcast_in_dim" or _is_fibre(out)
        return out if stays else formed(_settled(out, eqn.outvars[0]))

    def entrywise(self, eqn: core.JaxprEqn, values: list[Held], shape: Shape) -> Held:
        name, fn = eqn.primitive.name, lambda *xs: on_entries(eqn)(*xs)[0]
        views = [x for x in values if isinstance(x, Lazy) and _is_view(x)]
        if views:
            axes = views[0].axes
            inner = [reshape(x, axes) if x.shape == shape else x for x in values]
            if any(x.shape not in (axes, ()) or _is_view(x) for x in inner):
                raise NotSeparable
            return reshape(self.entrywise(eqn, inner, axes), shape)
        if not any(isinstance(x, Lazy) or has_factors(x) for x in values):
            small = [typing.cast(AnyArray, compact(x)) for x in values]
            joint = np.broadcast_shapes(*(x.shape for x in small))
            if not is_large(joint) or joint in [x.shape for x in small]:
                with _now(small, eqn):
                    return spread(fn(*map(jnp.asarray, small)), shape)
            if name == "eq" and (found := _matches(small[0], small[1], shape)):
                return found
        grown = lambda x: isinstance(x, Lazy) and x.shape != shape
        values = [
            broadcast(x, shape, range(len(x.shape))) if grown(x) else x for x in values
        ]
        layout, dtype = common_layout(values, shape), eqn.outvars[0].aval.dtype  # pyright: ignore[reportAttributeAccessIssue]
        if name in SEPARABLE or name in ("integer_pow", "convert_element_type"):
            with contextlib.suppress(NotSeparable):
                lazy = [as_lazy(x, shape, layout) for x in values]
                out = separable(name, lazy, eqn.params)
                if lazy[0].inside is not None and not has_dense(out.terms):
                    self.notes.pop(lazy[0].inside, None)
                return out
        on_entries(eqn)  # it refuses a derivative rule that is not entrywise
        frame = next(
            (x.frame for x in values if isinstance(x, Lazy) and x.layout == layout),
            None,
        )
        out = blockwise(
            fn, values, Lazy((), (), shape, layout, dtype, frame=frame), dtype
        )
        inside = as_lazy(values[0], shape, layout) if name == "abs" else None
        self.note(eqn, False, inside)
        return dataclasses.replace(out, inside=inside)

    def on_views(self, eqn: core.JaxprEqn, values: list, shape: Shape) -> Held:
        """What is left to do with a flattened value: reduce all of it."""
        name, x = (
            eqn.primitive.name,
            next(filter(_is_view, values)),
        )
        inner, every = reshape(x, x.axes), range(len(x.axes))
        assert isinstance(inner, Lazy)
        if shape == () and name == "dot_general":
            other = reshape(values[values[0] is x], x.axes)
            if not _is_view(other) and len(x.shape) == 1:
                return formed(reduce_sum(entrywise_product(inner, other), every))
        if shape == () and name == "reduce_sum":
            return formed(reduce_sum(inner, every))
        if shape == () and name in _REDUCTIONS and name.startswith("reduce"):
            self.note(eqn, whole=False)
            return reduced(
                lambda z, axes: eqn.primitive.bind(z, **eqn.params | {"axes": axes}),
                inner,
                every,
                True,
            )
        raise NotSeparable

    def branch(self, eqn: core.JaxprEqn, values: list) -> list[Held]:
        """As under `vmap`, all branches run, and masks keep the one that is chosen."""
        index, *operands = values
        branches = eqn.params["branches"]
        if eqn.effects:
            raise NotSeparable
        if eqn.params.get("branches_platforms"):  # the last one serves every platform
            return self.run(branches[-1], operands, own_lines=False)
        if not arrays.is_traced(index):
            return self.run(branches[int(index)], operands)
        out = self.run(branches[0], operands)
        for k, other in enumerate(branches[1:], 1):
            choose = lambda i, a, b, k=k: jnp.where(i == k, b, a)
            out = [
                self.call(choose, index, *pair)[0]
                for pair in zip(out, self.run(other, operands))
            ]
        return out

    def loop(self, eqn: core.JaxprEqn, values: list) -> list[Held]:
        p, (fixed, carried) = eqn.params, scan_counts(eqn)
        end = fixed + carried
        if fixed == end and p["length"] > _MOST_ROUNDS:  # `lax.map`
            axes = [None] * fixed + [0] * (len(values) - fixed)
            return self.call(jax.vmap(core.jaxpr_as_fun(p["jaxpr"]), axes), *values)
        if not 0 < p["length"] <= _MOST_ROUNDS:
            raise NotSeparable
        carry, rows = values[fixed:end], {}
        for k in range(p["length"])[:: -1 if p["reverse"] else 1]:
            pick = functools.partial(lax.index_in_dim, index=k, keepdims=False)
            inputs = [self.call(pick, x)[0] for x in values[end:]]
            out = self.run(p["jaxpr"], [*values[:fixed], *carry, *inputs])
            carry, rows[k] = out[: len(carry)], out[len(carry) :]
            if any(
                isinstance(x, Lazy) and len(x.terms) > 8 * _MOST_ROUNDS for x in carry
            ):
                raise NotSeparable
        stack = lambda *xs: jnp.stack(xs)
        columns = zip(*(rows[k] for k in sorted(rows)))
        return [*carry, *(self.call(stack, *column)[0] for column in columns)]


def _is_fibre(x: Held) -> bool:
    """Whether `x` comes from factors by operators, and still has an axis to spread from."""
    if not isinstance(x, Lazy) or math.prod(x.shape) == 1:
        return False
    return all(type(term.body) is Multilinear for term in x.terms)


def _keeps_slices(eqn: core.JaxprEqn, values: Sequence[Held]) -> bool:
    """Whether small factored operands may stay so.

    A roll is two slices, one of them thin, and becomes a shift only if both stay terms.
    Likewise a sum along an axis that is broadcast again becomes one operator on that axis.
    """
    name, shape = eqn.primitive.name, _shape(eqn.outvars[0]) if eqn.outvars else ()
    if name in _MOVING or name in _IDENTITIES or called(eqn) is not None:
        return True
    lazy = [x for x in values if isinstance(x, Lazy)]
    spreads = all(_is_fibre(x) or is_large(x.shape) for x in lazy)
    if name == "broadcast_in_dim":
        return spreads or math.prod(shape) == math.prod(values[0].shape)
    if name in ("add", "sub", "neg", "convert_element_type"):
        alike = len(lazy) == len(values) and all(x.shape == shape for x in lazy)
        return len(shape) > 0 and (alike or spreads)
    if name == "dot_general":  # `jnp.outer`, or moments that weigh a few profiles
        return spreads and len(lazy) == 1 and is_large(shape)
    factors = {"mul": values, "div": values[1:]}.get(name, [])
    return len(shape) > 0 and any(
        not isinstance(x, Lazy) and (spreads or x.shape == ()) for x in factors
    )


def _factored_reciprocal(x: Held) -> np.ndarray | None:
    """`1 / x` for a full coefficient that is known now, if that is of low rank."""
    if isinstance(x, Lazy | Spread) or arrays.is_traced(x):
        return None
    if x.dtype.kind not in "fc" or not is_large(x.shape):
        return None
    with np.errstate(all="ignore"):
        inverse = 1 / np.asarray(x)
    return inverse if has_factors(inverse) else None


def _grows(eqn: core.JaxprEqn) -> bool:
    """Whether an operation on arrays makes one that is large and larger than they are."""
    most = max((math.prod(_shape(v)) for v in eqn.invars), default=0)
    if any(is_large(_shape(v)) and math.prod(_shape(v)) > most for v in eqn.outvars):
        return True
    body = called(eqn)
    # A call may make a large array and return a small one.
    return (
        eqn.primitive.name in ("jit", "pjit")
        and body is not None
        and any(map(_grows, body.jaxpr.eqns))
    )


def _now(values: Sequence[Held], eqn: core.JaxprEqn) -> AbstractContextManager:
    """Compute indices, masks and weights now if they can be, so that patterns are known.

    The same goes for a function of a full coefficient, so that it can be compressed.
    """
    coefficient = eqn.primitive.name in ENTRYWISE and any(
        is_large(x.shape) for x in values
    )
    wanted = lambda v: (
        math.prod(_shape(v)) == 1 or not jnp.issubdtype(v.aval.dtype, jnp.inexact)
    )
    known = not (arrays.is_traced(values) or eqn.effects) and (
        coefficient or all(map(wanted, eqn.outvars))
    )
    return jax.ensure_compile_time_eval() if known else contextlib.nullcontext()


def _plain(eqn: core.JaxprEqn, values: list) -> list[Held]:
    name, p = eqn.primitive.name, eqn.params
    is_key = any(jnp.issubdtype(x.dtype, jax.dtypes.extended) for x in values)
    if not (arrays.is_traced(values) or is_key) and name in _ON_HOST:
        shape = _shape(eqn.outvars[0])
        return [np.asarray(_ON_HOST[name](*map(np.asarray, values), shape, p))]
    with _now(values, eqn):
        return bind(eqn, *values)


# A constant that only changes its shape stays a constant, at no cost in compiling.
_ON_HOST: dict[str, Callable] = {
    "broadcast_in_dim": lambda x, shape, p: broadcast(
        x, shape, _plain_numbers(p["broadcast_dimensions"])
    ),
    "squeeze": lambda x, shape, p: x.reshape(shape),
    "transpose": lambda x, shape, p: x.transpose(p["permutation"]),
    "rev": lambda x, shape, p: np.flip(x, p["dimensions"]),
    "slice": lambda x, shape, p: x[
        tuple(
            map(
                slice,
                p["start_indices"],
                p["limit_indices"],
                p["strides"] or [1] * x.ndim,
            )
        )
    ],
}


def _settled(x: Held, v: core.Var) -> Held:
    if not isinstance(x, Lazy):
        return x
    x = dataclasses.replace(x, dtype=np.dtype(v.aval.dtype))  # pyright: ignore[reportAttributeAccessIssue]
    if not x.terms and not x.outers:
        return spread(np.zeros((), x.dtype), x.shape)
    small = compact(x)
    return x if small is None else spread(small, x.shape)


def _matches(a: AnyArray, b: AnyArray, shape: Shape) -> Lazy | None:
    """`a == b` for known, distinct numbers along two axes, as in `jnp.eye`."""
    axes = [tuple(i for i, n in enumerate(x.shape) if n > 1) for x in (a, b)]
    if (
        arrays.is_traced(a, b)
        or len(finest(shape)) != 2
        or list(map(len, axes)) != [1, 1]
    ):
        return None
    a, b = np.ravel(a), np.ravel(b)
    if any(len(np.unique(x)) < len(x) for x in (a, b)):
        return None
    points = tuple(map(jnp.asarray, np.intersect1d(a, b, True, True)[1:]))
    body = Sparse(points, as_factor(jnp.ones(len(points[0]))), (len(a), len(b)))
    return Lazy((Term.of(body),), (), shape, tuple(axes), np.dtype(bool))


def _by_fibres(eqn: core.JaxprEqn, x: Lazy, p: dict) -> Held:
    name = eqn.primitive.name
    if name in _REDUCTIONS:
        reduce = lambda z, axes: eqn.primitive.bind(z, **p | {"axes": axes})
        if name.startswith("arg") and x.axes[p["axes"][0]] == 1:
            raise NotSeparable
        return reduced(reduce, x, p["axes"], name.startswith("reduce"))
    key = _FIBREWISE[name]
    if (p[key],) not in x.layout or len(eqn.invars) > 1:
        raise NotSeparable
    mode = x.layout.index((p[key],))
    fn = lambda z: jax.tree.leaves(eqn.primitive.bind(z, **p | {key: mode}))[0]
    return blockwise(fn, [x], x, x.dtype, mode)


def as_expression(x: Held) -> Expression:
    """With one mode for each axis, as the rest of the library has it."""
    layout = tuple((axis,) for axis in range(len(x.shape)))
    if _is_view(x):
        raise NotSeparable
    x = as_lazy(x, x.shape, layout)
    frame = x.frame if x.frame and x.frame.shape == x.shape else None
    return Expression(x.as_sum().terms, frame)


def _marked(values: list[Held], parameters: dict, dtype: np.dtype) -> Held:
    operands = [as_expression(x) if _is_held(x) else jnp.asarray(x) for x in values]
    arguments = arguments_of(operands, parameters["form"])
    has_value = any(isinstance(x, Factored) for x in arguments)
    out = parameters["factored" if has_value else "dense"](*arguments)
    return (
        Lazy.of(out._expression(), dtype)
        if isinstance(out, Factored)
        else as_traced_type(out, dtype)
    )
