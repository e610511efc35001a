"""Telling whether a store holds the run that is asked for."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model import Model
from .._model.events import events, stated_period
from .._model.inputs import Input
from .._model.noise import coefficients, entries
from .._model.switches import switched
from .._model.system import delays, field, initial_values, jump, structure
from .._model.tables import Numbers
from .._model_file.file_model import FileModel
from .._version import __version__
from .cells import Cells, Columns
from .job import Job

Fingerprint = dict[str, Any]

_PROBES = 16


def fingerprint(job: Job, cells: Cells) -> Fingerprint:
    """Everything that decides the results, as JSON values.

    The equations are recorded twice. Their trace shows any change, but its text differs between
    releases of JAX; their values at a few points can be compared under any release.
    """
    model, points = job.model, _probe_points(job, cells)
    starts = {f"{state}(0)": float(value) for state, value in (model._start or {}).items()}
    given = {**{name: float(value) for name, value in model.parameters.items()}, **starts}
    trace = jax.make_jaxpr(lambda *point: _probe(model, *point))(*points)
    text = re.sub(r"0x[0-9a-f]+", "", str(trace))  # addresses differ from run to run
    values = np.asarray(_compiled_probe(model, *points)).ravel().tolist()
    return {
        "kind": job.kind,
        "states": [list(model.states), sorted(model.signed)],
        "grid": [list(cells.axes), list(cells.shape), digest(cells.axes.values())],
        "options": {**job.options, "precision": str(jax.dtypes.canonicalize_dtype(float))},
        "parameters": {name: value for name, value in given.items() if name not in cells.axes},
        "software": f"ecoepi-jax {__version__}, jax {jax.__version__}",
        "trace": [hashlib.sha256(text.encode()).hexdigest(), digest(trace.consts)],
        "values": [value if np.isfinite(value) else None for value in values],
        **({"inputs": digest(tables)} if (tables := _tables(model)) else {}),
        **({"noise": list(map(list, entries(model)))} if entries(model) else {}),
    }


def _tables(model: Model) -> list[Any]:
    """The columns of the inputs. A few probes would miss a change in one row."""
    leaves = jax.tree.leaves(model, is_leaf=lambda leaf: isinstance(leaf, Input))
    held = [x for leaf in leaves if isinstance(leaf, Input) for x in (leaf.edges, leaf.values)]
    read = (switch.table for switch in switched(model).switches if switch.table)
    columns = (x for table in read if table.bounded for x in (table.edges, table.values))
    return held + [column.array for column in columns if isinstance(column, Numbers)]


def difference(stored: Fingerprint, asked: Fingerprint) -> str | None:
    """How the run in a store differs from the one asked for, in words; None if it does not."""
    if stored["kind"] != asked["kind"]:
        return f"it holds a {stored['kind'].replace('_', ' ')}"
    if stored["states"] != asked["states"]:
        return f"its model has the states {', '.join(stored['states'][0])}"
    if stored["grid"] != asked["grid"]:
        names, shape, _ = stored["grid"]
        return f"it has another grid, of {' by '.join(map(str, shape))} in {', '.join(names)}"
    for part in ("options", "parameters"):
        if changed := _changed_entry(stored[part], asked[part]):
            return changed
    if stored.get("inputs") != asked.get("inputs"):
        return "its model has other inputs"
    if stored.get("noise") != asked.get("noise"):
        return "its model has other noise"
    retraced = stored["software"] == asked["software"] and stored["trace"] != asked["trace"]
    if retraced or not _agree(stored["values"], asked["values"]):
        return "its model has other equations, initial values or history"
    return None


def digest(arrays: Iterable[Any]) -> str:
    """A hash of the numbers in `arrays` that is the same on every machine."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.ascontiguousarray(array, dtype="<f8").data)
    return total.hexdigest()


def _changed_entry(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> str | None:
    for name in {**stored, **asked}:
        if stored.get(name) != asked.get(name):
            return f"it has {name} = {stored.get(name, 'unset')}, not {asked.get(name, 'unset')}"
    return None


def _agree(stored: list[float | None], asked: list[float | None]) -> bool:
    old, new = np.array(stored, dtype=float), np.array(asked, dtype=float)
    rounding = np.sqrt(jnp.finfo(float).eps) / 10
    return old.shape == new.shape and np.allclose(old, new, rounding, 0, equal_nan=True)


def _probe_points(job: Job, cells: Cells) -> tuple[Any, ...]:
    states, lags = len(job.model.states), len(structure(job.model).lag_states)
    # Scattered in [0, 1) by arithmetic alone: a random generator may change between releases.
    count = np.arange(1.0, 1 + _PROBES * (2 + states + lags)).reshape(_PROBES, -1)
    unit = count**2 * 0.6180339887498949 % 1
    chosen = [cells.at(int(fraction * cells.size)) for fraction in unit[:, 0]]
    columns = {name: np.array([cell[name] for cell in chosen]) for name in cells.axes}
    start, end = job.span
    levels = 10 ** (6 * unit[:, 2:] - 2)
    return columns, np.float64(start), (end - start) * unit[:, 1], *np.hsplit(levels, [states])


def _probe(
    model: Model,
    columns: Columns,
    start: Float[Array, ""],
    elapsed: Float[Array, " probe"],
    y: Float[Array, "probe state"],
    lagged: Float[Array, "probe lag"],
) -> Float[Array, "probe value"]:
    def at(cell: Mapping[str, Any], elapsed: Array, y: Array, lagged: Array) -> Array:
        member = model.replace(**cell)
        rates, lags = (
            field(member, start + elapsed, y, lagged, "written"),
            delays(member, start + elapsed, y),
        )
        past = member.history(start - jnp.max(lags, initial=0.0) / (1 + y[0]))
        starts = jax.tree.leaves([initial_values(member, start), past])
        t = start + elapsed

        def earlier(state: str, delay: Any) -> Array:
            return y[member.states.index(state)] * (2 + jnp.cos(delay))

        noise = coefficients(member, t, y, earlier).values()
        return jnp.hstack([rates, lags, *starts, *_of_events(member, t, y, lagged), *noise])

    return jax.vmap(at)(columns, elapsed, y, lagged)


def _of_events(model: Model, t: Array, y: Array, lagged: Array) -> Iterator[Any]:
    """What each event does and when; and the period, if the model's file states one."""
    for number, event in enumerate(events(model)):
        times = jnp.hstack([0.0, *event.listed])
        yield from (
            jump(model, number, t, y, lagged),
            (times * np.cos(np.arange(len(times)))).sum(),
        )
        yield from (np.nan if x is None else x for x in (event.every, event.start, event.until))
    if (read := switched(model)).conditions:
        done = read.evaluate(model, t, y, lagged)
        yield from (read.argument(k, done) for k, x in enumerate(read.switches) if x.condition)
        yield from (done[position] for position in read.conditions.values())
    if isinstance(model, FileModel) and (period := stated_period(model)) is not None:
        yield period


_compiled_probe = eqx.filter_jit(_probe)
