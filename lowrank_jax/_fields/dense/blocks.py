"""Evaluate an operation that is not separable, exactly and with little memory.

The result is a `Blockwise` body, which forms a slab of its inputs, applies the operation, and
contracts the slab before it forms the next. That takes the time of the dense operation.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence

import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import DTypeLike
from jaxtyping import Array

from ..._linalg import arrays
from ..._terms.blockwise import Blockwise, Input, over_slabs, slab_of
from ..._terms.bodies import Body, Multilinear
from ..._terms.sum import Sum
from ..._terms.term import Term, single_body
from ..._tracing.equations import called, derivative, dtype_of, is_inexact, shape_of
from ..._types import AnyArray
from .layouts import as_lazy
from .settings import LIMITS, as_factor, as_traced_type, is_large
from .values import Held, Lazy, NotSeparable, by_axes, by_modes, compact


def _input(x: Held, like: Lazy) -> Input:
    """`x` in the layout of `like`, in the form from which slabs are cheapest to cut."""
    if (array := compact(x)) is not None:
        if (
            LIMITS.get().samples
            and is_large(array.shape)
            and not arrays.is_traced(array)
        ):
            return _with_profiles(by_modes(np.asarray(array), like.axes, like.layout))
        return jnp.asarray(by_modes(array, like.axes, like.layout))
    x = as_lazy(x, like.axes, like.layout)
    if (body := x.entrywise_body()) is not None:
        return body
    # Operators act on the factors once, and not again for each block. Samples are one block.
    merges = lambda term: type(term.body) is Multilinear and not LIMITS.get().samples
    factored = list(filter(merges, terms := x.evaluable_terms()))
    rest = list(itertools.filterfalse(merges, terms))
    merged = [Term.of(single_body(factored))] if factored else []
    return Sum((*rest, *merged, *([_outers(x)] if x.outers or not terms else [])))


def _with_profiles(array: AnyArray) -> Blockwise:
    """A full coefficient, beside its range at each index of each mode. That guides the samples."""
    sizes, modes = np.abs(array).astype(np.float32), range(array.ndim)
    others = (tuple(k for k in modes if k != i) for i in modes)
    inputs = array, *(np.ptp(sizes, axes, keepdims=True) for axes in others)
    inputs, free = tuple(map(jnp.asarray, inputs)), tuple((i, i) for i in modes)
    return Blockwise(lambda x, *_: x, inputs, array.shape, inputs[0].dtype, free)


def _outers(x: Lazy) -> Term:
    """The outer products, in which a mask's zero holds even against an infinite fill."""
    modes, inputs, counts = range(len(x.layout)), [], []
    for weight, vectors in x.outers:
        spread = lambda i, v: jnp.expand_dims(
            as_factor(v), [k for k in modes if k != i]
        )
        own = [spread(i, v) for i, v in enumerate(vectors) if v is not None]
        inputs += [as_factor(weight).reshape([1] * len(modes)), *own]
        counts.append(1 + len(own))
    kind = arrays.common_dtype([LIMITS.get().precision, *(v.dtype for v in inputs)])

    def total(*slabs: Array) -> Array:
        out, factors = jnp.zeros((), kind), (v.astype(kind) for v in slabs)
        for count in counts:
            own = list(itertools.islice(factors, count))
            product = functools.reduce(jnp.multiply, own)
            is_masked = functools.reduce(jnp.logical_or, [v == 0 for v in own])
            out = out + jnp.where(is_masked & jnp.isnan(product), 0, product)
        return out

    free = tuple((i, i) for i in modes)
    return Term.of(Blockwise(total, tuple(inputs), x.sizes, kind, free))


def _free(inputs: Sequence[Input], modes: Iterable[int]) -> set[int]:
    """Those of the `modes` along which all inputs can be cut into slabs."""
    terms = [term for x in inputs if isinstance(x, Sum) for term in x.terms]
    bodies = [x for x in inputs if isinstance(x, Body)]
    return set(modes).intersection(*(x.slab_modes() for x in terms + bodies))


def blockwise(
    fn: Callable,
    values: Sequence[Held],
    like: Lazy,
    dtype: DTypeLike,
    whole: int | None = None,
) -> Lazy:
    """`fn` of each entry of `values`, or of each fibre along the mode `whole`."""
    inputs, types = tuple(_input(x, like) for x in values), [x.dtype for x in values]
    free = _free(inputs, (i for i, n in enumerate(like.sizes) if n > 1 and i != whole))
    if not free:
        raise NotSeparable

    def on_slabs(*slabs: Array) -> Array:
        return fn(*jnp.broadcast_arrays(*map(as_traced_type, slabs, types)))

    kind = arrays.dtype_like(np.zeros((), dtype), LIMITS.get().precision)
    body = Blockwise(on_slabs, inputs, like.sizes, kind, tuple((i, i) for i in free))
    return dataclasses.replace(like.holding([Term.of(body)]), dtype=np.dtype(dtype))


def reduced(reduce: Callable, x: Lazy, axes: Sequence[int], nests: bool) -> Array:
    """A reduction over `axes`, such as a maximum, where `reduce(slab, modes)` does one slab.

    It `nests` if the results of the slabs can be reduced again, which those of `argmax` cannot.
    """
    long = [[a for a in mode if x.axes[a] > 1] for mode in x.layout]
    modes = [i for i, own in enumerate(long) if own and set(own) <= set(axes)]
    kept = [i for i in range(len(long)) if i not in modes]
    value = _input(x, x)
    free = _free(
        [value], (i for i in range(len(long)) if long[i] and (nests or i in kept))
    )
    if (
        not free
        or not isinstance(value, Sum | Body)
        or any(set(long[i]) & set(axes) for i in kept)
    ):
        raise NotSeparable
    cut = max(free, key=lambda i: (i in kept, x.sizes[i]))
    inner = tuple(i for i in modes if i != cut)

    def part(indices: Array) -> Array:
        slab = as_traced_type(slab_of(value, cut, indices), x.dtype)
        return jnp.moveaxis(jnp.expand_dims(reduce(slab, inner), inner), cut, -1)

    out = jnp.moveaxis(over_slabs(part, x.sizes, cut), -1, cut)
    out = jnp.expand_dims(reduce(out, (cut,)), cut) if cut in modes else out
    return by_axes(out, x.axes, x.layout).squeeze(tuple(axes))


def is_entrywise(eqn: core.JaxprEqn) -> bool:
    """Whether it acts on each entry alone. A call does if all that it runs does."""
    if eqn.primitive.name in ENTRYWISE:
        return True
    if eqn.primitive.name == "broadcast_in_dim":
        return not shape_of(eqn.invars[0])
    body = called(eqn)
    return (
        body is not None and not body.consts and all(map(is_entrywise, body.jaxpr.eqns))
    )


def on_entries(eqn: core.JaxprEqn) -> Callable:
    """An entrywise equation as a function of arrays of any one shape."""
    if eqn.primitive.name == "broadcast_in_dim":
        return lambda x: [x]
    if (body := called(eqn)) is None:
        return lambda *xs: [
            eqn.primitive.bind(*jnp.broadcast_arrays(*xs), **eqn.params)
        ]
    run = functools.partial(_on_entries, body)
    if eqn.primitive.name == "custom_vjp_call":
        raise NotSeparable
    if eqn.primitive.name != "custom_jvp_call":
        return run
    # The rule was written for any shape, but is kept for one. Its trace is entrywise too.
    operands = list(enumerate(eqn.invars))[eqn.params["num_consts"] :]
    smooth = [i for i, v in operands if is_inexact(v)]
    rule = derivative(eqn, smooth)
    if not all(map(is_inexact, eqn.outvars)):
        raise NotSeparable
    if rule.consts or not all(map(is_entrywise, rule.jaxpr.eqns)):
        raise NotSeparable

    def jvp(xs: tuple, ts: tuple) -> tuple:
        out = wrapped(*xs)
        moved = _on_entries(rule, *xs, *(ts[i] for i in smooth))
        return out, [jnp.broadcast_to(t, x.shape) for t, x in zip(moved, out)]

    wrapped = jax.custom_jvp(
        lambda *xs: list(jnp.broadcast_arrays(*run(*xs), *xs)[: len(eqn.outvars)])
    )
    wrapped.defjvp(jvp)
    return wrapped


def _on_entries(body: core.ClosedJaxpr, *inputs: Array) -> list[Array]:
    known = dict(zip(body.jaxpr.invars, inputs))
    get = lambda v: (
        jnp.asarray(v.val, dtype_of(v)) if isinstance(v, core.Literal) else known[v]
    )
    for eqn in body.jaxpr.eqns:
        known.update(zip(eqn.outvars, on_entries(eqn)(*map(get, eqn.invars))))
    return list(map(get, body.jaxpr.outvars))


ENTRYWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    cbrt ceil clamp complex conj convert_element_type cos cosh digamma div eq erf erf_inv
    erfc exp exp2 expm1 floor ge gt igamma igammac imag integer_pow is_finite le lgamma
    log log1p logistic lt max min mul ne neg nextafter not or polygamma pow real
    reduce_precision regularized_incomplete_beta rem round rsqrt select_n sign sin sinh
    sqrt square stop_gradient sub tan tanh xor zeta""".split()  # noqa: SIM905
)
