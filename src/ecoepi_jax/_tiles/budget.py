"""The memory that a grid may use, and the refusal of grids that need more."""

import functools
import math
import numbers
import os
import re
from pathlib import Path

from .._support.errors import InputError

MOST_CELLS = 10**10
_UNITS = ("B", "kB", "MB", "GB", "TB", "PB", "EB")
_COPIES = 4  # of a tile's results: in the kernel, on the host, rearranged, being written
_TILE_BYTES = {"cpu": 2**27, "accelerator": 2**30}
_TILES_IN_BUDGET = 8


class Budget:
    """`memory` bytes, or half of what the machine allows this process."""

    def __init__(self, memory: float | str | None) -> None:
        self.chosen = memory is not None
        self.bytes = _machine_memory() // 2 if memory is None else _read_size(memory)

    def admit(self, cells: int, bytes_per_cell: int, stored: bool) -> None:
        """Refuse a grid that cannot be held."""
        need = f"The results for {cells:,} cells take {format_size(cells * bytes_per_cell)}"
        if cells > MOST_CELLS:
            raise InputError(
                f"{need}. The limit is {MOST_CELLS:,} cells, even with a store. Use fewer values "
                "on each axis, or cover many parameters with Sobol samples."
            )
        if not stored and cells * bytes_per_cell > self.bytes:
            raise InputError(
                f"{need}, and the memory budget is {format_size(self.bytes)}. Write them to disk "
                'tile by tile with store="run.zarr" (--out run.zarr), use fewer cells, or raise '
                "the budget with memory= (--memory)."
            )
        if bytes_per_cell > self.bytes:
            raise InputError(
                f"One cell's results take {format_size(bytes_per_cell)}, and the memory budget is "
                f"{format_size(self.bytes)}. Raise it with memory= (--memory)."
            )

    def cells_per_tile(self, bytes_per_cell: int, backend: str) -> int:
        """The most that a tile may hold. Only a chosen budget counts: machines cut tiles alike."""
        room = _TILE_BYTES["cpu" if backend == "cpu" else "accelerator"]
        if self.chosen:
            room = min(room, self.bytes // _TILES_IN_BUDGET)
        return max(1, room // (_COPIES * bytes_per_cell))

    def tiles_at_once(self, bytes_per_tile: int) -> int:
        return max(1, self.bytes // (_COPIES * bytes_per_tile))


def format_size(size: int) -> str:
    power = min((len(str(size)) - 1) // 3, len(_UNITS) - 1)
    return f"{size / 1000**power:.3g} {_UNITS[power]}"


def _read_size(memory: float | str) -> int:
    size = math.nan
    if isinstance(memory, numbers.Real):
        size = float(memory)
    elif match := re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) ?(?:([kmgt])(i?))?b?", str(memory).lower()):
        number, prefix, binary = match.groups()
        size = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
    if not 1000 <= size < math.inf:
        raise InputError(
            f'memory must be a size of at least 1 kB, such as "8GB" or 8e9, not {memory!r}.'
        )
    return int(size)


@functools.cache
def _machine_memory() -> int:
    if not hasattr(os, "sysconf"):
        return 8 * 10**9
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits()])


def _cgroup_limits() -> list[int]:
    """The limits that a container or a batch system sets, in either version of Linux's cgroups."""
    limits = []
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        group = Path(line.split(":", 2)[-1].lstrip("/"))
        for folder in (group, *group.parents):
            limits.append(_read(Path("/sys/fs/cgroup", folder, "memory.max")))
            limits.append(_read(Path("/sys/fs/cgroup/memory", folder, "memory.limit_in_bytes")))
    return [int(limit) for limit in limits if limit.isdigit()]


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
