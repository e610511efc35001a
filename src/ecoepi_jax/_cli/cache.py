"""Keeps compiled code on disk between runs of the command. The library sets no such option."""

import os
import warnings
from pathlib import Path

import platformdirs

_MAX_BYTES = 10**9


def use_disk_cache() -> None:
    """Point JAX, before it is imported, and any worker process at the user's cache folder.

    `ECOEPI_CACHE_DIR` moves the folder, and turns the cache off when it is empty.
    """
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        if (folder := _writable_folder()) is None:
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MAX_BYTES))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # A full disk or a damaged entry costs a compilation, and nothing else.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _writable_folder() -> Path | None:
    chosen = os.environ.get("ECOEPI_CACHE_DIR")
    if chosen == "":
        return None
    try:
        base = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("ecoepi-jax")
        folder = base / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what it holds gets run
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
