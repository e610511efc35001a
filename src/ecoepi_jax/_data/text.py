"""Text files: the encoding, the line ends, comments and the separator."""

import codecs
import collections
import csv
import itertools
import re
from collections.abc import Iterator, Sequence

from .._support.errors import InputError
from . import entries as cells
from .table import SAMPLE_ROWS, Row

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (
    *("cp1252", "mac_roman", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256"),
    *("cp850", "cp932", "gbk", "cp949", "cp950", "latin-1"),
)
# A spreadsheet's #N/A or #DIV/0! in the first column starts no comment.
_COMMENT = re.compile(r'\s*(?:```.*|(?:#(?!N/?A\b|[A-Z/0]+[!?])|%|//)+|"#(?=[# ]))')
_END_COMMENT = re.compile(r"(?<=\d)\s+#\s[^\"]*$")
_SPACED_CELL = re.compile(r'"([^"]*)"|((?:[^ \t(\[]| ?\([^)]*\)| ?\[[^\]]*\]|[(\[])+)')
_LOOSE_SIGN = re.compile(r"(?<=[<>≤≥]) (?=\d)|(?<=\d) (?=%(?:\s|$))|(?<=:\d\d) (?=[AaPp][Mm]\b)")
_DATE_THEN_CLOCK = re.compile(r"(\d[-/.]\d+) (\d{1,2}:\d\d)")


def decode(source: str, content: bytes, encoding: str | None, wanted: Sequence[str]) -> str:
    """`content` as text. Among legacy code pages, the one in which the `wanted` names appear."""
    encoding = encoding or _declared_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as 'cp1252'.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(
                f"{source} is not {encoding} text ({error}). Give the right encoding=."
            ) from None
        text = _decode_legacy(content, [cells.fold(name) for name in wanted if not name.isascii()])
    if "\0" in text:
        raise InputError(f"{source} is not a text file. Save the table as CSV or xlsx.")
    return text.removeprefix("\ufeff").rstrip("\x1a")


def _declared_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:400:2], content[1:400:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and not low.count(0) and max(low, default=0) >= ord(" "):
            return encoding
    return None


def _decode_legacy(content: bytes, names: list[str]) -> str:
    best, most = "", -1
    for encoding in _CODE_PAGES:
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        folded = cells.fold(text) if names else ""
        if (found := sum(name in folded for name in names)) > most:
            best, most = text, found
        if most == len(names):
            break
    return best


def split_rows(source: str, text: str) -> tuple[list[Row], str]:
    """The rows of `text` and their separator, which is " " for any run of spaces."""
    lines = re.split(r"\r\n|\r|\n", text)
    filled = (line[:10_000] for line in lines if line.strip() and not _COMMENT.match(line))
    sample = list(itertools.islice(filled, SAMPLE_ROWS))
    try:
        if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
            separator, lines[0] = declared[1], ""
        else:
            separator = _find_separator(sample)
        widths = _widths(sample, separator)
        width = max(widths, key=widths.__getitem__, default=0)
        return list(_rows(source, lines, separator, width)), separator
    except csv.Error as error:
        raise InputError(
            f"{source} cannot be split into cells ({error}). Look for a quote that is not closed."
        ) from None


def _find_separator(sample: list[str]) -> str:
    """The separator that leaves the most digits inside well-formed numbers and dates."""

    def digits(separator: str) -> int:
        rows = (_split_line(line, separator) for line in sample)
        values = (cell for row in rows if len(row) > 1 for cell in row if cells.is_value(cell))
        return sum(sum(map(str.isdigit, str(value))) for value in values)

    scores = {separator: digits(separator) for separator in "\t;,|"}
    best = max(scores, key=scores.__getitem__)
    if best == "\t" and len(_widths(sample, "\t")) > len(_widths(sample, " ")) == 1:
        return " "  # aligned with as many tabs as each row needs
    # Spaces also free the digits of labels such as "plot 1", so they must win clearly,
    # except over commas that may be decimal marks: those are not in a header too.
    in_header = any("," in line and not re.search(r"\d", line) for line in sample)
    regular = in_header and len({line.count(",") for line in sample}) == 1
    margin = 1 if best == "," and not regular else 2
    return " " if digits(" ") > margin * scores[best] else best


def _widths(sample: list[str], separator: str) -> collections.Counter[int]:
    """How many rows of data have each number of cells."""
    rows = (_split_line(line, separator) for line in sample)
    return collections.Counter(len(row) for row in rows if any(map(cells.is_value, row)))


def _split_line(line: str, separator: str) -> list[cells.Cell]:
    if separator == " ":
        found = _SPACED_CELL.findall(_LOOSE_SIGN.sub("", _DATE_THEN_CLOCK.sub(r"\1T\2", line)))
        return [cells.tidy(quoted or bare) for quoted, bare in found]
    if '"' not in line:
        return [cells.tidy(part) for part in line.split(separator)]
    parts = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cells.tidy(part) for part in parts]


def _rows(source: str, lines: list[str], separator: str, width: int) -> Iterator[Row]:
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if comment := _COMMENT.match(line):  # kept, because it may be the header
            yield Row(number, _split_line(line[comment.end() :], separator), comment=True)
            continue
        line = _END_COMMENT.sub("", line) if "#" in line else line
        while separator != " " and _quote_is_open(line, separator):
            _, more = next(numbered, (None, None))
            if more is None or sum(map(cells.is_value, _split_line(more, separator)[:-1])) > 1:
                raise InputError(
                    f"{source}, line {number}: a quote opens and is not closed. Remove or close it."
                )
            line += " " + more
        row = _split_line(line, separator)
        if separator == " " and len(row) > width and not any(map(cells.is_value, row)):
            # In aligned columns, single spaces may lie inside names: "Day number   Sound prey".
            names = re.split(r"[ \t]{2,}|\t", line.strip())
            row = [*map(cells.tidy, names)] if len(names) == width else row
        yield Row(number, list(row))


def _quote_is_open(line: str, separator: str) -> bool:
    if '"' not in line:
        return False
    last = next(csv.reader([line + "\n"], delimiter=separator, skipinitialspace=True))[-1]
    return last.endswith("\n")
