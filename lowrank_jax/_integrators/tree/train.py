"""One-site and two-site TDVP on a train.

A sweep moves the centre, the one core that is not orthonormal, from one end to the other. The
train is turned round before each sweep, so that one loop serves both directions.
"""

import dataclasses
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
from ..._formats.tree.permute import mirrored, permuted
from ..._formats.tree.sweeps import of_children, per_edge
from ..._formats.tree.truncate import kept_rows, rounding
from ..._linalg import arrays, loops
from ..._linalg.basis import following, leading_mask, span
from ..._linalg.control import only_if, update_if
from ..._linalg.subspace import svd
from ..._results import RESULTS
from ..step import Report
from .local import Flows, Start, merged
from .widths import NARROWEST

# Up to this size of an axis, two sites cost only a few times as much as one.
SMALL_AXIS = 4
# In units of the root of the precision: what a cut may drop and leave the norm as it is.
_INVISIBLE = 6
# How far above that a bond's smallest singular value may be, for such a cut to be likely.
_ROOM = 10


class _Edge(NamedTuple):
    """The true size of an edge, and about its smallest singular value if that is known."""

    limit: Array
    faintest: Array | None


class Site(NamedTuple):
    """A node, or all of them in the order of a sweep, which goes toward the parent.

    `local` is the field's core, `above` the environment ahead, and `size` the true size of the
    own axis. The edges are those to the parent and to the child.
    """

    core: Array
    local: Affine
    above: Affine
    size: Array
    ahead: _Edge
    behind: _Edge

    def turned(self) -> "Site":
        """The train from its other end, if `above` holds the environments of the children."""
        core, local = jax.tree.map(mirrored, (self.core, self.local))
        others = self.above, self.size, self.behind, self.ahead
        return Site(core, local, *jax.tree.map(lambda x: x[::-1], others))

    def resized(self, width: int) -> "Site":
        return self._replace(
            core=_resized(self.core, width), above=self.above.resized(width)
        )


def _resized(core: Array, width: int) -> Array:
    return arrays.resize(core, (width, core.shape[1], width))


def _weights(centre: Array) -> Array:
    """The norm of each column."""
    return jax.vmap(arrays.squared_norm, 1)(lax.stop_gradient(centre)) ** 0.5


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

    def _basis(self, rows: Array) -> Array:
        """The core that the centre leaves behind, which spans `rows`."""
        sizes = [self.site.size, self.site.behind.limit]
        return basis(rows.reshape(self.centre.shape), self.site.ahead.limit, sizes)[0]

    def _environment(self, q: Array) -> Affine:
        return closed(opened(self.site.local, q, [None, self.below]), q)

    def _cut(self, matrix: Array, noise: Array) -> tuple[Array, Array, Array]:
        """The `matrix` of two sites as a centre times an orthonormal core, and what that drops.

        A round of subspace iteration from the parent's old directions costs a fifth of an SVD.
        It serves if all that it drops is less than the faintest direction that it keeps.
        """
        limit = self.site.ahead.limit

        def onto(columns: Array) -> tuple[Array, Array, Array]:
            q = self._basis(arrays.matmul(arrays.conj(columns), matrix))
            centre = overlap(matrix, q)
            miss = matrix - arrays.matmul(centre, q.reshape(len(q), -1))
            return centre, q, arrays.frobenius(lax.stop_gradient(miss))

        old = self.parent.core.reshape(len(matrix), -1).T
        rows = span(arrays.matmul(arrays.conj(old), matrix), count=limit)
        centre, _, dropped = cut = onto(span(overlap(matrix, rows).T, count=limit))
        exists = leading_mask(limit, len(old))
        least = jnp.min(jnp.where(exists, _weights(centre), jnp.inf))
        is_poor = dropped > jnp.maximum(least, noise)
        by_svd = lambda: onto(kept_rows(matrix, svd(matrix), len(old), limit))
        return update_if(is_poor, lambda _: loops.checkpoint(by_svd)(), cut)

    def by_site(self, h: Array, is_last: Array) -> _Moved:
        """The site flows forward and the bond backward. The last site keeps the centre."""
        flows, centre, below, site, parent = self
        centre, first = flows.path(centre, [site.above, site.local, below], h)
        q, back = self._basis(centre), jnp.where(is_last, 0, h)
        new = self._environment(q)
        s, second = flows.back(overlap(centre, q), [site.above, new], back)
        core, report = jnp.where(is_last, centre, q), (first + second).astype(q.dtype)
        return _Moved(core, new, arrays.matmul(parent.core, s), report)

    def by_pair(self, h: Array, back: Array, is_bare: Array | bool = False) -> _Moved:
        """Both sites flow forward, are cut apart, and the parent flows backward.

        If `is_bare`, directions without weight become zero. They are arbitrary, and the flows
        would feed their errors into them, which a tight tolerance then keeps as rank.
        """
        flows, centre, below, site, parent = self
        chain = parent.above, parent.local, site.local, below
        both, first = flows.path(arrays.matmul(parent.core, centre), chain, h)
        matrix = both.reshape(len(both) * both.shape[1], -1)
        noise = rounding(both.dtype) * arrays.divisor(both)
        ahead, q, dropped = self._cut(matrix, noise)
        if is_bare is not False:
            is_idle = is_bare & (_weights(ahead) <= noise)
            rows = jnp.where(is_idle[:, None], 0, q.reshape(len(q), -1))
            # The rest must turn to take up the derivative that those directions held.
            rest = following(lax.stop_gradient(rows), matrix).reshape(q.shape)
            is_idle &= leading_mask(site.ahead.limit, len(q))
            q = jnp.where(jnp.any(is_idle), rest, q)
            ahead = overlap(matrix, q)
        centre, new = ahead.reshape(centre.shape), self._environment(q)
        centre, second = flows.back(centre, [parent.above, parent.local, new], back)
        report = first + second + Report(dropped=dropped)
        return _Moved(q, new, centre, report.astype(q.dtype))

    def has_room(self, level: float) -> Array:
        """Whether the bond has a singular value below about `level`, and could have more."""
        site, parent = self.site, self.parent
        assert site.ahead.faintest is not None
        sides = site.size * site.behind.limit, parent.size * parent.ahead.limit
        return (site.ahead.limit < jnp.minimum(*sides)) & (site.ahead.faintest <= level)

    def at_narrowest(self, move: Callable[["_Bond"], _Moved]) -> _Moved:
        """`move(self)`, at half the width if the ranks allow, as near the ends of a train."""
        flows, centre, below, site, parent = self
        width, half = len(centre), len(centre) // 2
        if half < NARROWEST:
            return move(self)

        def narrow() -> _Moved:
            own = _resized(centre, half), below.resized(half)
            x = move(_Bond(flows, *own, site.resized(half), parent.resized(half)))
            own = _resized(x.core, width), x.environment.resized(width)
            return _Moved(*own, _resized(x.centre, width), x.report)

        limits = jnp.stack([site.behind.limit, site.ahead.limit, parent.ahead.limit])
        return loops.cond(jnp.max(limits) <= half, narrow, lambda: move(self))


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
    y, field, inner, has_identities, faintest, _ = start
    [[below]] = of_children(y.layout, inner, boundary(field, y))
    edges, sizes = _Edge(limits_of(y), faintest), jnp.asarray(y.layout.shape, np.int32)
    behind = jax.tree.map(lambda x: jnp.roll(x, 1), edges)
    sites, orders = Site(y.cores[0], field[0], below, sizes, edges, behind), None
    [(operator, _)] = field
    if has_identities and operator is not None and len(operator) > 1:
        # The first sweep runs from the root, which has the finished terms behind it.
        outward = [1, *range(2, operator.shape[1]), 0]
        orders = np.array([outward, outward[::-1]], np.int32)
        orders = orders[1:] if order == -1 else orders[:order]
    if order == -1:
        # This sweep starts at the other end, so the centre moves there first.
        z, turned = _from_other_end(y).at_exponent(y.exponent), sites.turned()
        field = [turned.local]
        [[below]] = of_children(z.layout, inward(z, field), boundary(field, z))
        sites = turned._replace(core=z.cores[0], above=below)

    def sweep(sites: Site, states: Array | None) -> tuple[Site, Report]:
        own_flows, sites = dataclasses.replace(flows, order=states), sites.turned()

        def visit(carry: tuple, given: tuple[Site, Site, Array]) -> tuple:
            (centre, below), (site, parent, is_last) = carry, given
            bond = _Bond(own_flows, centre, below, site, parent)
            x = bond.at_narrowest(lambda bond: move(bond, is_last))
            return (x.centre, x.environment), ((x.core, below), x.report)

        own = jax.tree.map(lambda x: x[:visits], sites)
        parents = jax.tree.map(lambda x: jnp.roll(x, -1, 0)[:visits], sites)
        given = own, parents, np.arange(visits) == visits - 1
        first = sites.core[0], boundary(field, y)
        last, (passed, reports) = loops.scan(visit, first, given)
        if visits < y.layout.count:
            passed = per_edge([passed, jax.tree.map(lambda x: x[None], last)])
        cores, behind = passed
        return sites._replace(core=cores, above=behind), reports

    sites, reports = loops.scan(sweep, sites, orders, length=abs(order))
    report = merged([jax.tree.map(jnp.ravel, reports)])
    if order == 1:
        return orthonormalised(y.replace(cores=(sites.turned().core,)))[0], report
    return y.replace(cores=(sites.core,)), report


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
        if max(layout.shape) > SMALL_AXIS or start.faintest is None:
            moved = by_site(None)
        else:
            tried = bond.has_room(_ROOM * level) & ~is_last
            moved = only_if(tried, loops.checkpoint(lambda: bond.by_pair(h, h)))
            kept = tried & (moved.report.dropped <= level * size)
            kept &= moved.report.result == RESULTS.successful
            moved = update_if(~kept, by_site, moved)
        return moved._replace(report=moved.report._replace(dropped=0 * size))

    return _swept(move, flows, start, order, layout.count)


def reaches_far(field: Sequence[Affine], has_identities: bool) -> Array:
    """Whether the field may have more than terms on neighbours, all of which two sites see."""
    [(operator, source)] = field
    if operator is None or source is not None or not has_identities:
        return jnp.ones((), bool)
    return jnp.any(operator[:, 2:, :, :, 2:] != 0)


def two_site(
    flows: Flows, start: Start, h: Array, order: int
) -> tuple[Network, Report]:
    """Two-site TDVP (Haegeman, Lubich, Oseledets, Vandereycken and Verstraete 2016)."""
    h = h / abs(order)
    if start.y.layout.count == 1:
        return one_site_on_train(flows, start, h, order)

    def move(bond: _Bond, is_last: Array) -> _Moved:
        # The last pair has no site after it, so its parent does not flow back.
        return bond.by_pair(h, jnp.where(is_last, 0, h), start.is_bare)

    return _swept(move, flows, start, order, start.y.layout.count - 1)
