import functools
import io
import json
import os
import pathlib
import re
import stat
import subprocess
import sys
import zipfile
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from tests.oracles import error, normal, orthonormal

DATA = pathlib.Path(__file__).parent / "data"
A = normal(np.random.default_rng(1), 6, 6) / 3


def field(t, y, a):
    return a * (A @ y) - t * y * y


def matrix(rng, dtype=float):
    u, v = orthonormal(rng, 6, 2, dtype), orthonormal(rng, 5, 2, dtype)
    return lr.LowRank(u, normal(rng, 2, 2, dtype=dtype), v)


def tensor(rng):
    factors = [orthonormal(rng, n, r, complex) for n, r in [(4, 2), (5, 3), (3, 2)]]
    return lr.Tucker(normal(rng, 2, 3, 2, dtype=complex), factors)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def round_trip(path, x):
    lr.save(path, x)
    return lr.load(path)


def assert_same(got, expected):
    assert jax.tree.structure(got) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected)):
        np.testing.assert_array_equal(a, b, strict=True)


def rewrite(path, change):
    with np.load(path) as file:
        entries = dict(file)
    change(entries)
    np.savez(path, **entries)


def header(path):
    with np.load(path) as file:
        return json.loads(str(file["header"]))


def assert_refused(path, cause):
    with pytest.raises(ValueError, match=f"{re.escape(path.name)}.*{cause}"):
        lr.load(path)


@pytest.mark.parametrize("dtype", [np.float32, float, np.complex64, complex])
def test_matrix_comes_back_bit_for_bit(rng, path, dtype):
    y = matrix(rng, dtype)
    assert_same(round_trip(path, y), y)


def test_batched_tensor_comes_back_bit_for_bit(rng, path):
    ys = jax.tree.map(lambda *xs: jnp.stack(xs), tensor(rng), tensor(rng))
    assert_same(round_trip(str(path), ys), ys)


def test_numpy_alone_reads_it(rng, path):
    y = matrix(rng, complex)
    lr.save(path, y)
    with np.load(path, allow_pickle=False) as file:
        assert json.loads(str(file["header"]))["version"] == 1
        assert error(file["u"] @ file["s"] @ file["v"].conj().T, y) < 1e-15


def test_continuing_equals_the_unbroken_run(rng, path):
    y0 = matrix(rng)
    run = lambda t0, t1, y: lr.solve(field, lr.BUG(), t0, t1, 0.125, y, 0.7)
    first = run(0.0, 0.5, y0)
    loaded = round_trip(path, first)
    assert_same(loaded, first)
    assert repr(loaded) == repr(first)
    continued = run(loaded.ts[-1], 1.0, loaded.ys[-1])
    assert error(continued.ys[-1], run(0.0, 1.0, y0).ys[-1]) < 1e-14


def test_batch_with_several_outputs_and_a_failed_member(rng, path):
    observe = lambda t, y, args: {"norm": lr.norm(y), "both": (y, [y[0, :]])}
    subs = {
        "end": diffrax.SubSaveAt(t1=True),
        "seen": diffrax.SubSaveAt(ts=[0.25, 0.5], fn=observe),
    }
    options = {"saveat": diffrax.SaveAt(subs=subs), "throw": False}
    y0, linear = matrix(rng), lambda t, y, a: a * y
    run = lambda a: lr.solve(linear, lr.BUG(), 0.0, 0.5, 0.25, y0, a, **options)
    solutions = jax.vmap(run)(jnp.array([0.5, jnp.nan]))
    assert_same(round_trip(path, solutions), solutions)
    with np.load(path) as file:
        assert file["result"].tolist() == ["successful", "not_finite"]
        assert file["ys/seen/norm"].shape == (2, 2)


class Pair(NamedTuple):
    mass: Any
    state: Any


class Moments(eqx.Module):
    mean: Any
    nothing: Any


def test_own_classes_come_back_as_named_tuples(rng, path):
    y = matrix(rng)
    got = round_trip(path, Pair(Moments(np.arange(3.0), None), y))
    assert_same(got.state, y)
    assert got.mass.mean.tolist() == [0, 1, 2] and got.mass.nothing is None
    assert_same(lr.load(path), got)


def test_awkward_keys_and_numbers(path):
    x = {"header": 1, "a/b": 0.1, "a": {"b": 2j}, "a b": True, "a_b": {3: ()}, "": 4}
    got = round_trip(path, x)
    assert got == x and type(got["a b"]) is bool


def test_double_precision_is_not_dropped_silently(rng, path):
    y = matrix(rng)
    lr.save(path, y)
    with jax.enable_x64(False):
        assert_refused(path, "float64.*jax_enable_x64")
        rounded = lr.load(path, downcast=True)
    assert_same(rounded, jax.tree.map(lambda x: np.asarray(x, np.float32), y))


@pytest.mark.parametrize("value", [1e300, 2**40])
def test_downcasting_never_overflows(path, value):
    lr.save(path, np.array([value]))
    with jax.enable_x64(False), pytest.raises(ValueError, match="beyond the range"):
        lr.load(path, downcast=True)


@pytest.mark.parametrize("kept", [0, 2, 100, -30])
def test_truncated_file(rng, path, kept):
    lr.save(path, matrix(rng))
    path.write_bytes(path.read_bytes()[:kept])
    assert_refused(path, "truncated")


def test_flipped_bit(rng, path):
    y = matrix(rng)
    lr.save(path, y)
    content = bytearray(path.read_bytes())
    content[content.index(np.asarray(y.s).tobytes())] ^= 1
    path.write_bytes(content)
    assert_refused(path, "damaged")


def replace_entry(path, name, content, compression=zipfile.ZIP_STORED):
    """With a checksum that fits, so that only the contents can give it away."""
    with zipfile.ZipFile(path) as old:
        entries = {x: old.read(x) for x in old.namelist()} | {f"{name}.npy": content}
    with zipfile.ZipFile(path, "w", compression) as new:
        for entry in entries.items():
            new.writestr(*entry)


def test_flipped_bit_in_the_header_of_a_large_array(path):
    """NumPy then reads from the wrong place, and stops short of the checksum."""
    lr.save(path, {"u": np.arange(30_000.0)})
    content = bytearray(path.read_bytes())
    content[content.index(b"\x93NUMPY", content.index(b"u.npy")) + 8] ^= 16
    path.write_bytes(content)
    assert_refused(path, "damaged")


@pytest.mark.parametrize(
    ("value", "dtype", "shape"),
    [(np.ones(2), "<f4", (10**6, 10**6)), (lr.RESULTS.successful, "<U0", (10**12,))],
)
def test_a_huge_declared_array_is_never_made(path, value, dtype, shape):
    lr.save(path, value)
    declared = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(content := io.BytesIO(), declared)
    replace_entry(path, "value", content.getvalue())
    assert_refused(path, "damaged")


def test_a_compressed_file_loads_within_a_limit(rng, path):
    y = matrix(rng)
    lr.save(path, y)
    replace_entry(path, "spare", b"", zipfile.ZIP_DEFLATED)
    assert_same(lr.load(path), y)
    replace_entry(path, "u", bytes(2**26 + 2**22), zipfile.ZIP_DEFLATED)
    assert_refused(path, "would unpack to")


def test_the_limit_of_nesting(path, request):
    # The checks of annotations add frames to each level.
    request.addfinalizer(
        functools.partial(sys.setrecursionlimit, sys.getrecursionlimit())
    )
    sys.setrecursionlimit(3000)
    x = None
    for _ in range(200):
        x = [x]
    assert round_trip(path, x) == x
    for _ in range(57):
        x = [x]
    with pytest.raises(ValueError, match="256 levels"):
        lr.save(path, x)
    for depth in 257, 100_000:
        tree = (
            '{"type": "list", "items": [[0, ' * depth
            + '{"type": "none"}'
            + "]]}" * depth
        )
        np.savez(
            path, header=f'{{"format": "lowrank-jax", "version": 1, "tree": {tree}}}'
        )
        assert_refused(path, "damaged")


def test_an_entry_cannot_be_multiplied(path):
    lr.save(path, {"a": 1.0, "b": 2.0})
    twice = lambda text: str(text).replace('"entry": "b"', '"entry": "a"')
    rewrite(path, lambda entries: entries.update(header=twice(entries["header"])))
    assert_refused(path, "used twice")


@pytest.mark.parametrize(
    "children",
    [np.repeat(np.arange(2, 62), 2).reshape(60, 2), np.zeros((10**10, 0), int)],
    ids=["each node twice", "no entries"],
)
def test_a_table_of_children_that_is_no_tree(path, children):
    lr.save(path, lr.Tree.from_dense(np.ones((2, 2, 2)), ((0, 1), 2), rank=1))
    rewrite(path, lambda entries: entries.update(children=children))
    assert_refused(path, "damaged")


@pytest.mark.skipif(sys.platform != "linux", reason="limits memory as Linux does")
def test_random_damage_is_refused_or_harmless(tmp_path):
    script = pathlib.Path(__file__).with_name("damage.py")
    command = [sys.executable, script, tmp_path, "200", *sorted(DATA.glob("*.npz"))]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr[-2000:]


def test_foreign_files(path):
    path.write_text("t,y\n0,1\n")
    assert_refused(path, "not an .npz")
    np.savez(path, u=np.ones(3))
    assert_refused(path, "no lowrank-jax header")
    np.savez(path, header=np.array([{}], object))
    assert_refused(path, "no lowrank-jax header")


def test_newer_files(rng, path):
    lr.save(path, matrix(rng))
    newer = lambda text: str(text).replace('"version": 1', '"version": 3')
    rewrite(path, lambda entries: entries.update(header=newer(entries["header"])))
    assert_refused(path, "version 3 is newer")
    lr.save(path, lr.RESULTS.successful)
    rewrite(path, lambda entries: entries.update(value="from_the_future"))
    assert_refused(path, "from_the_future")


@pytest.mark.parametrize(
    "change",
    [
        lambda entries: entries.pop("s"),
        lambda entries: entries.update(s=np.ones((3, 3))),
        lambda entries: entries.update(s=np.array([{}], object)),
    ],
)
def test_edited_file(rng, path, change):
    lr.save(path, matrix(rng))
    rewrite(path, change)
    assert_refused(path, "damaged")


def test_failed_write_keeps_the_old_file(rng, path, monkeypatch):
    y = matrix(rng)
    lr.save(path, y)

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        lr.save(path, tensor(rng))
    assert_same(lr.load(path), y)
    assert list(path.parent.iterdir()) == [path]


def test_overwriting_keeps_links_and_permissions(rng, path):
    lr.save(path, matrix(rng))
    path.chmod(0o640)
    link, y = path.with_name("latest"), tensor(rng)
    link.symlink_to(path)
    lr.save(link, y)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o640
    assert_same(lr.load(path), y)


def test_what_cannot_be_saved(rng, path):
    y = matrix(rng)
    for x, cause in [
        (y + y, "expression"),
        ({"name": "text"}, "`name`.*got str"),
        ({(1, 2): y}, "keys"),
        (jnp.ones(2, jnp.bfloat16), "bfloat16"),
    ]:
        with pytest.raises(TypeError, match=cause):
            lr.save(path, x)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda y: lr.save(path, y))(y)
    with pytest.raises(TypeError, match="`path`"):
        lr.save(y, path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        lr.save(path / "inside.npz", y)
    with pytest.raises(ValueError, match="not a regular file"):
        lr.save(path.parent, y)
    assert not list(path.parent.iterdir())


def test_files_of_version_1_still_load():
    """The files hold Y(t) = exp(-t) Y₀, for the Y₀ below. Never rewrite them."""
    a = np.outer([1, 2j, 3], [4, 5]) + np.eye(3, 2)
    assert error(lr.load(DATA / "v1_lowrank.npz"), a) < 1e-14
    cube = np.arange(24.0).reshape(2, 3, 4)
    y = lr.load(DATA / "v1_tucker.npz")
    assert y.rank == (2, 2, 2) and y.dtype == np.float32 and error(y, cube) < 1e-6
    solution = lr.load(DATA / "v1_solution.npz")
    assert solution.result == lr.RESULTS.successful
    assert solution.ts.tolist() == [0, 0.5, 1] and solution.ranks.tolist() == [2, 2, 2]
    assert error(solution.ys, np.exp(-np.array([0, 0.5, 1]))[:, None, None] * a) < 1e-9
    assert "100" in repr(solution)


def test_dense_output_is_version_2(path):
    """The file holds the same Y(t), backward from t = 1. Never rewrite it."""
    a = np.outer([1, 2j, 3], [4, 5]) + np.eye(3, 2)
    solution = lr.load(DATA / "v2_dense.npz")
    assert solution.ys is None
    assert error(solution.evaluate(0.337), np.exp(-0.337) * a) < 1e-7
    assert_same(round_trip(path, {"run": solution}), {"run": solution})
    assert header(path)["version"] == 2


def test_a_solution_without_dense_output_is_written_as_version_1(path):
    lr.save(path, lr.load(DATA / "v1_solution.npz"))
    assert header(path) == header(DATA / "v1_solution.npz")
