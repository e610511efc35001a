"""From the text of `ecoepi fit`'s options to the arguments of `read_series` and `fit`."""

import dataclasses
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from typer.core import TyperCommand

from .._support.errors import InputError, unknown_name
from . import options
from .options import parse_assignments, parse_number
from .output import note

if TYPE_CHECKING:
    from .._data.series import TimeSeries
    from .._model import Model

Intervals = dict[str, tuple[float, float]]

_LISTS = ("--time", "--noise", "--sigma", "--dispersion")


class Command(TyperCommand):
    """Repeating an option that takes a list adds to it. Typer would keep only the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = iter(args)
        kept, lists = [], {}
        for word in words:
            flag, joined, value = word.partition("=")
            if flag in _LISTS and (value := value if joined else next(words, None)) is not None:
                lists.setdefault(flag, []).append(value)
            else:
                kept.append(word)
        # A single value that is given again still replaces the first.
        for flag, values in lists.items():
            several = flag == "--time" or any("=" in value for value in values)
            kept.insert(0, f"{flag}={','.join(dict.fromkeys(values)) if several else values[-1]}")
        return super().parse_args(ctx, kept)


def model_and_bounds(
    source: str, settings: list[str] | None, free: list[str] | None, ranges: str | None
) -> tuple["Model", Intervals]:
    """--set and --free take precedence over what --ranges gives."""
    parsed = options.parse_ranges(free, "--free")
    if counted := [name for name, (_, _, count) in parsed.items() if count]:
        raise InputError(f"--free {counted[0]} takes only LOW:HIGH. Remove the third number.")
    bounds = {name: (low, high) for name, (low, high, _) in parsed.items()}
    if not bounds and not ranges:
        raise InputError("Nothing is free. Give what to fit, with bounds: --free tau=5:25.")
    model = options.chosen_model(source, settings)
    if ranges is None:
        return model, bounds
    from ..models._ranges import RANGES

    if ranges not in RANGES:
        raise InputError(unknown_name("set of ranges", ranges, RANGES))
    named, chosen = RANGES[ranges], parse_assignments(settings, "--set", "tau=0.5")
    if not {*named.free, *named.fixed} <= set(model.parameters):
        raise InputError(f"The ranges {ranges} are for the model {named.model}.")
    model = model.replace(**{name: x for name, x in named.fixed.items() if name not in chosen})
    return model, {name: x for name, x in named.free.items() if name not in chosen} | bounds


def filters(texts: list[str] | None) -> dict[str, list[str]] | None:
    found: dict[str, list[str]] = {}
    for text in texts or ():
        for name, value in parse_assignments([text], "--where", "set=4").items():
            found.setdefault(name, []).append(value)
    return found or None


def span(text: str | None, flag: str) -> list[str | None] | None:
    """FIRST:LAST, where either may be left out."""
    if text is None:
        return None
    if text.count(":") != 1:
        raise InputError(f"{flag} {text}: give two parts, as in {flag} 0:200.")
    return [part.strip() or None for part in text.split(":")]


def items(texts: Sequence[str] | str | None) -> list[str] | None:
    """The parts between commas. A comma in brackets, as in max(S, 1), separates nothing."""
    if not texts:
        return None
    found, depth = [""], 0
    for character in texts if isinstance(texts, str) else ",".join(texts):
        depth += (character in "([") - (character in ")]")
        if character == "," and depth <= 0:
            found.append("")
        else:
            found[-1] += character
    return [part.strip() for part in found if part.strip()]


def word_or_number(text: str | None) -> str | float | None:
    try:
        return text and parse_number(text, "")
    except InputError:
        return text


def one_or_by_name(texts: Sequence[str] | None, flag: str, example: str) -> Any:
    """One value for all, or a dict from NAME=VALUE for each."""
    if not texts:
        return None
    if len(texts) == 1 and "=" not in texts[0]:
        return word_or_number(texts[0])
    return {name: word_or_number(x) for name, x in parse_assignments(texts, flag, example).items()}


def numbers(texts: Sequence[str] | None, flag: str, example: str) -> dict[str, float] | None:
    found = parse_assignments(texts, flag, example)
    return {name: parse_number(x, f"{flag} {name}={x}") for name, x in found.items()} or None


def forecast_span(text: str | None) -> tuple[str, str, int | None] | None:
    """FIRST:LAST[:COUNT]. The ends stay text, because they may be dates."""
    if text is None:
        return None
    match = re.fullmatch(r"([^:]+):([^:]+)(?::(\d{1,6}))?", text)
    if not match or int(match[3] or 2) < 2:
        raise InputError(
            f"--predict {text}: write FIRST:LAST or FIRST:LAST:COUNT, as in 0:60:61, with a count "
            "from 2 to 999999."
        )
    return match[1], match[2], int(match[3]) if match[3] else None


def states_in(data: "TimeSeries", model: "Model", quiet: bool = False) -> "TimeSeries":
    """The series that are named after states; or the only series, for the only state."""
    from .._fitting.measures import state_called

    states = {name: state for name in data.names if (state := state_called(model, name))}
    remark = ""
    if not states and len(data.names) == len(model.states) == 1:
        states = {data.names[0]: model.states[0]}
        remark = f"The column {data.names[0]} is taken as {model.states[0]}."
    if not states:
        return data  # fit explains what is missing
    if unused := [name for name in data.names if name not in states]:
        remark = f"Not fitted: {', '.join(unused)}. To choose the columns, give --column."
    if remark and not quiet:
        note(remark)
    return dataclasses.replace(
        data._part(names=list(states)),
        names=tuple(states.values()),
        units={state: data.units[name] for name, state in states.items() if name in data.units},
    )
