import json

import numpy as np
import pandas as pd
import pytest

import ecoepi_jax as ee
from ecoepi_jax._cli import run
from ecoepi_jax.plot._style import new_figure

MODEL = "chattopadhyay-arino-reduced"


def test_the_diagram_as_json_table_and_picture(capsys, tmp_path):
    files = ["--out", str(tmp_path / "d.csv"), "--plot", str(tmp_path / "d.svg")]
    assert run(["branch", MODEL, "--vary", "k=1:9", "--json", *files]) == 0
    result = json.loads(capsys.readouterr().out)
    assert [point["value"] for point in result["points"]] == pytest.approx([2, 4, 8])
    (cycles,) = result["cycles"]
    assert cycles["values"][-1] == 9
    assert cycles["minimum"][-1][0] < 2 < cycles["maximum"][-1][0]
    table = pd.read_csv(tmp_path / "d.csv", comment="#")
    assert set(table["kind"]) == {"equilibrium", "cycle minimum", "cycle maximum"}
    full = table.query("kind == 'equilibrium' and community == 'i+y' and point != point")
    assert ((full["stability"] == "stable") == (full["k"] < 8)).all()
    assert "extremes of cycles" in (tmp_path / "d.svg").read_text()


def test_the_tables_name_the_points(capsys):
    assert run(["branch", MODEL, "--vary", "k=1:12", "--cycles", "0"]) == 0
    text = capsys.readouterr().out
    assert "supercritical Hopf point, destabilising" in text
    assert "the threshold for y" in text
    assert "Branches of cycles" not in text


def test_two_ranges_give_curves(capsys, tmp_path):
    ranges = ["--vary", "k=5:12", "--vary", "d=0.2:0.35", "--community", "i+y"]
    files = ["--out", str(tmp_path / "c.csv"), "--plot", str(tmp_path / "c.svg")]
    assert run(["branch", MODEL, *ranges, *files]) == 0
    assert "hopf" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "c.csv", comment="#")
    np.testing.assert_allclose(table["k"], 4 + 4 * table["d"] / (0.6 - table["d"]), rtol=1e-10)
    assert "Hopf at i+y" in (tmp_path / "c.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [([], "Give one range"), (["--vary", "K=1:2"], "Did you mean 'k'")],
)
def test_bad_input(capsys, arguments, message):
    assert run(["branch", MODEL, *arguments]) == 2
    assert message in capsys.readouterr().err


@pytest.fixture(scope="module")
def diagram():
    return ee.branches(ee.load_model(MODEL), "k", (1, 12))


def test_stable_is_solid_and_unstable_dashed(diagram):
    (ax,) = ee.plot.diagram(diagram, states="i").axes
    lines = [line for line in ax.lines if len(line.get_xdata()) > 1]
    spans = {style: set() for style in ("-", "--")}
    for line in lines:
        spans[line.get_linestyle()].add(tuple(np.round(line.get_xdata()[[0, -1]], 6)))
    assert spans == {"-": {(1, 2), (2, 4), (4, 8)}, "--": {(2, 12), (4, 12), (8, 12)}}
    assert [text.get_text() for text in ax.texts] == ["T", "T", "H"]


def test_curves_follow_the_axes_of_a_map(diagram):
    curve = ee.bifurcation_curve(diagram.model, diagram.points[2], {"k": (1, 12), "d": (0.1, 0.5)})
    ax = new_figure().subplots()
    ax.pcolormesh([0.2, 0.3], [5, 9], [[0.0]])
    ax.set(xlabel="$d$", ylabel="$k$")
    ee.plot.curves(curve, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), curve["d"])
    assert (ax.get_xlim(), ax.get_ylim()) == ((0.2, 0.3), (5, 9))
