"""One-site and two-site TDVP on a train.

A sweep moves the centre, the one core that is not orthonormal, from one end to the other. The
train is turned round before each sweep, so that one loop serves both directions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._formats.tree.environment import Affine, boundary, closed, inward, opened
from ..._formats.tree.gauge import basis, limits_of, orthonormalised, overlap
from ..._formats.tree.network import Network
from ..._formats.tree.permute import mirrored, permuted
from ..._formats.tree.sweeps import of_children, per_edge
from ..._formats.tree.truncate import kept_rows
from ..._linalg import arrays, loops
from ..._linalg.basis import leading_mask
from ..._linalg.control import only_if, unbatched_on_cpu, update_if
from ..._linalg.subspace import svd, tails
from ..._results import RESULTS
from ..step import Report
from .local import Flows, Start, merged

# Up to this size of an axis, two sites cost only a few times as much as one.
_SMALL_AXIS = 4
# In units of the root of the precision: what a cut may drop and leave the norm as it is.
_INVISIBLE = 6
# How far above that a bond's smallest singular value may be, for such a cut to be likely.
_ROOM = 10


class Site(NamedTuple):
    """A node, or all of them in the order of a sweep, which goes toward the parent.

    `local` is the field's core and `above` the environment ahead. The three integers are the
    true sizes of the own axis and of the edges to the parent and to the child.
    """

    core: Array
    local: Affine
    above: Affine
    size: Array
    limit: Array
    child_limit: Array

    def turned(self) -> "Site":
        """The train from its other end, if `above` holds the environments of the children."""
        swap = lambda x: jnp.swapaxes(x, 1, -1)
        core, local = jax.tree.map(swap, (self.core, self.local))
        new = Site(core, local, self.above, self.size, self.child_limit, self.limit)
        return jax.tree.map(lambda x: x[::-1], new)


class _Moved(NamedTuple):
    """The orthonormal core and environment of a site that the centre has left, and the centre."""

    core: Array
    environment: Affine
    centre: Array
    report: Report


class _Bond(NamedTuple):
    """The `centre` at a `site`, with the environment `below`, on its way to the `parent`."""

    flows: Flows
    centre: Array
    below: Affine
    site: Site
    parent: Site

    def _left(self, rows: Array) -> tuple[Array, Affine]:
        """The core that the centre leaves behind, which spans `rows`, and its environment."""
        q = basis(rows, self.site.limit, [self.site.size, self.site.child_limit])[0]
        return q, closed(opened(self.site.local, q, [None, self.below]), q)

    def by_site(self, h: Array, is_last: Array) -> _Moved:
        """The site flows forward and the bond backward. The last site keeps the centre."""
        flows, centre, below, site, parent = self
        centre, first = flows.path(centre, [site.above, site.local, below], h)
        q, new = self._left(centre)
        back = jnp.where(is_last, 0, h)
        s, second = flows.back(overlap(centre, q), [site.above, new], back)
        core, report = jnp.where(is_last, centre, q), (first + second).astype(q.dtype)
        return _Moved(core, new, arrays.matmul(parent.core, s), report)

    def by_pair(self, h: Array, back: Array) -> _Moved:
        """Both sites flow forward, are cut apart, and the parent flows backward."""
        flows, centre, below, site, parent = self
        chain = parent.above, parent.local, site.local, below
        both, first = flows.path(arrays.matmul(parent.core, centre), chain, h)
        matrix = both.reshape(len(both) * both.shape[1], -1)
        factors = svd(matrix)
        columns = kept_rows(matrix, factors, len(both), site.limit)
        rows = arrays.matmul(arrays.conj(columns), matrix)
        q, new = self._left(rows.reshape(centre.shape))
        centre = overlap(matrix, q).reshape(centre.shape)
        centre, second = flows.back(centre, [parent.above, parent.local, new], back)
        report = first + second + Report(dropped=tails(factors.values)[site.limit])
        return _Moved(q, new, centre, report.astype(q.dtype))

    def has_room(self, level: float) -> Array:
        """Whether the bond has a singular value below about `level`, and could have more."""
        site, parent = self.site, self.parent
        most = jnp.minimum(site.size * site.child_limit, parent.size * parent.limit)
        rows = lax.stop_gradient(self.centre).reshape(len(self.centre), -1)
        sizes = jnp.abs(jnp.diagonal(_triangle(rows)))
        least = jnp.min(jnp.where(leading_mask(site.limit, len(sizes)), sizes, jnp.inf))
        return (site.limit < most) & (least <= level * jnp.max(sizes))


@unbatched_on_cpu
def _triangle(rows: Array) -> Array:
    return jnp.linalg.qr(rows.T, mode="r")


def _swept(
    move: Callable[[_Bond, Array], _Moved],
    flows: Flows,
    start: Start,
    order: int,
    visits: int,
) -> tuple[Network, Report]:
    """`order` sweeps, or for −1 the second alone.

    A sweep calls `move(bond, is_last)` at its first `visits` sites.
    """
    y, field, inner = start
    if order == -1:
        field = jax.tree.map(mirrored, field)
        z = _from_other_end(y).at_exponent(y.exponent)
        z, report = _swept(move, flows, Start(z, field, inward(z, field)), 1, visits)
        return _from_other_end(z), report

    def visit(carry: tuple[Array, Affine], given: tuple[Site, Site, Array]) -> tuple:
        (centre, below), (site, parent, is_last) = carry, given
        moved = move(_Bond(flows, centre, below, site, parent), is_last)
        return (moved.centre, moved.environment), ((moved.core, below), moved.report)

    def sweep(sites: Site, _: None) -> tuple[Site, Report]:
        sites = sites.turned()
        own = jax.tree.map(lambda x: x[:visits], sites)
        parents = jax.tree.map(lambda x: jnp.roll(x, -1, 0)[:visits], sites)
        given = own, parents, np.arange(visits) == visits - 1
        first = sites.core[0], boundary(field, y)
        last, (passed, reports) = loops.scan(visit, first, given)
        if visits < y.layout.count:
            passed = per_edge([passed, jax.tree.map(lambda x: x[None], last)])
        cores, behind = passed
        return sites._replace(core=cores, above=behind), reports

    [[below]] = of_children(y.layout, inner, boundary(field, y))
    limits, sizes = limits_of(y), jnp.asarray(y.layout.shape, np.int32)
    sites = Site(y.cores[0], field[0], below, sizes, limits, jnp.roll(limits, 1))
    sites, reports = loops.scan(sweep, sites, length=order)
    report = merged([jax.tree.map(jnp.ravel, reports)])
    if order == 2:
        return y.replace(cores=(sites.core,)), report
    return orthonormalised(y.replace(cores=(sites.turned().core,)))[0], report


def _from_other_end(y: Network) -> Network:
    """The train with its axes in reverse order, orthonormal again."""
    return orthonormalised(permuted(y, tuple(reversed(range(y.layout.count)))))[0]


def one_site_on_train(
    flows: Flows, start: Start, h: Array, order: int
) -> tuple[Network, Report]:
    """One-site TDVP, except across a bond of small axes that has room to spare.

    Directions without weight have not settled, and the splitting feeds them errors of the
    order h² however they are chosen. Flowing the two sites together does not. That is kept if
    the cut after it drops so little that the norm and energy change only by rounding.
    """
    layout, level = start.y.layout, _INVISIBLE * arrays.eps(start.y.dtype) ** 0.5

    def move(bond: _Bond, is_last: Array) -> _Moved:
        size, by_site = arrays.divisor(bond.centre), lambda _: bond.by_site(h, is_last)
        if max(layout.shape) > _SMALL_AXIS:
            moved = by_site(None)
        else:
            tried = bond.has_room(_ROOM * level) & ~is_last
            moved = only_if(tried, loops.checkpoint(lambda: bond.by_pair(h, h)))
            kept = tried & (moved.report.dropped <= level * size)
            kept &= moved.report.result == RESULTS.successful
            moved = update_if(~kept, by_site, moved)
        return moved._replace(report=moved.report._replace(dropped=0 * size))

    return _swept(move, flows, start, order, layout.count)


def two_site(
    flows: Flows, start: Start, h: Array, order: int
) -> tuple[Network, Report]:
    """Two-site TDVP (Haegeman, Lubich, Oseledets, Vandereycken and Verstraete 2016)."""
    h = h / abs(order)
    if start.y.layout.count == 1:
        return one_site_on_train(flows, start, h, order)
    # The last pair has no site after it, so its parent does not flow back.
    move = lambda bond, is_last: bond.by_pair(h, jnp.where(is_last, 0, h))
    return _swept(move, flows, start, order, start.y.layout.count - 1)
