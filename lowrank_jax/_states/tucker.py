"""The Tucker tensor."""

from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._checks import validating
from .._fields.expression import Factored
from .._formats.tucker import construct
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._types import Numbers, Rank, Scalar
from .state import State, singular_values


@validating
class Tucker(State):
    """The tensor Y = core ×₁ factors[0] … ×_d factors[d-1], of order 2 or more.

    Each factor is nᵢ×rᵢ with orthonormal columns, and none is conjugated. For factors
    that are not orthonormal, use `from_factors`. It indexes like `LowRank`.
    """

    core: Inexact[Array, "..."]
    factors: tuple[Inexact[Array, "..."], ...]

    def __init__(self, core: Numbers, factors: Sequence[Numbers]):
        core, factors = _checked(core, factors)
        ranks = core.shape[core.ndim - len(factors) :]
        construct.check_ranks(ranks, [x.shape[-2] for x in factors])
        self.core, self.factors = core, tuple(factors)

    @classmethod
    def from_dense(
        cls,
        a: Factored | Numbers,
        rank: Rank | None = None,
        *,
        rtol: Scalar | None = None,
    ) -> "Tucker":
        """The truncated higher-order SVD of `a`.

        The arguments are those of `LowRank.from_dense`. `rank` is one integer, or a
        tuple with one for each mode.
        """
        a = a if isinstance(a, Factored) else arrays.inexact(a, "a")
        if a.ndim < 2:
            raise ValueError(f"`a` must have at least two axes, got shape {a.shape}.")
        return cls._compress(a, rank, rtol)

    @classmethod
    def from_factors(
        cls, core: Numbers, factors: Sequence[Numbers], rank: Rank | None = None
    ) -> "Tucker":
        """core ×ᵢ factors[i] for any factors, truncated or padded to `rank`.

        A factor may be a vector. `Tucker.from_factors(*t)` converts TensorLy's `t`.
        """
        columns = [jnp.atleast_2d(x.T).T for x in _as_arrays(factors)]
        core = arrays.inexact(core, "core")
        core = core.reshape((1,) * len(columns)) if core.size == 1 else core
        core, columns = _checked(core, columns)
        if core.ndim != len(columns):
            raise ValueError(
                f"`core` must have one axis for each of the {len(columns)} factors, "
                f"got shape {core.shape}. Use `jax.vmap` for a batch."
            )
        return cls._of_rows(core, [x.T for x in columns], rank)

    @classmethod
    def from_function(
        cls,
        fn: Callable[..., Numbers],
        *grids: Numbers,
        rank: Rank | None = None,
        rtol: Scalar | None = None,
    ) -> "Tucker":
        """The tensor of `fn(x, z, ...)` on the grids, from a few fibres along each axis.

        The arguments and the check are those of `LowRank.from_function`. The cost is
        O(r² Σ nᵢ), plus that of a core somewhat wider than the result's.
        """
        if len(grids) < 2:
            raise ValueError(
                f"`grids` must be two or more vectors, got {len(grids)}. Unpack a list "
                "of them as `*grids`."
            )
        return cls._of_function(fn, grids, rank, rtol)

    def to_tensorly(self) -> tuple[Array, list[Array]]:
        """The pair `(core, factors)` that TensorLy's functions take."""
        return self.core, list(self.factors)

    @property
    def rank(self) -> tuple[int, ...]:
        """The width of each factor."""
        return tuple(x.shape[-1] for x in self.factors)

    def singular_values(self) -> tuple[Array, ...]:
        """Those of each mode's unfolding, in falling order."""

        def all_modes(y: Factors) -> tuple[Array, ...]:
            # One call for all modes: see `unbatched_on_cpu` for why not one for each.
            unfoldings = arrays.stack([arrays.unfold(y.core, mode) for mode in y.modes])
            values = singular_values(unfoldings)
            return tuple(x[:rank] for x, rank in zip(values, self.rank))

        return self._for_core()._map(all_modes)

    def _parts(self) -> tuple[Array, Sequence[Array]]:
        return self.core, self.factors

    def _factors(self) -> Factors:
        return Factors(self.core, tuple(x.mT for x in self.factors))

    @classmethod
    def _from_factors(cls, y: Factors) -> "Tucker":
        return cls(y.core, [basis.mT for basis in y.bases])


def _as_arrays(factors: object) -> list[Array]:
    if not isinstance(factors, Iterable):
        raise TypeError(
            f"`factors` must be a list with one array for each axis, got {factors!r}. "
            "Unpack a pair `t` of core and factors as `*t`."
        )
    return [arrays.inexact(x, "factors") for x in factors]


def _checked(core: Numbers, factors: Sequence[Numbers]) -> tuple[Array, list[Array]]:
    given = _as_arrays(factors)
    core, *given = arrays.promote(arrays.inexact(core, "core"), *given)
    lead = core.ndim - len(given)
    expected = [(*core.shape[:lead], r) for r in core.shape[lead:]]
    found = [x.shape[:-2] + x.shape[-1:] for x in given if x.ndim >= 2]
    if len(given) < 2 or lead < 0 or found != expected:
        raise ValueError(
            "`factors` must be two or more matrices, where factors[i] has as many "
            f"columns as axis i of `core`. Got a core of shape {core.shape} and "
            f"factors of shapes {[x.shape for x in given]}."
        )
    return core, given
