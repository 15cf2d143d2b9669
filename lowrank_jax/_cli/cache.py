"""Keep compiled programs between runs of the command line."""

import os
from pathlib import Path

import jax


def enable() -> None:
    """Turn on JAX's persistent cache, unless the user has set it up or has no place for it."""
    settings = jax.config.values
    if (
        settings["jax_compilation_cache_dir"]
        or not settings["jax_enable_compilation_cache"]
    ):
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder /= "lowrank-jax"
        # Whoever can write there can run code as this user.
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
