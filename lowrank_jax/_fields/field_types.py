"""The ways to state a problem other than a plain function: `Dense`, `Increments`, `Semilinear`."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree, ScalarLike

from .._checks import require, validating
from .._operators.base import Operator, OperatorLike
from .._operators.make import operator
from .._types import Args
from .expression import Factored, Value, apply, full_arrays, is_factored

# A function of `(t, y, args)`, which returns the slope in the structure of `y`.
FieldFunction = Callable[..., PyTree]


@contextlib.contextmanager
def advice_on_fields() -> Iterator[None]:
    """Add what to do about them to the errors that a field commonly raises when traced."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        error.add_note(
            "In a field, `y` is a traced JAX array: use `jax.numpy` for NumPy. In "
            "`lr.Dense`, also wrap a SciPy sparse matrix in `lr.operator`."
        )
        raise
    except jax.errors.ConcretizationTypeError as error:
        error.add_note(
            "In a field, `t`, `y` and the floats and arrays in `args` are traced. "
            "Use `jnp.where` for `if`, or close over a value that is fixed."
        )
        raise
    except AttributeError as error:
        if error.name in ("u", "s", "v", "core", "factors", "rank"):
            error.add_note(
                "In a field, `y` stands for the full array, so it has no factors and no rank. "
                "Write the equation for that array. `lr.extend` is for methods on the factors."
            )
        raise
    except TypeError as error:
        if "positional argument" in str(error):
            error.add_note("A field takes three arguments: `field(t, y, args)`.")
        raise


@validating
class Dense(eqx.Module):
    """A field `fn(t, y, args)` that is handed the full array.

    Any function works, at the memory and time of the full problem for each evaluation.
    """

    fn: FieldFunction

    def __check_init__(self) -> None:
        require("fn", self.fn, Callable, "a function `fn(t, y, args)`")

    def __call__(
        self, t: ScalarLike, y: Factored | Array | np.ndarray, args: Args = None
    ) -> PyTree:
        with advice_on_fields():
            return self.fn(t, full_arrays(y), args)


@validating
class Increments(eqx.Module):
    """A given A(t) to follow: `fn(t, args)` returns it, dense or factored.

    The field is A′(t), and substeps are solved exactly from A(t₁) − A(t₀). Where A′
    itself is needed (`residual`, `MidpointBUG`, `RKBUG`), JAX differentiates `fn`.
    """

    fn: Callable[[Array, Args], Value]

    def __check_init__(self) -> None:
        require("fn", self.fn, Callable, "a function `fn(t, args)`")


@validating
class Semilinear(eqx.Module):
    """The field Σᵢ operators[i] applied along axis i, plus `rest(t, y, args)`.

    It tells `Exponential` and implicit substeps which part is stiff. For a matrix,
    `Semilinear((a, b))` is `a @ y + y @ b.T`. It can be called on dense arrays too.

    Args:
        operators: One square operator for each axis, or `None` for no term on it.
        rest: The part that is not stiff: any field, or `Dense`.
    """

    operators: tuple[Operator | None, ...]
    rest: FieldFunction | None

    def __init__(
        self,
        operators: Sequence[OperatorLike | None],
        rest: FieldFunction | None = None,
    ):
        if not isinstance(operators, Sequence) or len(operators) < 2:
            raise TypeError(
                "`operators` must be a tuple with one operator (or None) for each axis, "
                f"got {type(operators).__name__}."
            )
        if rest is not None:
            require("rest", rest, Callable, "a function `rest(t, y, args)`")
        self.operators = tuple(None if a is None else operator(a) for a in operators)
        self.rest = rest

    def __call__(
        self, t: ScalarLike, y: Factored | Array | np.ndarray, args: Args = None
    ) -> PyTree:
        shapes = [a and a.shape for a in self.operators]
        wrong = any(s not in (None, (n, n)) for s, n in zip(shapes, y.shape))
        if wrong or len(shapes) != y.ndim:
            raise ValueError(
                f"A state of shape {y.shape} needs `operators` of shapes "
                f"{[(n, n) for n in y.shape]}, got {shapes}."
            )
        parts = [apply(a, y, axis) for axis, a in enumerate(self.operators) if a]
        if self.rest is not None:
            parts.append(self.rest(t, y, args))
        return sum(parts[1:], start=parts[0]) if parts else 0.0 * y


class Summed(eqx.Module):
    """The sum of several fields, which an implicit–explicit substep reads one by one."""

    terms: tuple[FieldFunction, ...]

    def __call__(self, t: ScalarLike, y: PyTree, args: Args = None) -> PyTree:
        values = [term(t, y, args) for term in self.terms]
        return jax.tree.map(lambda x, *xs: sum(xs, x), *values, is_leaf=is_factored)


def unwrapped(field: object) -> object:
    """The function behind a diffrax term. Any other field stays as it is."""
    if not isinstance(field, diffrax.AbstractTerm):
        return field
    if isinstance(field, diffrax.MultiTerm) and field.terms:
        return Summed(tuple(map(unwrapped, field.terms)))  # pyright: ignore[reportArgumentType]
    wanted = "a function, an `ODETerm` or a `MultiTerm` of those"
    require("field", field, diffrax.ODETerm, wanted)
    return field.vector_field  # pyright: ignore[reportAttributeAccessIssue]


# `Dense` and `Semilinear` are functions too.
Field = FieldFunction | Increments | diffrax.ODETerm | diffrax.MultiTerm
