"""Choose how a user's function runs on factored values.

The lazy algebra runs it as it is, and knows SciPy's matrices and the states' methods.
Whatever that refuses, or could do only with a full array, is traced as a function of dense
arrays and interpreted.
"""

import math
import warnings
from collections.abc import Callable

import jax
from jax.extend import core
from jaxtyping import PyTree

from .._linalg.memory import format_shape, unlimited
from .._operators.base import is_array
from . import seal
from .dense.function import DenseFunction, is_factored
from .expression import WAYS_OUT

# From this many entries on, it matters whether an array is formed.
LARGE = 2**22


def lowered(
    fn: Callable, *example: PyTree, keep: Callable = lambda out: False
) -> Callable:
    """`fn`, or its `DenseFunction`. It stays `fn` if that runs and `keep(its result)`."""
    refusal, kept = None, []

    def attempt() -> None:
        out = fn(*example)
        for x in filter(
            is_factored, leaves := jax.tree.leaves(out, is_leaf=is_factored)
        ):
            x._expression()
        if any(is_array(x) and x.shape in shapes for x in leaves):
            seal.notice()
        kept.append(keep(out))

    shapes = [
        x.shape for x in jax.tree.leaves(example, is_leaf=is_factored) if is_factored(x)
    ]
    try:
        with seal.noticing() as noticed, unlimited():
            trace = jax.make_jaxpr(attempt)()
        # Only a trace shows that a reduction and a broadcast are one operator on an axis.
        gains = "entries" in noticed or noticed >= {"reduction", "broadcast"}
        if any(kept) or not (gains or _forms_a_matrix(trace.jaxpr)):
            return fn
    except Exception as error:  # JAX refuses a foreign type in many ways
        refusal = error
    try:
        return DenseFunction(fn, *example)
    except Exception as error:
        if refusal is None:
            return fn
        if not _is_about_factors(refusal):
            raise refusal from None
        if isinstance(
            error, jax.errors.TracerArrayConversionError | AttributeError
        ) or "scipy" in str(error):
            error.add_note(
                "This function uses more than the factored algebra, so it gets traced JAX "
                "arrays. Use `jax.numpy` for NumPy, `@` for a product with a SciPy matrix, "
                "and leave out methods of states such as `.to_dense()`."
            )
        raise error from None


def _forms_a_matrix(jaxpr: core.Jaxpr) -> bool:
    """Whether it makes a large array from smaller ones, as `meshgrid` or `eye` does."""
    size = lambda v: getattr(v.aval, "size", 0)
    return any(
        size(v) >= max([LARGE, *(2 * size(x) for x in eqn.invars)])
        and sum(n > 64 for n in getattr(v.aval, "shape", ())) > 1
        for eqn in jaxpr.eqns
        for v in eqn.outvars
    )


def _is_about_factors(error: Exception) -> bool:
    signs = "Expression", "LowRank", "Tucker", WAYS_OUT, seal.REFUSAL
    return seal.is_about_a_seal(error) or any(sign in str(error) for sign in signs)


def warn_of_entries(fn: Callable | None) -> None:
    """Warn once if a large problem's time goes to operations that visit every entry."""
    notes = [x for x in getattr(fn, "notes", ()) if math.prod(x.shape) >= LARGE]
    if notes:
        worst = max(notes, key=lambda x: (x.whole, math.prod(x.shape)))
        how = "on the full array" if worst.whole else "in blocks"
        warnings.warn(
            f"`{worst.operation}` at {worst.line} is not separable, so it is evaluated "
            f"{how}, at the time of a dense solve of {format_shape(worst.shape)} entries. "
            "A polynomial stays factored, and `lr.entrywise(fn, y)` interpolates any "
            "function of each entry. Pass a full-size coefficient as a factored state, or "
            "build it inside the field. `lr.explain` lists all such operations.",
            stacklevel=2,
        )
