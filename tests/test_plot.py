import dataclasses
import subprocess
import sys

import diffrax
import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import PIL.Image
import pytest
from matplotlib.backend_bases import MouseEvent

import lowrank_jax as lr
from tests.oracles import normal, orthonormal

matplotlib.use("Agg")
TS = np.array([0.0, 0.5, 1.0])


@pytest.fixture(autouse=True)
def _draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")


@pytest.fixture(scope="module")
def decay():
    """Y(t) = exp(-t) Y₀, with singular values 3 and 0.5 at the start."""
    rng = np.random.default_rng(0)
    u, v = orthonormal(rng, 6, 2, complex), orthonormal(rng, 5, 2, complex)
    y0, saveat = lr.LowRank(u, np.diag([3, 0.5]), v), diffrax.SaveAt(ts=TS)
    solution = lr.solve(lambda t, y, _: -y, lr.BUG(), 0, 1, 0.01, y0, saveat=saveat)
    return solution, u @ np.diag([3, 0.5]) @ v.conj().T


@pytest.fixture
def tensor(rng):
    core = normal(rng, 2, 3, 2)
    factors = [orthonormal(rng, n, r) for n, r in zip((4, 5, 6), core.shape)]
    return lr.Tucker(core, factors), np.einsum("abc,ia,jb,kc->ijk", core, *factors)


def shown(ax):
    return np.asarray(ax.images[0].get_array()).T


def test_import_loads_no_matplotlib():
    code = (
        "import sys, lowrank_jax as lr; lr.plot.image; "
        "assert not any(name.startswith('matplotlib') for name in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_missing_matplotlib_says_what_to_install(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        with pytest.raises(ImportError, match="pip install matplotlib"):
            lr.plot.history([1.0, 0.5])


def test_singular_values_over_time(decay):
    ax = plt.subplots()[1]
    assert lr.plot.singular_values(decay[0], ax=ax, label="run") is ax
    curves = [line.get_ydata() for line in ax.lines]
    np.testing.assert_allclose(curves, np.outer([3, 0.5], np.exp(-TS)), rtol=1e-8)
    assert ax.get_yscale() == "log" and ax.get_legend_handles_labels()[1] == ["run"]


def test_singular_values_of_one_mode(tensor):
    y, a = tensor
    expected = np.linalg.svd(np.moveaxis(a, 1, 0).reshape(5, -1), compute_uv=False)
    (line,) = lr.plot.singular_values(y, mode=1).lines
    np.testing.assert_allclose(line.get_ydata(), expected[:3])


def test_zero_state_draws_without_a_warning():
    zero = lr.LowRank(np.eye(3, 2), np.zeros((2, 2)), np.eye(3, 2))
    assert np.isnan(lr.plot.singular_values(zero).lines[0].get_ydata()).all()
    assert not shown(lr.plot.image(zero)).any()


def test_rank_leaves_out_slots_that_were_not_reached(decay):
    ranks, ts = np.array([[1, 2, 2], [3, 2, 4], [0, 0, 0]]), np.array([0, 0.5, np.inf])
    ax = lr.plot.rank(dataclasses.replace(decay[0], ranks=ranks, ts=ts))
    assert [list(line.get_ydata()) for line in ax.lines] == [[1, 3], [2, 2], [2, 4]]
    assert list(lr.plot.rank(decay[0]).lines[0].get_ydata()) == [2, 2, 2]


@pytest.mark.parametrize(
    "part, fn", [(None, np.abs), ("imag", np.imag), (np.angle, np.angle)]
)
def test_image_of_a_complex_matrix(decay, part, fn):
    solution, a = decay
    ax = lr.plot.image(solution.ys[0], part=part, extent=(0, 1, -2, 2))
    np.testing.assert_allclose(shown(ax), fn(a), atol=1e-12)
    assert ax.get_ylim() == (-2, 2)


def test_image_of_a_slice(tensor):
    y, a = tensor
    np.testing.assert_allclose(shown(lr.plot.image(y)), a[:, :, 3])
    for x, factor in (y, 1), (a, 1), (y + y, 2):
        ax = lr.plot.image(x, at={1: -1})
        np.testing.assert_allclose(shown(ax), factor * a[:, -1])


def test_image_of_a_huge_matrix():
    ramp = np.arange(1e6)[:, None]
    size = np.linalg.norm(ramp)
    y = lr.LowRank(ramp / size, [[1e3 * size]], np.full((10**6, 1), 1e-3))
    picture = shown(lr.plot.image(y, pixels=100))
    assert picture.shape == (100, 100)
    np.testing.assert_allclose(picture[:, 7], np.arange(5e3, 1e6, 1e4))


def test_animation(decay, tmp_path):
    solution, a = decay
    ax = plt.subplots(figsize=(2, 2))[1]
    lr.plot.animate(solution, ax=ax).save(tmp_path / "film.gif", writer="pillow")
    with PIL.Image.open(tmp_path / "film.gif") as film:
        assert film.n_frames == 3
    np.testing.assert_allclose(shown(ax), np.abs(a) / np.e, rtol=1e-8)
    limits = np.abs(a).min() / np.e, np.abs(a).max()
    np.testing.assert_allclose(ax.images[0].get_clim(), limits, rtol=1e-8)
    assert ax.get_title() == "t = 1"


def test_convergence_guides_follow_their_curves():
    h = np.array([0.1, 0.05, 0.01])
    ax = lr.plot.convergence(h, {"one": 4 * h, "two": 6 * h**2}, order=[1, 2])
    curves = [line.get_ydata() for line in ax.lines]
    np.testing.assert_allclose(curves, [4 * h, 6 * h**2, 2 * h, 3 * h**2])
    assert ax.get_legend_handles_labels()[1] == ["one", "two", "order 1", "order 2"]


@pytest.mark.parametrize(
    "losses, scale", [([4, 1, 0, np.nan], "log"), ([1, -2], "linear")]
)
def test_history(losses, scale):
    ax = lr.plot.history(losses)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), losses)
    assert ax.get_yscale() == scale


def test_bad_input(decay, tensor):
    solution, y = decay[0], tensor[0]
    batch = jax.tree.map(lambda x: np.stack([x, x]), solution)
    for call, cause in [
        (lambda: lr.plot.image(solution), "sol.ys"),
        (lambda: lr.plot.image(solution.ys), "leading"),
        (lambda: lr.plot.image(y, at={0: 4}), "`at`"),
        (lambda: lr.plot.image(y, at={}), "`at`"),
        (lambda: lr.plot.image(y, part="phase"), "`part`"),
        (lambda: lr.plot.image(y, pixels=0), "`pixels`"),
        (lambda: lr.plot.image(y, ax=[1]), "`ax`"),
        (lambda: lr.plot.singular_values(y, mode=3), "`mode`"),
        (lambda: lr.plot.rank(batch), "batch"),
        (lambda: lr.plot.rank(dataclasses.replace(solution, ts=[TS])), "subs"),
        (lambda: lr.plot.animate(dataclasses.replace(solution, ys=TS)), "states"),
        (lambda: lr.plot.convergence([1, 2], [1]), "shape"),
        (lambda: lr.plot.history(solution), "`fit`"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            call()
    assert not plt.get_fignums()


def shown_at(ax, point):
    position = ax.transData.transform(point)
    pointer = MouseEvent("motion_notify_event", ax.figure.canvas, *position)
    return ax.images[0].get_cursor_data(pointer)


@pytest.mark.parametrize("origin", ["lower", "upper", None])
def test_origin_turns_the_axis_and_not_the_data(rng, origin):
    a = normal(rng, 3, 5)
    ax = lr.plot.image(a, origin=origin)
    assert ax.yaxis_inverted() == (origin != "lower")
    assert [shown_at(ax, p) for p in ((0, 0), (2, 1), (1, 4))] == [
        a[0, 0],
        a[2, 1],
        a[1, 4],
    ]


def test_aliases_override_the_defaults(decay):
    lines = lr.plot.singular_values(decay[0], c="red").lines
    assert {line.get_color() for line in lines} == {"red"}
    assert lr.plot.rank(decay[0], ds="default").lines[0].get_drawstyle() == "default"


@pytest.mark.parametrize("style", [{"norm": "log"}, {"norm": None}, {"vmin": None}])
def test_any_colour_scale_spans_the_whole_film(decay, style):
    (solution, a), ax = decay, plt.subplots()[1]
    film = lr.plot.animate(solution, ax=ax, **style)
    ax.figure.canvas.draw()
    limits = np.abs(a).min() * np.exp(-1), np.abs(a).max()
    np.testing.assert_allclose(ax.images[0].get_clim(), limits, rtol=1e-8)
    del film


def test_masks_narrow_types_and_opacities_follow_the_entries(rng):
    a = np.ma.masked_equal(np.array([[-128, 1, 99], [2, 3, 4]], np.int8), 99)
    alpha = rng.random(a.shape)
    shown = lr.plot.image(a, part="abs", alpha=alpha, pixels=np.uint8(200)).images[0]
    assert shown.get_array().T.tolist() == [[128, 1, None], [2, 3, 4]]
    assert shown.get_clim() == (1, 128) and np.array_equal(shown.get_alpha().T, alpha)
    for ax in lr.plot.history(a[0]), lr.plot.convergence([1, 2, 3], a[0]):
        assert np.isnan(ax.lines[0].get_ydata()[2])
