"""Keeps compiled code on disk between runs of the command. The library sets no such option."""

import contextlib
import os
import re
import stat
import warnings
from pathlib import Path

import platformdirs

from .output import note

_MAX_BYTES = 10**9
_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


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
    warnings.filterwarnings("always", _FAULT.pattern)  # so that each one reaches `mend`


def mend(warning: str) -> bool:
    """Whether `warning` is JAX's about a faulty entry, which is then cleared for a new one.

    JAX compiles again when it cannot read an entry, but never overwrites one.
    """
    if not (fault := _FAULT.match(warning)):
        return False
    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR", os.devnull))
    with contextlib.suppress(OSError):  # a full disk costs a compilation, and nothing else
        for entry in folder.glob("*-cache"):
            last_use = entry.with_name(entry.name.removesuffix("cache") + "atime")
            if fault[1] == "writing":  # JAX stores nothing while any entry lacks this file
                last_use.touch()
            elif entry.name.startswith(f"{fault[2]}-"):  # JAX names the function, not the entry
                entry.unlink(missing_ok=True)
                last_use.unlink(missing_ok=True)
    return True


def _writable_folder() -> Path | None:
    chosen = os.environ.get("ECOEPI_CACHE_DIR")
    if chosen == "":
        return None
    try:
        base = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("ecoepi-jax")
        folder = base / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.resolve()):
            note(
                f"Warning: Other users can change {folder}, so no compiled code is kept there. "
                "Set ECOEPI_CACHE_DIR to a folder that only you can write to."
            )
            return None
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _is_private(folder: Path) -> bool:
    """Whether only this user can put code into `folder`, or put another folder in its place."""
    if not hasattr(os, "getuid"):  # Windows keeps no permissions in a mode
        return True
    own, above = folder.stat(), [parent.stat().st_mode for parent in folder.parents]
    replaceable = any(mode & stat.S_IWOTH and not mode & stat.S_ISVTX for mode in above)
    shared = own.st_uid != os.getuid() or own.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return not shared and not replaceable
