import json

import decay
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ecoepi_jax as ee
from ecoepi_jax._cli import run

FIT = ["fit", "decay.toml", "counts.csv", "--free", "a=-2:2", "--free", "N(0)=1:1000"]
LINE = stats.linregress(decay.ELAPSED, np.log(decay.noisy()))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.toml").write_text(decay.TEXT)
    tables = [
        pd.DataFrame({"Year": decay.TS, "count": decay.noisy(seed), "jar": jar})
        for seed, jar in enumerate(["A", "=B1"])
    ]
    pd.concat(tables).to_csv("counts.csv", sep=";", decimal=",", index=False)


def test_json_and_files(capsys, tmp_path):
    outputs = ["--out", "fitted.toml", "--out", "fitted.csv", "--plot", "fit.png"]
    assert run([*FIT, "--where", "jar=A", "--json", "--profile", *outputs]) == 0
    record = json.loads(capsys.readouterr().out)
    assert_allclose(record["estimates"]["a"], LINE.slope, rtol=1e-6)
    expected = stats.t.interval(0.95, 23, LINE.slope, LINE.stderr)
    assert_allclose(record["intervals"]["a"], expected, rtol=1e-3)
    assert [(e["community"], e["stable"]) for e in record["equilibria"]] == [("none", True)]
    assert ee.load_model("fitted.toml").parameters["a"] == record["estimates"]["a"]
    fitted = ee.read_series("fitted.csv")["N fitted"]
    assert_allclose(np.log(fitted), LINE.intercept + LINE.slope * decay.ELAPSED, rtol=1e-6)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_tables_for_replicates(capsys, tmp_path):
    assert run([*FIT, "--column", "N=count", "--replicate", "jar", "--out", "fitted.csv"]) == 0
    printed = capsys.readouterr().out
    assert "N(0)[A]" in printed and "50 observations, lognormal noise" in printed
    assert "\n'=B1," in (tmp_path / "fitted.csv").read_text()


def test_named_ranges_give_bounds_and_fixed_values():
    from ecoepi_jax._cli.fit_arguments import model_and_bounds

    model, bounds = model_and_bounds(
        "haque-chattopadhyay", ["d=0.3", "K=30"], ["lam=0.01:0.1"], "beltrami-carroll"
    )
    assert bounds == {"gamma": (0.1, 0.8), "lam": (0.01, 0.1)}
    assert (model.a, model.d, model.K) == (9, 0.3, 30)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (FIT, "give --repeats 'keep' or --repeats 'mean'; or leave one out with --skip 27."),
        (FIT[:3], "Nothing is free"),
        ([*FIT, "--out", "counts.csv"], "is the data file"),
        ([*FIT, "--out", "fit.doc"], ".toml or .csv"),
        ([*FIT, "--between", "5"], "--between 0:200"),
        ([*FIT, "--ranges", "beltrami-carroll"], "are for the model haque-chattopadhyay"),
        ([*FIT, "--where", "jar=A", "--noise", "poisson"], "needs counts"),
        (["fit", "sir", "counts.csv", "--where", "jar=A", "--free", "N=1:9"], "--column 'S=count'"),
    ],
)
def test_bad_input_exits_with_2_and_names_an_option(capsys, arguments, message):
    assert run(arguments) == 2
    assert message in capsys.readouterr().err
