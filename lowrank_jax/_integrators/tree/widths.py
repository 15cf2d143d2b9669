"""Run a step of adaptive rank on narrow arrays while that rank is small.

A step costs the cube of the width of its arrays, or more, whatever they hold. So it is compiled at
widths that double. It runs at the narrowest that holds the active ranks, and again at the next if
they outgrow that.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..._formats.tree.network import Network
from ..._linalg import loops
from ..._linalg.control import max_member, only_if, update_if

# Below this width, a step is mostly overhead.
NARROWEST = 16
Limits = tuple[int, ...]


def ladder(y: Network) -> list[Limits]:
    """The limits at which a step is compiled, which end with those of Y."""
    widths = (NARROWEST * 2**k for k in range(y.width.bit_length()))
    # A width that is nearly that of Y would not repay its compiling.
    narrow = (np.minimum(y.limits, w).tolist() for w in widths if 1.5 * w <= y.width)
    return [*map(y.layout.feasible, narrow), y.limits]


def is_tight(
    ranks: Int[Array, " edges"], limits: Limits, most: Limits
) -> Bool[Array, ""]:
    """Whether a rank has reached one of the `limits` that could be raised."""
    return jnp.any((ranks == np.array(limits, np.int32)) & np.less(limits, most))


def at_narrowest(
    rungs: list[Limits],
    ranks: Int[Array, " edges"],
    run: Callable[[Limits], tuple[PyTree, Bool[Array, ""]]],
) -> PyTree:
    """The value of `run(limits)` at the first of the `rungs` that holds the `ranks`.

    `run` also says whether its limits were too tight, and the next then takes over. All members
    of a batch start at the same rung.
    """
    if len(rungs) == 1:
        return run(rungs[0])[0]
    exceeds = jnp.any(ranks[None] > np.array(rungs[:-1], np.int32), axis=1)
    first = max_member(jnp.sum(exceeds, dtype=np.int32))
    # Without the checkpoints, a gradient would store what every rung needs for each step.
    narrowest, *wider = (loops.checkpoint(functools.partial(run, x)) for x in rungs)
    out = only_if(first == 0, narrowest)
    for k, attempt in enumerate(wider, 1):
        out = update_if((first == k) | out[1], lambda _, again=attempt: again(), out)
    return out[0]
