"""Choose the route of a field: on factors alone, entry by entry, or on samples.

A route is a set of `Limits` for the interpreter. By default the field is first interpreted on
trial, and the operations that were not separable then decide.
"""

import math
from collections.abc import Sequence

from jax.extend import core

from ..._terms.interpolation import sample_count
from ..._tracing.equations import equations_in, shape_of
from .interpreter import Note
from .settings import Limits

# Below so many entries, choosing the samples costs as much as visiting them all.
FEWEST_ENTRIES = 2**19
# A sample costs several visits of an entry, since its operands are first multiplied out.
_LEAST_SAVING = 8
# By default a product is multiplied out up to this rank, as a square of rank 22 or a cube of 8.
_MOST_RANK = 512
# An axis up to this size may hold channels or moments.
_SHORT = 32
_PRODUCTS = "mul", "square", "integer_pow", "pow"
# A rank that adapts is expected to reach this, if `max_rank` allows it.
_USUAL_RANK = 12
# Each evaluation within a node is traced and compiled apart, so a deeper node is cut in two.
_MOST_EVALUATIONS = 16


def trial_limits(exact: Limits, widest: int) -> Limits:
    """Those under which products of high rank leave notes too, for ranks up to `widest`."""
    return exact._replace(
        most_rank=_MOST_RANK,
        expected_rank=min(widest, _USUAL_RANK),
        most_evaluations=_MOST_EVALUATIONS,
    )


def sampling_limits(exact: Limits, width: int) -> Limits:
    """Those that sample every product and function of the entries, at `width` points."""
    # An array that is no larger than the samples of Y is better formed than sampled.
    counts = (min(sample_count(x, width), math.prod(x) // 2) for x in exact.states)
    return exact._replace(
        limit=max(exact.limit, *counts),
        most_rank=0,
        most_evaluations=_MOST_EVALUATIONS,
        samples=True,
    )


def _leaves_grid(eqn: core.JaxprEqn, exact: Limits) -> bool:
    """Whether it multiplies two large matrices into an array that is not of a state's size.

    That is how data meets a network's weights. A function of the result has no low rank.
    """
    if eqn.primitive.name != "dot_general":
        return False
    (summed, _), (batch, _) = eqn.params["dimension_numbers"]
    left, right = map(shape_of, eqn.invars)
    inner, count = (math.prod(left[a] for a in axes) for axes in (summed, batch))
    rows, columns = (math.prod(x) // max(inner * count, 1) for x in (left, right))
    state_sizes = set(map(math.prod, exact.states))
    is_long = min(rows, inner, columns) > _SHORT
    return is_long and count * rows * columns not in state_sizes


def default_limits(
    exact: Limits, jaxpr: core.Jaxpr, notes: Sequence[Note], width: int
) -> Limits:
    """The cheapest route for a field's `jaxpr`, given the `notes` of the trial."""
    is_on_grid = not any(_leaves_grid(eqn, exact) for eqn in equations_in(jaxpr))
    for shape in (x.shape for x in notes if x.is_entrywise and is_on_grid):
        least = max(FEWEST_ENTRIES, _LEAST_SAVING * sample_count(shape, width))
        if math.prod(shape) >= least:
            return sampling_limits(exact, width)
    is_dense = any(x.operation in _PRODUCTS for x in notes)
    return exact._replace(most_rank=0) if is_dense else exact
