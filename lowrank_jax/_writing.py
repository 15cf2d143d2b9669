"""Write a file so that a failure half-way leaves the old one whole."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from typing import BinaryIO


def checked_target(path: str) -> str:
    """The file that `path` leads to. It raises unless that can be written."""
    target = os.path.realpath(path)
    folder, exists = os.path.dirname(target), os.path.exists(target)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"Cannot save {path!r}: there is no folder {folder!r}.")
    if exists and not os.path.isfile(target):
        raise ValueError(f"Cannot save {path!r}: it exists and is not a regular file.")
    if not os.access(folder, os.W_OK) or (exists and not os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot save {path!r}: no permission to write there.")
    return target


@contextlib.contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is complete."""
    target = checked_target(path)
    # In the same folder, since a rename is atomic only within one file system.
    partial = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            if os.path.exists(target):
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(partial)
