"""Pictures of states, solutions and fits. They need the `plot` extra, matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes. Other keywords go
to matplotlib's `plot` or `imshow`.
"""

import importlib
import itertools
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import jax
import numpy as np
from jaxtyping import Array

from ._checks import as_count, require, validating
from ._fields.expression import Factored
from ._linalg.arrays import unmasked
from ._operators.base import is_array
from ._solve.solution import Solution
from ._states.base import AnyState
from ._states.lowrank import LowRank
from ._states.network import NetworkState
from ._states.tucker import Tucker
from ._states.working_form import is_state
from ._types import AnyArray, Numbers, Whole

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.image import AxesImage
else:  # matplotlib is optional, and is imported only to draw
    Axes = Axis = AxesImage = FuncAnimation = object

__all__ = ["animate", "convergence", "history", "image", "rank", "singular_values"]

# The value of a keyword that is passed on to matplotlib, which takes many types.
_Option = Any
_Style = dict[str, _Option]
_Part = str | Callable[[np.ndarray], Numbers]
_At = Mapping[int, Whole]
# An index with crossed sample points on the two axes that are shown, and integers elsewhere.
_Window = tuple[np.ndarray | int, ...]

_PARTS = {"real": np.real, "imag": np.imag, "abs": np.abs, "angle": np.angle}


@runtime_checkable
class _Fit(Protocol):
    """What `lr.fit` returns."""

    @property
    def losses(self) -> np.ndarray: ...


@validating
def singular_values(
    x: Solution | AnyState, *, mode: int = 0, ax: Axes | None = None, **style: _Option
) -> Axes:
    """A solution's singular values against time, or a state's against their index.

    Zeros, such as those of padding, and values far below rounding are left out.

    Args:
        x: A solution that saved states, or one state.
        mode: For a tensor, the axis whose unfolding is meant. For a train or tree, the edge.
        ax: The axes to draw on.
    """
    style = _line_style(style)
    require("x", x, Solution | AnyState, "a solution or a state")
    if isinstance(x, Solution):
        times, slots, ys = _saved_states(x)
        values = _spectrum(ys, mode)[slots]
        ax = _axes(ax)
        shades = _matplotlib().colormaps["viridis"](np.linspace(0, 0.9, len(values.T)))
        for k, (curve, shade) in enumerate(zip(values.T, shades)):
            options: _Style = {"color": shade} | _lone_marker(times) | style
            if k:  # the curves share one entry in the legend
                options["label"] = None
            ax.plot(times, curve, **options)
        ax.set_xlabel("t")
    else:
        _check_single(x)
        values = _spectrum(x, mode)
        ax = _axes(ax)
        style.setdefault("marker", "o")
        ax.plot(np.arange(1, len(values) + 1), values, **style)
        ax.set_xlabel("index")
        _whole_ticks(ax.xaxis)
    on_edge = isinstance(getattr(x, "ys", x), NetworkState)
    label = "singular value" + on_edge * f" at edge {mode}"
    return _labelled(ax, ylabel=label, yscale=_scale(values))


@validating
def rank(solution: Solution, *, ax: Axes | None = None, **style: _Option) -> Axes:
    """The active rank against time; for a tensor, one line for each mode or part.

    More than eight, as of a long train, are drawn as their largest and their mean.
    """
    times, slots = _saved_times(solution)
    parts = [np.asarray(x)[slots] for x in jax.tree.leaves(solution.ranks)]
    ranks = np.hstack([x.reshape(len(times), -1) for x in parts])
    style = _line_style(style)
    ax, label = _axes(ax), style.pop("label", None)
    word = "mode" if len(parts) == 1 else "part"
    word = "edge" if isinstance(solution.ys, NetworkState) else word
    curves = {f"{word} {mode}": curve for mode, curve in enumerate(ranks.T)}
    if len(curves) > 8:
        curves = {"largest": ranks.max(axis=1), "mean": ranks.mean(axis=1)}
    for own, curve in curves.items():
        name = label if len(curves) == 1 else f"{label or ''} {own}".strip()
        options = {"drawstyle": "steps-post", "label": name} | _lone_marker(times)
        ax.plot(times, curve, **(options | style))
    # The axis starts at rank zero, so that a small change looks small.
    ax.update_datalim([(times[0], 0)])
    ax.autoscale_view()
    _whole_ticks(ax.yaxis)
    return _labelled(ax, xlabel="t", ylabel="rank")


@validating
def image(
    y: Factored | Array | np.ndarray,
    *,
    at: _At | None = None,
    part: _Part | None = None,
    extent: Numbers | None = None,
    pixels: Whole = 512,
    colorbar: bool = True,
    ax: Axes | None = None,
    **style: _Option,
) -> Axes:
    """A matrix, or a slice of a tensor, with its first axis across and its second up.

    Only the entries that are shown are computed, so any size can be drawn.

    Args:
        y: A state, an expression or a dense array.
        at: For a tensor, `{axis: index}` for all axes but two. By default the axes
            after the second are cut at their middle.
        part: `"real"`, `"imag"`, `"abs"`, `"angle"` or a function of a NumPy array. By
            default a complex value is shown by its modulus.
        extent: `(left, right, bottom, top)` in your coordinates. By default, indices.
        pixels: The most entries along each axis. A longer axis is sampled evenly.
        colorbar: Whether to add one.
        ax: The axes to draw on.
    """
    require("y", y, Factored | AnyArray, "a state, such as `sol.ys[-1]`, or an array")
    _check_single(y)
    index = _window(y.shape, at, pixels)
    picture, ax = _part(np.asanyarray(y[index]), part), _axes(ax)
    _show(ax, picture, [picture], y.shape, index, extent, colorbar, style)
    return ax


@validating
def animate(
    solution: Solution,
    *,
    at: _At | None = None,
    part: _Part | None = None,
    extent: Numbers | None = None,
    pixels: Whole = 256,
    colorbar: bool = True,
    fps: float = 15,
    ax: Axes | None = None,
    **style: _Option,
) -> FuncAnimation:
    """`image` of each saved state on one colour scale, as a matplotlib animation.

    Keep it with `.save("film.gif")`, or show it in Jupyter with
    `IPython.display.HTML(film.to_jshtml())`. Frames are computed as they are drawn.
    """
    times, slots, ys = _saved_states(solution)
    if not fps > 0:
        raise ValueError(f"`fps` must be positive, got {fps}.")
    shape = ys.shape[1:]
    index = _window(shape, at, pixels)
    frame = lambda k: _part(np.asarray(ys[k][index]), part)
    first, ax = frame(slots[0]), _axes(ax)
    shown = _show(ax, first, map(frame, slots), shape, index, extent, colorbar, style)

    def draw(k: int) -> list:
        shown.set_data(frame(slots[k]).T)
        return [shown, ax.set_title(f"t = {times[k]:.4g}")]

    draw(0)
    film = _matplotlib("animation").FuncAnimation
    return film(ax.figure, draw, len(slots), interval=1000 / fps)


@validating
def convergence(
    steps: Numbers,
    errors: Numbers | Mapping[str, Numbers],
    *,
    order: Numbers | None = None,
    ax: Axes | None = None,
    **style: _Option,
) -> Axes:
    """Errors against step sizes, on logarithmic axes.

    Args:
        steps: The step sizes.
        errors: One error for each step size, or a `{label: errors}` dict of curves.
        order: An order, or several, to draw as dashed slopes.
        ax: The axes to draw on.
    """
    steps = np.asarray(unmasked(steps, "steps"), float)
    if steps.ndim != 1 or not len(steps) or not np.all(steps > 0):
        raise ValueError(f"`steps` must be a vector of positive sizes, got {steps}.")
    given = errors if isinstance(errors, Mapping) else {None: errors}
    curves = {label: _numbers(curve) for label, curve in given.items()}
    for curve in curves.values():
        if curve.shape != steps.shape:
            wanted = f"the shape {steps.shape} of `steps`"
            raise ValueError(f"`errors` must have {wanted}, got {curve.shape}.")
    ax, style = _axes(ax), _line_style(style)
    curves = {label: _positive(curve) for label, curve in curves.items()}
    for label, curve in curves.items():
        ax.plot(steps, curve, **({"marker": "o", "label": label} | style))
    drawn = [curve for curve in curves.values() if not np.isnan(curve).all()]
    powers = np.atleast_1d(order) if drawn and order is not None else ()
    for power, dashes in zip(powers, itertools.cycle(["--", ":", "-."])):
        # Each slope runs just below the curve that it is most nearly parallel to.
        ratios = [np.log(curve / steps**power) for curve in drawn]
        level = np.exp(np.nanmin(min(ratios, key=np.nanstd))) / 2
        faint = {"color": "0.4", "linewidth": 1, "linestyle": dashes}
        ax.plot(steps, level * steps**power, label=f"order {power:g}", **faint)
    scale = "log" if drawn else "linear"
    return _labelled(ax, xlabel="step size", ylabel="error", xscale="log", yscale=scale)


@validating
def history(fit: _Fit | Numbers, *, ax: Axes | None = None, **style: _Option) -> Axes:
    """The loss at each step of what `lr.fit` returned, or of a vector of losses."""
    losses = fit.losses if isinstance(fit, _Fit) else fit
    if np.ndim(losses) != 1:
        wanted = "the result of `lr.fit` or a vector of losses"
        got = f"{type(fit).__name__} of shape {np.shape(losses)}"
        raise ValueError(f"`fit` must be {wanted}, got {got}.")
    losses, ax = _numbers(losses), _axes(ax)
    ax.plot(losses, **(_lone_marker(losses) | _line_style(style)))
    _whole_ticks(ax.xaxis)
    return _labelled(ax, xlabel="step", ylabel="loss", yscale=_scale(losses))


def _matplotlib(module: str = "") -> ModuleType:
    try:
        importlib.import_module("matplotlib")
    except ImportError as error:
        raise ImportError(
            "`lr.plot` needs matplotlib. Install it with `pip install matplotlib`, or "
            "install lowrank-jax with its `plot` extra."
        ) from error
    return importlib.import_module(f"matplotlib.{module}".rstrip("."))


@validating
def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        return _matplotlib("pyplot").subplots(layout="constrained")[1]
    require("ax", ax, _matplotlib("axes").Axes, "one matplotlib `Axes`")
    return ax


def _whole_ticks(axis: Axis) -> None:
    locator = _matplotlib("ticker").MaxNLocator
    axis.set_major_locator(locator("auto", integer=True, steps=[1, 2, 5, 10]))


def _labelled(ax: Axes, **settings: str) -> Axes:
    ax.set(**settings)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _line_style(style: _Style) -> _Style:
    """With `c` spelled `color` and so on, so that an alias overrides our default too."""
    return _matplotlib("cbook").normalize_kwargs(style, _matplotlib("lines").Line2D)


def _numbers(x: object) -> np.ndarray:
    """Floating-point values. Masked ones become NaN, which matplotlib leaves out too."""
    masked = np.ma.asarray(x)
    if masked.dtype.char not in "fdFD":
        masked = masked.astype(complex if masked.dtype.kind == "c" else float)
    return np.asarray(np.ma.filled(masked, np.nan))


def _lone_marker(points: np.ndarray) -> _Style:
    """A line through one point would be invisible."""
    return {"marker": "o"} if len(points) == 1 else {}


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _scale(values: np.ndarray) -> str:
    values = values[np.isfinite(values)]
    return "log" if np.any(values > 0) and np.all(values >= 0) else "linear"


def _check_single(y: Factored | AnyArray) -> None:
    if isinstance(y, AnyState) and y._batch_shape:
        raise ValueError(
            f"This state of shape {y.shape} has leading time or batch axes. Pick one "
            "member, as in `sol.ys[-1]`."
        )


@validating
def _saved_times(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """The times that the solve reached, and their slots."""
    require("solution", solution, Solution, "what `lr.solve` returns")
    if solution.ts is None:
        raise ValueError(
            "This solution has only dense output. Add times to plot, as in "
            "`SaveAt(ts=..., dense=True)`."
        )
    if not is_array(solution.ts):
        raise ValueError(
            "This solution has several outputs, from `SaveAt(subs=...)`. Pick one "
            "with `dataclasses.replace(sol, ts=sol.ts[k], ys=sol.ys[k], "
            "ranks=sol.ranks[k])`."
        )
    times = np.asarray(solution.ts)
    if times.ndim != 1:
        raise ValueError(
            f"This solution is a batch of shape {times.shape[:-1]}. Pick one member "
            "with `jax.tree.map(lambda x: x[k], sol)`."
        )
    slots = np.flatnonzero(np.isfinite(times))
    if not len(slots):
        raise ValueError("This solve reached none of its save times. Print it for why.")
    return times[slots], slots


@validating
def _saved_states(solution: Solution) -> tuple[np.ndarray, np.ndarray, AnyState]:
    saved = _saved_times(solution)
    states = list(filter(is_state, jax.tree.leaves(solution.ys, is_leaf=is_state)))
    if len(states) != 1:
        advice = "Solve without `SaveAt(fn=...)`."
        advice = (
            "Save one, as with `SaveAt(fn=lambda t, y, _: y[0])`." if states else advice
        )
        got = f"{len(states)} in a " * bool(states) + type(solution.ys).__name__
        raise ValueError(f"`ys` must hold states of one part, got {got}. {advice}")
    return *saved, states[0]


def _spectrum(y: AnyState, mode: int) -> np.ndarray:
    """Singular values of one unfolding; NaN where zero, or where a solve failed."""
    lead, on_edges = len(y._batch_shape), isinstance(y, NetworkState)
    order = len(y.rank) if isinstance(y, NetworkState) else y.ndim - lead
    if not -order <= mode < order:
        kind = "edges" if on_edges else "axes"
        raise ValueError(f"`mode` must be one of the {order} {kind}, got {mode}.")
    assert isinstance(y, LowRank | Tucker | NetworkState)
    found = y.singular_values()
    values = np.asarray(found if isinstance(y, LowRank) else found[mode])
    floor = 1e-3 * np.finfo(values.dtype).eps * values[..., :1]
    return np.where(values > floor, values, np.nan)


@validating
def _window(shape: tuple[int, ...], at: _At | None, pixels: Whole) -> _Window:
    """Sample points on the two axes that are shown, and an integer on the others."""
    order = len(shape)
    if order < 2:
        raise ValueError(f"An image needs at least two axes, got shape {shape}.")
    pixels = as_count("pixels", pixels)
    at = {axis: shape[axis] // 2 for axis in range(2, order)} if at is None else at
    within = lambda i, n: isinstance(i, int | np.integer) and -n <= i < n
    valid = isinstance(at, Mapping) and all(
        within(axis, order) and within(i, shape[axis]) for axis, i in at.items()
    )
    fixed = {int(axis) % order: int(i) for axis, i in at.items()} if valid else {}
    if not valid or len(fixed) != order - 2:
        wanted = f"{{axis: index}} for all but two axes of shape {shape}"
        raise ValueError(f"`at` must be {wanted}, got {at!r}.")
    centres = lambda n, count: (2 * np.arange(count) + 1) * n // (2 * count)
    shown = [centres(n, min(n, pixels)) for i, n in enumerate(shape) if i not in fixed]
    crossed = iter(np.ix_(*shown))
    return tuple(fixed[i] if i in fixed else next(crossed) for i in range(order))


@validating
def _part(entries: np.ndarray, part: _Part | None) -> np.ndarray:
    if part is None:
        part = "abs" if np.iscomplexobj(entries) else "real"
    if callable(part):
        return _numbers(part(entries))
    if part not in _PARTS:
        wanted = f"a function or one of {list(_PARTS)}"
        raise ValueError(f"`part` must be {wanted}, got {part!r}.")
    return _numbers(_PARTS[part](_numbers(entries)))


def _extremes(pictures: Iterable[np.ndarray]) -> np.ndarray:
    """The least, the least positive and the greatest finite value, where there are any."""
    low, least_positive, high = np.inf, np.inf, -np.inf
    for picture in pictures:
        finite = picture[np.isfinite(picture)].astype(float)
        low, high = finite.min(initial=low), finite.max(initial=high)
        least_positive = finite.min(initial=least_positive, where=finite > 0)
    return np.array([x for x in (low, least_positive, high) if np.isfinite(x)])


def _colours(extremes: np.ndarray) -> _Style:
    """A scale centred on zero, if both signs are plain to see."""
    low, high = extremes.min(initial=0), extremes.max(initial=0)
    size = max(-low, high)
    if min(-low, high) > 0.05 * size:
        return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    return {}


def _show(
    ax: Axes,
    picture: np.ndarray,
    all_pictures: Iterable[np.ndarray],
    shape: tuple[int, ...],
    index: _Window,
    extent: Numbers | None,
    colorbar: bool,
    style: _Style,
) -> AxesImage:
    across, up = (axis for axis, i in enumerate(index) if np.ndim(i))
    origin = style.pop("origin", "lower") or _matplotlib().rcParams["image.origin"]
    if extent is None:
        # The origin says at which end of the extent the first row lies.
        ends = (-0.5, shape[up] - 0.5)[:: -1 if origin == "upper" else 1]
        extent = -0.5, shape[across] - 0.5, *ends
        ax.set(xlabel=f"axis {across}", ylabel=f"axis {up}")
    unset = [k for k in ("norm", "colorizer", "vmin", "vmax") if style.get(k) is None]
    style = {key: value for key, value in style.items() if key not in unset}
    alpha = style.pop("alpha", None)
    if alpha is not None and np.shape(alpha) == shape:
        alpha = _numbers(alpha)[index].T
    extremes = _extremes(all_pictures)
    options: _Style = {"aspect": "auto", "extent": extent, "origin": origin}
    if "norm" not in style and "colorizer" not in style:
        options |= _colours(extremes)
    # `imshow` takes open limits from its data, and they must suit every picture.
    sample = extremes[None] if len(extremes) else picture.T
    shown = ax.imshow(sample, **(options | style))
    shown.set(data=picture.T, alpha=alpha)
    if colorbar:
        ax.figure.colorbar(shown, ax=ax)
    return shown
