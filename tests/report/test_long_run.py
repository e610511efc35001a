"""The long run in `analyze` and `branch`, against the known thresholds and periods."""

import json
from pathlib import Path

import numpy as np
import pytest

from ecoepi_jax._attractors import regimes
from ecoepi_jax._cli import run

CASES = Path(__file__).parents[1] / "cases"
PULSED = """
[equations]
y = "r*y*(1 - y)"
[parameters]
r = 1
p = 0.5
[initial]
y = 0.5
[[events]]
every = 1
set = { y = "(1 - p)*y" }
"""


def as_json(capsys, *arguments):
    assert run([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def attractors_at(result, value):
    (regime,) = [each for each in result["regimes"] if each["low"] < value < each["high"]]
    return [(each["kind"], each["community"]) for each in regime["attractors"]]


def test_an_equilibrium_that_the_hosts_leave_is_marked(capsys):
    assert run(["analyze", str(CASES / "predator-infection.toml"), "--set", "beta=40"]) == 0
    text, notes = capsys.readouterr()
    assert "N+S *" in text and "--long-run" in notes


def test_the_report_judges_the_disease_on_the_hosts_cycle(capsys, tmp_path):
    more = "--set", "beta=40", "--report", tmp_path / "r.html"
    result = as_json(capsys, "analyze", CASES / "predator-infection.toml", *more)
    (cycle,) = result["long_run"]["residents"]
    assert cycle["reproduction_number"] == pytest.approx(40 / 42.6528929, rel=1e-6)
    assert result["long_run"]["permanence"]["permanent"] is False
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "On the N+S cycle, R0 is 0.9378, so the disease dies out when rare." in page
    assert "can invade" not in page
    assert page.index("The long run depends on the start") < page.index("The equilibrium")


def test_a_diagram_shows_a_cycle_without_a_hopf_point_in_view(capsys, tmp_path):
    more = "--vary", "Z=0:0.3", "--plot", tmp_path / "d.svg"
    result = as_json(capsys, "branch", CASES / "fish.toml", *more)
    assert attractors_at(result, 0.05) == [("cycle", "X+Y")]
    assert all(each["attractors"] for each in result["regimes"])
    (branch,) = [each for each in result["cycles"] if min(each["values"]) < 0.05]
    order = np.argsort(branch["values"])
    values, periods = (np.array(branch[key])[order] for key in ("values", "period"))
    assert np.interp(0.05, values, periods) == pytest.approx(86.9844978, rel=0.01)


def test_coexistence_lies_between_two_folds(capsys, tmp_path):
    model = tmp_path / "m.toml"
    model.write_text(
        'signed = ["x"]\n[equations]\nx = "p + 3*x - x^3"\n[parameters]\np = 0\n[initial]\nx = 1'
    )
    result = as_json(capsys, "branch", model, "--vary", "p=-4:4", "--plot", tmp_path / "d.svg")
    ends = [(x["low"], x["high"], len(x["attractors"])) for x in result["regimes"]]
    assert np.array(ends) == pytest.approx(np.array([(-4, -2, 1), (-2, 2, 2), (2, 4, 1)]))
    assert "attractors coexist" in (tmp_path / "d.svg").read_text()


def test_cycles_reach_to_the_bifurcations_of_the_equilibrium():
    spans = [(0, 1, "steady"), (1.00001, 1.99999, "cycle"), (2, 3, "steady")]
    found = regimes._regimes([regimes.Stretch(*span, "N") for span in spans], 0, 3)
    assert [each[:2] for each in found] == [(0, 1), (1, 2), (2, 3)]


def test_a_stretch_may_have_no_attractor_that_is_known_or_several_alike():
    spans = [(0, 1, "steady"), (0, 1, "steady"), (0, 1, "cycle"), (2, 3, "torus")]
    found = regimes._regimes([regimes.Stretch(*span, "N") for span in spans], 0, 3)
    words = ["N cycle and 2 N equilibria", "none found", "N torus"]
    assert [each.words for each in found] == words


def test_a_pulsed_model_gets_the_whole_report(capsys, tmp_path):
    model, page = tmp_path / "m.toml", tmp_path / "r.html"
    model.write_text(PULSED)
    result = as_json(capsys, "analyze", model, "--vary", "p=0.1:0.8", "--report", page)
    found = result["long_run"]
    assert found["permanence"]["permanent"] is True
    assert found["periodic_solutions"][-1]["minimum"] == pytest.approx(
        [(np.e / 2 - 1) / (np.e - 1)]
    )
    assert attractors_at(result["bifurcations"], 0.62) == [("cycle", "y")]
    before, after = result["bifurcations"]["regimes"]
    assert before["high"] == pytest.approx(1 - 1 / np.e, rel=1e-3)
    assert [each["community"] for each in after["attractors"]] == ["none"]
    assert found["attractors"][0]["mean"] == pytest.approx([1 - np.log(2)])
    assert "every" in page.read_text(encoding="utf-8")


def test_a_counter_has_no_level_and_does_not_die_out(capsys):
    assert run(["analyze", str(CASES / "counter.toml"), "--long-run"]) == 0
    assert "S and I settle to a steady level.\n" in capsys.readouterr().out
