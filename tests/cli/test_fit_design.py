"""`ecoepi fit` on designed experiments. The data are exact but for a pattern with no trend."""

import json
from pathlib import Path

import decay
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from ecoepi_jax._cli import run
from ecoepi_jax._cli.fit_arguments import items, one_or_by_name
from ecoepi_jax._cli.wording import _with_flags

DAYS = np.arange(2.0, 10)
WOBBLE = 0.01 * np.array([1, -1, -1, 1, 1, -1, -1, 1])
FIT = ["fit", "decay.toml", "jars.csv", "--replicate", "jar", "--column", "N=count"]
FIT += ["--starts", "8", "--free", "a=-1:1"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.toml").write_text(decay.TEXT)
    dates = pd.Timestamp("2023-12-27") + pd.to_timedelta(DAYS, "D")
    when = {"year": dates.year, "month": dates.month, "day": dates.day}
    tables = [
        pd.DataFrame({**when, "jar": jar, "dose": dose, "count": dose * np.exp(a * DAYS + WOBBLE)})
        for jar, dose, a in (("A", 10, 0.2), ("B", 40, -0.1))
    ]
    pd.concat(tables).to_csv("jars.csv", index=False)


@pytest.fixture
def fit(capsys):
    def fit(*arguments):
        assert run([*arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return fit


@pytest.mark.parametrize(
    "design",
    [
        "--start 2023-12-27 --condition N(0)=dose --time year,month,day",
        "--start A=-2 --start B=-2 --given N(0)[A]=10 --given N(0)[B]=40 "
        "--time year --time month --time day",
    ],
)
def test_a_start_and_known_values(fit, design):
    record = fit(*FIT, "--each", "a", *design.split())
    assert record["estimates"] == pytest.approx({"a[A]": 0.2, "a[B]": -0.1}, rel=1e-5)
    assert (record["start"], record["origin"]) == (-2, "2023-12-29T00:00:00")


def test_a_shared_start(fit):
    record = fit(*FIT, "--start", "-2", "--free", "N(0)=1:100", "--shared", "N(0)")
    assert record["estimates"] == pytest.approx({"a": 0.05, "N(0)": 20}, rel=1e-4)


@pytest.mark.parametrize("later", ["4:", "later.csv"])
def test_a_forecast_and_its_score(fit, later, tmp_path):
    pd.read_csv("jars.csv").query("year == 2024 and day > 1").to_csv("later.csv", index=False)
    design = "--start -2 --condition N(0)=dose --each a --between :3 --sigma N=0.02 --observations"
    asked = (
        f"--score {later} --predict 2024-01-06:2024-01-08:3 --predict-out ahead.csv --plot a.png"
    )
    record = fit(*FIT, *design.split(), *asked.split())
    means = np.array([[10], [40]]) * np.exp(np.outer([0.2, -0.1], DAYS[4:]))
    expected = stats.lognorm.logpdf(means * np.exp(WOBBLE[4:]), 0.02, scale=means).sum()
    assert record["score"] == pytest.approx(expected, abs=1e-3)
    ahead = pd.read_csv("ahead.csv", comment="#").query("replicate == 'A'")
    assert ahead["calendar"].tolist() == ["2024-01-06", "2024-01-07", "2024-01-08"]
    assert_allclose(ahead["fitted"], 10 * np.exp(0.2 * np.arange(10, 13)), rtol=1e-5)
    half = 1.959964 * 0.02 * np.sqrt(1 + np.arange(10, 13) ** 2 / np.sum(DAYS[:4] ** 2))
    assert_allclose(np.log(ahead["upper"] / ahead["fitted"]), half, rtol=1e-3)
    assert record["prediction"]["fitted"][:3] == pytest.approx(ahead["fitted"].tolist())


def test_a_noise_for_each_series_with_trials(fit):
    table = {"t": [0, 1, 2], "N": [50, 52, 48], "sick": [2, 5, 3], "seen": [10, 20, 20]}
    pd.DataFrame(table).to_csv("sick.csv", index=False)
    options = "--column N=N --column p*N/max(N,1)=sick --noise N=poisson --set a=0 --starts 8 "
    options += "--noise p*N/max(N,1)=binomial --trials p*N/max(N,1)=seen --free p=0.01:0.9"
    record = fit(
        "fit", "decay.toml", "sick.csv", *options.split(), "--free", "N(0)=10:100", "--out", "a.nc"
    )
    assert record["estimates"] == pytest.approx({"p": 0.2, "N(0)": 50}, rel=1e-4)
    assert_allclose(xr.load_dataset("a.nc")["p*N over max(N,1) fitted"], [2, 4, 4], rtol=1e-4)


def test_segments(fit):
    record = fit(*FIT, "--where", "jar=A", "--free", "N(0)=1:100", "--segment", "4")
    assert record["estimates"]["a"] == pytest.approx(0.2, rel=1e-4)
    assert record["forecast_r_squared"]["N"] > 0.99


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--start 3", "before --start 3"),
        ("--start soon", "'soon' is not a number of days or a date"),
        ("--given N(0)[C]=1", "replicate 'C'"),
        ("--given a", "write a name, = and a value"),
        ("--condition a=count", "lines 2 and 3: count is both"),
        ("--noise N=normal --noise poisson", "--noise poisson: write a name"),
        ("--predict 5", "FIRST:LAST"),
        ("--predict 9:5", "the earlier first"),
        ("--predict-out ahead.csv", "needs the times"),
        ("--score absent.csv", "Cannot read absent.csv"),
        ("--predict 0:9 --predict-out jars.csv", "is the data file"),
    ],
)
def test_bad_options_are_refused(capsys, options, message):
    assert run([*FIT, *options.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_comma_in_brackets_separates_nothing():
    found = one_or_by_name(items("max(S, 1)=0.5, I=each"), "--sigma", "")
    assert found == {"max(S, 1)": 0.5, "I": "each"}


@pytest.mark.parametrize(
    ("keywords", "flags"),
    [
        ("give time=['year', 'week'].", "give --time 'year,week'."),
        ("give start=0.", "give --start 0."),
        ("conditions={'N(0)': 'dose'}", "--condition 'N(0)=dose'"),
        ("given={'V(0)[a]': 0, 'b': 2}", "--given 'V(0)[a]=0' --given 'b=2'"),
        ("free={'rho': (0, 1)}", "--free 'rho=0:1'"),
    ],
)
def test_messages_name_options(keywords, flags):
    assert _with_flags(keywords) == flags


def test_weekly_codes_give_a_rate_per_week(fit):
    path = Path(__file__).parents[1] / "cases" / "year-week.csv"
    record = fit("fit", "decay.toml", str(path), *FIT[-4:], "--free", "N(0)=1:100")
    slope = stats.linregress(range(8), np.log(pd.read_csv(path)["N"])).slope
    assert record["estimates"]["a"] == pytest.approx(slope, rel=1e-5)
    assert slope == pytest.approx(0.3, abs=0.01)


def test_a_limit_is_no_history(capsys):
    Path("past.csv").write_text("t,N\n-1,<10\n0,20\n")
    assert run([*FIT, "--history", "past.csv"]) == 2
    assert "past.csv, line 2 gives a limit" in capsys.readouterr().err
