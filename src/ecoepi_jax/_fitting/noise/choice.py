"""From the user's arguments to the noise of each series, checked against the data."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..._data.series import TimeSeries
from ..._support.errors import InputError, briefly, unknown_name
from ..observations import Mask, Observations, Values
from .combined import Noise, Part
from .counts import LARGEST_LIMIT, Binomial, NegativeBinomial, Poisson
from .gaussian import Gaussian
from .sample import Sample

KINDS = ("normal", "lognormal", "poisson", "negative-binomial", "binomial")
_APPLIES_TO = {
    "zeros": KINDS[1:2],
    "sigma": KINDS[:2],
    "dispersion": KINDS[3:4],
    "trials": KINDS[4:],
}
_SHARE_ROUNDING = 0.00501  # a share in a table has two decimals or more


def choose_noise(observed: Observations, noise: Any, **options: Any) -> Noise:
    """`options` are `zeros`, `sigma`, `dispersion` and `trials`, as `fit` takes them."""
    data, kinds = observed.data, np.array(_kinds(observed.data.names, noise))
    for option, suited in _APPLIES_TO.items():
        if options[option] is not None and not np.isin(kinds, suited).any():
            raise InputError(
                f"{option}= applies to {' and '.join(suited)} noise, "
                f"not to {' or '.join(dict.fromkeys(kinds))}."
            )
    signs = np.zeros(data.ys.shape) if data.censored is None else data.censored
    trials = _trials(data, kinds == "binomial", options["trials"])
    observed, offset = _settle_zeros(observed, kinds == "lognormal", options["zeros"])
    observed, values, counted = _as_counts(observed, kinds, trials, observed.laid_out(signs, 0))
    sides, parts = observed.laid_out(signs, 0).astype(int), []
    for kind in dict.fromkeys(kinds):
        series = np.flatnonzero(kinds == kind)
        sample = Sample(*(x[..., series] for x in (values, observed.present, sides)))
        if kind in KINDS[:2]:
            sigma = _sizes("sigma", options["sigma"], data.names, series, np.isin(kinds, KINDS[:2]))
            errors = Gaussian(sample, kind == "lognormal", offset * (kind == "lognormal"), sigma)
        elif kind == "negative-binomial":
            size = _sizes("dispersion", options["dispersion"], data.names, series, kinds == kind)
            errors = NegativeBinomial(sample, size)
        elif kind == "binomial":
            errors = Binomial(sample, observed.laid_out(trials)[..., series])
        else:
            errors = Poisson(sample)
        _check_estimable(errors, [data.names[i] for i in series])
        parts.append(Part(series, errors))
    return Noise(observed, tuple(parts), trials, counted)


def _by_series(option: str, given: Mapping[Any, Any], names: Sequence[str]) -> dict[str, Any]:
    """`given` under the series' own names, which may be spaced otherwise."""
    compact, found = {"".join(name.split()): name for name in names}, {}
    for key, value in given.items():
        if (name := key if key in names else compact.get("".join(str(key).split()))) is None:
            raise InputError(f"{option}: {unknown_name('series', key, names)}")
        found[name] = value
    return found


def _kinds(names: Sequence[str], noise: Any) -> list[str]:
    chosen = _by_series("noise", noise, names) if isinstance(noise, Mapping) else None
    if chosen is not None and (missing := [name for name in names if name not in chosen]):
        raise InputError(f"noise gives no kind for {', '.join(missing)}. Give one for each series.")
    kinds = []
    for written in [noise] * len(names) if chosen is None else map(chosen.get, names):
        kinds.append(str(written).lower().replace("_", "-").replace(" ", "-"))
        if kinds[-1] not in KINDS:
            raise InputError(unknown_name("noise", written, KINDS))
    return kinds


def _trials(
    data: TimeSeries, binomial: Bool[np.ndarray, " series"], trials: Any
) -> Float[np.ndarray, "row series"]:
    names = [name for name, wanted in zip(data.names, binomial, strict=True) if wanted]
    is_mapping = isinstance(trials, Mapping)
    given = _by_series("trials", trials, data.names) if is_mapping else dict.fromkeys(names, trials)
    if others := [name for name in given if name not in names]:
        raise InputError(f"trials= applies to binomial noise, which {others[0]} does not have.")
    table = np.full(data.ys.shape, np.nan)
    for name in names:
        if (source := given.get(name)) is None:
            raise InputError(
                f"Binomial noise needs the number of trials behind each value of {name}. "
                f"Give their column or their number, as in trials={{{name!r}: 'examined'}}."
            )
        column = data._beside(source, name) if isinstance(source, str) else source
        try:
            table[:, data.names.index(name)] = column
        except (TypeError, ValueError):
            raise InputError(
                f"The trials of {name} are {briefly(source)}. Give a column's name, one number, "
                f"or a number for each of the {len(data)} rows."
            ) from None
    return table


def _settle_zeros(
    observed: Observations, lognormal: Bool[np.ndarray, " series"], zeros: Any
) -> tuple[Observations, float]:
    values = np.where(lognormal, observed.laid_out(observed.data.ys), 1)
    if (values < 0).any():
        raise InputError(
            f"Lognormal noise needs positive values, and {observed.describe(values < 0)}. "
            "Choose normal noise or, if this marks a gap, give it to read_series as missing=."
        )
    if zeros is None and (values == 0).any():
        raise InputError(
            f"Lognormal noise cannot give a zero, and {observed.describe(values == 0)}. "
            "Choose: zeros='omit' leaves zeros out; a number, such as zeros=0.5 for half the "
            "detection limit, is added to data and model alike; counts can take "
            "noise='negative-binomial'."
        )
    if isinstance(zeros, str):
        if zeros != "omit":
            raise InputError(f"zeros must be 'omit' or a positive number, not {zeros!r}.")
        return observed.without(values == 0), 0.0
    return observed, 0.0 if zeros is None else float(_positive("zeros", zeros))


def _as_counts(
    observed: Observations,
    kinds: np.ndarray,
    trials: Float[np.ndarray, "row series"],
    sides: Values,
) -> tuple[Observations, Values, Bool[np.ndarray, " series"]]:
    """The values, with a binomial series' shares as successes, and which series had successes."""

    def refuse(wrong: Mask, problem: str, remedy: str) -> None:
        if (wrong := wrong & observed.present).any():
            kind = kinds[np.argwhere(wrong)[0, 2]]
            raise InputError(f"{kind} noise {problem}, and {observed.describe(wrong)}. {remedy}")

    values, sizes = observed.laid_out(observed.data.ys), observed.laid_out(trials)
    binomial, counts, exact = kinds == "binomial", np.isin(kinds, KINDS[2:]), sides == 0
    with np.errstate(invalid="ignore"):
        unsound = binomial & ~((sizes >= 0) & (sizes % 1 == 0))
    refuse(unsound, "needs a whole number of trials", "Its trials are missing, or are not one.")
    shares = binomial & (values <= 1).all((0, 1)) & (values % 1 != 0).any((0, 1))
    successes = np.where(shares, values * sizes, values)
    is_whole = np.abs(successes - successes.round()) <= _SHARE_ROUNDING * np.where(shares, sizes, 0)
    refuse(
        shares & exact & ~is_whole, "needs whole successes", "No count of its trials gives that."
    )
    values = np.where(shares, np.where(exact, successes.round(), successes.round(9)), values)
    remedy = "Give the raw counts, or choose normal or lognormal noise."
    refuse(counts & ((values < 0) | (exact & (values % 1 != 0))), "needs counts", remedy)
    excess = binomial & (values + (sides > 0) * 1e-6 > sizes) & (sides >= 0)
    if excess.any():
        most = f"Its trials are {sizes[excess][0]:g}. Correct the row, or check trials=."
        refuse(excess, "cannot count more than the trials", most)
    refuse(counts & (sides < 0) & (values <= 0), "has no count below zero", "Correct the limit.")
    large = counts & ~exact & (values > LARGEST_LIMIT)
    refuse(large, f"takes limits up to {LARGEST_LIMIT:,}", "Choose lognormal noise.")
    observed = observed.without(binomial & (sizes == 0))
    return observed, np.where(observed.present, values, 1), binomial & ~shares


def _sizes(
    option: str, given: Any, names: Sequence[str], series: np.ndarray, suited: np.ndarray
) -> Any:
    """The sigma or dispersion of these `series`, as their distribution takes it."""
    if given is None or (isinstance(given, str) and given == "each"):
        return given
    if not isinstance(given, Mapping):
        return _positive(option, given) * np.ones(len(series))
    given, wanted = _by_series(option, given, names), np.array(names)[suited].tolist()
    if set(given) != set(wanted):
        raise InputError(f"{option} must give a number for each series: {', '.join(wanted)}.")
    return sum(
        _positive(f"{option} of {names[i]}", given[names[i]]) * unit
        for i, unit in zip(series, np.eye(len(series)), strict=True)
    )


def _check_estimable(errors: Gaussian | Poisson, names: Sequence[str]) -> None:
    present, sides = errors.sample.present, errors.sample.sides
    measured, censored = (present & (sides == 0)).any((0, 1)), sides.any((0, 1))
    lacking = censored & ~(measured if errors.estimated > 1 else measured.any())
    if errors.estimated and lacking.any():
        raise InputError(
            f"Every value of {names[int(np.argmax(lacking))]} is beyond a limit, so the size of "
            "its noise cannot be estimated. Give sigma= or dispersion=."
        )


def _positive(name: str, value: Any) -> Any:
    """`value`, which may be traced if it is a JAX scalar."""
    is_array = hasattr(value, "shape") and value.shape == () and not isinstance(value, np.generic)
    if not is_array and not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        other = " or 'each'" if name in ("sigma", "dispersion") else ""
        raise InputError(f"{name} must be a positive number{other}, not {value!r}.")
    return value if is_array else float(value)
