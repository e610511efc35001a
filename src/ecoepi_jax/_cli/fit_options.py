"""The options of `ecoepi fit`, and the library's messages in their terms."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from .._support.export import TABLE_SUFFIXES
from .options import output_file


def _option(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help)


def _check_outputs(paths: list[Path] | None) -> list[Path] | None:
    for path in paths or ():
        output_file(".toml", *TABLE_SUFFIXES)(path)
    return paths


Text = str | None
Texts = list[str] | None

Data = Annotated[Path, typer.Argument(metavar="DATA", help="A CSV, text or xlsx file.")]
Free = Annotated[
    Texts, _option("--free", "NAME=LOW:HIGH", "What to fit: tau=5:25, 'N(0)=1:500'. Repeatable.")
]
Ranges = Annotated[
    Text, _option("--ranges", "NAME", "Published bounds and fixed values: beltrami-carroll.")
]
Column = Annotated[
    Texts,
    _option(
        "--column",
        "STATE=COLUMN",
        "What a column measures: N=count, 'S+I=total'. Repeatable. By default, the columns "
        "that are named after states.",
    ),
]
Time = Annotated[Text, _option("--time", "COLUMN", "The column of times or dates.")]
Where = Annotated[
    Texts, _option("--where", "COLUMN=VALUE", "Keep these rows: set=4. Repeat for more values.")
]
Between = Annotated[Text, _option("--between", "FIRST:LAST", "Keep these times, or dates.")]
Replicate = Annotated[Texts, _option("--replicate", "COLUMN", "A column that names replicates.")]
Long = Annotated[
    Text, _option("--long", "NAMES,VALUES", "For long form: the columns of names and of values.")
]
TimeScale = Annotated[float | None, _option("--time-scale", "FACTOR", "Multiply the times.")]
Repeats = Annotated[Text, _option("--repeats", "keep|mean", "For several values at one time.")]
Missing = Annotated[Texts, _option("--missing", "TEXT", "Another spelling of a gap. Repeatable.")]
Skip = Annotated[list[int] | None, _option("--skip", "LINE", "Leave a line out. Repeatable.")]
Decimal = Annotated[Text, _option("--decimal", ".|,", "The decimal mark, if it is unclear.")]
DateFormat = Annotated[Text, _option("--date-format", "FORMAT", "Such as %d/%m/%Y, if unclear.")]
Encoding = Annotated[Text, _option("--encoding", "NAME", "The text's encoding, if it is unclear.")]
Sheet = Annotated[Text, _option("--sheet", "NAME", "The workbook's sheet.")]
Noise = Annotated[
    Text, _option("--noise", "NAME", "lognormal (the default), normal, poisson, negative-binomial.")
]
Zeros = Annotated[
    Text, _option("--zeros", "omit|NUMBER", "Lognormal noise: omit zeros, or add NUMBER to all.")
]
Sigma = Annotated[
    Text, _option("--sigma", "each|NUMBER", "Estimate the noise for each series, or state it.")
]
Dispersion = Annotated[
    float | None, _option("--dispersion", "K", "The negative binomial's k, if it is known.")
]
Seed = Annotated[int, _option("--seed", "N", "The same seed gives the same fit.")]
Starts = Annotated[int | None, _option("--starts", "N", "Starts in each round; 64 by default.")]
Profile = Annotated[bool, typer.Option("--profile", help="Give profile-likelihood intervals.")]
Out = Annotated[
    list[Path] | None,
    typer.Option(
        "--out",
        metavar="FILE",
        callback=_check_outputs,
        help="Write the fitted model (.toml), or data, fit and residuals (.csv, .nc). Repeatable.",
    ),
]

_KEYWORD = re.compile(
    r"(?<![\w'-])(time|columns|where|between|replicate|long|repeats|missing|skip|decimal|"
    r"date_format|encoding|sheet|noise|zeros|sigma|dispersion|starts|rtol|solver|max_steps)"
    r"=(?:\[(.*?)\]|\{'(.*?)': '(.*?)'\}|('.*?'|\d[\d.]*))?"
)


def with_flags(message: str) -> str:
    """`message`, with keyword arguments such as skip=[12] spelt as options: --skip 12."""

    def flag(match: re.Match[str]) -> str:
        name = match[1].replace("_", "-").replace("columns", "column")
        value = f"'{match[3]}={match[4]}'" if match[3] else match[2] or match[5]
        return f"--{name} {value}" if value else f"--{name}"

    return _KEYWORD.sub(flag, message)
