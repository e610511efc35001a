"""Where each series stands in a table: in a column of its own, or in the rows with its label."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from .._support.errors import InputError, unknown_name
from . import entries as cells
from .rows import as_list, label
from .table import SAMPLE_ROWS, Row, Table


class Source(NamedTuple):
    """Where one series is found: a column, and in long form the label of its rows."""

    name: str
    column: int
    replicate: str = ""
    only: tuple[int, str] | None = None


def wide_sources(table: Table, chosen: dict[str, Any], keys: Collection[int]) -> list[Source]:
    chosen = chosen or measured_columns(table, keys)
    lists = [as_list(value) for value in chosen.values()]
    if len(set(map(len, lists))) > 1 or not lists[0]:
        raise InputError("columns: give every series as many columns, one for each replicate.")
    return [
        Source(name, table.column(column), replicate)
        for name, columns in zip(chosen, lists, strict=True)
        for column, replicate in zip(columns, _replicates(lists[0]), strict=True)
    ]


def long_sources(
    table: Table,
    rows: Sequence[Row],
    chosen: dict[str, Any],
    long: Sequence[str],
    keys: Collection[int],
) -> list[Source]:
    """`long` is the column of labels, then those of values, which are replicates if several.

    With no column of values, each measured column gives a series for each label: "hare count".
    """
    names, values = table.column(long[0]), long[1:]
    labels = _labels_in(rows, names)
    if not values and len(measured := measured_columns(table, {*keys, names})) > 1:
        pairs = {
            f"{text} {name}": (table.column(header), "", (names, text))
            for text in labels
            for name, header in measured.items()
        }
        chosen = chosen or {name: name for name in pairs}
        return [Source(name, *pairs[_one_of(table, x, list(pairs))]) for name, x in chosen.items()]
    values = values or list(measured_columns(table, {*keys, names}).values())
    return [
        Source(name, table.column(column), replicate, (names, text))
        for name, text in (chosen or {text: text for text in labels}).items()
        for column, replicate in zip(values, _replicates(values), strict=True)
    ]


def measured_columns(table: Table, keys: Collection[int]) -> dict[str, str]:
    """The headers of the columns that are mostly numbers, by their names without a unit."""
    names = [cells.split_unit(header)[0] for header in table.headers]
    chosen = {}
    for column, (name, header) in enumerate(zip(names, table.headers, strict=True)):
        present = [cell for row in table.rows if not cells.is_missing(cell := row.at(column))]
        present = present[:: 1 + len(present) // SAMPLE_ROWS]
        numeric = present and 2 * sum(map(cells.is_number, present)) >= len(present)
        if name and column not in keys and numeric:
            chosen[name if names.count(name) == 1 else header] = header
    if not chosen:
        raise InputError(f"{table.source} has no column of numbers beside the time. Give columns=.")
    return chosen


def captions(table: Table, sources: Sequence[Source]) -> tuple[str, ...]:
    """What the file calls each series; nothing for one that has a column for each replicate."""
    found = {}
    for source in sources:
        header = "" if source.replicate else cells.split_unit(table.headers[source.column])[0]
        labels = "+".join(map(cells.as_text, as_list(source.only[1]))) if source.only else ""
        found[source.name] = f"{labels} {header}".strip()
    return tuple(found.values())


def _replicates(columns: Sequence[Any]) -> list[str]:
    return [cells.as_text(column) for column in columns] if len(columns) > 1 else [""]


def _labels_in(rows: Sequence[Row], column: int) -> list[str]:
    spellings = {label(row.at(column)): cells.as_text(row.at(column)) for row in reversed(rows)}
    return sorted(filter(None, spellings.values()))


def _one_of(table: Table, name: Any, known: list[str]) -> str:
    if len(found := cells.matching(cells.as_text(name), known)) != 1:
        raise InputError(f"{table.source}: {unknown_name('series', name, known)}")
    return known[found[0]]
