import json

import pandas as pd
import pytest

import ecoepi_jax as ee
from ecoepi_jax import _equilibria as _stability
from ecoepi_jax._cli import run


def analyze(capsys, line):
    assert run(["analyze", *line.split(), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    return result, {found["community"]: found for found in result["equilibria"]}


def test_equilibria_R0_and_invasion_match_their_closed_forms(capsys):
    result, found = analyze(capsys, "haque-chattopadhyay:figure-4")
    assert [name for name in found if found[name]["stable"]] == ["S+I", "S+P"]
    assert found["S+I"]["state"] == pytest.approx([16, 84, 0])
    assert found["S"]["reproduction_number"] == pytest.approx(0.05 * 30 / 0.8)
    assert found["S"]["invasion_rates"] == pytest.approx({"I": 0.7, "P": 0.8 * 30 / 57 - 0.4})
    assert found["S"]["roots"][0] == pytest.approx({"real": 0.7, "imag": 0})
    assert found["S"]["sensitivities"]["lam"] == pytest.approx({"real": 30, "imag": 0})
    assert {theorem["verdict"] for theorem in result["theorems"]} >= {"holds"}


def test_tables_and_files(capsys, tmp_path):
    out, plot = tmp_path / "a.csv", tmp_path / "a.svg"
    assert (
        run(["analyze", "haque-chattopadhyay:figure-4", "--out", str(out), "--plot", str(plot)])
        == 0
    )
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["S+I", "16", "84", "0", "stable", "0"] in rows
    assert ["S", "1.875"] in rows
    table = pd.read_csv(out, comment="#", index_col="community")
    assert table.loc["S", ["S*", "abscissa"]].tolist() == pytest.approx([30, 0.7])
    assert "<svg" in plot.read_text()


def test_vary_gives_the_points_and_intervals(capsys):
    result, _ = analyze(capsys, "chattopadhyay-arino-reduced --vary k=1:12")
    points, intervals = (result["bifurcations"][part] for part in ("points", "intervals"))
    assert [point["kind"] for point in points] == ["transcritical", "transcritical", "hopf"]
    assert [point["value"] for point in points] == pytest.approx([2, 4, 8])
    stable = {i["community"]: [i["low"], i["high"]] for i in intervals if i["stable"]}
    assert stable["i+y"] == pytest.approx([4, 8])


def fail(*_):
    raise ee.NumericalError("It could not be verified.")


def test_a_part_that_fails_leaves_a_note_and_the_rest(capsys, monkeypatch):
    monkeypatch.setattr(_stability, "sensitivities", fail)
    result, found = analyze(capsys, "haque-chattopadhyay --community S")
    assert found["S"]["sensitivities"] is None
    assert found["S"]["reproduction_number"] == pytest.approx(0.46875)
    assert result["notes"] == [{"part": "sensitivities", "text": "At S: It could not be verified."}]


def test_without_equilibria_the_exit_code_is_1(capsys, monkeypatch):
    monkeypatch.setattr(_stability, "equilibria", fail)
    assert run(["analyze", "sir"]) == 1
    assert "It could not be verified." in capsys.readouterr().err
