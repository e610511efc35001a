"""Which value each replicate takes: from a column, from `given`, or from what is fitted."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.series import TimeSeries
from .._model import Model
from .._model.base import as_parameter, is_traced
from .._model.system import initial_names, structure
from .._model_file.names import declared_as
from .._support.errors import InputError, briefly, unknown_name

CONDITIONS, GIVEN = "conditions", "given"


class Entry(NamedTuple):
    """One item of an argument such as `free` or `given`."""

    source: str  # the argument
    key: str  # as the user wrote it
    value: Any
    specific: bool  # it is for one replicate, and so overrules an entry for all


# For each parameter or initial value that something sets, the entry that holds in each replicate.
Design = dict[str, list[Entry | None]]


def replicate_key(name: str, label: str) -> str:
    """What results call one replicate's value."""
    return f"{name}[{label}]" if label else name


def split_key(key: Any) -> tuple[str, str | None]:
    """ "V(0)[control]" as its name and its replicate."""
    found = re.fullmatch(r"([^\[]+)\[(.*)\]\s*", str(key), re.DOTALL)
    return (found[1].strip(), found[2]) if found else (str(key), None)


def foreign_names(model: Model, *arguments: Iterable[Any] | None) -> list[str]:
    """The names among these keys that the model lacks. An observed expression may use them."""
    names = (split_key(key)[0] for keys in arguments for key in keys or ())
    known = [*model.parameters, *model.states]
    return [n for n in dict.fromkeys(names) if n.isidentifier() and not declared_as(n, known)]


def as_mapping(value: Any, argument: str, example: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping | None):
        raise InputError(f"{argument} must be a dict such as {example}, not {briefly(value)}.")
    return value or {}


def read_design(
    model: Model,
    data: TimeSeries | None,
    extras: Sequence[str],
    arguments: Mapping[str, Mapping[str, Any]],
) -> Design:
    """The data's conditions and the `arguments`, by name. `extras` are names beside the model's."""
    labels = data.replicates if data else ()
    design: Design = {}
    entries = [
        (Entry(source, key, value, split_key(key)[1] is not None), *split_key(key))
        for source, items in arguments.items()
        for key, value in items.items()
    ]
    for entry, written, label in sorted(entries + _conditions(data), key=lambda e: e[0].specific):
        name = _known_name(model, extras, written, entry.source)
        if entry.source in (CONDITIONS, GIVEN):
            entry = entry._replace(value=_checked_value(model, name, entry))
        row = design.setdefault(name, [None] * max(len(labels), 1))
        for place in range(len(row)) if label is None else [_place(labels, label, entry)]:
            if (other := row[place]) and other.specific == entry.specific:
                raise InputError(
                    f"{entry.key} is set twice, by {other.source} and by {entry.source}. "
                    "Remove one of the two."
                )
            row[place] = entry
    for name in extras:
        if None in (row := design.get(name, [None])):
            where = f" in replicate {labels[row.index(None)]}" if labels else ""
            raise InputError(f"{name} has no value{where}. Give it one with given=, or free it.")
    return design


def check_range(model: Model, name: str, lowest: float, remedy: str) -> None:
    """Refuse a negative population or delay."""
    starts = initial_names(model)
    if lowest < 0 and name in starts and starts[name] not in model.signed:
        raise InputError(f"{name} is a population, and cannot be {lowest:g}. {remedy}")
    shape = structure(model)  # in a delay that varies, or a limit, a parameter may well be negative
    if lowest < 0 and name in shape.delay_parameters and not shape.is_live:
        raise InputError(f"{name} sets a delay, and cannot be {lowest:g}. {remedy}")


def _conditions(data: TimeSeries | None) -> list[tuple[Entry, str, str | None]]:
    entries = []
    for name, column in data.conditions.items() if data else ():
        assert data is not None
        for label in data.replicates or [None]:
            rows = np.flatnonzero(data.replicate == label) if label else np.arange(len(data))
            if (differs := column[rows] != column[rows[0]]).any():
                raise InputError(
                    f"The condition {name} varies within a replicate, at "
                    f"{data._place(rows[differs][0])}. Name the replicates with replicate=."
                )
            entry = Entry(CONDITIONS, replicate_key(name, label or ""), column[rows[0]], True)
            entries.append((entry, name, label))
    return entries


def _known_name(model: Model, extras: Sequence[str], name: str, source: str) -> str:
    known = [*model.parameters, *initial_names(model), *extras]
    if found := (name if name in known else declared_as(name, known)):
        return found
    if name in model.states:
        raise InputError(f"{source}: {name} is a state. For its initial value, write '{name}(0)'.")
    raise InputError(f"{source}: {unknown_name('parameter', name, known)}")


def _place(labels: Sequence[str], label: str, entry: Entry) -> int:
    if not labels:
        raise InputError(
            f"{entry.source}: {entry.key} names a replicate, and the data have none. "
            "Read them with replicate=."
        )
    if label not in labels and (label := label.strip()) not in labels:
        raise InputError(f"{entry.source}, {entry.key}: {unknown_name('replicate', label, labels)}")
    return labels.index(label)


def _checked_value(model: Model, name: str, entry: Entry) -> Any:
    value = as_parameter(f"{entry.source}: {entry.key}", entry.value)
    if not is_traced(value):
        check_range(model, name, value, f"Correct {entry.key} in {entry.source}.")
    return value
