"""What a column's name says about the times in it."""

import re

from . import entries as cells

# A whole name that marks one part of a date, in English, German, French, Spanish or Portuguese.
_PARTS = {
    "year": r"(iso|epi|mmwr)?(year|yr)|yyyy|jahr|ann[ée]e|año|ano",
    "month": r"month|mon|mo|monat|mois|m[eê]s",
    "week": r"(iso|epi|mmwr|calendar)?(week|wk)(no|number|ofyear)?|woche|kw|semaine|semana",
    "day of year": r"doy|[yj]day|dayof(the)?year|(julian|ordinal)(day|date)?",
    "day": r"day|dd|dayofmonth|tag|jour|d[ií]a",
    "date": r"(sampl(e|ing))?date|datum|fecha",
    "hour": r"hours?|hr|hh|stunde",
    "minute": r"minutes?|min",
    "clock": r"(sampl(e|ing)|local|clock)?time(ofday)?|clock|hhmm|(uhr)?zeit|heure|hora",
}
_CODES = re.compile(r"(year|yr|yyyy)(week|wk|ww|month|mon|mm|day|ddd|mmdd)|winter|season|quarter")
_ELAPSED = re.compile(
    r"(?<![a-z])(s|ms|h|(milli)?sec(ond)?s?|min(ute)?s?|hours?|hrs?|generations?|steps?|"
    r"iterations?|frames?|ticks?|elapsed|bp)(?![a-z])"
)
_CALENDAR = {
    "year-week": r"week|wk|ww|woche|\bkw\b|semaine|semana",
    "year-month": r"month|(year|yr)mon|yymm(?!dd)|yy\Wmm$|monat|mois|\bmes\b",
    "year-day": r"julian|doy|day|ddd|ordinal",
    "winter": r"winter|season|year|jahr|saison",
    "date": r"date|datum|fecha|period",
}


def part_named(header: str) -> str | None:
    """The part of a date, such as "week", that the column is named after."""
    name = _bare(header)
    return next((part for part, names in _PARTS.items() if re.fullmatch(names, name)), None)


def names_period(header: str) -> bool:
    """Whether the whole name is that of a part of a date, or of a code such as YearWeek."""
    return bool(part_named(header) or _CODES.fullmatch(_bare(header)))


def _bare(header: str) -> str:
    return re.sub(r"[\W_]", "", cells.fold(cells.split_unit(header)[0]))


def calendar_named(header: str) -> str | None:
    """The kind of calendar code that the name suggests; "date" if it only says that it is one."""
    name = cells.fold(header)
    return next((kind for kind, words in _CALENDAR.items() if re.search(words, name)), None)


def names_elapsed_time(header: str) -> bool:
    """Whether the name gives a unit, such as seconds, in which no calendar code is written."""
    return bool(_ELAPSED.search(cells.fold(header))) and calendar_named(header) is None
