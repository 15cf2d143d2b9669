"""Sweeps along a train. It is turned round before each, so that one loop serves both ways."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._formats.tree.environment import Affine, boundary, closed, inward, opened
from ..._formats.tree.gauge import basis, limits_of, orthonormalised, overlap
from ..._formats.tree.network import Network
from ..._formats.tree.sweeps import of_children, per_edge
from ..._formats.tree.truncate import kept_rows
from ..._linalg import arrays, loops
from ..._linalg.basis import leading_mask
from ..._linalg.control import only_if, unbatched_on_cpu, update_if
from ..._linalg.subspace import svd, tails
from ..._results import RESULTS
from ..step import Report
from .local import Flows, merged

# Up to this size of an axis, two sites cost only a few times as much as one.
_SMALL_AXIS = 4
# In units of the root of the precision: what a cut may drop and leave the norm as it is.
_INVISIBLE = 6
# How far above that a bond's smallest singular value may be, for such a cut to be likely.
_ROOM = 10
_checkpoint = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


class Site(NamedTuple):
    """A node, or all of them in the order of a sweep, which goes toward the parent."""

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


def _swept(
    sweep: Callable, y: Network, field: Sequence[Affine], inner: Affine, count: int
) -> tuple[Network, Report]:
    """One or two sweeps, or for a `count` of −1 the second alone.

    `sweep(sites)` moves the centre from the first to the last. It gives the cores, the
    environment of each one's child, and stacked reports.
    """
    if count == -1:
        turn = lambda x: jnp.swapaxes(x[::-1], 1, -1)
        back = lambda y: y.replace(
            cores=(turn(y.cores[0]),),
            layout=y.layout.with_shape(y.layout.shape[::-1]),
            limits=(*y.limits[-2::-1], 1),
        )
        z, field = (
            orthonormalised(back(y))[0].at_exponent(y.exponent),
            jax.tree.map(turn, field),
        )
        z, report = _swept(sweep, z, field, inward(z, field), 1)
        return orthonormalised(back(z))[0], report
    [[below]] = of_children(y.layout, inner, boundary(field, y))
    limits, sizes = limits_of(y), jnp.asarray(y.layout.shape, np.int32)
    sites = Site(y.cores[0], field[0], below, sizes, limits, jnp.roll(limits, 1))

    def once(sites: Site, _: None) -> tuple[Site, Report]:
        sites = sites.turned()
        cores, below, reports = sweep(sites)
        return sites._replace(core=cores, above=below), reports

    sites, reports = loops.scan(once, sites, length=count)
    report = merged([jax.tree.map(jnp.ravel, reports)])
    if count == 2:
        return y.replace(cores=(sites.core,)), report
    return orthonormalised(y.replace(cores=(sites.turned().core,)))[0], report


class _Moved(NamedTuple):
    """After the centre has left a site: its core and environment, and the parent as the centre."""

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
        q = basis(rows, self.site.limit, [self.site.size, self.site.child_limit])[0]
        return q, closed(opened(self.site.local, q, [None, self.below]), q)

    def by_site(self, h: Array, is_last: Array) -> _Moved:
        """The site flows forward and the bond backward. The last site keeps the centre."""
        flows, centre, below, site, parent = self
        centre, first = flows.path(centre, site.above, [site.local], below, h)
        q, new = self._left(centre)
        back = jnp.where(is_last, 0, h)
        s, second = flows.back(overlap(centre, q), site.above, [], new, back)
        core, report = jnp.where(is_last, centre, q), (first + second).astype(q.dtype)
        return _Moved(core, new, arrays.matmul(parent.core, s), report)

    def by_pair(self, h: Array, back: Array) -> _Moved:
        """Both sites flow forward, are cut apart, and the parent flows backward."""
        flows, centre, below, site, parent = self
        both, cores = arrays.matmul(parent.core, centre), [parent.local, site.local]
        both, first = flows.path(both, parent.above, cores, below, h)
        matrix = both.reshape(len(both) * both.shape[1], -1)
        factors = svd(matrix)
        columns = kept_rows(matrix, factors, len(both), site.limit)
        q, new = self._left(
            arrays.matmul(arrays.conj(columns), matrix).reshape(centre.shape)
        )
        centre = overlap(matrix, q).reshape(centre.shape)
        centre, second = flows.back(centre, parent.above, cores[:1], new, back)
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


def one_site_on_train(
    flows: Flows,
    y: Network,
    field: Sequence[Affine],
    inner: Affine,
    h: Array,
    order: int,
) -> tuple[Network, Report]:
    """One-site TDVP, except across a bond of small axes that has room to spare.

    Directions without weight have not settled, and the splitting feeds them errors of the
    order h² however they are chosen. Flowing the two sites together does not. That is kept if
    the cut after it drops so little that the norm and energy change only by rounding.
    """
    level, h = _INVISIBLE * arrays.eps(y.dtype) ** 0.5, h / abs(order)

    def visit(carry: tuple, given: tuple) -> tuple:
        (site, parent, is_last), size = given, arrays.divisor(carry[0])
        bond = _Bond(flows, carry[0], carry[1], site, parent)
        by_site = lambda _: bond.by_site(h, is_last)
        if max(y.layout.shape) > _SMALL_AXIS:
            moved = by_site(None)
        else:
            tried = bond.has_room(_ROOM * level) & ~is_last
            moved = only_if(tried, _checkpoint(lambda: bond.by_pair(h, h)))
            kept = tried & (moved.report.dropped <= level * size)
            kept &= moved.report.result == RESULTS.successful
            moved = update_if(~kept, by_site, moved)
        report = moved.report._replace(dropped=0 * size)
        return (moved.centre, moved.environment), (moved.core, carry[1], report)

    def sweep(sites: Site) -> tuple:
        parents = jax.tree.map(lambda x: jnp.roll(x, -1, 0), sites)
        last = np.arange(y.layout.count) == y.layout.count - 1
        start = sites.core[0], boundary(field, y)
        return loops.scan(visit, start, (sites, parents, last))[1]

    return _swept(sweep, y, field, inner, order)


def two_site(
    flows: Flows,
    y: Network,
    field: Sequence[Affine],
    inner: Affine,
    h: Array,
    order: int,
) -> tuple[Network, Report]:
    """Two-site TDVP (Haegeman, Lubich, Oseledets, Vandereycken and Verstraete 2016)."""

    def visit(carry: tuple, given: tuple) -> tuple:
        (site, parent, is_last), length = given, h / abs(order)
        bond = _Bond(flows, carry[0], carry[1], site, parent)
        moved = bond.by_pair(length, jnp.where(is_last, 0, length))
        return (moved.centre, moved.environment), (moved.core, carry[1], moved.report)

    def sweep(sites: Site) -> tuple:
        pairs = (
            jax.tree.map(lambda x, k=k: x[k], sites) for k in (np.s_[:-1], np.s_[1:])
        )
        last = np.arange(2, y.layout.count + 1) == y.layout.count
        start = sites.core[0], boundary(field, y)
        end, (*outputs, reports) = loops.scan(visit, start, (*pairs, last))
        return *per_edge(
            [tuple(outputs), jax.tree.map(lambda x: x[None], end)]
        ), reports

    return _swept(sweep, y, field, inner, order)
