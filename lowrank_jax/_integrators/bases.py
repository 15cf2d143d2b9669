"""The basis update of every BUG method: the K-steps, then new orthonormal bases.

The modes are independent of each other. They run in turn, as one batch, or one to a
device, with the same result.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._formats.base import AbstractProjection
from .._formats.coupled import Coupled
from .._formats.tucker.factors import Factors
from .._formats.tucker.projections import StackedProjection
from .._linalg import arrays
from .._linalg.arrays import stack
from .._linalg.basis import Block, enlarged, join, keep_rows, span
from .._linalg.buffers import filled, row
from .._terms.joint import Terms
from .._terms.sum import Sum
from .step import Part, Report, Step, Working

Parallel = Literal["vmap", "devices"] | None
PARALLEL_MODES = None, "vmap", "devices"


class Update(NamedTuple):
    """What the K-steps gave.

    Attributes:
        y: The old Y, projected on the new bases.
        ks: Each mode's K at the end of its step, by rows.
        changes: How much each K changed.
        report: How the K-steps went.

    For a coupled state, `ks` and `changes` hold those of each part. The K of a plain array
    is the array itself.
    """

    y: Any
    ks: Sequence
    changes: Sequence
    report: Report


class _Span(NamedTuple):
    """What a new basis must span, and how it moves under a derivative.

    It spans the rows of the `blocks`, and the `old` basis too if it `keeps_old`. Otherwise the
    old basis only completes it where the blocks are rank-deficient.

    Its derivative is that of the span of the `weighted` rows, which are K at the end of the
    step and then the step's increments. A perturbation may add a direction that the step itself
    does not add. The basis then has room to follow only one end of the step, and that must be
    the later end, or the step's own change would be lost. The increments are smaller than K by
    a factor h, so K takes precedence.
    """

    old: Block
    blocks: Sequence[Block]
    weighted: Array | None
    keeps_old: bool = True

    def basis(self) -> Block:
        """The new orthonormal basis, and the number of its active rows."""
        if self.keeps_old and self.blocks:
            return enlarged(self.old, self.blocks, self.weighted)
        arguments = self.arguments()
        return span(*arguments), arguments[2]

    def arguments(self) -> tuple:
        """The arguments with which `span` gives the new basis."""
        if not self.keeps_old:
            return self.blocks[0][0], self.old[0], None, self.weighted
        rows, count = join(*zip(self.old, *self.blocks))
        moving = keep_rows(rows, count) if self.weighted is None else self.weighted
        return rows, arrays.generic(rows.shape, rows.dtype), count, moving


def _enlarged(y: Factors, mode: int, blocks: Sequence, weighted: Sequence) -> _Span:
    """The span of the basis of `y` in one mode together with further blocks."""
    moving = jnp.concatenate(list(weighted)) if weighted else None
    return _Span((y.bases[mode], y.active(mode)), blocks, moving)


def update_bases(
    step: Step,
    y: Working,
    augment: bool = False,
    part: Part = (0, 1),
    parallel: Parallel = None,
) -> Update:
    """Solve the K-steps over a part of the step, and take a new basis from each.

    Args:
        step: The step.
        y: The value at the start of the part.
        augment: Whether each new basis spans the old one too.
        part: The fractions of the step between which to solve.
        parallel: As for `lr.BUG`.
    """
    modes, run = KSteps.of(step, y), _on_devices if parallel == "devices" else map
    sides, starts = modes.sides, modes.starts
    if isinstance(y, Coupled):
        ks, reports = zip(*run(lambda i: step.flow(sides[i], starts[i], part), y.modes))
        new = modes.spanning(step, [[k] for k in ks], augment, parallel == "vmap")
        return new._replace(report=sum(reports, Report()))

    def to_span(mode: int, k: Array) -> _Span:
        return _span_of(step, y, mode, starts[mode], [k], augment)

    def update(mode: int) -> tuple:
        k, report = step.flow(sides[mode], starts[mode], part)
        return k, to_span(mode, k).basis(), report

    if parallel == "vmap":
        ks, reports = _batched_flows(step, sides, starts, part)
        bases = _batched_bases(list(map(to_span, y.modes, ks)))
    else:
        ks, bases, reports = zip(*run(update, y.modes))
    changes = [k - start for k, start in zip(ks, starts)]
    return Update(_moved(y, bases), ks, changes, sum(reports, Report()))


def enlarge_in_turn(step: Step, y: Factors) -> Update:
    """`update_bases` with `augment`, for a matrix whose Galerkin step follows in the new bases.

    The basis of the longer axis is enlarged first. The other K-step then cuts its projections from
    those of the Galerkin step, so that the truncated basis of the last step is never projected on.
    """
    found, wider = {}, None
    for mode in (0, 1) if y.shape[0] >= y.shape[1] else (1, 0):
        side, start = y.basis_projection(mode)
        k, report = step.flow(dataclasses.replace(side, wider=wider), start)
        basis = _span_of(step, y, mode, start, [k], True).basis()
        found[mode], wider = (k, k - start, basis, report), basis[0]
    ks, changes, bases, reports = zip(found[0], found[1])
    return Update(_moved(y, bases), ks, changes, sum(reports, Report()))


class KSteps(NamedTuple):
    """The K-steps of all modes from `y`.

    For a coupled state, the K's of all parts solve one system in each mode, each in its own bases.
    If the other parts stood still, a part that they drive would move along a straight line. Its
    new basis would then miss the curvature of an oscillation, and a wave would grow.

    Attributes:
        axes: For each part, its axis in each mode.
        sides: Each mode's projection.
        starts: Each mode's initial value.
    """

    y: Working
    axes: Sequence[Sequence[int]]
    sides: Sequence[AbstractProjection]
    starts: Sequence[Array]

    @staticmethod
    def of(step: Step, y: Working, axes: Sequence | None = None) -> "KSteps":
        if isinstance(y, Factors):
            return KSteps(y, [y.modes], *zip(*map(y.basis_projection, y.modes)))
        axes = axes or y.paired_axes(lambda y: step.field(0, y))
        return KSteps(y, axes, *zip(*(y.basis_projection(i, axes) for i in y.modes)))

    def spanning(
        self,
        step: Step,
        ends: Sequence[Sequence],
        augment: bool = True,
        batched: bool = False,
    ) -> Update:
        """Y in bases that span the `ends`: each mode's K at the step's end, and any earlier."""

        def update(at: int, x: Factors | Array) -> tuple:
            is_state = isinstance(x, Factors)
            modes = (
                list(map(self.axes[at].index, x.modes)) if is_state else self.y.modes
            )
            starts = [self.sides[i].split(self.starts[i])[at] for i in modes]
            ks = [[self.sides[i].split(k)[at] for k in ends[i]] for i in modes]
            if is_state:
                own = step._within(self.y, at)
                spans = [
                    _span_of(own, x, i, starts[i], ks[i], augment) for i in x.modes
                ]
                x = _moved(
                    x, _batched_bases(spans) if batched else map(_Span.basis, spans)
                )
            return x, [k[0] for k in ks], [k[0] - start for k, start in zip(ks, starts)]

        parts, ks, changes = zip(*(update(at, x) for at, x in enumerate(self.y.parts)))
        return Update(self.y.with_parts(parts), ks, changes, Report())

    def outside(self, y: Working, mode: int, k: Array) -> Array:
        """The part of a K that the bases of `y` do not hold."""

        def part(x: Factors | Array, axes: Sequence[int], k: Array) -> Array:
            if not isinstance(x, Factors):
                return jnp.zeros_like(k)
            return arrays.outside(k, x.bases[axes[mode]])

        side = self.sides[mode]
        return side.join(list(map(part, y.parts, self.axes, side.split(k))))


def _span_of(
    step: Step, y: Factors, mode: int, start: Array, ks: Sequence[Array], augment: bool
) -> _Span:
    """What the new basis spans after a K-step from `start`, whose last value is `ks[0]`."""
    if not augment:
        return _Span((y.bases[mode], None), [(ks[0], None)], ks[0], keeps_old=False)
    weighted = [ks[0], *(k - start for k in ks), *step._added_to(mode)]
    return _enlarged(y, mode, [(k, y.isolated_rank(mode)) for k in ks], weighted)


def updates_of(update: Update) -> list[Update]:
    """The update of a coupled state, split into one for each part."""
    return [
        Update(*own, Report()) for own in zip(update.y.parts, update.ks, update.changes)
    ]


def add_slope(
    step: Step, y: Working, update: Update, stage: Working, slope: Terms
) -> Working:
    """Y in the bases of `update`, enlarged by `stage.along(slope, mode)` in each mode.

    With F at a stage as the slope, a Galerkin step in these bases is of order 2.
    """
    if isinstance(y, Coupled):
        return step._mapped(add_slope, y, updates_of(update), stage.parts, slope.parts)
    assert isinstance(stage, Factors) and isinstance(slope, Sum)
    blocks, weighted = [], []
    for mode in y.modes:
        rows = stage.along(slope, mode)
        blocks.append([(rows, stage.isolated_rank(mode))])
        change = arrays.scale(step.t1 - step.t0, rows)
        end = stage.along(y.as_sum(), mode) + change
        weighted.append([end, change, update.changes[mode], *step._added_to(mode)])
    return y.projected_on(enlarge(update.y, blocks, weighted))


def enlarge(
    y: Factors, blocks: Sequence[list], weighted: Sequence | None = None
) -> Factors:
    """Y in bases that also span each mode's further `(rows, count)` blocks."""
    spans = [
        _enlarged(y, i, blocks[i], weighted[i] if weighted else []) for i in y.modes
    ]
    return _moved(y, map(_Span.basis, spans))


def _moved(y: Factors, blocks: Iterable[Block]) -> Factors:
    """Y projected on new bases, each given with its number of active rows."""
    bases, counts = zip(*blocks)
    return y.moved_to(bases, None if counts[0] is None else jnp.stack(counts))


def _batched_flows(step: Step, sides: Sequence, ks: Sequence, part: Part) -> Iterable:
    """The new K's and the reports."""
    if step._equation.has_increments or not step._substep._stackable:
        # Such substeps choose their own work for each mode, so only the QRs batch.
        return zip(*(step.flow(side, k, part) for side, k in zip(sides, ks)))
    shapes = [k.shape for k in ks]
    stacked, report = step.flow(StackedProjection(sides, shapes), stack(ks), part)
    return list(map(arrays.resize, stacked, shapes)), [report]


def _batched_bases(spans: Sequence[_Span]) -> list[Block]:
    """The new bases of all modes by one batched QR, on blocks padded to one size."""
    rows, fills, counts, weighted = zip(*map(_Span.arguments, spans))
    shapes = [(min(x.shape), x.shape[1]) for x in rows]
    given = [np.int32(s[0]) if c is None else c for c, s in zip(counts, shapes)]
    bases = jax.vmap(span)(stack(rows), stack(fills), jnp.stack(given), stack(weighted))
    return list(zip(map(arrays.resize, bases, shapes), counts))


def _on_devices(run: Callable, numbers: range) -> list:
    """`map`, with mode number k on device number k."""
    devices, modes = jax.devices(), len(numbers)
    if len(devices) < modes:
        raise ValueError(
            f'`parallel="devices"` needs one device for each of the {modes} modes, but '
            f'JAX has {len(devices)}. Use `parallel="vmap"`, or on a CPU set '
            f'`jax.config.update("jax_num_cpu_devices", {modes})` before JAX starts.'
        )
    if jax.sharding.get_abstract_mesh().manual_axes:
        raise ValueError(
            '`parallel="devices"` cannot run inside a `shard_map` or `pmap`, which has '
            'the devices already. Use `parallel=None` or `"vmap"` there.'
        )

    layouts = jax.eval_shape(lambda: list(map(run, numbers)))

    def branch(mode: int) -> list:
        """All branches must give equal shapes, so each gives zeros for the other modes."""
        results = [run(k) if k == mode else filled(layouts[k], (), 0) for k in numbers]
        return jax.tree.map(lambda x: jnp.asarray(x)[None], results)

    branches = [functools.partial(branch, mode) for mode in numbers]
    by_device = jax.shard_map(
        lambda: lax.switch(lax.axis_index("mode"), branches),
        mesh=jax.sharding.Mesh(devices[:modes], ("mode",)),
        in_specs=(),
        out_specs=jax.P("mode"),
        check_vma=False,
    )()
    return list(map(row, by_device, numbers))
