"""`sweep`: a simulation in every cell of a grid, summarised."""

import dataclasses
import os
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, Float

from .._model import Model
from .._model.forcing import forcing
from .._model.noise import say_noise_is_ignored
from .._model.system import initial_names, structure
from .._solve.ensemble import check_run, run_members
from .._solve.history import Function
from .._solve.noisy.arguments import read_steps, read_word
from .._solve.options import Options
from .._solve.outcomes import Outcome
from .._solve.posing import Start
from .._solve.simulate import checked_start, read_times
from .._solve.status import Status
from .._support.devices import Device
from .._support.errors import InputError, briefly
from .._tiles.cells import Cells, Columns, Grid, read_cells
from .._tiles.checks import check_known, check_untraced
from .._tiles.cluster import Client
from .._tiles.cutting import TileRule
from .._tiles.fingerprint import digest
from .._tiles.job import Job, Variable, in_words, status_variable
from .._tiles.runner import run_grid
from .ensembles import Ensemble, read_thresholds
from .words import MAXIMA, STROBED, survivors

_TOLERANCES = {"float64": (1e-7, 1e-10), "float32": (1e-5, 1e-7)}
_OUTCOMES = np.array([in_words(Outcome(code)) for code in range(len(Outcome))], dtype=object)
# Without exponents to show, a sweep has one word for chaos and for a torus.
_PLAIN_OUTCOMES = np.where(np.isin(_OUTCOMES, ["chaos", "torus"]), "irregular", _OUTCOMES)
_HISTORY_PROBES = 4096
_MOST_PEAKS = 4096


def sweep(
    model: Model,
    grid: Grid,
    ts: Float[ArrayLike, " time"],
    rtol: float | None = None,
    atol: float | None = None,
    *,
    y0: Any = None,
    history: Any = None,
    solver: Any = "tsit5",
    max_steps: int | None = None,
    max_step: float | None = None,
    first_step: float | None = None,
    ring_size: int | None = None,
    discard: float = 0.5,
    trajectories: bool = False,
    summaries: bool = True,
    peaks: int = 0,
    exponent: bool = False,
    replicates: int | None = None,
    seed: int | None = None,
    dt: float | None = None,
    extinct_below: float | Mapping[str, float] | None = None,
    dtype: Any = "float64",
    store: str | os.PathLike[str] | None = None,
    client: Client | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Simulate the model in every cell of `grid`, from `ts[0]` to `ts[-1]`, and summarise each run.

    The result has `final`, `minimum`, `maximum` and `mean` (the grid's dimensions, then `state`),
    and for each cell `period`, `outcome`, `survivors` and `status`. A run that fails has NaN for
    its numbers and its reason in `status`; one `ResultWarning` counts them.

    With `dt`, a model's noise is simulated too. Every variable then has the dimension `replicate`
    after the grid's, and `extinction_time` takes the place of `period` and `outcome`.

    Args:
        model: The equations, and the parameters that are not varied.
        grid: A mapping from parameters, or initial values such as "S(0)", to their values: every
            combination is a cell. Or a table, such as `sobol` gives: every row is a cell.
        ts: The start, the end, and between them the times of `trajectories`.
        rtol: The relative error allowed in each step: 1e-7, or 1e-5 in float32.
        atol: The absolute error allowed in a signed state: 1e-10, or 1e-7 in float32.
        y0, history: As in `simulate`. An axis such as "S(0)" overrules them at the start.
        solver, max_step, first_step, ring_size: As in `simulate`.
        max_steps: How many steps a run may try; a million by default.
        discard: The share of each run that is left out of the summaries, as a transient.
        trajectories: Also return `trajectory`, the states at each of `ts`.
        summaries: False leaves out all but `final` and `status`, and is faster.
        peaks: Also return `peaks` (the grid's dimensions, `state`, `peak`): this many of each
            state's latest maxima, for an orbit diagram. Under periodic forcing they are the
            states at the multiples of its period.
        exponent: Also return `exponent`, the largest Lyapunov exponent, and `exponent_error`.
            The outcome "irregular" then becomes "chaos" or "torus".
        replicates: How many noisy paths each cell has; one by default. A replicate has the same
            noise in every cell.
        seed, dt: As in `simulate`.
        extinct_below: The density at or below which a noisy population counts as extinct: one
            number, or some by state; 1e-6 by default. It does not change the paths.
        dtype: "float64", or "float32" for speed at the cost of accuracy.
        store: The path of a zarr store to write tile by tile, or to resume.
        client: A dask.distributed client whose workers compute the tiles.
        memory: The budget for results in memory, such as "8GB"; half the machine's by default.
        progress: Whether to show a bar; by default, for long runs in a terminal or a notebook.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> result = ee.sweep(model, {"k": [6, 10]}, [0, 1000])
        >>> result.outcome.values.tolist()
        ['steady', 'cycle']
    """
    start = checked_start(model, y0, history)
    check_untraced(model, ts, rtol, atol, *jax.tree.leaves(start))
    single = dtype in (np.float32, "float32")
    cells, times, dtype = read_cells(grid), np.asarray(read_times(ts)), _read_dtype(dtype)
    options = Options.checked(
        rtol=_TOLERANCES[dtype][0] if rtol is None else rtol,
        atol=_TOLERANCES[dtype][1] if atol is None else atol,
        solver=solver,
        max_steps=max_steps,
        max_step=max_step,
        first_step=first_step,
        ring_size=ring_size,
    )
    check_run(times, options, discard, dtype)
    check_known(cells, [*model.parameters, *initial_names(model)])
    _check_starts(model, cells)
    _check_details(peaks, exponent, summaries)
    outputs = bool(trajectories), bool(summaries), int(peaks), bool(exponent)
    run = _Run(times, options, start, float(discard), *outputs, dtype)
    if all(x is None for x in (replicates, seed, dt, extinct_below)):
        say_noise_is_ignored(model)
        return run_grid(_job(model, cells, run), cells, store, client, memory, progress)
    unused = {"rtol": rtol, "atol": atol, "max_step": max_step, "first_step": first_step}
    chosen = {"solver": options.solver != "tsit5", "peaks": peaks, "exponent": exponent}
    unused |= {name: x or None for name, x in (chosen | {"float32": single}).items()}
    ensemble = Ensemble(
        times,
        start,
        read_steps(model, times, dt, start, options.max_steps, unused),
        read_word("seed", 0 if seed is None else seed),
        int(read_word("replicates", 1 if replicates is None else replicates, least=1)),
        read_thresholds(model, extinct_below),
        run.discard,
        run.trajectories,
        run.summaries,
        options.ring_size,
    )
    record = {name: x for name, x in run.record().items() if name not in vars(options)}
    return run_grid(ensemble.job(model, record), cells, store, client, memory, progress)


@dataclasses.dataclass(frozen=True)
class _Run:
    ts: np.ndarray
    options: Options
    start: Start
    discard: float
    trajectories: bool
    summaries: bool
    peaks: int
    exponent: bool
    dtype: str

    def compute(self, model: Model, values: Columns, device: Device) -> Columns:
        results = run_members(
            model,
            values,
            self.ts,
            self.options,
            self.start,
            discard=self.discard,
            trajectories=self.trajectories,
            summaries=self.summaries,
            dtype=self.dtype,
            device=device,
            peaks=self.peaks,
            exponent=self.exponent,
        )
        if not self.summaries:
            return results
        alive = survivors(model.states, results["present"], results["outcome"] == Outcome.FAILED)
        words = _OUTCOMES if self.exponent else _PLAIN_OUTCOMES
        return {**results, "outcome": words[results["outcome"]], "survivors": alive}

    def record(self) -> dict[str, Any]:
        """The settings as JSON values. The times between the ends matter only to trajectories."""
        solver = {name: value for name, value in vars(self.options).items() if value is not None}
        span = {"start": float(self.ts[0]), "end": float(self.ts[-1]), "discard": self.discard}
        outputs = {"trajectories": digest([self.ts])[:16]} if self.trajectories else {}
        outputs |= {} if self.summaries else {"summaries": "off"}
        outputs |= {"peaks": self.peaks} if self.peaks else {}
        outputs |= {"exponent": "on"} if self.exponent else {}
        return {**span, **solver, **self._record_start(), "dtype": self.dtype, **outputs}

    def _record_start(self) -> dict[str, Any]:
        """Only what was given, so that a store from before these arguments still resumes."""
        y0, history, earlier = self.start
        record: dict[str, Any] = {f"{state}(0)": float(value) for state, value in y0.items()}
        if history or earlier:
            past = earlier.history if earlier else history
            assert past is not None
            # A trace's text differs between releases of JAX; a function's values do not.
            before = self.ts[0] - np.ptp(self.ts) * np.geomspace(1e-9, 1e3, _HISTORY_PROBES)
            with jax.debug_nans(False):  # it need not be defined so far back
                values = jax.vmap(past)(before) if isinstance(past, Function) else {}
            rounded = [np.nan_to_num(np.asarray(x, np.float32)) for x in values.values()]
            states = ", ".join(past(self.ts[0]))
            numbers = digest([*jax.tree.leaves([history, earlier]), *rounded])
            record["history"] = f"{states} ({numbers[:16]})"
        return record


def _job(model: Model, cells: Cells, run: _Run) -> Job:
    labels = {"state": np.array(model.states, dtype=object)}
    labels |= {"peak": np.arange(run.peaks)} if run.peaks else {}
    return Job(
        kind="sweep",
        model=model,
        compute=run.compute,
        variables=_variables(run, bool(run.peaks) and forcing(model, cells.axes).is_periodic),
        labels={**labels, "time": run.ts} if run.trajectories else labels,
        options=run.record(),
        tiles=_tile_rule(model, cells),
        failures={code: in_words(code) for code in Status if code},
        advice="Simulate that cell alone to see the cause and the remedy.",
        span=(run.ts[0], run.ts[-1]),
    )


def _variables(run: _Run, strobed: bool) -> tuple[Variable, ...]:
    def numbers(name: str, meaning: str, *after: str) -> Variable:
        return Variable(name, run.dtype, {"long_name": meaning}, after=after)

    trajectory = numbers("trajectory", "state at each time", "time", "state")
    summaries = (
        numbers("minimum", "minimum after the transient", "state"),
        numbers("maximum", "maximum after the transient", "state"),
        numbers("mean", "mean after the transient", "state"),
        numbers("period", "period of the cycle"),
        Variable("outcome", "object", {"long_name": "long-term behaviour"}),
        Variable("survivors", "object", {"long_name": "states that do not die out"}),
    )
    peaks = numbers("peaks", STROBED if strobed else MAXIMA, "state", "peak")
    exponent = (
        numbers("exponent", "largest Lyapunov exponent"),
        numbers("exponent_error", "half-width of the exponent's 95% interval"),
    )
    return (
        numbers("final", "state at the end", "state"),
        *(summaries if run.summaries else ()),
        *([peaks] if run.peaks else []),
        *(exponent if run.exponent else ()),
        status_variable(Status),
        *([trajectory] if run.trajectories else []),
    )


def _tile_rule(model: Model, cells: Cells) -> TileRule:
    """Tiles that are narrow in the delays, and large enough for each member to find its like."""
    in_delays = tuple(name for name in structure(model).delay_parameters if name in cells.axes)
    return TileRule(
        growth=20, smallest=256, largest=4096, on_accelerator=2**16, short_axes=in_delays
    )


def _read_dtype(dtype: Any) -> str:
    """The name of the type that the run will really have."""
    if dtype in (np.float32, "float32"):
        return "float32"
    if dtype in (np.float64, float, "float64"):
        return str(jax.dtypes.canonicalize_dtype(float))
    raise InputError(f'dtype must be "float64" or "float32", not {dtype!r}.')


def _check_details(peaks: Any, exponent: Any, summaries: bool) -> None:
    if isinstance(peaks, bool) or not (
        isinstance(peaks, Integral) and 0 <= int(peaks) <= _MOST_PEAKS
    ):
        raise InputError(
            f"peaks is {briefly(peaks)}. Give how many of each state to keep, a whole number from "
            f"0 to {_MOST_PEAKS}, such as 64."
        )
    if not isinstance(exponent, bool | np.bool_):
        raise InputError(f"exponent is {briefly(exponent)}. Give True for the largest, or False.")
    if (peaks or exponent) and not summaries:
        raise InputError("peaks and exponent are part of the summaries. Leave those on.")


def _check_starts(model: Model, cells: Cells) -> None:
    for name, state in initial_names(model).items():
        if name in cells.axes and state not in model.signed and cells.axes[name].min() < 0:
            raise InputError(
                f"{name} goes down to {cells.axes[name].min():g}, and {state} is a population. "
                f"Start it at zero or above, or list {state} among the model's signed states."
            )
