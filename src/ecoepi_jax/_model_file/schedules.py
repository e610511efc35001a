"""The [inputs] and [[events]] of a model file: from TOML's values, and back to text."""

import dataclasses
import json
import textwrap
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._model.events import MOST_EVENTS
from .._model.inputs import Input
from .._model.tables import FOR_EVER
from .._support.errors import InputError, unknown_name
from .expression import Expression, Number, number_text, to_text

_INLINE_KEYS = ("times", "values", "hold", "until")
_FILE_KEYS = (
    *("file", "time", "column", "hold", "until", "gaps", "where", "between", "time_scale"),
    *("repeats", "missing", "skip", "decimal", "date_format", "encoding", "sheet"),
)
TIMING_KEYS = ("every", "from", "until", "when")
_EVENT_KEYS = ("name", "at", *TIMING_KEYS, "set")


@dataclasses.dataclass(frozen=True)
class EventSource:
    name: str | None
    at: tuple[Expression, ...] | None
    timing: dict[str, Expression]  # those of `TIMING_KEYS` that are given
    set: dict[str, Expression]

    def lines(self) -> Iterator[str]:
        yield "[[events]]"
        if self.name:
            yield f"name = {quoted(self.name)}"
        if self.at is not None:
            yield _list("at", list(map(value_text, self.at)))
        yield from (entry_text(*entry) for entry in self.timing.items())
        yield from (f"set.{entry_text(*entry)}" for entry in self.set.items())


def read_events(entries: object, tree: Callable[[object], Expression]) -> tuple[EventSource, ...]:
    """`tree` parses one value."""
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError("Begin each event with a line [[events]], in double brackets.")
    if len(entries) > MOST_EVENTS:
        raise InputError(
            f"There are more than {MOST_EVENTS} [[events]]. Give one event many times, "
            "and take sizes that differ from a held input."
        )
    found = []
    for number, entry in enumerate(entries, 1):
        try:
            found.append(_event(entry, tree))
        except InputError as error:
            raise InputError(f"Event {number}: {error}") from None
    return tuple(found)


def _event(entry: dict[str, Any], tree: Callable[[object], Expression]) -> EventSource:
    _check_keys(entry, _EVENT_KEYS)
    if sum(key in entry for key in ("at", "every", "when")) != 1:
        raise InputError('Give exactly one of at = [30, 60], every = "T" and when = "N > limit".')
    if "every" not in entry and ("from" in entry or "until" in entry):
        raise InputError("from and until go with every. In a condition, write: and t > 30.")
    changes, name, at = entry.get("set"), entry.get("name"), entry.get("at")
    if not isinstance(changes, dict) or not changes:
        raise InputError('Say what it does: set = { N = "(1 - p)*N" }.')
    if name is not None and not (isinstance(name, str) and name.isprintable()):
        raise InputError('Its name must be one line of text: name = "cull".')

    def read(key: str, value: object) -> Expression:
        try:
            return tree(value)
        except InputError as error:
            raise InputError(f"{key} = {value!r:.200}: {error}") from None

    times = at if isinstance(at, list) else [at]
    return EventSource(
        name,
        None if at is None else tuple(read("at", time) for time in times),
        {key: read(key, entry[key]) for key in TIMING_KEYS if key in entry},
        {state: read(state, value) for state, value in changes.items()},
    )


def read_input(entry: object, folder: Path) -> Input:
    """A path in `entry` is relative to `folder`."""
    if not isinstance(entry, dict) or not ("file" in entry or {"times", "values"} <= entry.keys()):
        raise InputError(
            'Give { file = "lake.csv", time = "day", column = "T" }, '
            "or { times = [0, 20], values = [4, 9] }."
        )
    _check_keys(entry, _FILE_KEYS if "file" in entry else _INLINE_KEYS)
    if "file" not in entry:
        return Input(**entry)
    if not all(isinstance(entry.get(key, ""), str) for key in ("file", "time", "column")):
        raise InputError("Put the names of the file and of its columns in quotes.")
    options = dict(entry)
    return Input.read(folder / Path(options.pop("file")).expanduser(), **options)


def input_lines(name: str, table: Input, file: str | None) -> Iterator[str]:
    """The input, inline or as a reference to the `file` that `table_text` fills."""
    yield f"[inputs.{key_text(name)}]"
    if file is None:
        yield _list("times", list(map(_float_text, table.times.tolist())))
        yield _list("values", list(map(_float_text, table.values.tolist())))
    else:
        yield from (f"file = {quoted(file)}", 'time = "time"', 'column = "value"', 'decimal = "."')
    if table.hold:
        yield "hold = true"
        if file is not None or table.edges[-1] != FOR_EVER:
            yield f"until = {_float_text(table.edges[-1])}"


def table_text(table: Input) -> str:
    rows = np.column_stack([table.times, table.values]).tolist()
    return "time,value\n" + "".join(f"{time!r},{value!r}\n" for time, value in rows)


def _check_keys(entry: Mapping[str, Any], known: tuple[str, ...]) -> None:
    for key in entry:
        if key not in known:
            raise InputError(unknown_name("key", key, known))


def _float_text(value: Any) -> str:
    return number_text(value) if abs(value) < 1e15 else repr(float(value))


def _list(key: str, items: list[str]) -> str:
    # A line may break between the items only, so their own spaces are hidden meanwhile.
    text = ", ".join(item.replace(" ", "\0") for item in items)
    lines = textwrap.wrap(text, 90, break_long_words=False, break_on_hyphens=False)
    inside = "".join(lines) if len(lines) < 2 else "".join(f"\n  {x}" for x in lines) + ",\n"
    return f"{key} = [{inside}]".replace("\0", " ")


def entry_text(key: str, tree: Expression) -> str:
    return f"{key_text(key)} = {value_text(tree)}"


def key_text(key: str) -> str:
    return key if key.isascii() else quoted(key)


def value_text(tree: Expression) -> str:
    return to_text(tree) if isinstance(tree, Number) else quoted(to_text(tree))


def quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
