"""The options of `ecoepi fit`."""

from pathlib import Path
from typing import Annotated

import typer

from .._support.export import TABLE_SUFFIXES
from .options import option, output_file


def _check_outputs(paths: list[Path] | None) -> list[Path] | None:
    for path in paths or ():
        output_file(".toml", *TABLE_SUFFIXES)(path)
    return paths


Text = str | None
Texts = list[str] | None

Data = Annotated[Path, typer.Argument(metavar="DATA", help="A CSV, text or xlsx file.")]
Free = Annotated[
    Texts, option("--free", "NAME=LOW:HIGH", "What to fit: tau=5:25, 'N(0)=1:500'. Repeatable.")
]
Ranges = Annotated[
    Text, option("--ranges", "NAME", "Published bounds and fixed values: beltrami-carroll.")
]
Column = Annotated[
    Texts,
    option(
        "--column",
        "STATE=COLUMN",
        "What a column measures: N=count, 'S+I=total'. Repeatable. By default, the columns "
        "that are named after states.",
    ),
]
Time = Annotated[Text, option("--time", "COLUMN", "The column of times or dates.")]
Where = Annotated[
    Texts, option("--where", "COLUMN=VALUE", "Keep these rows: set=4. Repeat for more values.")
]
Between = Annotated[Text, option("--between", "FIRST:LAST", "Keep these times, or dates.")]
Replicate = Annotated[Texts, option("--replicate", "COLUMN", "A column that names replicates.")]
Long = Annotated[
    Text, option("--long", "NAMES,VALUES", "For long form: the columns of names and of values.")
]
TimeScale = Annotated[float | None, option("--time-scale", "FACTOR", "Multiply the times.")]
Repeats = Annotated[Text, option("--repeats", "keep|mean", "For several values at one time.")]
Missing = Annotated[Texts, option("--missing", "TEXT", "Another spelling of a gap. Repeatable.")]
Skip = Annotated[list[int] | None, option("--skip", "LINE", "Leave a line out. Repeatable.")]
DateFormat = Annotated[Text, option("--date-format", "FORMAT", "Such as %d/%m/%Y, if unclear.")]
Noise = Annotated[
    Text, option("--noise", "NAME", "lognormal (the default), normal, poisson, negative-binomial.")
]
Zeros = Annotated[
    Text, option("--zeros", "omit|NUMBER", "Lognormal noise: omit zeros, or add NUMBER to all.")
]
Sigma = Annotated[
    Text, option("--sigma", "each|NUMBER", "Estimate the noise for each series, or state it.")
]
Dispersion = Annotated[
    float | None, option("--dispersion", "K", "The negative binomial's k, if it is known.")
]
Seed = Annotated[int, option("--seed", "N", "The same seed gives the same fit.")]
Starts = Annotated[int | None, option("--starts", "N", "Starts in each round; 64 by default.")]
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
