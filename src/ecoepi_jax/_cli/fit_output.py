"""What `ecoepi fit` prints and writes."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._support.errors import Error, InputError, ResultWarning
from .._support.export import provenance, write_columns
from .._support.printing import Block, Table
from .output import note

if TYPE_CHECKING:
    import numpy as np

    from .._data.series import TimeSeries
    from .._equilibria import Equilibrium
    from .._fitting import Fit

_FORECAST_TIMES = 101


def stability(result: "Fit") -> "list[Equilibrium] | None":
    from .._model.system import structure

    if not structure(result.model).autonomous:
        return None
    try:
        return result.stability()
    except Error as error:  # the fit stands without it
        warnings.warn(f"Stability is not known. {error}", ResultWarning, stacklevel=1)
        return None


def equilibria_table(result: "Fit", equilibria: "list[Equilibrium]") -> Block:
    from .._support.results import stacked

    differ = any(model.parameters != result.model.parameters for model in result.models.values())
    whose = f", as in replicate {result.data.replicates[0]}" if differ else ""
    rows = stacked(point._summary() for point in equilibria)
    return Table.of(f"Equilibria of the fitted model{whose}", rows)


def summary(result: "Fit") -> dict[str, Any]:
    keys = ("standard_errors", "correlations", "noise", "sigma", "dispersion", "sse")
    keys += ("log_likelihood", "aic", "observations", "autocorrelation")
    keys += ("starts", "agreeing_starts", "start", "segment", "r_squared", "forecast_r_squared")
    data = result.data
    times = {"time_label": data.time_label, "origin": data.origin and data.origin.isoformat()}
    return {"estimates": result.parameters} | {key: getattr(result, key) for key in keys} | times


def forecast_times(data: "TimeSeries", first: str, last: str, count: int | None) -> "np.ndarray":
    """Without a `count`, times as far apart as the data's, so that counts stay comparable."""
    import numpy as np

    start, end = (data._time_of(text.strip(), "--predict") for text in (first, last))
    if not -np.inf < start < end < np.inf:
        raise InputError(f"--predict {first}:{last}: give two finite times, the earlier first.")
    if count is None and any("accumulated" in name for name in data.names):
        own = data.ts if data.replicate is None else data.ts[data.replicate == data.replicate[0]]
        step = np.median(np.diff(np.unique(own))) if np.ptp(own) else end - start
        count = max(2, round((end - start) / step) + 1)
    return np.linspace(start, end, count or _FORECAST_TIMES)


def forecast(result: "Fit", ts: "np.ndarray", observations: bool) -> dict[str, Any]:
    frame = result.predict(ts, observations=observations)
    columns = {str(name): column.to_numpy() for name, column in frame.items()}
    return columns | _dates(result.data, columns["time"])


def write(result: "Fit", record: dict[str, Any], paths: list[Path]) -> None:
    data = result.data
    columns: dict[str, Any] = {} if data.replicate is None else {"replicate": data.replicate}
    columns["t"] = data.ts
    for i, name in enumerate(data.names):
        columns[name] = data.ys[:, i]
        columns[f"{name} fitted"] = result.fitted[:, i]
        columns[f"{name} residual"] = result.residuals[:, i]
    columns |= {f"{name} censored": signs for name, signs in data._censored().items()}
    columns |= {**data.conditions, **_dates(data, data.ts)}
    for path in paths:
        if path.suffix.lower() == ".toml":
            result.save(path)
            note(f"Wrote {path}")
        else:
            write_table(result, record, path, columns)


def write_table(result: "Fit", record: dict[str, Any], path: Path, columns: dict[str, Any]) -> None:
    if path.suffix.lower() == ".nc":  # netCDF takes a slash, as in I/(S+I), for a group's path
        columns = {name.replace("/", " over "): values for name, values in columns.items()}
    write_columns(path, columns, provenance(result.model, **record, **summary(result)))
    note(f"Wrote {path}")


def _dates(data: "TimeSeries", ts: "np.ndarray") -> dict[str, list[str]]:
    """Not called date, so that t stays the one column that is named as a time."""
    import numpy as np

    if data.origin is None:
        return {}
    dates = data.dates(ts)
    unit = "D" if (dates == dates.astype("datetime64[D]")).all() else "s"
    return {"calendar": np.datetime_as_string(dates, unit).tolist()}
