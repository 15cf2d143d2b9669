"""The basis update of every BUG method: the K-steps, then new orthonormal bases.

The modes are independent of each other. They run in turn, as one batch, or one to a
device, with the same result.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._fields.subproblems import StackedProblem
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._linalg.arrays import stack
from .._linalg.basis import join, keep_rows, span
from .step import Step


def check_parallel(parallel: Any) -> None:
    if parallel not in (None, "vmap", "devices"):
        raise ValueError(
            f'`parallel` must be None, "vmap" or "devices", got {parallel!r}.'
        )


class Update(NamedTuple):
    """The old Y in the new bases, and each mode's K at the end of its step and its change."""

    y: Factors
    ks: Sequence[Array]
    changes: Sequence[Array]


class _Span(NamedTuple):
    """The arguments of `span`."""

    rows: Array
    fill: Array
    active: Array | None
    guide: Array


def _enlarged(y: Factors, mode: int, blocks: Sequence, guides: Sequence) -> _Span:
    """The span of one basis of `y` and of further `(rows, count)` blocks.

    Its derivative follows the `guides`: K at the end, then increments. Where a step adds
    no new direction, a perturbation still may, and the derivative can turn the basis with
    only one end of the step. It must be the later end, or the step's own change would be
    lost. Increments are smaller by a factor h, so they yield to it.
    """
    rows, count = join(*zip((y.bases[mode], y.active(mode)), *blocks))
    guide = jnp.concatenate(list(guides)) if guides else keep_rows(rows, count)
    return _Span(rows, arrays.generic(rows.shape, rows.dtype), count, guide)


def update_bases(
    step: Step, y: Factors, parallel: str | None, augment: bool, part: tuple = (0, 1)
) -> Update:
    """Solve the K-steps. Each new basis spans K, and the old basis too if `augment`."""
    problems, starts = zip(*(step.basis_problem(y, mode) for mode in y.modes))

    def to_span(mode: int, k: Array) -> _Span:
        if not augment:
            return _Span(k, y.bases[mode], None, k)
        guides = [k, k - starts[mode], *step.added_to(mode)]
        return _enlarged(y, mode, [(k, y.isolated_rank(mode))], guides)

    def update(step: Step, mode: int) -> tuple:
        k = step.flow(problems[mode], starts[mode], part)
        wanted = to_span(mode, k)
        return k, span(*wanted), wanted.active

    if parallel == "vmap":
        ks = _batched_flows(step, problems, starts, part)
        spans = list(map(to_span, y.modes, ks))
        bases, counts = _batched_spans(spans), [x.active for x in spans]
    elif parallel == "devices":
        ks, bases, counts = zip(*_on_devices(step, update, len(y.bases)))
    else:
        ks, bases, counts = zip(*(update(step, mode) for mode in y.modes))
    changes = [k - start for k, start in zip(ks, starts)]
    return Update(y.moved_to(bases, _stack_counts(counts)), ks, changes)


def enlarge(
    y: Factors, blocks: Sequence[list], guides: Sequence | None = None
) -> Factors:
    """Y in bases that also span each mode's further `(rows, count)` blocks."""
    spans = [_enlarged(y, i, blocks[i], guides[i] if guides else []) for i in y.modes]
    counts = _stack_counts([x.active for x in spans])
    return y.moved_to([span(*x) for x in spans], counts)


def _stack_counts(counts: Sequence[Any]) -> Array | None:
    return None if counts[0] is None else jnp.stack(counts)


def _batched_flows(step: Step, problems: Sequence, ks: Sequence, part: tuple) -> list:
    if step.equation.has_increments or not (step.substep and step.substep._stackable):
        # Such substeps choose their own work for each mode, so only the QRs batch.
        return [step.flow(problem, k, part) for problem, k in zip(problems, ks)]
    shapes = [k.shape for k in ks]
    together = StackedProblem(step.equation, problems[0].bases, problems, shapes)
    return list(map(arrays.resize, step.flow(together, stack(ks), part), shapes))


def _batched_spans(spans: Sequence[_Span]) -> list[Array]:
    rows, fills, counts, guides = zip(*spans)
    shapes = [(min(x.shape), x.shape[1]) for x in rows]
    given = [np.int32(s[0]) if c is None else c for c, s in zip(counts, shapes)]
    bases = jax.vmap(span)(stack(rows), stack(fills), jnp.stack(given), stack(guides))
    return list(map(arrays.resize, bases, shapes))


def _on_devices(step: Step, update: Callable, modes: int) -> list:
    """Run `update(step, mode)` on device number `mode`."""
    devices = jax.devices()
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

    def run(mode: int) -> tuple:
        inner = step.fresh()
        return update(inner, mode), inner.report

    layouts = [jax.eval_shape(lambda mode=mode: run(mode)) for mode in range(modes)]
    widest = lambda *xs: np.max([x.shape for x in xs], axis=0).astype(int).tolist()
    leaves, tree = jax.tree.flatten(layouts[0])
    shapes = list(map(widest, *map(jax.tree.leaves, layouts)))

    def padded(mode: int) -> list[Array]:
        outputs = map(jnp.asarray, jax.tree.leaves(run(mode)))
        return [x[None] for x in map(arrays.resize, outputs, shapes)]

    branches = [lambda mode=mode: padded(mode) for mode in range(modes)]
    stacked = jax.shard_map(
        lambda: lax.switch(lax.axis_index("mode"), branches),
        mesh=jax.sharding.Mesh(devices[:modes], ("mode",)),
        in_specs=(),
        out_specs=jax.P("mode"),
        check_vma=False,
    )()
    updates = []
    for mode, layout in enumerate(layouts):
        sizes = [x.shape for x in jax.tree.leaves(layout)]
        leaves = [arrays.resize(x[mode], size) for x, size in zip(stacked, sizes)]
        result, report = jax.tree.unflatten(tree, leaves)
        step.note(report)
        updates.append(result)
    return updates
