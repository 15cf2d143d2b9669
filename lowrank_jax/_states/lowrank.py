"""The low-rank matrix."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

from .._checks import validating
from .._fields.expression import Factored
from .._formats.tucker import construct
from .._formats.tucker.factors import Factors
from .._linalg import arrays, hermitian
from .._linalg.arrays import conj, matmul
from .._linalg.control import nan_unless
from .._types import Numbers, Rank, Scalar
from .state import State, singular_values


@validating
class LowRank(State):
    """The matrix Y = u s vᴴ.

    `u` and `v` have orthonormal columns. `s` is square, and need be neither diagonal
    nor invertible. For factors that are not orthonormal, use `from_factors`.

    A state behaves as the array it stands for: `y[i, :]` is a dense row, `y[rows,
    columns]` picks entries, and with leading time or batch axes `ys[k]` is a state.
    """

    u: Inexact[Array, "*batch m r"]
    s: Inexact[Array, "*batch r r"]
    v: Inexact[Array, "*batch n r"]

    def __init__(self, u: Numbers, s: Numbers, v: Numbers):
        u, s, v = arrays.promote(*map(arrays.inexact, (u, s, v), "usv"))
        batch, rank = u.shape[:-2], u.shape[-1:]
        fits = u.ndim >= 2 and v.ndim == u.ndim and s.shape == batch + 2 * rank
        if not fits or v.shape[:-2] + v.shape[-1:] != batch + rank:
            raise ValueError(
                "`u`, `s` and `v` must have shapes (m, r), (r, r) and (n, r), got "
                f"{u.shape}, {s.shape} and {v.shape}."
            )
        construct.check_ranks(rank[0], (u.shape[-2], v.shape[-2]))
        self.u, self.s, self.v = u, s, v

    @classmethod
    def from_dense(
        cls,
        a: Factored | Numbers,
        rank: Rank | None = None,
        *,
        rtol: Scalar | None = None,
    ) -> "LowRank":
        """The truncated SVD of `a`.

        Args:
            a: A matrix. A factored value or expression is compressed as it is.
            rank: The width of the factors. Above the rank of `a`, it pads with zero
                singular values along fixed generic directions. Required under `jit`,
                `vmap` and `grad`. Without it or `rtol`, only rounding noise is dropped.
            rtol: Drop a tail of Frobenius norm at most `rtol` times that of `a`.
        """
        a = a if isinstance(a, Factored) else arrays.inexact(a, "a")
        if a.ndim != 2:
            raise ValueError(
                f"`a` must be a matrix, got shape {a.shape}. Use `Tucker` for a tensor "
                "and `jax.vmap` for a batch."
            )
        return cls._compress(a, rank, rtol)

    @classmethod
    def from_factors(
        cls, x: Numbers, z: Numbers, rank: Rank | None = None
    ) -> "LowRank":
        """The matrix x zᴴ, at a cost linear in its sizes.

        The bases cannot turn toward a column that is zero. So where one may be, make the
        state where it is used. If it passes through `jit`, its derivative gives a warning.

        Args:
            x: An m×k matrix or a vector.
            z: An n×k matrix or a vector.
            rank: Truncate or pad to this rank. The default is k.
        """
        x, z = arrays.inexact(x, "x"), arrays.inexact(z, "z")
        rows = jnp.atleast_2d(x.T), jnp.atleast_2d(conj(z).T)
        if {x.ndim, z.ndim} - {1, 2} or len(rows[0]) != len(rows[1]):
            raise ValueError(
                "`x` and `z` must be vectors or have shapes (m, k) and (n, k), got "
                f"{x.shape} and {z.shape}."
            )
        core = jnp.eye(len(rows[0]), dtype=x.dtype)
        return cls._of_rows(core, rows, rank)

    @classmethod
    def from_function(
        cls,
        fn: Callable[..., Numbers],
        *grids: Numbers,
        rank: Rank | None = None,
        rtol: Scalar | None = None,
    ) -> "LowRank":
        """The matrix `fn(x[:, None], z[None, :])`, from a few of its rows and columns.

        This is cross approximation, at a cost of O((m + n) r²). The result is checked on
        about a million entries spread over the grids, and on fresh ones at the end. If it
        is less accurate there than `rank` and `rtol` allow, a `RuntimeWarning` says so. A
        feature that none of these entries touches is missed.

        Args:
            fn: Takes an array of coordinates for each grid, and acts on each point alone.
                It may use NumPy when nothing is traced.
            *grids: The vectors `x` and `z`.
            rank: As in `from_dense`, and required under `jit`, `vmap` and `grad`. The
                choice of rows and columns has no derivative.
            rtol: As in `from_dense`.
        """
        if len(grids) != 2:
            raise ValueError(
                f"`grids` must be two vectors, got {len(grids)}. Use `Tucker` for a "
                "tensor, and give `rank` and `rtol` by name."
            )
        return cls._of_function(fn, grids, rank, rtol)

    @property
    def rank(self) -> int:
        """The width of the factors."""
        return self.s.shape[-1]

    def singular_values(self) -> Float[Array, "*batch r"]:
        """In falling order."""
        return singular_values(self._for_core().s)

    def eigenvalues(self) -> Float[Array, "*batch r"]:
        """The r eigenvalues of a Hermitian state, in rising order. The others are zero.

        A state that is not Hermitian to half the digits of its dtype raises an error, or
        gives NaN under `jit`, `vmap` and `grad`. So that a failed solve can be looked at,
        a member that is not finite gives NaN.
        """
        if self.shape[-2] != self.shape[-1]:
            raise ValueError(
                f"`eigenvalues` needs a square matrix, got shape {self.shape}. Use "
                "`singular_values`."
            )
        values, defect = self._for_core()._map(_eigenvalues)
        limit = _hermitian_limit(self.dtype)
        if not arrays.is_traced(values, defect) and jnp.any(defect > limit):
            raise ValueError(
                f"`eigenvalues` needs a state that is Hermitian to {limit:.0e} of its "
                f"norm, got {float(jnp.nanmax(defect)):.1e}. Use `singular_values`, or "
                "take the Hermitian part: `lr.LowRank.from_dense((y + y.conj().T) / 2)`."
            )
        return values

    @property
    def T(self) -> "LowRank":
        """The transpose of each matrix."""
        new = LowRank(conj(self.v), self.s.mT, conj(self.u))
        return self._derived(new, lambda x: x.T)  # pyright: ignore[reportArgumentType]

    def _parts(self) -> tuple[Array, Sequence[Array]]:
        return self.s, (self.u, self.v)

    @classmethod
    def _public_ranks(cls, ranks: Array) -> Array:
        return ranks[..., 0]

    def _factors(self) -> Factors:
        return Factors(self.s, (self.u.mT, conj(self.v).mT))

    @classmethod
    def _from_factors(cls, y: Factors) -> "LowRank":
        return cls(y.bases[0].mT, y.core, conj(y.bases[1]).mT)


def _hermitian_limit(dtype: DTypeLike) -> float:
    return arrays.eps(dtype) ** 0.5


@jax.jit
def _eigenvalues(y: Factors) -> tuple[Array, Array]:
    """Those of H in Y = u H uᴴ, and the relative error of that form."""
    # Padding may differ between u and v, so neither s nor uᴴv tells if Y is Hermitian.
    uh, rows = conj(y.bases[0]), matmul(y.core, y.bases[1])
    small = arrays.coordinates(rows, uh)
    small = (small + conj(small).T) / 2
    rest = lax.stop_gradient(rows - matmul(small, uh))
    defect = arrays.frobenius(rest) / arrays.divisor(y.core)
    # As a factor, the NaN reaches the gradient too.
    valid = nan_unless(defect <= _hermitian_limit(y.dtype), jnp.ones_like(defect))
    return valid * hermitian.eigenvalues(small), defect
