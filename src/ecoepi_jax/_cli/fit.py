"""`ecoepi fit`."""

import dataclasses
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._support.errors import Error, InputError, ResultWarning, unknown_name
from .._support.export import provenance, write_columns
from .._support.printing import Table
from . import fit_options as flags
from . import options
from .options import given, parse_assignments, parse_number
from .output import note, print_blocks, print_json, print_model, save_plot
from .wording import in_terms_of_flags

if TYPE_CHECKING:
    from .._data.series import TimeSeries
    from .._equilibria import Equilibrium
    from .._fitting import Fit
    from .._model import Model

Intervals = dict[str, tuple[float, float]]


def command(
    source: options.ModelArgument,
    path: flags.Data,
    free: flags.Free = None,
    ranges: flags.Ranges = None,
    settings: options.SetOption = None,
    column: flags.Column = None,
    time: flags.Time = None,
    where: flags.Where = None,
    between: flags.Between = None,
    replicate: flags.Replicate = None,
    long: flags.Long = None,
    time_scale: flags.TimeScale = None,
    repeats: flags.Repeats = None,
    missing: flags.Missing = None,
    skip: flags.Skip = None,
    decimal: options.DecimalOption = None,
    date_format: flags.DateFormat = None,
    encoding: options.EncodingOption = None,
    sheet: options.SheetOption = None,
    noise: flags.Noise = None,
    zeros: flags.Zeros = None,
    sigma: flags.Sigma = None,
    dispersion: flags.Dispersion = None,
    seed: flags.Seed = 0,
    starts: flags.Starts = None,
    profile: flags.Profile = False,
    rtol: options.RtolOption = None,
    atol: options.AtolOption = None,
    solver: options.SolverOption = None,
    max_steps: options.MaxStepsOption = None,
    max_step: options.MaxStepOption = None,
    first_step: options.FirstStepOption = None,
    ring_size: options.RingSizeOption = None,
    history: options.HistoryOption = None,
    as_json: options.JsonOption = False,
    out: flags.Out = None,
    plot: options.PlotOption = None,
) -> None:
    """Fit a model to measured time series.

    Example: ecoepi fit nicholson flies.csv --column N=count --free tau=5:25 --free P=1:30
    """
    _protect(path, [*(out or ()), plot])
    model, bounds = _model_and_bounds(source, settings, free, ranges)
    from .._data.read import read_series
    from .._fitting import fit

    reading = given(
        time=time, columns=parse_assignments(column, "--column", "N=count") or None,
        where=_filters(where), between=_pair(between, ":", "--between 0:200"),
        long=_pair(long, ",", "--long species,count"), replicate=replicate, time_scale=time_scale,
        repeats=repeats, missing=missing, skip=skip, decimal=decimal, date_format=date_format,
        encoding=encoding, sheet=sheet,
    )  # fmt: skip
    fitting = given(
        noise=noise, zeros=_word_or_number(zeros), sigma=_word_or_number(sigma), seed=seed,
        dispersion=dispersion, starts=starts, rtol=rtol, solver=solver, max_steps=max_steps,
        atol=atol, max_step=max_step, first_step=first_step, ring_size=ring_size,
    )  # fmt: skip
    with in_terms_of_flags() as messages:
        data = read_series(path, **reading)
        data = data if column else _states_in(data, model)
        result = fit(model, data, bounds, **fitting, **options.chosen_start(model, history))
        intervals = result.profile_intervals() if profile else result.intervals()
        equilibria = _stability(result)
    method = "profile" if profile else "wald"
    record = {"data": path, "free": bounds, "reading": reading, "options": fitting}
    record |= given(history=history)
    if as_json:
        summary = _summary(result) | {"intervals": intervals, "interval_method": method}
        print_json(result.model, **record, **summary, equilibria=equilibria, warnings=messages)
    else:
        from .._support.results import stacked

        print_model(result.model)
        print_blocks(result._tables(intervals, "profile-likelihood " if profile else ""))
        if equilibria:
            rows = stacked(point._summary() for point in equilibria)
            print_blocks([Table.of("Equilibria of the fitted model", rows)])
    _write(result, record, out or [], plot)


def _protect(data: Path, outputs: list[Path | None]) -> None:
    for path in outputs:
        if path and path.exists() and data.exists() and path.samefile(data):
            raise InputError(f"{path} is the data file. Write the result under another name.")


def _model_and_bounds(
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


def _filters(texts: list[str] | None) -> dict[str, list[str]] | None:
    filters: dict[str, list[str]] = {}
    for text in texts or ():
        for name, value in parse_assignments([text], "--where", "set=4").items():
            filters.setdefault(name, []).append(value)
    return filters or None


def _pair(text: str | None, separator: str, example: str) -> list[str | None] | None:
    if text is None:
        return None
    if text.count(separator) != 1:
        raise InputError(f"{example.split()[0]} {text}: give two parts, as in {example}.")
    return [part.strip() or None for part in text.split(separator)]


def _word_or_number(text: str | None) -> str | float | None:
    try:
        return text and parse_number(text, "")
    except InputError:
        return text


def _states_in(data: "TimeSeries", model: "Model") -> "TimeSeries":
    """The series that are named after states; or the only series, for the only state."""
    from .._fitting.measures import state_called

    states = {name: state for name in data.names if (state := state_called(model, name))}
    if not states and len(data.names) == len(model.states) == 1:
        states = {data.names[0]: model.states[0]}
        note(f"The column {data.names[0]} is taken as {model.states[0]}.")
    if not states:
        return data  # fit explains what is missing
    if unused := [name for name in data.names if name not in states]:
        note(f"Not fitted: {', '.join(unused)}. To choose the columns, give --column.")
    return dataclasses.replace(
        data._part(names=list(states)),
        names=tuple(states.values()),
        units={state: data.units[name] for name, state in states.items() if name in data.units},
    )


def _stability(result: "Fit") -> "list[Equilibrium] | None":
    from .._model.system import structure

    if not structure(result.model).autonomous:
        return None
    try:
        return result.stability()
    except Error as error:  # the fit stands without it
        warnings.warn(f"Stability is not known. {error}", ResultWarning, stacklevel=1)
        return None


def _summary(result: "Fit") -> dict[str, Any]:
    keys = ("standard_errors", "correlations", "noise", "sigma", "dispersion", "sse")
    keys += ("log_likelihood", "aic", "observations", "autocorrelation")
    keys += ("starts", "agreeing_starts")
    return {"estimates": result.parameters} | {key: getattr(result, key) for key in keys}


def _write(result: "Fit", record: dict[str, Any], paths: list[Path], plot: Path | None) -> None:
    data = result.data
    columns = (
        {"t": data.ts} if data.replicate is None else {"replicate": data.replicate, "t": data.ts}
    )
    for i, name in enumerate(data.names):
        columns[name] = data.ys[:, i]
        columns |= {
            f"{name} fitted": result.fitted[:, i],
            f"{name} residual": result.residuals[:, i],
        }
    for path in paths:
        if path.suffix.lower() == ".toml":
            result.save(path)
        else:
            write_columns(path, columns, provenance(result.model, **record, **_summary(result)))
        note(f"Wrote {path}")
    if plot:
        from ..plot.fits import fit

        save_plot(fit(result), plot)
