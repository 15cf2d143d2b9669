"""A sum of terms, which is the form of Y that a field takes, and of the slope that it gives.

A projection builds one from its unknowns, and contracts the field's value with its test bases.
"""

from collections.abc import Sequence

import equinox as eqx
from jax.typing import DTypeLike
from jaxtyping import Array, Int, ScalarLike

from .._linalg import arrays
from . import merge_terms
from .bodies import Body, Multilinear, Tests
from .label import Label
from .term import Dependence, Term


class Sum(eqx.Module):
    """A matrix or tensor as a sum of terms, none of them evaluated. It has `+` and `-`.

    In a field's argument, `frame` is the state at the start of the substep: its bases
    and its core.
    """

    terms: tuple[Term, ...]
    frame: Multilinear | None = None

    @staticmethod
    def of(*bodies: Body, frame: Multilinear | None = None) -> "Sum":
        return Sum(tuple(map(Term.of, bodies)), frame)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.terms[0].shape

    @property
    def depends(self) -> Dependence:
        return Dependence(*map(max, zip(*(term.depends for term in self.terms))))

    @property
    def parts(self) -> tuple["Sum", ...]:
        return (self,)

    def with_parts(self, parts: Sequence["Sum"]) -> "Sum":
        return parts[0]

    def __add__(self, other: "Sum") -> "Sum":
        return Sum(self.terms + other.terms)

    def __sub__(self, other: "Sum") -> "Sum":
        return self + other.scaled(-1.0)

    def scaled(self, weight: ScalarLike) -> "Sum":
        """The value times a number."""
        return Sum(tuple(term.scaled(weight) for term in self.terms))

    def contract(self, tests: Tests, labels: Sequence[Label] = ()) -> Array:
        """The coordinates in the rows `tests[i]` along each axis, or all of it for `None`."""
        return merge_terms.contract(self.terms, tests, labels)

    def sketch(self, count: int, seed: Int[Array, ""] | int = 0) -> Array:
        """The coordinates in `count` generic rows along each axis: about the same norm."""
        seeds = [16 * seed + mode for mode in range(len(self.shape))]
        tests = generic_tests(self.shape, count, self.terms[0].precision, seeds)
        return self.contract(tests)


def generic_tests(
    shape: Sequence[int], count: int, dtype: DTypeLike, seeds: Sequence
) -> list[Array]:
    """Rows for each mode, which keep a squared norm on average."""
    rows = lambda n, seed: (n / count) ** 0.5 * arrays.generic((count, n), dtype, seed)
    return list(map(rows, shape, seeds))
