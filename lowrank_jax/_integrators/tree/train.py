"""Sweeps along a train. It is turned round before each, so that one loop serves both ways."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._formats.tree.environment import Affine, boundary, closed, opened
from ..._formats.tree.gauge import basis, limits_of, orthonormalised, overlap
from ..._formats.tree.network import Network
from ..._formats.tree.sweeps import of_children, per_edge
from ..._linalg import arrays, loops
from ..._linalg.subspace import dominant, svd, tails
from ..step import Report
from .local import Flows, merged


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


def swept(
    sweep: Callable, y: Network, field: Sequence[Affine], inner: Affine, count: int
) -> tuple[Network, Report]:
    """One or two sweeps. `sweep(sites)` starts with the centre at the first and moves it to the
    last. It gives the cores, the environment of each one's child, and stacked reports."""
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
        (centre, below), (site, parent, is_last) = carry, given
        both = arrays.matmul(parent.core, centre)
        cores = [parent.local, site.local]
        both, first = flows.path(both, parent.above, cores, below, h / order)
        matrix = both.reshape(y.width * both.shape[1], -1)
        factors = svd(matrix)
        columns = dominant(matrix, factors, y.width, site.limit)
        rows = arrays.matmul(arrays.conj(columns), matrix).reshape(centre.shape)
        q = basis(rows, site.limit, [site.size, site.child_limit])[0]
        new = closed(opened(site.local, q, [None, below]), q)
        centre = overlap(matrix, q).reshape(centre.shape)
        length = jnp.where(is_last, 0, h / order)
        centre, second = flows.back(centre, parent.above, cores[:1], new, length)
        report = first + second + Report(dropped=tails(factors.values)[site.limit])
        return (centre, new), (q, below, report.astype(y.dtype))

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

    return swept(sweep, y, field, inner, order)
