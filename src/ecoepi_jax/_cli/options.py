"""The arguments that the commands share, and how their text is read."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from .._support.errors import InputError
from .._support.export import PICTURE_SUFFIXES, TABLE_SUFFIXES, check_suffix

if TYPE_CHECKING:
    from .._model import Model

_MOST_OUTPUTS = 10_000_000  # 80 MB for each state


def output_file(*suffixes: str) -> Callable[[Path | None], Path | None]:
    """An option's callback that refuses an unusable file name before any work is done."""

    def check(path: Path | None) -> Path | None:
        if path is not None:
            check_suffix(path, suffixes)
            folder = next(folder for folder in path.absolute().parents if os.path.exists(folder))
            if not folder.is_dir():
                raise InputError(f"Cannot write {path}: {folder} is a file. Choose another place.")
        return path

    return check


def option(flag: str, metavar: str, help: str, **details: Any) -> Any:
    """An option that takes a value."""
    return typer.Option(flag, metavar=metavar, help=help, **details)


def file_option(flag: str, suffixes: Sequence[str], help: str) -> Any:
    """An option that names a file to write."""
    return option(flag, "FILE", help, callback=output_file(*suffixes))


ModelArgument = Annotated[
    str,
    typer.Argument(
        metavar="MODEL", help="A built-in name[:preset] (see ecoepi models), or a model file."
    ),
]
SetOption = Annotated[
    list[str] | None,
    option(
        "--set",
        "NAME=VALUE",
        "Set a parameter, tau=0.5, or an initial value, 'S(0)=10'. Repeatable.",
    ),
]
VaryOption = Annotated[
    list[str] | None,
    option(
        "--vary",
        "NAME=LOW:HIGH[:COUNT]",
        "A parameter's range, such as tau=0:3 or tau=0:3:200. Repeatable.",
    ),
]
CommunityOption = Annotated[
    list[str] | None, option("--community", "NAME", "Only this one, such as S+I+P. Repeatable.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")]
OutOption = Annotated[
    Path | None, file_option("--out", TABLE_SUFFIXES, "Write the data to a .csv or .nc file.")
]
PlotOption = Annotated[
    Path | None,
    file_option("--plot", PICTURE_SUFFIXES, "Draw a picture in a .png, .pdf or .svg file."),
]
DecimalOption = Annotated[
    str | None, option("--decimal", ".|,", "A table's decimal mark, if unclear.")
]
EncodingOption = Annotated[
    str | None, option("--encoding", "NAME", "A table's encoding, if unclear.")
]
SheetOption = Annotated[str | None, option("--sheet", "NAME", "The workbook's sheet.")]
RtolOption = Annotated[float | None, typer.Option("--rtol", help="The relative tolerance.")]
AtolOption = Annotated[float | None, typer.Option("--atol", help="The absolute tolerance.")]
SolverOption = Annotated[
    str | None, option("--solver", "NAME", "The method: tsit5, or kvaerno5 for a stiff model.")
]
MaxStepsOption = Annotated[
    int | None, typer.Option("--max-steps", help="Give up a run after this many steps.")
]
MaxStepOption = Annotated[
    float | None, typer.Option("--max-step", help="The longest step, for short pulses of forcing.")
]
FirstStepOption = Annotated[
    float | None, typer.Option("--first-step", help="The step to try first.")
]
RingSizeOption = Annotated[
    int | None, typer.Option("--ring-size", help="The steps that one delay may span at first.")
]
HistoryOption = Annotated[
    list[str] | None,
    typer.Option(
        "--history",
        metavar="STATE=VALUE|FILE",
        help="The past: a constant, I=0 (repeatable), or a table of times and states.",
    ),
]


class Range(NamedTuple):
    low: float
    high: float
    count: int | None  # pyright: ignore[reportIncompatibleMethodOverride]


def chosen_model(source: str, settings: Sequence[str] | None = None) -> "Model":
    """The model that MODEL and --set describe."""
    values = {
        name: parse_number(text, f"--set {name}={text}")
        for name, text in parse_assignments(settings, "--set", "tau=0.5").items()
    }
    from ..models._catalogue import load_model

    return load_model(source).replace(**values)


def chosen_start(model: "Model", history: Sequence[str] | None) -> dict:
    """The arguments `history` and `y0` for --history. --set 'S(0)=10' overrules it at the start."""
    if not history:
        return {}
    if len(history) == 1 and ("=" not in history[0] or os.path.isfile(history[0])):
        from .._data.read import read_series

        table = read_series(history[0])
        if table.censored is not None:
            place = table._place(int(table.censored.any(axis=1).argmax()))
            raise InputError(f"{place} gives a limit, and a history needs values. Write a number.")
        return {"y0": model._start, "history": (table.ts, {n: table[n] for n in table.names})}
    texts = parse_assignments(history, "--history", "I=0")
    values = {name: parse_number(text, f"--history {name}={text}") for name, text in texts.items()}
    return {"y0": model._start, "history": values}


def given(**options: object) -> dict:
    """The options that the user gave, so that the others keep the library's defaults."""
    return {name: value for name, value in options.items() if value is not None}


def parse_assignments(texts: Sequence[str] | None, flag: str, example: str) -> dict[str, str]:
    """The NAME=TEXT values of a repeatable `flag`, each name once."""
    assignments = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"{flag} {text}: write a name, = and a value: {flag} {example}.")
        if name in assignments:
            raise InputError(f"{flag} gives {name} twice. Keep one.")
        assignments[name] = value
    return assignments


def parse_ranges(texts: Sequence[str] | None, flag: str = "--vary") -> dict[str, Range]:
    """The NAME=LOW:HIGH[:COUNT] values of a repeatable `flag`."""
    return {
        name: parse_range(text, f"{flag} {name}={text}")
        for name, text in parse_assignments(texts, flag, "tau=0:3").items()
    }


def parse_range(text: str, where: str) -> Range:
    """LOW:HIGH[:COUNT]. `where` starts an error's message."""
    parts = text.split(":")
    if len(parts) not in (2, 3):
        raise InputError(f"{where}: write the range as LOW:HIGH or LOW:HIGH:COUNT, such as 0:3.")
    low, high, *count = (parse_number(part, where) for part in parts)
    if low >= high:
        raise InputError(f"{where}: the range is empty. Put the smaller number first.")
    if count and not (count[0].is_integer() and count[0] >= 2):
        raise InputError(
            f"{where}: the third number counts the points. Give a whole number from 2."
        )
    return Range(low, high, int(count[0]) if count else None)


def parse_times(text: str, default_count: int) -> tuple[float, float, int]:
    """The value of --time: END, or START:END[:COUNT]."""
    start, end, count = parse_range(text if ":" in text else f"0:{text}", f"--time {text}")
    if count and count > _MOST_OUTPUTS:
        raise InputError(f"--time {text}: ask for at most {_MOST_OUTPUTS:,} outputs.")
    return start, end, count or default_count


def parse_number(text: str, where: str) -> float:
    """One finite number. `where` starts an error's message."""
    try:
        number = float(text.replace("−", "-"))
    except ValueError:
        remedy = "Repeat the option for each name." if "=" in text else "Write it as 0.5 or 1e-3."
        raise InputError(f"{where}: {text!r} is not a number. {remedy}") from None
    if not math.isfinite(number):
        raise InputError(f"{where}: {text} is not finite. Give a finite number.")
    return number
