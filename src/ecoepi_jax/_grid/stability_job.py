"""One tile of a stability map."""

import dataclasses
import enum
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._equilibria.communities import community_mask, community_name
from .._equilibria.judging import judge_examined
from .._equilibria.newton import Examined
from .._equilibria.parameter_sets import ParameterSets
from .._equilibria.possible import can_rest
from .._equilibria.search import MAX_EQUILIBRIA, Found, Problems
from .._model.base import Model
from .._model.laws import laws_by_cell
from .._model.reduced import reduced
from .._model.system import require_autonomous, structure
from .._roots.verdict import Verdict
from .._support.batches import where
from .stability_layout import Layout, layout
from .stability_tracking import track

# From this many cells, or random starts, in all communities together, running the search's kernels
# in NumPy takes about as long as compiling them.
_CELLS_WORTH_COMPILING, _STARTS_WORTH_COMPILING = 2048, 16_384


class MapStatus(enum.IntEnum):
    """What is known of one community in one cell."""

    OK = 0  # the numbers are verified, or there is no equilibrium
    NEUTRAL = 1  # the numbers are verified, and the rightmost root is on the imaginary axis
    SINGULAR = 2  # the equations have no derivative at the equilibrium
    CONTINUUM = 3  # the equilibria are not isolated
    UNVERIFIED = 4  # a rightmost root could not be verified, or there are too many equilibria
    INVALID = 5  # a delay is negative, or the equations are not finite, at these parameters


FAILURES = frozenset({MapStatus.UNVERIFIED, MapStatus.INVALID})
UNDECIDED = FAILURES | {MapStatus.NEUTRAL, MapStatus.CONTINUUM}


def map_tile(
    model: Model,
    values: Mapping[str, np.ndarray],
    communities: Sequence[str],
    *,
    device: Any = None,
) -> dict[str, np.ndarray]:
    """Arrays (cell, community) for the cells whose parameters are `values` (cell,).

    `equilibria` and `stable` are counts. `abscissa`, `frequency` and `unstable_roots` describe the
    most stable equilibrium, and are NaN without one that is verified.
    """
    require_autonomous(model, "equilibria", values)
    count = max((len(column) for column in values.values()), default=1)
    starts = tuple(name for name in values if name not in model.parameters)
    result: dict[str, np.ndarray] = {}
    for held, cells in laws_by_cell(model, values, count).items():
        own = {name: where(cells, [np.asarray(column)])[0] for name, column in values.items()}
        part = _map_cells(reduced(model, held, starts), own, communities, device)
        if cells.all():
            return part
        for key, table in part.items():
            result.setdefault(key, np.empty((count, len(communities)), table.dtype))[cells] = table
    return result


def _map_cells(
    model: Model, values: Mapping[str, np.ndarray], communities: Sequence[str], device: Any
) -> dict[str, np.ndarray]:
    """`map_tile` for cells that share their conserved totals and counters."""
    sets = ParameterSets.of(model, values)
    count = sets.parameters.shape[1]
    masks = np.array([community_mask(model, name) for name in communities])
    searched = can_rest(sets, masks) & _stand_for_their_masks(model, communities, masks)
    starts = _random_starts(count, len(model.states), max(searched.sum(), 1))
    work = max(count / _CELLS_WORTH_COMPILING, starts / _STARTS_WORTH_COMPILING) * searched.sum()
    sets = dataclasses.replace(sets, device=device, compiled=work >= 1)
    nearby = layout(list(values.values()) or [np.zeros(1)])
    columns = []
    for mask, wanted in zip(masks, searched, strict=True):
        present = np.broadcast_to(mask[:, None], (len(mask), count))
        problems = Problems(sets, np.arange(count), present)
        columns.append(
            _describe(sets, nearby, *track(problems, nearby, starts)) if wanted else _empty(count)
        )
    result = {key: np.stack([column[key] for column in columns], axis=1) for key in columns[0]}
    invalid = _invalid(sets, np.flatnonzero((result["equilibria"] == 0).any(axis=1)))
    result["status"][invalid] = np.where(
        result["equilibria"][invalid] == 0, MapStatus.INVALID, result["status"][invalid]
    )
    return result


def _stand_for_their_masks(model: Model, names: Sequence[str], masks: np.ndarray) -> np.ndarray:
    """Of names that differ only in their counters, the one that `equilibria` uses, or the first."""
    chosen: dict[bytes, str] = {}
    for name, mask in zip(names, masks, strict=True):
        if mask.tobytes() not in chosen or name == community_name(model, mask):
            chosen[mask.tobytes()] = name
    return np.isin(names, list(chosen.values()))


def _empty(count: int) -> dict[str, np.ndarray]:
    """The map's variables for a community that has no equilibrium."""
    roots = {name: np.full(count, np.nan) for name in ("abscissa", "frequency", "unstable_roots")}
    counts = {name: np.zeros(count, dtype=int) for name in ("equilibria", "stable")}
    return roots | counts | {"status": np.zeros(count, dtype=np.int8)}


def _random_starts(cells: int, states: int, communities: int) -> int:
    """For each community: one for eight cells, and more in a small tile, where they cost little."""
    affordable = min(16_384, 2**27 / cells) * min(1, 9 / states**2) * min(1, 8 / communities)
    return int(np.clip(affordable, 1 + cells // 8, 32 * cells))


def _invalid(sets: ParameterSets, index: np.ndarray) -> np.ndarray:
    """Those of the cells at `index` in which the model cannot be evaluated."""
    for factor in (1, 1e-3, 37):
        states = np.broadcast_to(factor * sets.typical[:, None], (len(sets.typical), len(index)))
        if len(index):
            examined = sets.examine(index, states)
            causal = examined.causal[~np.array(structure(sets.model).varying, bool)].all(axis=0)
            index = index[~(np.isfinite(examined.rates).all(axis=0) & causal)]
    return index


def _describe(
    sets: ParameterSets, nearby: Layout, found: Found, examined: Examined
) -> dict[str, np.ndarray]:
    """The map's variables for one community."""
    result = _empty(len(nearby.order))
    result["equilibria"] = np.bincount(found.problem, minlength=len(nearby.order))
    status = result["status"]
    if not len(found.problem):
        return result
    smooth, causal = np.isfinite(examined.jacobian).all(axis=(0, 1)), examined.causal.all(axis=0)
    status[found.problem[~smooth]] = MapStatus.SINGULAR
    status[found.problem[smooth & found.continuum]] = MapStatus.CONTINUUM
    invalid = found.problem[~causal]
    regular = smooth & causal & ~found.continuum
    if regular.any():
        found, examined = Found(*where(regular, found)), Examined(*where(regular, examined))
        verdicts = judge_examined(
            sets.model, examined, found.error, _labels(nearby, found), sets.device
        )
        _record_most_stable(result, found.problem, verdicts)
    status[invalid] = MapStatus.INVALID
    if structure(sets.model).state_in_delays:  # with a negative delay it is no solution
        np.subtract.at(result["equilibria"], invalid, 1)
    return result


def _labels(nearby: Layout, found: Found) -> list[np.ndarray]:
    """Groups of similar equilibria: those of one patch that have the same rank in their cells."""
    rank = np.zeros(len(found.problem), dtype=int)
    if np.bincount(found.problem).max() > 1:
        order = np.lexsort((*found.state, found.problem))
        cell = found.problem[order]
        rank[order] = np.arange(len(cell)) - np.searchsorted(cell, cell)
    return [patch[found.problem] * (rank.max() + 1) + rank for patch in nearby.patches]


def _record_most_stable(result: dict[str, np.ndarray], cell: np.ndarray, verdicts: Verdict) -> None:
    result["stable"] = np.bincount(cell[verdicts.stable], minlength=len(result["stable"]))
    with np.errstate(invalid="ignore"):
        least = np.full(len(result["stable"]), np.inf)
        np.minimum.at(least, cell, verdicts.rightmost.real)  # one unverified root makes it NaN
    least[result["equilibria"] >= MAX_EQUILIBRIA] = np.nan
    best = np.flatnonzero(verdicts.rightmost.real == least[cell])
    root, unstable, stable = (
        verdicts.rightmost[best],
        verdicts.unstable_roots[best],
        verdicts.stable[best],
    )
    cell = cell[best]
    result["abscissa"][cell], result["frequency"][cell] = root.real, root.imag
    result["unstable_roots"][cell] = unstable
    result["status"][cell] = np.where(stable | (unstable > 0), MapStatus.OK, MapStatus.NEUTRAL)
    result["status"][np.isnan(least)] = MapStatus.UNVERIFIED
