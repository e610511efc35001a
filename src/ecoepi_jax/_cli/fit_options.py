"""The options of `ecoepi fit`."""

from pathlib import Path
from typing import Annotated

import typer

from .._support.export import TABLE_SUFFIXES
from .options import file_option, option, output_file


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
        "What a column measures: N=count, 'S+I=total', 'rho*accumulated(gamma*I)=cases'. "
        "Repeatable. By default, the columns that are named after states.",
    ),
]
Time = Annotated[
    Text, option("--time", "COLUMN", "The column of times or dates; or several: year,week.")
]
Where = Annotated[
    Texts, option("--where", "COLUMN=VALUE", "Keep these rows: set=4. Repeat for more values.")
]
Between = Annotated[Text, option("--between", "FIRST:LAST", "Keep these times, or dates.")]
Replicate = Annotated[Texts, option("--replicate", "COLUMN", "A column that names replicates.")]
Long = Annotated[
    Text,
    option(
        "--long",
        "NAMES,VALUES",
        "For long form: the columns of names and of values. Several of values are replicates.",
    ),
]
Condition = Annotated[
    Texts,
    option("--condition", "NAME=COLUMN", "Each replicate's treatment: P=predators. Repeatable."),
]
TimeScale = Annotated[float | None, option("--time-scale", "FACTOR", "Multiply the times.")]
Repeats = Annotated[Text, option("--repeats", "keep|mean", "For several values at one time.")]
Missing = Annotated[Texts, option("--missing", "TEXT", "Another spelling of a gap. Repeatable.")]
Skip = Annotated[list[int] | None, option("--skip", "LINE", "Leave a line out. Repeatable.")]
DateFormat = Annotated[
    Text,
    option(
        "--date-format",
        "FORMAT",
        "If the times are unclear: %d/%m/%Y, year-week, year-month, year-day, winter, "
        "clock, wrapping or number.",
    ),
]
Start = Annotated[
    Texts,
    option(
        "--start",
        "TIME",
        "When the initial values hold: a time or date; or REPLICATE=TIME, repeated. By default, "
        "at the first sample.",
    ),
]
Given = Annotated[
    Texts, option("--given", "NAME=VALUE", "A known value: 'V(0)[control]=0'. Repeatable.")
]
Each = Annotated[
    Texts, option("--each", "NAME", "Fit this parameter for each replicate. Repeatable.")
]
Shared = Annotated[
    Texts, option("--shared", "NAME", "Fit one initial value for all replicates. Repeatable.")
]
Segment = Annotated[
    float | None, option("--segment", "LENGTH", "Restart the run this often, from fitted states.")
]
Trials = Annotated[
    Texts,
    option("--trials", "SERIES=COLUMN", "Binomial noise: how many were examined. Repeatable."),
]
Noise = Annotated[
    Text,
    option(
        "--noise",
        "NAME",
        "lognormal (the default), normal, poisson, negative-binomial or binomial; "
        "or SERIES=NAME, repeated.",
    ),
]
Zeros = Annotated[
    Text, option("--zeros", "omit|NUMBER", "Lognormal noise: omit zeros, or add NUMBER to all.")
]
Sigma = Annotated[
    Text,
    option(
        "--sigma",
        "each|NUMBER",
        "Estimate the noise for each series, or state it; or SERIES=NUMBER, repeated.",
    ),
]
Dispersion = Annotated[
    Text, option("--dispersion", "each|K", "The negative binomial's k, given as --sigma is.")
]
Seed = Annotated[int, option("--seed", "N", "The same seed gives the same fit.")]
Starts = Annotated[int | None, option("--starts", "N", "Starts in each round; 64 by default.")]
Profile = Annotated[bool, typer.Option("--profile", help="Give profile-likelihood intervals.")]
Predict = Annotated[
    Text,
    option("--predict", "FIRST:LAST[:COUNT]", "Carry the fitted run on to these times or dates."),
]
Observations = Annotated[
    bool, typer.Option("--observations", help="Give bands for new observations, not for the curve.")
]
Score = Annotated[
    Text,
    option("--score", "FILE|FIRST:LAST", "Score the forecast of later data: a file, or a span."),
]
PredictOut = Annotated[
    Path | None, file_option("--predict-out", TABLE_SUFFIXES, "Write the prediction (.csv, .nc).")
]
Out = Annotated[
    list[Path] | None,
    typer.Option(
        "--out",
        metavar="FILE",
        callback=_check_outputs,
        help="Write the fitted model (.toml), or data, fit and residuals (.csv, .nc). Repeatable.",
    ),
]
