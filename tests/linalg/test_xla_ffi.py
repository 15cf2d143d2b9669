"""The structures that are copied from XLA's header, and the guard on its version."""

import ctypes
import re
from pathlib import Path

import jax
import pytest

from lowrank_jax._linalg import host, xla_ffi

HEADER = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
HEADER = re.sub(r"//.*", "", HEADER)
HEADER = re.sub(r"_XLA_FFI_API_STRUCT_FIELD\((\w+)\)", r"void* \1", HEADER)
SCALARS = {"size_t": ctypes.c_size_t, "int64_t": ctypes.c_int64}
COPIES = [
    x
    for x in vars(xla_ffi).values()
    if isinstance(x, type) and issubclass(x, ctypes.Structure)
]


def declared(name):
    """The name and size of each field, with those of a structure within it in its place."""
    for line in re.search(rf"struct {name} {{(.*?)}}", HEADER, re.S)[1].split(";")[:-1]:
        *kind, field = line.split()
        if "*" in line:
            yield field, ctypes.sizeof(ctypes.c_void_p)
        elif f"struct {kind[-1]} {{" in HEADER:
            yield from declared(kind[-1])
        else:
            yield field, ctypes.sizeof(SCALARS.get(kind[-1], ctypes.c_int))


def copied(structure):
    for field, kind in structure._fields_:
        if issubclass(kind, ctypes.Structure):
            yield from copied(kind)
        else:
            yield field, ctypes.sizeof(kind)


@pytest.mark.parametrize("copy", COPIES, ids=lambda x: x.__name__)
def test_each_structure_starts_as_in_the_header(copy):
    ours = list(copied(copy))
    assert ours == list(declared(f"XLA_FFI_{copy.__name__}"))[: len(ours)]


def double(x):
    return 2 * float(x)


def test_an_unknown_version_gets_a_callback(monkeypatch):
    monkeypatch.setattr(host, "is_cache_on", lambda: True)
    monkeypatch.setattr(host.jax, "device_count", lambda: 1)
    assert host.calls_by_name(), "compare xla_ffi.py with the new header, and list it"
    monkeypatch.setattr(xla_ffi, "_interface_version", lambda: (1, 0))
    program = jax.jit(lambda x: host.ask(double, x, effect=False))
    assert "callback" in program.lower(1.5).as_text() and program(1.5) == 3
    with pytest.raises(RuntimeError, match="unknown"):
        xla_ffi.call(double, 1.5, effect=False)
