"""A model file's content as expression trees: reading it as people save it, and writing it."""

import dataclasses
import itertools
import math
import os
import re
import tomllib
import unicodedata
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._data.text import decode
from .._model.inputs import Input
from .._model.noise import OWN, Entry
from .._support.errors import InputError, unknown_name
from .expression import DASHES, INVISIBLE, Expression, Number, is_name, parse
from .schedules import (
    EventSource,
    entry_text,
    input_lines,
    key_text,
    quoted,
    read_events,
    read_input,
)

MAX_BYTES = 256_000
MAX_LINE = 12_000
MAX_NAME = 200
SECTIONS = ("definitions", "equations", "incidence", "parameters", "initial", "history")

_KEYS = ("name", "signed", "period", *SECTIONS, "noise", "inputs", "events")
_MOST_INPUTS = 100

_LISTED_NUMBER = re.compile(r"(?<=[\[,]) *+[-+0-9.eE]++ *+,")  # these may fill a line of any length
_ASSIGNMENT = re.compile(r"""\s*(\w+|"[^"]*"|'[^']*')\s*=(.*)""")


@dataclasses.dataclass(frozen=True)
class Source:
    """The sections of a model file, each a mapping from names to trees."""

    name: str
    signed: tuple[str, ...]
    sections: dict[str, dict[str, Expression]]
    inputs: Mapping[str, Input] = dataclasses.field(default_factory=dict)
    events: tuple[EventSource, ...] = ()
    period: Expression | None = None
    noise: Mapping[Entry, Expression] = dataclasses.field(default_factory=dict)

    def text(self, files: Mapping[str, str] | None = None) -> str:
        """The model file. Inputs are inline, unless they have an entry in `files`."""
        lines = [f"name = {quoted(self.name)}"]
        if self.signed:
            lines.append(f"signed = [{', '.join(map(quoted, self.signed))}]")
        if self.period is not None:
            lines.append(entry_text("period", self.period))
        for section in SECTIONS:
            if entries := self.sections[section]:
                lines += ["", f"[{section}]", *(entry_text(*entry) for entry in entries.items())]
        lines += ["", "[noise]"] * bool(self.noise)
        for state, group in itertools.groupby(self.noise.items(), lambda item: item[0].state):
            named = {entry.process: tree for entry, tree in group}
            table = ", ".join(entry_text(name, tree) for name, tree in named.items() if name)
            shared = f"{key_text(state)} = {{ {table} }}"
            lines.append(shared if table else entry_text(state, named[OWN]))
        for event in self.events:
            lines += ["", *event.lines()]
        for name, table in self.inputs.items():
            lines += ["", *input_lines(name, table, (files or {}).get(name))]
        return "\n".join(lines) + "\n"


@contextmanager
def blaming(section: str, key: str, value: object) -> Iterator[None]:
    """Put the key and the offending text in front of an `InputError`."""
    try:
        yield
    except InputError as error:
        entry = entry_text(key, value) if isinstance(value, Expression) else f"{key} = {value!r}"
        raise InputError(f"[{section}] {_shortened(entry)}: {error}") from None


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a model file, in whichever encoding it was saved."""
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read it: {error.strerror or error}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise InputError(
            f"It is larger than {MAX_BYTES // 1000} kB. Is it a model file? "
            "Keep long tables in files of their own."
        )
    try:
        return decode("It", data, encoding=None, wanted=())
    except InputError:
        raise InputError("It is not plain text. Save it as plain text in UTF-8.") from None


def parse_source(text: str, default_name: str, folder: Path) -> Source:
    """The content of the model file `text`, checked for form but not for meaning.

    The paths of its inputs are relative to `folder`.
    """
    document = _document(text)
    for key in document:
        if key not in _KEYS:
            problem = unknown_name("section or key", key, _KEYS)
            raise InputError(f"{problem} Equations and values go below their [section] line.")
    name, signed = document.get("name", default_name), document.get("signed", [])
    if not isinstance(name, str) or len(name) > MAX_NAME:
        raise InputError(f'name must be text of at most {MAX_NAME} characters: name = "My model".')
    if not isinstance(signed, list) or not all(isinstance(state, str) for state in signed):
        raise InputError(f'signed = {signed!r} must be a list of states: signed = ["x"].')
    declared = {key for part in document.values() if isinstance(part, dict) for key in part}
    sections = {name: _section(name, document.get(name, {}), declared) for name in SECTIONS}
    events = read_events(document.get("events", []), lambda value: _value(value, declared))
    try:
        period = _value(document["period"], declared) if "period" in document else None
    except InputError as error:
        raise InputError(f"period: {error}") from None
    inputs = _inputs(document.get("inputs", {}), folder)
    printable = "".join(letter if letter.isprintable() else " " for letter in name)
    name, noise = printable.strip() or "model", _noise(document.get("noise", {}), declared)
    return Source(name, tuple(signed), sections, inputs, events, period, noise)


def _document(text: str) -> dict[str, Any]:
    text = unicodedata.normalize("NFC", text).translate(dict.fromkeys(map(ord, INVISIBLE)))
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a"))
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE and len(_LISTED_NUMBER.sub("", line)) > MAX_LINE:
            raise InputError(
                f"Line {number} is longer than {MAX_LINE:,} characters. "
                "Move parts of it to [definitions]."
            )
    try:
        try:
            return tomllib.loads("\n".join(lines))
        except tomllib.TOMLDecodeError:
            return tomllib.loads("\n".join(map(_repaired, lines)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_message(str(error), lines)) from None
    except (RecursionError, ValueError):
        raise InputError("A value is nested too deeply or has too many digits.") from None


def _repaired(line: str) -> str:
    """`line` in TOML, where it was pasted from a paper or a page, or typed in a word processor."""
    if re.fullmatch(r"\s*```\w*\s*", line):
        return ""
    line = re.sub(r"[^\S\t]", " ", line)
    if not (match := _ASSIGNMENT.fullmatch(line)):
        return line
    key, value = match[1], match[2].strip()
    if not value.startswith(('"', "'")):
        value = re.sub("[‘’]", "'", re.sub("[“”„]", '"', value))
    if not value.startswith(('"', "'")):
        value = re.sub(r"^([-+]?)\.(?=[0-9])", r"\g<1>0.", re.sub(f"[{DASHES}]", "-", value))
        value = re.sub(r"^([-+]?[0-9]+)\.(?![0-9.])", r"\1.0", value)
    return f"{quoted(key) if key[-1].isalnum() else key} = {value}"


def _syntax_message(problem: str, lines: list[str]) -> str:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", problem)
    number = int(place[1]) if place and place[1] else len(lines)
    line = lines[number - 1].strip()
    if "overwrite" in problem or "twice" in problem:
        remedy = "Give each name and each [section] once."
    elif re.search(r"=\s*[-+]?[0-9]+[, ][0-9]", line):
        remedy = "Write decimals with a point, and no separator between thousands."
    elif re.match(r"d\w+\s*/\s*dt|\w+\s*['′’]", line):
        remedy = "Put only the state's name before the = sign."
    else:
        remedy = 'Write name = 1.5 for a number, and name = "a*b", in quotes, for an expression.'
    cause = problem[: place.start()] if place else problem
    return f"Line {number} is not valid TOML ({cause}): {_shortened(line)!r}. {remedy}"


def _inputs(entries: object, folder: Path) -> dict[str, Input]:
    if not isinstance(entries, dict) or len(entries) > _MOST_INPUTS:
        raise InputError(f"inputs must be a section [inputs], of {_MOST_INPUTS} entries at most.")
    inputs = {}
    for name, entry in entries.items():
        try:
            _check_name(name)
            inputs[name] = read_input(entry, folder)
        except InputError as error:
            raise InputError(f"[inputs] {_shortened(repr(name)[1:-1])}: {error}") from None
    return inputs


def _section(section: str, entries: object, declared: Container[str]) -> dict[str, Expression]:
    if not isinstance(entries, dict):
        raise InputError(f"{section} must be a section: a line [{section}], then name = value.")
    trees = {}
    for key, value in entries.items():
        with blaming(section, key if key.isprintable() else repr(key), value):
            if key in ("name", "signed") and isinstance(value, list):
                raise InputError(f"Move {key} to the top of the file, above the first [section].")
            _check_name(key)
            trees[key] = _value(value, declared)
    return trees


def _noise(entries: object, declared: Container[str]) -> dict[Entry, Expression]:
    if not isinstance(entries, dict):
        raise InputError('noise must be a section: a line [noise], then lines N = "sigma*N".')
    trees = {}
    for state, value in entries.items():
        with blaming("noise", state if state.isprintable() else repr(state), value):
            for name in [state, *(value if isinstance(value, dict) else ())]:
                _check_name(name)
            named = value if isinstance(value, dict) else {OWN: value}
            trees |= {Entry(state, name): _value(x, declared) for name, x in named.items()}
    return trees


def _check_name(key: str) -> None:
    if not is_name(key) or len(key) > MAX_NAME:
        raise InputError(
            f"A name is a letter followed by letters, digits or _, {MAX_NAME} at most. "
            "Write S, not S', dS/dt or S(0)."
        )


def _value(value: object, declared: Container[str]) -> Expression:
    if isinstance(value, str):
        return parse(value, declared)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError("Give one number, or an expression in quotes.")
    if abs(value) >= 2**1023 or math.isnan(value):
        raise InputError("It is not a finite number. Give it a finite value.")
    return Number(float(value))


def _shortened(text: str) -> str:
    return text if len(text) <= 200 else f"{text[:197]}..."
