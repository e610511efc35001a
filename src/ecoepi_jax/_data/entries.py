"""What one cell of a table holds: a number, a date, a missing value or a word."""

import datetime
import re
import unicodedata

# Text files give only strings; workbooks and data frames also give numbers and dates.
Cell = str | float | datetime.datetime

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none"}
    | {"missing", "\\n", "-", "--", "---", "–", "—", ".", "..", "?"}
)


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '’][0-9]{{3}})+"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_DATE = re.compile(
    r"(?:\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{4}-(?:\d\d|[a-z]{3,9})"
    r"|(?:\d{1,2}[-/. ]*)?[a-z]{3,9}[-/. ]+(?:\d{1,2},? +)?\d{2,4})"
    r"(?:[T ,]+\d{1,2}:\d\d.*)?",
    re.IGNORECASE,
)
# Times that are no dates: 8:30, 2020-W52, 1998/99, 2019M11, Q1 2020.
_TIME_CODE = re.compile(
    r"\d+[:h]\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?|h)?"
    r"|(?:winter |season )?(?:\d{4} ?[-/–_] ?\d{1,4}|\d\d/\d\d)"
    r"|\d{4}[-/._ ]?(?:w|wk|week|ew|kw|m|q) ?\d\d?(?:-\d)?|(?:w|wk|week|kw|q)? ?\d\d?[-/ ]\d{4}",
    re.IGNORECASE,
)
_MONTH = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_DECORATED = re.compile(r"(<=?|≤|>=?|≥)? ?(.*?) ?([%‰])?", re.DOTALL)
_SIDES = {"<": -1, "≤": -1, ">": 1, "≥": 1}
_EXPRESSION = re.compile(r"(?:\w/|\baccumulated)$")  # before a bracket that holds no unit
_UNIT = re.compile(r"\s*(?:\((.*)\)|\[(.*)\])$")


def tidy(text: str) -> str:
    """`text` without outer space, and with ordinary spaces, digits and minus signs."""
    if not text.isascii():
        # Not NFKC throughout, which would turn 10³ into 103.
        text = "".join(_plain_character(character) for character in text)
        text = unicodedata.normalize("NFC", text)
    return text.strip()


def _plain_character(character: str) -> str:
    if character in "\ufeff\u200b\u200e\u200f":
        return ""
    if character.isspace():
        return " "
    if unicodedata.east_asian_width(character) == "F":
        return unicodedata.normalize("NFKC", character)
    return "-" if character == "−" else character


def number(text: str, decimal: str) -> float | None:
    """The number that `text` spells with this decimal mark, if any."""
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(text.translate(_TO_PLAIN[decimal]))


def undecorated(text: str) -> tuple[int, str, int]:
    """The parts of "<5%": -1 for below a limit or 1 for above, the digits, and the divisor."""
    if text[:1] not in _SIDES and text[-1:] not in ("%", "‰"):
        return 0, text, 1
    side, digits, share = _DECORATED.fullmatch(text).groups()  # pyright: ignore[reportOptionalMemberAccess]
    return _SIDES[side[0]] if side else 0, digits, {"%": 100, "‰": 1000}.get(share, 1)


def decimal_marks(text: str) -> str:
    """The decimal marks with which `text` is a number: "", ".", "," or ".,"."""
    text = undecorated(text)[1]
    point, comma = _NUMBER["."].fullmatch(text), _NUMBER[","].fullmatch(text)
    return "." * bool(point) + "," * bool(comma)


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in MISSING


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or (isinstance(cell, str) and bool(decimal_marks(cell)))


def is_date(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, datetime.datetime)
    if not _DATE.fullmatch(cell):
        return False
    return bool(_MONTH.search(cell)) or not re.match(r"[\d\W]*[a-z]{3}", cell, re.IGNORECASE)


def is_value(cell: Cell) -> bool:
    return is_number(cell) or is_date(cell) or bool(_TIME_CODE.fullmatch(str(cell)))


def is_word(cell: Cell) -> bool:
    return not is_missing(cell) and not is_value(cell)


def as_text(cell: object) -> str:
    """A cell as a label: 4.0 is "4"."""
    return f"{cell:.15g}" if isinstance(cell, float) else tidy(str(cell))


def split_unit(header: str) -> tuple[str, str]:
    """The name and the unit in a header such as "algae (cells/ml)"."""
    match = _UNIT.search(header)
    if match is None or match.start() == 0 or _EXPRESSION.search(header[: match.start()]):
        return header, ""
    return header[: match.start()], (match[1] or match[2] or "").strip()


def fold(name: str) -> str:
    """`name` without the differences of letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def matching(name: str, headers: list[str]) -> list[int]:
    """The positions of the headers that are most like `name`."""
    name = tidy(name)
    for spelling in (str, fold, _without_punctuation):
        wanted = spelling(name)
        for headings in (headers, [split_unit(header)[0] for header in headers]):
            if wanted and (found := [i for i, h in enumerate(headings) if spelling(h) == wanted]):
                return found
    return []


def _without_punctuation(name: str) -> str:
    return re.sub(r"[\s_]|(?<!\d)[.-]", "", fold(name))
