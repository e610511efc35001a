"""`ecoepi fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._support.errors import InputError
from . import fit_arguments as arguments
from . import fit_options as flags
from . import fit_output as output
from . import options
from .fit_arguments import Command as Command
from .fit_arguments import items, one_or_by_name
from .options import parse_assignments
from .output import print_blocks, print_json, print_model, save_plot, say
from .wording import in_terms_of_flags

if TYPE_CHECKING:
    from .._data.series import TimeSeries
    from .._model import Model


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
    condition: flags.Condition = None,
    long: flags.Long = None,
    time_scale: flags.TimeScale = None,
    repeats: flags.Repeats = None,
    missing: flags.Missing = None,
    skip: flags.Skip = None,
    decimal: options.DecimalOption = None,
    date_format: flags.DateFormat = None,
    encoding: options.EncodingOption = None,
    sheet: options.SheetOption = None,
    start: flags.Start = None,
    given: flags.Given = None,
    each: flags.Each = None,
    shared: flags.Shared = None,
    segment: flags.Segment = None,
    noise: flags.Noise = None,
    trials: flags.Trials = None,
    zeros: flags.Zeros = None,
    sigma: flags.Sigma = None,
    dispersion: flags.Dispersion = None,
    seed: flags.Seed = 0,
    starts: flags.Starts = None,
    profile: flags.Profile = False,
    predict: flags.Predict = None,
    observations: flags.Observations = False,
    score: flags.Score = None,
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
    predict_out: flags.PredictOut = None,
    plot: options.PlotOption = None,
) -> None:
    """Fit a model to measured time series.

    Example: ecoepi fit nicholson flies.csv --column N=count --free tau=5:25 --free P=1:30
    """
    sources = [path, *([Path(score)] if score else [])]
    for data_file in sources:
        _protect(data_file, [*(out or ()), plot, predict_out])
    if predict_out and not predict:
        raise InputError("--predict-out needs the times. Give them, as in --predict 0:60.")
    ahead = arguments.forecast_span(predict)
    model, bounds = arguments.model_and_bounds(source, settings, free, ranges)
    from .._fitting import fit
    from .._support.results import abridged

    reading = options.given(
        time=time, columns=parse_assignments(column, "--column", "N=count") or None,
        where=arguments.filters(where), between=arguments.span(between, "--between"),
        long=items(long), replicate=replicate, time_scale=time_scale, repeats=repeats,
        conditions=parse_assignments(condition, "--condition", "P=predators") or None,
        missing=missing, skip=skip, decimal=decimal, date_format=date_format, encoding=encoding,
        sheet=sheet,
    )  # fmt: skip
    fitting = options.given(
        start=one_or_by_name(start, "--start", "A=0"), each=items(each), shared=items(shared),
        given=arguments.numbers(given, "--given", "'V(0)[control]=0'"), segment=segment,
        noise=one_or_by_name(items(noise), "--noise", "S=normal"),
        trials=one_or_by_name(trials, "--trials", "'I/(S+I)=examined'"),
        sigma=one_or_by_name(items(sigma), "--sigma", "S=0.2"),
        dispersion=one_or_by_name(items(dispersion), "--dispersion", "S=10"),
        zeros=arguments.word_or_number(zeros), seed=seed, starts=starts, rtol=rtol, solver=solver,
        max_steps=max_steps, atol=atol, max_step=max_step, first_step=first_step,
        ring_size=ring_size,
    )  # fmt: skip
    with in_terms_of_flags() as messages:
        data = _read(path, reading, model)
        later = _later(score, path, reading, model) if score else None
        ts = output.forecast_times(data, *ahead) if ahead else None
        result = fit(model, data, bounds, **fitting, **options.chosen_start(model, history))
        intervals = result.profile_intervals() if profile else result.intervals()
        equilibria = output.stability(result)
        record = {"data": path, "free": bounds, "reading": reading, "options": fitting}
        record |= options.given(history=history)
        if not as_json:
            print_model(result.model)
            if data.origin:
                say(f"Time is in {data.time_label}.")
            print_blocks(result._tables(intervals, "profile-likelihood " if profile else ""))
            if equilibria:
                print_blocks([output.equilibria_table(result, equilibria)])
        # The fit is saved first, so that a forecast that fails does not lose it.
        output.write(result, record, out or [])
        scored = None if later is None else result.score(later)
        forecast = None if ts is None else output.forecast(result, ts, observations)
    if as_json:
        found = {"intervals": intervals, "interval_method": "profile" if profile else "wald"}
        found |= {"equilibria": equilibria, **options.given(score=scored, prediction=forecast)}
        print_json(result.model, **record, **output.summary(result), **found, warnings=messages)
    if scored is not None and not as_json:
        print_blocks([f"Log-likelihood of the later data ({score}): {scored:.6g}"])
    if forecast and not as_json:
        whose = "new observations" if observations else "the fitted curve"
        print_blocks([abridged(f"Prediction, with a 95% band for {whose}", forecast)])
    if forecast and predict_out:
        output.write_table(
            result, record | {"new_observations": observations}, predict_out, forecast
        )
    if plot:
        from ..plot import fits

        save_plot(fits.fit(result, observations=observations, later=ts), plot)


def _protect(data: Path, outputs: list[Path | None]) -> None:
    for path in outputs:
        if path and path.exists() and data.exists() and path.samefile(data):
            raise InputError(f"{path} is the data file. Write the result under another name.")


def _read(path: Path, reading: dict[str, Any], model: "Model", quiet: bool = False) -> "TimeSeries":
    from .._data.read import read_series

    data = read_series(path, **reading)
    return data if "columns" in reading else arguments.states_in(data, model, quiet)


def _later(score: str, path: Path, reading: dict[str, Any], model: "Model") -> "TimeSeries":
    """The data to score: another file, or another span of the same one."""
    if Path(score).is_file() or score.count(":") != 1:
        own = {name: x for name, x in reading.items() if name not in ("between", "skip")}
        return _read(Path(score), own, model, quiet=True)
    return _read(path, reading | {"between": arguments.span(score, "--score")}, model, quiet=True)
