"""Find the diffusion along an axis where no term of the field shows it as a constant operator.

A diffusivity that varies along several axes, with time or with Y may end up inside any kind of
term. So the field's Jacobian is probed instead: it is applied to combs along the axis, and read on
a few fibres. At each point the strongest fibre gives a row of a tridiagonal operator. That operator
is spectrally equivalent to the diffusion, with a constant that depends on the contrast of the
diffusivity and not on the grid. So it preconditions an implicit step, and what it leaves over is
stable in an exponential one.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._operators.base import Operator
from .._operators.sparse import Banded
from .._operators.structure import is_diagonal, reach_of, read_ring
from .._terms.bodies import Multilinear, are_same
from .._terms.joint import Terms
from .._terms.sum import Sum
from .._terms.term import Term
from .._tracing.dependence import Linearity
from .equation import Equation

_FIBRES = 16


def hidden_axes(
    stiff: Sequence[Operator | None], rest: Sum, y: Sum, tops_up: bool
) -> list[int]:
    """The axes whose `stiff` operator has no differences, though the `rest` may have some.

    If it `tops_up`, those whose operator is a band count too.
    """
    bare = [i for i, a in enumerate(stiff) if a is None or is_diagonal(a)]
    axes = [
        i for i, a in enumerate(stiff) if i in bare or (tops_up and a and reach_of(a))
    ]

    def may_diffuse(term: Term, axis: int) -> bool:
        if (a := term.operators[axis]) is not None and not is_diagonal(a):
            is_skew = isinstance(a, Banded) and a.offsets == (-1, 1)
            return reach_of(a) is not None and not is_skew
        # Differences may also lie inside the body. Where the field has shown none, look there.
        is_linear = term.depends.state == Linearity.AFFINE
        suspect = len(bare) == len(stiff) if is_linear else not any(stiff)
        return suspect and not are_same(term.body, y.terms[0].body)

    if not isinstance(y.terms[0].body, Multilinear):
        return []
    moving = [x for x in rest.terms if x.depends.state != Linearity.CONSTANT]
    return [
        i for i in axes if y.shape[i] > 4 and any(may_diffuse(x, i) for x in moving)
    ]


def probed_diffusion(
    equation: Equation, t: Array, y: Terms, at: int, axis: int, stiff: Operator | None
) -> Operator:
    """The tridiagonal operator for one axis of part number `at`, less its `stiff` one.

    It has no derivative.
    """
    own, (t, y) = y.parts[at], lax.stop_gradient((t, y))
    shape, dtype = own.shape, own.terms[0].body.dtype
    count = round(_FIBRES ** (1 / (len(shape) - 1)))
    # The fibres keep off the boundary, where a constant across them would not be smooth.
    inner = lambda n: np.linspace(min(2, n // 2), max(n - 3, n // 2), count).astype(
        np.int32
    )
    cuts = {i: jnp.asarray(inner(n)) for i, n in enumerate(shape) if i != axis}

    def on_fibres(term: Term) -> Array:
        if set(cuts) <= term.slab_modes():
            return term.block(cuts)
        pick = lambda i, n: (
            jax.nn.one_hot(cuts[i], n, dtype=term.precision) if i in cuts else None
        )
        return term.contract([pick(*x) for x in enumerate(shape)])

    def field(line: Array) -> Array:
        rows = [
            line[None] if i == axis else jnp.ones((1, n), dtype)
            for i, n in enumerate(shape)
        ]
        parts = list(y.parts)
        added = Sum.of(Multilinear(jnp.ones((1,) * len(shape), dtype), rows))
        parts[at] = Sum(parts[at].terms + added.terms, parts[at].frame)
        value = equation.unsampled().value(t, y.with_parts(parts)).parts[at]
        total = sum(on_fibres(term).astype(dtype) for term in value.terms)
        return jnp.moveaxis(jnp.asarray(total), axis, -1).reshape(-1, shape[axis])

    response = lambda comb: jax.jvp(field, (jnp.zeros_like(comb),), (comb,))[1]
    whole = read_ring(jax.vmap(response), shape[axis], dtype)
    known = read_ring(stiff._apply, shape[axis], dtype)[:, None] if stiff else 0
    whole, (lower, middle, upper) = lax.stop_gradient((whole, whole - known))
    # A row of a diffusion has neighbours of one sign, and in a transport they cancel.
    strength = jnp.abs(lower + upper)
    diffuses = 2 * strength > jnp.abs(lower) + jnp.abs(upper)
    # The centre also holds what acts along no axis. Only at a boundary must it be kept.
    is_end = jnp.minimum(jnp.abs(lower), jnp.abs(upper)) < 1e-3 * strength
    rows = jnp.stack([lower, jnp.where(is_end, middle, -lower - upper), upper])
    strongest = jnp.argmax(jnp.abs(whole[0] + whole[2]), axis=0)[None, None]
    rows = jnp.take_along_axis(jnp.where(diffuses[None], rows, 0), strongest, axis=1)
    return Banded(rows[:, 0], (-1, 0, 1), (shape[axis], shape[axis]), True)
