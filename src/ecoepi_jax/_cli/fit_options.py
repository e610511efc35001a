"""The options of `ecoepi fit`."""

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
DateFormat = Annotated[Text, _option("--date-format", "FORMAT", "Such as %d/%m/%Y, if unclear.")]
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
