"""Walk over the equations of a graph, and choose for each how it is done.

There are four ways, in order of cost. An operation on small arrays runs as it is. One on large
arrays takes its primitive's rule, which works on factors. Without a rule it is done entry by
entry, on samples or in blocks, and failing that on the full arrays. The last two leave a `Note`,
for warnings and `lr.explain`.
"""

import contextlib
import dataclasses
import functools
import math
import typing
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util
from jaxtyping import PyTree

from ..._linalg import arrays
from ..._linalg.memory import TooLargeError, check_fits
from ..._terms.bodies import Multilinear, Sparse
from ..._terms.real_part import real_terms
from ..._terms.term import Term, has_dense
from ..._tracing import library_calls
from ..._tracing.dependence import scan_counts
from ..._tracing.equations import Atom, bind, called, dtype_of, shape_of, without_unused
from ..._types import AnyArray
from ..expression import Expression, Factored
from .arithmetic import SEPARABLE, separable, with_derivative_if
from .blocks import ENTRYWISE, blockwise, is_entrywise, on_entries, reduced
from .formulas import Formulas
from .indices import as_lazy_value, broadcast, reshape
from .integers import Ranges
from .layouts import as_lazy, common_layout, finest, has_factors
from .linear import convolution, entrywise_product, reduce_sum, window_sum
from .masks import LOGICAL
from .mixed_types import rejoined
from .rules import RULES, is_understood
from .sampling import Sampler, has_nodes, is_node, joined_nodes
from .settings import LIMITS, Shape, as_factor, as_traced_type, is_large
from .small_arrays import eagerly, grows, on_arrays, plain_numbers
from .values import Held, Lazy, NotSeparable, Spread, compact, formed, spread

# A loop of more rounds is not written out.
_MOST_ROUNDS = 32
# These only move entries.
_MOVING = {
    *("slice", "pad", "concatenate", "rev", "squeeze", "reshape", "transpose"),
    *("gather", "split", "stack", "unstack", "tile", "scatter", "broadcast_in_dim"),
    *("dynamic_slice", "dynamic_update_slice"),
}
# After these, a thin slice can stay a term.
_SLICING = _MOVING - {"broadcast_in_dim", "tile"} | {"scatter-add", "scatter-sub"}
_IDENTITIES = {
    "copy",
    "copy_p",
    "sharding_constraint",
    "name",
    "lowrank_jax_stored",
    "optimization_barrier",
    "device_put",
}
_ON_FACTORS = {*SEPARABLE, *LOGICAL, "integer_pow", "convert_element_type"}
_REDUCTIONS = {
    "reduce_sum",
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
    "cumsum": "axis",
    "cummax": "axis",
    "cummin": "axis",
    "cumprod": "axis",
    "cumlogsumexp": "axis",
}


class Note(NamedTuple):
    """An operation that is not separable. It needs the `whole` array, or else blocks of it.

    One that acts on each entry alone `is_entrywise`, and can do with samples.
    """

    operation: str
    line: str
    shape: Shape
    whole: bool
    is_entrywise: bool = False
    is_sampled: bool = False


def _is_held(x: object) -> bool:
    return isinstance(x, Lazy | Spread)


def _is_view(x: object) -> bool:
    return isinstance(x, Lazy) and x.view is not None


def _nodes_in(values: Sequence[Held]) -> set[int]:
    """The identities of their nodes."""
    terms = (term for x in values if isinstance(x, Lazy) for term in x.terms)
    return {id(term.body) for term in terms if is_node(term)}


def _is_from_jax(jaxpr: core.Jaxpr) -> bool:
    """Whether it is the trace of one of JAX's own functions, such as `jnp.roll`."""
    file = Path(jaxpr.debug_info.func_filename or "")
    return file.is_relative_to(Path(jax.__file__).parent)


def traced(fn: Callable, *examples: PyTree) -> tuple[core.ClosedJaxpr, PyTree]:
    """The trace of `fn` on shapes, without what its result does not need."""
    closed, out = jax.make_jaxpr(fn, return_shape=True)(*examples)
    jaxpr = without_unused(closed.jaxpr)
    return core.ClosedJaxpr(jaxpr, closed.consts), out


class Interpreter:
    """One evaluation of a graph.

    Attributes:
        notes: The operations that were not separable.
        line: The user's source line of the equation at hand.
        formulas: How each factored value was written, for operations that need its entries.
        ranges: Bounds on the integers.
        indices: The variables that serve only as indices.
        sampler: It interpolates the nodes, unless they are evaluated exactly.
    """

    def __init__(self, sampler: Sampler | None = None) -> None:
        self.sampler = sampler
        self.notes: dict[Hashable, Note] = {}
        self.line = ""
        self.formulas, self.ranges = Formulas(), Ranges()
        self.indices: set[core.Var] = set()

    def run(
        self, closed: core.ClosedJaxpr, inputs: Sequence[Held], own_lines: bool = True
    ) -> list[Held]:
        """The outputs of a trace. Its lines are not the user's own unless `own_lines`."""
        jaxpr = rejoined(closed.jaxpr)
        known = dict(
            zip(
                [*jaxpr.constvars, *jaxpr.invars],
                [*closed.consts, *inputs],
                strict=True,
            )
        )
        small: dict[core.Var, AnyArray] = {}

        def get(v: Atom, lazy: bool = True) -> Held:
            if isinstance(v, core.Literal):
                return np.asarray(v.val, dtype_of(v))
            x = known[v]
            x = self.formulas.formed.get(x, x) if isinstance(x, Lazy) else x
            if lazy or not isinstance(x, Lazy) or is_large(x.axes):
                return x
            if v not in small:
                small[v] = formed(self.factored(x))
            return small[v]

        self.indices |= _only_indices(jaxpr)
        for eqn in jaxpr.eqns:
            if own_lines:
                self.line = source_info_util.summarize(eqn.source_info)
            lazy = _keeps_slices(eqn, list(map(get, eqn.invars)))
            values = [get(v, lazy) for v in eqn.invars]
            results = list(map(_settled, self.equation(eqn, values), eqn.outvars))
            self.ranges.note(eqn, values, results, eqn.primitive.name in _MOVING)
            known.update(zip(eqn.outvars, results, strict=True))
        return list(map(get, jaxpr.outvars))

    def factored(self, x: Held) -> Held:
        """`x` with its nodes interpolated, if this evaluation samples."""
        return self.sampler.factored(x) if self.sampler else x

    def call(self, fn: Callable, *values: Held) -> list[Held]:
        """Trace and interpret a function of the library's that is written for dense arrays."""
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in values]
        return self.run(traced(fn, *shapes)[0], values, own_lines=False)

    def note(self, eqn: core.JaxprEqn, whole: bool, key: Hashable = None) -> None:
        shape = max(map(shape_of, [*eqn.invars, *eqn.outvars]), key=math.prod)
        name = eqn.params.get("name", eqn.primitive.name)
        is_local = is_entrywise(eqn) or (not whole and eqn.primitive.name in _MOVING)
        is_sampled = is_local and not whole and self.sampler is not None
        note = Note(name, self.line, shape, whole, is_local, is_sampled)
        self.notes[key or (name, self.line)] = note

    def equation(self, eqn: core.JaxprEqn, values: list[Held]) -> list[Held]:
        """The results of one equation, by the cheapest way that gives them exactly."""
        name, shapes = eqn.primitive.name, list(map(shape_of, eqn.outvars))
        if name == "pvary":  # `bind` marks its operands as it needs them
            return values
        if eqn.primitive is library_calls.primitive:
            with contextlib.suppress(NotSeparable):
                return _library_call(eqn, list(map(self.factored, values)))
        if name == "div" and (inverse := _factored_reciprocal(values[1])) is not None:
            return self.call(jax.lax.mul, values[0], inverse)
        is_arithmetic = name in ("add", "sub", "mul", "neg", "div")
        is_scaled = is_arithmetic and any(map(has_factors, values))
        if not (any(map(_is_held, values)) or is_scaled or grows(eqn)):
            return on_arrays(eqn, values)
        if shapes and not any(map(math.prod, shapes)):
            return [np.zeros(shape_of(v), dtype_of(v)) for v in eqn.outvars]
        with contextlib.suppress(NotSeparable):
            out = self.rule(eqn, values)
            return out if isinstance(out, list) else [out]
        self.note(eqn, whole=True)
        try:
            for v in eqn.outvars:
                check_fits(shape_of(v), dtype_of(v))
            return bind(eqn, *map(self.formulas.form, values))
        except TooLargeError as error:
            raise TooLargeError(
                f"`{eqn.params.get('name', name)}` at {self.line} cannot work on factors "
                f"or in blocks, and needs the full array. {error}"
            ) from None

    def rule(self, eqn: core.JaxprEqn, values: list) -> Held | list[Held]:
        """The results on factors or in blocks. Raises `NotSeparable` if neither is possible."""
        name = eqn.primitive.name
        p = {k: plain_numbers(x) for k, x in eqn.params.items()}
        shape = shape_of(eqn.outvars[0]) if eqn.outvars else ()
        if name in ENTRYWISE or (
            name == "custom_jvp_call" and len(eqn.outvars) == 1 and is_entrywise(eqn)
        ):
            return self.entrywise(eqn, values, shape)
        if name in _IDENTITIES:
            return values
        if (body := called(eqn)) is not None:
            # A custom derivative need not be that of the body. That of JAX's softmax is.
            is_foreign = _is_from_jax(body.jaxpr)
            is_softmax = is_foreign and body.jaxpr.debug_info.func_name == "_softmax"
            if name.startswith("custom_") and not is_softmax:
                raise NotSeparable
            return self.run(body, values, own_lines=not is_foreign)
        if name in ("cond", "scan"):
            return (self.branch if name == "cond" else self.loop)(eqn, values)
        if any(map(_is_view, values)) and name not in ("reshape", "squeeze"):
            return self.on_views(eqn, values, shape)
        has_rule = self.has_rule(eqn, values)
        if name in {*_REDUCTIONS, *_FIBREWISE} and not (has_rule and name in RULES):
            out = _by_fibres(eqn, as_lazy_value(self.formulas.direct(values[0])), p)
            self.note(eqn, whole=False)
            return out
        if has_rule and name in ("conv_general_dilated", "reduce_window_sum"):
            by_slices = convolution if name.startswith("conv") else window_sum
            return self.call(functools.partial(by_slices, **p), *values)
        if not has_rule or name not in RULES:
            raise NotSeparable
        apply = functools.partial(RULES[name], **p | {"shape": shape, "eqn": eqn})
        if name in _MOVING:
            out = self.formulas.moved(apply, *values)
        else:
            out = apply(*map(self.factored, values))
        if self.sampler and name in _MOVING and isinstance(out, Lazy):
            out = self.after_move(out, name)
        is_new_node = has_nodes(out) and not any(map(has_nodes, values))
        if name in _MOVING and is_large(shape) and is_new_node:
            self.note(eqn, whole=False)
        if not isinstance(out, Lazy) or is_large(shape) or name in _SLICING:
            return out
        stays = name == "broadcast_in_dim" or _is_fibre(out)
        return out if stays else formed(_settled(out, eqn.outvars[0]))

    def after_move(self, x: Lazy, name: str) -> Held:
        """The result of a move, in a form whose fibres can still be computed alone."""
        long = {mode for mode, n in enumerate(x.sizes) if n > 1}
        if not all(long <= term.slab_modes() for term in x.terms if is_node(term)):
            return self.factored(x)
        # What `set` has overwritten may be NaN, and must not enter an interpolant.
        is_set = name in ("scatter", "dynamic_update_slice")
        return joined_nodes(x) if is_set else x

    def branch(self, eqn: core.JaxprEqn, values: list) -> list[Held]:
        """A `cond`. As under `vmap`, all branches run, and masks keep the one that is chosen."""
        index, *operands = values
        branches = eqn.params["branches"]
        if eqn.effects:
            raise NotSeparable
        if not arrays.is_traced(index):  # the platform's index is known too
            return self.run(branches[int(index)], operands)

        def run(k: int) -> list[Held]:
            guard = functools.partial(with_derivative_if, index == k)
            return self.run(
                branches[k], [self.formulas.moved(guard, x) for x in operands]
            )

        out = run(0)
        for k in range(1, len(branches)):
            choose = lambda i, a, b, k=k: jnp.where(i == k, b, a)
            out = [self.call(choose, index, *pair)[0] for pair in zip(out, run(k))]
        return out

    def loop(self, eqn: core.JaxprEqn, values: list) -> list[Held]:
        """A short `scan` is written out, and a long one that carries nothing is batched."""
        p, (fixed, carried) = eqn.params, scan_counts(eqn)
        end = fixed + carried
        if fixed == end and p["length"] > _MOST_ROUNDS:  # `lax.map`
            axes = [None] * fixed + [0] * (len(values) - fixed)
            return self.call(jax.vmap(core.jaxpr_as_fun(p["jaxpr"]), axes), *values)
        if not 0 < p["length"] <= _MOST_ROUNDS:
            raise NotSeparable
        carry, rows = values[fixed:end], {}
        for k in range(p["length"])[:: -1 if p["reverse"] else 1]:
            pick = functools.partial(jax.lax.index_in_dim, index=k, keepdims=False)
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

    def has_rule(self, eqn: core.JaxprEqn, values: list[Held]) -> bool:
        """Whether its parameters and types allow an operation to be done on factors."""
        name = eqn.primitive.name
        if not eqn.outvars or not is_understood(eqn):
            return False
        is_lazy = any(isinstance(x, Lazy) for x in values)
        if name in ("iota", "broadcast_in_dim", "transpose") and not is_lazy:
            return True  # the result is no factor, and keeps its type
        # An index that a float cannot hold is out of range, before rounding and after.
        if name == "concatenate" and eqn.outvars[0] in self.indices:
            return True
        return self.ranges.allow(eqn, values, name in _MOVING)

    def entrywise(self, eqn: core.JaxprEqn, values: list[Held], shape: Shape) -> Held:
        """A function of each entry: on factors if it is separable, and otherwise in blocks."""
        name = eqn.primitive.name
        dtype = dtype_of(eqn.outvars[0])
        moved = self.formulas.moved
        on_slabs = on_entries(eqn)  # it refuses a derivative rule that is not entrywise
        fn, has_rule = lambda *xs: on_slabs(*xs)[0], self.has_rule(eqn, values)
        views = [x for x in values if isinstance(x, Lazy) and _is_view(x)]
        if views:
            axes = views[0].axes
            unflatten = functools.partial(reshape, shape=axes)
            inner = [moved(unflatten, x) if x.shape == shape else x for x in values]
            if any(x.shape not in (axes, ()) or _is_view(x) for x in inner):
                raise NotSeparable
            out = self.entrywise(eqn, inner, axes)
            return moved(functools.partial(reshape, shape=shape), out)
        if not any(isinstance(x, Lazy) or has_factors(x) for x in values):
            small = [typing.cast(AnyArray, compact(x)) for x in values]
            joint = np.broadcast_shapes(*(x.shape for x in small))
            if not is_large(joint) or joint in [x.shape for x in small]:
                with eagerly(small, eqn):
                    return spread(fn(*map(jnp.asarray, small)), shape)
            if name == "eq" and (found := _matches(small[0], small[1], shape)):
                return found
        grow = lambda x: broadcast(x, shape, range(len(x.shape)))
        values = [
            moved(grow, x) if isinstance(x, Lazy) and x.shape != shape else x
            for x in values
        ]
        layout = common_layout(values, shape)
        if has_rule and name in _ON_FACTORS and not self.extends_node(name, values):
            with contextlib.suppress(NotSeparable):
                lazy = [as_lazy(x, shape, layout) for x in values]
                out = (
                    LOGICAL[name](*lazy)
                    if name in LOGICAL
                    else separable(name, lazy, eqn.params)
                )
                if lazy[0].inside is not None and not has_dense(out.terms):
                    self.notes.pop(lazy[0].inside, None)
                out = dataclasses.replace(out, dtype=dtype)
                if self.sampler and len(_nodes_in([out])) > 1:
                    out = joined_nodes(out)
                if not self.is_plain_sum(name, values):
                    self.formulas.record(out, fn, values)
                return out
        if not is_large(shape):
            return fn(*(jnp.asarray(formed(x)) for x in values))
        frame = next(
            (x.frame for x in values if isinstance(x, Lazy) and x.layout == layout),
            None,
        )
        like = Lazy((), (), shape, layout, dtype, frame=frame)
        inside = None
        try:
            out = self.formulas.blockwise(fn, values, like, dtype)
        except NotSeparable:
            if self.sampler is None:
                raise
            # Its inputs are nested too deeply, or have no fibres, so they are interpolated. A
            # formula is never cut in the middle, where a denominator may span many decades.
            out = self.formulas.blockwise(fn, values, like, dtype, self.sampler.afresh)
        if name == "abs":
            with contextlib.suppress(NotSeparable):
                inside = as_lazy(values[0], shape, layout)
        self.note(eqn, False, inside)
        out = dataclasses.replace(out, inside=inside)
        self.formulas.record(out, fn, values)
        return out

    def extends_node(self, name: str, values: list[Held]) -> bool:
        """Whether a separable operation is better done on the samples, which spares a node."""
        only_nodes = lambda x: (
            has_nodes(x) and not x.outers and all(map(is_node, x.terms))
        )
        if not (self.sampler and all(map(only_nodes, values))):
            return False
        return len(_nodes_in(values)) > 1 or name in ("conj", "real", "imag")

    def is_plain_sum(self, name: str, values: list[Held]) -> bool:
        """Whether it combines terms linearly, so that its factors are as good as its formula."""
        is_plain = lambda x: (
            bool(x.terms) and not (self.formulas.has(x) or has_nodes(x))
            if isinstance(x, Lazy)
            else x.shape == () and not arrays.is_traced(x) and np.asarray(x) != 0
        )
        scales = name in ("mul", "div") and not isinstance(values[1], Lazy)
        scales |= name == "mul" and not isinstance(values[0], Lazy)
        return (scales or name in ("add", "sub", "neg")) and all(map(is_plain, values))

    def on_views(self, eqn: core.JaxprEqn, values: list, shape: Shape) -> Held:
        """An operation on a value whose reshape mixed its modes. Only a full reduction works."""
        name = eqn.primitive.name
        x = next(filter(_is_view, values))
        inner, every = reshape(x, x.axes), range(len(x.axes))
        assert isinstance(inner, Lazy)
        has_rule = self.has_rule(eqn, values)
        if shape == () and name == "dot_general" and has_rule:
            other = reshape(values[values[0] is x], x.axes)
            if not _is_view(other) and len(x.shape) == 1:
                return formed(reduce_sum(entrywise_product(inner, other), every))
        if shape == () and name == "reduce_sum" and has_rule:
            return formed(reduce_sum(inner, every))
        if shape == () and name in _REDUCTIONS and name.startswith("reduce"):
            self.note(eqn, whole=False)
            return reduced(
                lambda z, axes: eqn.primitive.bind(z, **eqn.params | {"axes": axes}),
                as_lazy_value(reshape(self.formulas.direct(x), x.axes)),
                every,
                True,
            )
        raise NotSeparable


def _only_indices(jaxpr: core.Jaxpr) -> set[core.Var]:
    """The variables that serve for nothing but to index axes that a float can count."""
    most, indices, others = 1 / arrays.eps(LIMITS.get().precision), set(), set()
    for eqn in jaxpr.eqns:
        picks = eqn.primitive.name.startswith(("gather", "scatter"))
        for k, v in enumerate(eqn.invars):
            is_index = (
                picks and k == 1 and max(shape_of(eqn.invars[0]), default=0) < most
            )
            if isinstance(v, core.Var):
                (indices if is_index else others).add(v)
    return indices - others - {v for v in jaxpr.outvars if isinstance(v, core.Var)}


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
    name, shape = eqn.primitive.name, shape_of(eqn.outvars[0]) if eqn.outvars else ()
    if name in _SLICING or name in _IDENTITIES or called(eqn) is not None:
        return True
    if name == "pvary" or eqn.primitive is library_calls.primitive:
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


def _settled(x: Held, v: core.Var) -> Held:
    """`x` with the type that the trace gives it, and as a broadcast array if it is one."""
    if not isinstance(x, Lazy):
        return x
    if x.dtype != (dtype := getattr(v.aval, "dtype", x.dtype)):
        x = dataclasses.replace(x, dtype=np.dtype(dtype))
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
    """A reduction, a sort or a cumulative operation along whole modes, in blocks."""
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
    terms, frame = x.as_sum().terms, x.frame
    if not arrays.is_complex(x):
        terms = tuple(part for term in terms for part in _with_real_numbers(term))
        # Complex bases do not span the real part, and would make `entrywise` complex.
        frame = None if frame and arrays.is_complex(frame.rows[0]) else frame
    return Expression(terms, frame if frame and frame.shape == x.shape else None)


def _with_real_numbers(term: Term) -> list[Term]:
    """The real part of one of the terms of a real value."""
    is_real = all(a is None or a._real for a in term.operators)
    is_real &= not any(map(arrays.is_complex, (term.weight, term.body)))
    return [term] if is_real else real_terms([term])


def _library_call(eqn: core.JaxprEqn, values: list[Held]) -> list[Held]:
    """Run one of the library's own operations, with expressions for its large arguments."""
    is_wanted = any(is_large(shape_of(v)) for v in eqn.outvars)
    as_array = lambda x: jnp.asarray(formed(x))

    def argument(x: Held) -> Factored | AnyArray:
        is_grown = is_wanted and not is_large(x.shape)
        if len(x.shape) > 1 and (_is_held(x) or is_grown):
            return as_expression(x)
        return as_array(x)

    def result(x: Factored | AnyArray, v: core.Var) -> Held:
        if isinstance(x, Factored):
            return Lazy.of(x._expression(), dtype_of(v))
        return as_traced_type(x, dtype_of(v))

    out = eqn.params["call"](values, whole=argument, part=as_array)
    return list(map(result, out, eqn.outvars))
