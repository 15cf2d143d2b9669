"""Apply several operators to one block of rows, in few large products.

A step spends most of its time here: `overlaps` projects operators on a basis, and `combination`
evaluates the slope of a K-step. `None` stands for the identity. Complex rows are split into real
and imaginary parts once for all operators. Many sparse operators whose entries are known while
tracing are applied as one *family*, so that the program does not grow with their number.
"""

import bisect
import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Inexact, ScalarLike

from .._linalg import arrays, planar
from .._linalg.arrays import conj, coordinates, matmul
from .._linalg.derivative import with_derivative_of
from .._linalg.stored import stored
from .base import Operator
from .composing import Pattern, Static, interned
from .sparse import Banded, Diagonal, Gathered

Operators = Sequence[Operator | None]

# A family runs no faster than its members, so it is only for many.
_SMALLEST_FAMILY = 12
# The most entries in a row, for each class of operators that can be padded into one family.
_WIDTHS = 1, 3, 9
# A stack of more entries leaves the cache, and its members are large products already.
_LARGEST_STACK = 2**21


def overlaps(
    operators: Operators, rows: Inexact[Array, "r n"], tests: Inexact[Array, "k m"]
) -> list[Inexact[Array, "r k"]]:
    """The coordinates of each operator's image of `rows` in `tests`."""
    size = len(operators) * len(rows) * tests.size
    split = any(operators) and arrays.is_complex(tests) and planar.pays(rows, size)
    if split:
        rows, tests = stored(planar.split(rows)), stored(planar.split(tests))
    finish = _complex_overlaps if split else lambda x: x
    families, single = _families(operators, len(rows), split)
    found = {
        k: finish(coordinates(_image(operators[k], rows, split), tests)) for k in single
    }
    for members, family in families:
        products = matmul(conj(tests), _images(family, len(members), rows))
        products = products.reshape(len(tests), len(members), -1).transpose(2, 1, 0)
        found.update(zip(members, jnp.unstack(finish(products), axis=1)))
    return [found[k] for k in range(len(operators))]


def _complex_overlaps(x: Array) -> Array:
    """The coordinates of complex rows, from those of split rows in split tests."""
    x = x.reshape(2, len(x) // 2, *x.shape[1:-1], 2, x.shape[-1] // 2)
    return planar.from_products(x, (0, x.ndim - 2), conjugate=True)


def projections(
    operators: Operators,
    rows: Inexact[Array, "r n"],
    wider: Inexact[Array, "q n"] | None = None,
) -> list[Inexact[Array, "r r"]]:
    """`overlaps` of rows with themselves.

    A Hermitian and a skew-Hermitian operator, such as a second and a first difference, share
    one product: their projections are those two parts of the projection of their sum.

    `wider` is an orthonormal basis that spans the rows, and whose projections are needed anyway.
    The result is then cut from those. Only a derivative, which may leave that span, reads the rows.
    """
    if wider is not None:
        cut = coordinates(rows, wider)
        found = (
            matmul(matmul(cut, x), conj(cut).T) for x in projections(operators, wider)
        )
        return list(map(with_derivative_of, found, projections(operators, rows)))
    known = {k: a.pattern for k, a in enumerate(operators) if isinstance(a, Static)}
    even, odd = ([k for k in known if known[k].symmetry == sign] for sign in (1, -1))
    pairs = {}
    for k in odd:
        joined = ((j, _balanced_sum(known[j], known[k])) for j in even)
        if match := next((x for x in joined if x[1] is not None), None):
            pairs[match[0], k] = match[1]
            even.remove(match[0])
    alone = [k for k in range(len(operators)) if not any(k in x for x in pairs)]
    needed = [operators[k] for k in alone] + [a for a, _ in pairs.values()]
    matrices = overlaps(needed, rows, rows)
    found = dict(zip(alone, matrices))
    for (j, k), (_, weight), x in zip(pairs, pairs.values(), matrices[len(alone) :]):
        mirrored = conj(x).T
        found[j], found[k] = (x + mirrored) / 2, (x - mirrored) / (2 * weight)
    return [found[k] for k in range(len(operators))]


@functools.lru_cache(maxsize=64)
def _balanced_sum(a: Pattern, b: Pattern) -> tuple[Operator | None, float] | None:
    """a + w b with parts of one size, and w, if that has no more entries than `a`."""
    weight = 2.0 ** round(math.log2(abs(a.matrix).max() / abs(b.matrix).max()))
    total = interned(a.matrix + weight * b.matrix)
    return (total.operator, weight) if total.matrix.nnz <= a.matrix.nnz else None


def overlaps_from_tests(
    operators: Operators, rows: Inexact[Array, "r n"], tests: Inexact[Array, "k m"]
) -> list[Inexact[Array, "r k"]]:
    """`overlaps`, with the operators applied to the tests, which pays if those are few."""
    transposed = [a and a.T for a in operators]
    return [x.T for x in overlaps(transposed, conj(tests), conj(rows))]


def combination(
    rows: Inexact[Array, "r n"],
    mixed: Sequence[tuple[Array, Operator | None]],
    scaled: Sequence[tuple[ScalarLike, Operator | None]] = (),
) -> Inexact[Array, "k m"]:
    """The sum of a(x @ rows) over the pairs `(x, a)` in `mixed`, and of x a(rows) over `scaled`."""
    split = planar.pays(rows, sum(len(x) for x, _ in mixed) * rows.size)
    smalls, operators = [x for x, _ in mixed], [a for _, a in mixed]
    if split:
        real = lambda x: planar.real_matrix(x.astype(rows.dtype), takes=1, gives=0)
        smalls = [real(x).reshape(2 * len(x), -1) for x in smalls]
        rows = planar.split(rows)
    parts = []
    for weight, a in scaled:
        if split and arrays.is_complex(weight):
            turned = arrays.scale(jnp.imag(weight), planar.times_i(rows))
            parts.append(
                _image(a, stored(arrays.scale(jnp.real(weight), rows) + turned), split)
            )
        else:
            parts.append(arrays.scale(weight, _image(a, rows, split)))
    families, single = _families(operators, len(rows), split)
    for members, family in families:
        small = jnp.concatenate(arrays.promote(*(smalls[k] for k in members)), axis=1)
        parts.append(arrays.contract(small, _images(family, len(members), rows), 1, 1))
    # A stencil reads its share of a stacked product in place. Other operators would copy it.
    is_local = lambda k: isinstance(operators[k], Banded | Diagonal | Static | None)
    local = list(filter(is_local, single))
    others = [k for k in single if not is_local(k)]
    # With the identity first, the modes of a symmetric equation compile to the same kernels.
    local.sort(key=lambda k: operators[k] is not None)
    single, products = local + others, _products([smalls[k] for k in local], rows)
    products += [matmul(smalls[k], rows) for k in others]
    parts += [_image(operators[k], x, split) for k, x in zip(single, products)]
    return planar.joined(arrays.total(parts)) if split else arrays.total(parts)


def total(parts: Sequence[Array]) -> Array:
    """The sum of combinations, taken in split form so that their conversions cancel."""
    if len(parts) == 1 or not any(map(planar.stays_split, parts)):
        return arrays.total(parts)
    return planar.joined(arrays.total(map(planar.split, parts)))


def _products(smalls: Sequence[Array], rows: Array) -> list[Array]:
    """Each small matrix times `rows`, as one stacked product where that pays."""
    entries = sum(map(len, smalls)) * rows.shape[1]
    if len(smalls) < 3 or entries > _LARGEST_STACK:
        return [matmul(x, rows) for x in smalls]
    stacked = matmul(jnp.concatenate(arrays.promote(*smalls)), rows)
    return list(jnp.split(stacked, len(smalls)))


def _image(a: Operator | None, rows: Array, split: bool) -> Array:
    """a(rows), for rows that may be `planar.split`."""
    if a is None:
        return rows
    if not split or a._real:
        return a._apply(rows)
    if not isinstance(a, Static):
        return planar.split(a._apply(planar.joined(rows)))
    real, imaginary = _parts(a.pattern)
    parts = [real.form._apply(rows)] if real.matrix.nnz else []
    return arrays.total([*parts, imaginary.form._apply(planar.times_i(rows))])


@functools.lru_cache(maxsize=64)
def _parts(a: Pattern) -> tuple[Pattern, Pattern]:
    return interned(a.matrix.real), interned(a.matrix.imag)


def _families(
    operators: Operators, count: int, split: bool
) -> tuple[list[tuple[list[int], Gathered]], list[int]]:
    """Each family with its members' positions in `operators`, and the positions left over.

    `count` is the number of rows that they will act on.
    """
    alike: dict[tuple, dict[int, Pattern]] = {}
    for k, a in enumerate(operators):
        if (
            isinstance(a, Static)
            and a.pattern.width <= _WIDTHS[-1]
            and (a._real or not split)
        ):
            kind = bisect.bisect_left(_WIDTHS, a.pattern.width), a._real, a.shape[0]
            alike.setdefault(kind, {})[k] = a.pattern
    families = [
        (list(own), _family(*own.values()))
        for (*_, length), own in alike.items()
        if _SMALLEST_FAMILY <= len(own) <= _LARGEST_STACK / (count * length)
    ]
    taken = {k for members, _ in families for k in members}
    return families, [k for k in range(len(operators)) if k not in taken]


@functools.lru_cache(maxsize=32)
def _family(*members: Pattern) -> Gathered:
    """One matrix for all members. Row i of member t is its row i · len(members) + t."""
    stacked = scipy.sparse.csr_array(scipy.sparse.vstack([a.matrix for a in members]))
    order = np.arange(len(members) * members[0].shape[0]).reshape(len(members), -1)
    return Gathered.of(stacked[order.T.ravel()])


def _images(family: Gathered, size: int, rows: Array) -> Inexact[Array, "m all"]:
    """The images under its `size` members side by side, as columns, which a gather reads whole."""
    return family.applied_along(stored(rows.T), 0).reshape(-1, size * len(rows))
