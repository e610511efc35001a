"""The package's exceptions and its one warning."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any


class Error(Exception):
    """The base of every error that the package raises on purpose."""


class InputError(Error, ValueError):
    """A model, a file or an argument is wrong. The command line exits with 2."""


class UnknownKey(InputError, KeyError):
    """A result was asked for a name that it does not hold."""

    __str__ = Exception.__str__  # KeyError would put the message in quotes


class NumericalError(Error, RuntimeError):
    """A computation failed, or its result could not be verified. The command line exits with 1."""


class ResultWarning(UserWarning):
    """A result was returned, and something about it needs the user's attention."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no `kind`, suggest the nearest of `known`, and list them."""
    names = list(known)
    same_letters = [other for other in names if other.lower() == str(name).lower()]
    nearest = same_letters or difflib.get_close_matches(str(name), names, n=1)
    suggestion = f" Did you mean {nearest[0]!r}?" if nearest else ""
    choices = f"Choose from: {', '.join(names)}." if names else "There are none."
    return f"Unknown {kind} {name!r}.{suggestion} {choices}"


def briefly(value: object) -> str:
    """A wrong argument in a few words. A result prints as a table, whose title is enough."""
    return repr(value).partition("\n")[0][:80]


def count_between(name: str, value: Any, low: int, high: int) -> int:
    """The argument `name`, which must be a whole number from `low` to `high`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and low <= int(value) <= high):
        raise InputError(f"{name} is {briefly(value)}. Give a whole number from {low} to {high:,}.")
    return int(value)
