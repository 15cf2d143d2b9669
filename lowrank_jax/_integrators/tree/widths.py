"""Run a step on narrow arrays while the rank is small.

A step costs the cube of the width of its arrays, or more, whatever they hold. So it is compiled at
widths that double. The result of a narrow step is padded with zeros, which tell the next step
that it may be narrow too.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..._formats.tree.network import Network
from ..._formats.tree.sweeps import per_edge
from ..._linalg import loops
from ..._linalg.control import max_member, only_if, update_if

# Below this width, a step is mostly overhead.
NARROWEST = 16
Limits = tuple[int, ...]


def ladder(y: Network, first: int = NARROWEST) -> list[Limits]:
    """The limits at which a step is compiled, which end with those of Y."""
    widths = [first * 2**k for k in range(20) if 1.75 * first * 2**k <= y.width]
    narrow = (y.layout.feasible(np.minimum(y.limits, w).tolist()) for w in widths)
    return [*narrow, y.limits]


def rows_in_use(y: Network) -> Int[Array, " edges"]:
    """For each edge, the number of its directions up to the last that is not zero."""
    used = per_edge([jnp.any(x != 0, range(2, x.ndim)) for x in y.cores])
    return jnp.max(used * jnp.arange(1, y.width + 1, dtype=np.int32)[None], axis=1)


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
