"""What a loop runs for an integrator on a train or tree.

Environments hold the field for a whole step, so it is frozen at the middle of the step. That
is of order 2, as the best of these methods is.
"""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._fields.network.equation import NetworkEquation
from ..._fields.network.value import total, unknown
from ..._formats.tree.environment import inward, mean_rate
from ..._formats.tree.factors import TreeFactors, reported
from ..._formats.tree.gauge import direction_sizes, has_gap, limits_of
from ..._formats.tree.network import Network, shifted
from ..._formats.tree.normal import normal_samples
from ..._formats.tree.padding import padded
from ..._formats.tree.rounding import canonical
from ..._formats.tree.truncate import leading, rounding, truncated
from ..._formats.tucker.construct import as_ranks
from ..._linalg import arrays, loops
from ..._linalg.control import nan_unless, update_if
from ..._results import RESULTS, unless
from ..._substeps.base import AbstractSubstep
from ..method import AbstractMethod
from ..step import Report, Step
from ..truncation import Truncation
from .bug import basis_update, parallel_update
from .local import Flows, Start
from .train import reaches_far, two_site
from .widths import Limits, at_narrowest, is_tight, ladder

# How often the operators act on the spare directions: after a gap, and in each adaptive step.
_ROUNDS, _ADAPTIVE_ROUNDS = 4, 1
# From this rank on, two sites find the new directions of neighbour terms well enough alone.
_BARE = 4


class TreeMethod(AbstractMethod):
    """`scheme(flows, start, h)` gives an orthonormal Y, perhaps of higher rank."""

    scheme: Callable = eqx.field(static=True)
    _solver: AbstractSubstep
    truncation: Truncation | None
    _order: int = eqx.field(static=True)

    @property
    def updates_bases(self) -> bool:
        """True for the BUG methods, and false for those that split the projector."""
        return self._function in (basis_update, parallel_update)

    @property
    def _function(self) -> Callable:
        """The scheme without its options."""
        return getattr(self.scheme, "func", self.scheme)

    def _widths(self, y: TreeFactors) -> tuple[int, ...]:
        return largest_limits(y.network, self.truncation)

    def _start(
        self, step: Step, y: TreeFactors, filled: bool = False
    ) -> tuple[TreeFactors, Report]:
        network, ranks = canonical(y.network), None
        if self.truncation is not None:
            network, ranks, *_ = leading(network, rounding(y.dtype))
        new = TreeFactors(network.resized(self._widths(y)), ranks)
        return _checked(new, Report(), RESULTS.start_not_finite)

    def _step(self, step: Step, y: TreeFactors) -> tuple[TreeFactors, Report]:
        if y.ranks is None:
            return self._at_width(step, y)

        def run(limits: Limits) -> tuple[tuple[TreeFactors, Report], Array]:
            narrow = y.replace(network=y.network.resized(limits))
            new, report = self._at_width(step, narrow)
            assert new.ranks is not None
            wide = new.replace(network=new.network.resized(y.widths))
            return (wide, report), report.capped | is_tight(new.ranks, limits, y.widths)

        # A step that is likely to outgrow a width does not try it.
        likely = jnp.minimum(y.ranks + 1 + y.ranks // 16, limits_of(y.network))
        return at_narrowest(ladder(y.network), likely, run)

    def _at_width(self, step: Step, y: TreeFactors) -> tuple[TreeFactors, Report]:
        equation = _equation(step)
        if self._order == 2 and equation.has_increments:
            # Each sweep is exact only between two values of the given tensor.
            report, times = Report(), (step.t0, step.time(0.5), step.t1)
            for order, t0, t1 in zip((1, -1), times, times[1:]):
                half = dataclasses.replace(
                    self, scheme=functools.partial(self.scheme, order=order)
                )
                y, own = half._advanced(
                    dataclasses.replace(step, t0=t0), t1, y, y.network
                )
                report += own
            new = y
        elif self._order == 1 or not equation.is_nonlinear:
            new, report = self._advanced(step, step.t1, y, y.network)
        else:  # half a step foretells where to freeze the field

            def stage(carry: tuple, end: Array) -> tuple:
                new, report = self._advanced(step, end, y, carry[0].network)
                return (new, report._replace(result=(carry[1] + report).result)), None

            start = (y, Report().astype(y.dtype))
            ends = jnp.stack([step.time(0.5), step.t1])
            new, report = loops.scan(stage, start, ends)[0]
        if step._controlled and equation.is_timed:
            report += Report(inconsistency=equation.unevenness(step.t0, step.t1, y))
        return _checked(new, report, RESULTS.not_finite)

    def _advanced(
        self, step: Step, t1: Array, y: TreeFactors, frozen_at: Network
    ) -> tuple[TreeFactors, Report]:
        old, field, identities = _equation(step).frozen(
            step.t0, t1, y.network, frozen_at
        )
        faintest, is_bare = None, False
        if (active := y.ranks) is not None:
            fill = lambda old: padded(old, active, field, _ADAPTIVE_ROUNDS)
            if self._function is two_site:
                is_bare = ~reaches_far(field, identities) & (jnp.max(active) >= _BARE)
                old = update_if(~is_bare, fill, old)
            else:
                old = fill(old)
        else:
            level, sizes = rounding(y.dtype), direction_sizes(old)
            refilled = lambda y: padded(*leading(y, level)[:2], field, _ROUNDS)
            refill = lambda y: update_if(has_gap(sizes, level), refilled, y)
            old = loops.checkpoint(refill)(old)
            faintest = jnp.min(sizes, axis=1)
        h, inner = t1 - step.t0, inward(old, field)
        flows = Flows(self._solver, mean_rate(old, inner))
        start = Start(old, field, inner, identities, faintest, is_bare)
        new, report = self.scheme(flows, start, h)
        new, ranks = _grown(new, arrays.scale(h, flows.shift)), None
        dropped, exponent = jnp.asarray(report.dropped), new.exponent
        report = report._replace(dropped=0.0)
        if self.truncation is not None or new.limits != old.limits:
            tolerance = self._tolerance(step, new)
            new, ranks, more, capped = truncated(new, old.limits, tolerance)
            if tolerance is not None:
                report = report._replace(
                    capped=capped | (dropped > tolerance + _noise(new))
                )
            dropped += more
        report += Report(dropped=reported(dropped.astype(y.norm().dtype), exponent))
        # Scaling by 1 moves the size of the root to the exponent.
        ranks = None if y.ranks is None else ranks
        return TreeFactors(new.scaled(1), ranks), report.astype(y.dtype)

    def _tolerance(self, step: Step, y: Network) -> Array | None:
        """In units of the scale of Y."""
        if self.truncation is None:
            return None
        tolerance = tolerance_of(self.truncation, y)
        return lax.stop_gradient(jnp.where(step._keep_all, _noise(y), tolerance))

    def _rank_loss(
        self, step: Step, old: TreeFactors, new: TreeFactors, seed: Array
    ) -> Array:
        ranks = limits_of(new.network) if new.ranks is None else new.ranks

        def run(limits: Limits) -> tuple[Array, Array]:
            y = new.network.resized(limits)
            y, field, _ = _equation(step).frozen(step.t0, step.t1, y, y)
            size = arrays.frobenius(normal_samples(y, ranks, field, seed))
            size = arrays.scale(jnp.abs(step.t1 - step.t0), size)
            return reported(size, y.exponent), jnp.zeros((), bool)

        rungs = [new.widths] if new.ranks is None else ladder(new.network)
        lost = at_narrowest(rungs, ranks, run)
        if self.scheme is not basis_update or _equation(step).has_increments:
            return lost
        # As for `BUG` on a matrix, the move to the new bases cuts a part off Y.
        back = old.projected_on(new).projected_on(old).network
        cut = arrays.frobenius(old.network.root - back.root)
        return lost + reported(cut / 2, back.exponent)

    def _losses(
        self, step: Step, old: TreeFactors, new: TreeFactors, seed: Array
    ) -> tuple[Array, Array]:
        lost, missed = super()._losses(step, old, new, seed)
        if step._equation.samples:
            rate = _equation(step).missed(step.t1, new.network)
            missed = arrays.scale(jnp.abs(step.t1 - step.t0), rate)
        return lost, missed


class TreeIteration(TreeMethod):
    """`lr.iterate` on a train or tree: evaluate the map, and round its value. It has no scheme."""

    _is_discrete = True

    def _advanced(
        self, step: Step, t1: Array, y: TreeFactors, frozen_at: Network
    ) -> tuple[TreeFactors, Report]:
        change = _equation(step)._value(step.t0, y.network)._scaled(t1 - step.t0)
        wide = canonical(total([unknown(y.network), change])._evaluated())
        new, ranks, dropped, capped = truncated(
            wide, y.widths, self._tolerance(step, wide)
        )
        report = Report(dropped=reported(dropped, wide.exponent), capped=capped)
        ranks = None if y.ranks is None else ranks
        return TreeFactors(new.scaled(1), ranks), report.astype(y.dtype)

    def _rank_loss(
        self, step: Step, old: TreeFactors, new: TreeFactors, seed: Array
    ) -> Array:
        """Nothing is lost but what the rounding has dropped, which the steps report."""
        return jnp.zeros_like(new.norm())


def largest_limits(y: Network, truncation: Truncation | None) -> Limits:
    """The limits of the arrays for a start Y."""
    if truncation is None:
        return y.limits
    most = as_ranks(truncation.max_rank, len(y.limits) - 1, "max_rank", "edges")
    limits = y.layout.feasible(most)
    if any(old > new for old, new in zip(y.limits, limits)):
        raise ValueError(
            f"`max_rank` must be at least the rank of `y0`, up to {y.width}, "
            f"got {truncation.max_rank}."
        )
    return limits


def tolerance_of(truncation: Truncation, y: Network) -> Array:
    """What a cut of an orthonormal Y may drop, in units of its scale."""
    size = arrays.frobenius(y.root)
    atol, rtol = (x.astype(size.dtype) for x in (truncation.atol, truncation.rtol))
    return shifted(atol, -y.exponent) + rtol * size


def _equation(step: Step) -> NetworkEquation:
    assert isinstance(step._equation, NetworkEquation)
    return step._equation


def _noise(y: Network) -> Array:
    return rounding(y.dtype) * len(y.limits) * arrays.frobenius(y.root)


def _grown(y: Network, logarithm: Array) -> Network:
    """Y times exp(`logarithm`), which may be out of range."""
    doublings = jnp.nan_to_num(jnp.round(lax.stop_gradient(logarithm).real / np.log(2)))
    rest = logarithm - (doublings * float(np.log(2))).astype(logarithm.dtype)
    new = y.with_root(y.root * jnp.exp(rest))
    return new.replace(exponent=y.exponent + doublings.astype(np.int32))


def _checked(
    y: TreeFactors, report: Report, code: RESULTS
) -> tuple[TreeFactors, Report]:
    """A failed step must not pass for a solution."""
    root = y.network.root
    report += Report(unless(jnp.all(jnp.isfinite(root)), code))
    root = nan_unless(report.result == RESULTS.successful, root)
    return y.replace(network=y.network.with_root(root)), report.astype(y.dtype)
