"""Load saved files after seeded damage, with a gigabyte of memory to spare.

Usage: python tests/damage.py FOLDER TRIALS FILE...
"""

import io
import json
import random
import resource
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np

import lowrank_jax as lr

ODD = [None, -1, 10**12, 1.5, "", "u", "list", "result", "Tree", [], {}, [[0, 0]]]


def damaged(content, rng):
    """As a disk or a transfer would: a flipped bit, or a run of bytes changed or lost."""
    at, count = rng.randrange(len(content)), rng.choice([1, 4, 64])
    flipped = bytes([content[at] ^ 1 << rng.randrange(8)])
    middle, skipped = rng.choice(
        [(flipped, 1)] * 5
        + [(rng.randbytes(count), count), (b"\xff" * count, count), (b"", count)]
    )
    return content[:at] + middle + content[at + skipped :]


def edited(content, rng):
    """As a faulty program would: one entry is changed, and its checksum fits."""
    with zipfile.ZipFile(io.BytesIO(content)) as old:
        entries = {name: old.read(name) for name in old.namelist()}
    name = rng.choice([rng.choice(list(entries)), "header.npy"])
    if name == "header.npy":
        parent = header = json.loads(np.load(io.BytesIO(entries[name])).item())
        while True:
            key = rng.choice(
                list(parent) if type(parent) is dict else range(len(parent))
            )
            child = parent[key]
            if not (type(child) in (dict, list) and child) or rng.random() < 0.1:
                break
            parent = child
        parent[key] = rng.choice(ODD)
        np.save(new := io.BytesIO(), json.dumps(header))
        entries[name] = new.getvalue()
    else:
        other = rng.choice(list(entries.values()))
        entries[name] = rng.choice([damaged(entries[name], rng), other])
    with zipfile.ZipFile(result := io.BytesIO(), "w") as archive:
        for entry in entries.items():
            archive.writestr(*entry)
    return result.getvalue()


def described(x):
    leaves, structure = jax.tree.flatten(x)
    return structure, [(a.shape, a.dtype, a.tobytes()) for a in map(np.asarray, leaves)]


def main(folder, trials, *files):
    jax.config.update("jax_enable_x64", True)
    path, large = Path(folder, "damaged.npz"), Path(folder, "large.npz")
    lr.save(large, {"u": np.arange(9000.0), "v": np.arange(6.0).reshape(2, 3).T})
    saved = {Path(x): described(lr.load(x)) for x in (*files, large)}
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
    for file, expected in saved.items():
        for seed in range(int(trials)):
            change = edited if seed % 3 == 0 else damaged
            path.write_bytes(change(file.read_bytes(), random.Random(seed)))
            try:
                got = lr.load(path)
            except ValueError:
                continue
            assert change is edited or described(got) == expected, (file, seed)


if __name__ == "__main__":
    main(*sys.argv[1:])
