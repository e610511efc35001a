"""Measured forcing: in runs, stores, saved files and the command line."""

import json
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from written import event, in_class, in_file, with_jacobian

import ecoepi_jax as ee
from ecoepi_jax._cli import run
from ecoepi_jax._tiles.pickling import pack

DAYS = np.arange(1826.0)
HEAT = 18 + 9 * np.sin(2 * np.pi * DAYS / 365) + np.random.default_rng(1).normal(0, 3, len(DAYS))
TEXT = """[equations]
D = "max(0, T(t - lag) - base)"
[parameters]
base = 28
lag = 0
[initial]
D = 0
[inputs]
T = { file = "weather/lake.csv", time = "day", column = "T" }
"""


def degree_days(until):
    """Exactly, from the trapezoids and triangles above 28."""
    before, after = (HEAT[:until] - 28, HEAT[1 : until + 1] - 28)
    return ((np.maximum(after, 0) ** 2 - np.maximum(before, 0) ** 2) / (after - before)).sum() / 2


def write_weather(folder, values=HEAT):
    (folder / "weather").mkdir(exist_ok=True)
    rows = "".join(f"{day:g},{value}\n" for day, value in zip(DAYS, values, strict=True))
    (folder / "weather" / "lake.csv").write_text("day,T\n" + rows)
    (folder / "lake.toml").write_text(TEXT)
    return folder / "lake.toml"


class Lake(ee.Model):
    T: ee.Input
    states = ("D",)
    initial = (0.0,)

    def rates(self, t, y, past):
        return [jnp.maximum(0, self.T(t) - 28)]


@pytest.mark.parametrize("form", ["file", "class", "interp"])
def test_degree_days_are_exact_on_any_outputs(form, tmp_path):
    model = ee.load_model(write_weather(tmp_path)) if form == "file" else Lake(ee.Input(DAYS, HEAT))
    if form == "interp":
        model = in_class(
            lambda p, t, *_: [jnp.maximum(0, jnp.interp(t, DAYS, HEAT) - 28)], {"D": 0}
        )
    for middle in (100, 1200):
        found = ee.simulate(model, [0, middle, 1825])["D"][1:]
        assert_allclose(found, [degree_days(middle), degree_days(1825)], rtol=1e-11)


def test_a_delayed_held_input_and_the_doses_that_one_gives():
    inputs = "[inputs]\nu = { times = [-5, 20, 40], values = [160, 0, 80], hold = true }\n"
    dosing = event("at = [20, 40]", z="z + u")
    model = in_file({"y": "u(t - lag)", "z": "0"}, {"y": 0, "z": 0}, inputs + dosing, lag=2)
    ys, jacobian = with_jacobian(model, [0, 60], ["lag"])(2)
    assert_allclose([*ys[-1], jacobian[-1, 0, 0]], [160 * 22 + 80 * 18, 80, 160 - 80], rtol=1e-12)


def test_a_run_outside_the_table_is_refused(tmp_path):
    model = ee.load_model(write_weather(tmp_path))
    with pytest.raises(ee.InputError, match=r"input T .* from 0 to 1825, .* from 0 to 2000"):
        ee.simulate(model, [0, 2000])
    with pytest.raises(ee.InputError, match="reads it from -3 to 7"):
        ee.sweep(model.replace(lag=3), {"base": [20, 28]}, [0, 10])
    yearly = in_file({"y": "u(mod(t, 4))"}, {"y": 0}, "[inputs]\nu = {times=[0, 3], values=[1, 2]}")
    with pytest.raises(ee.InputError, match="outside those from t = 3 on"):
        ee.simulate(yearly, [0, 10])


def test_a_gap_and_a_missing_file_are_explained(tmp_path):
    path = write_weather(tmp_path, [*HEAT[:7], "", *HEAT[8:]])
    with pytest.raises(ee.InputError, match=r"\[inputs\] T: The column T has a gap at time 7"):
        ee.load_model(path)
    path.write_text(TEXT.replace('"T" }', '"T", gaps = "bridge" }'))
    assert ee.load_model(path)._inputs["T"](7.0) == pytest.approx((HEAT[6] + HEAT[8]) / 2)
    (tmp_path / "weather" / "lake.csv").unlink()
    with pytest.raises(ee.InputError, match=r"\[inputs\] T: .*lake\.csv"):
        ee.load_model(path)


def test_a_store_knows_the_table_and_a_worker_needs_no_file(tmp_path):
    def swept(model):
        return ee.sweep(
            model, {"base": [28]}, [0, 1825], store=tmp_path / "a.zarr", summaries=False
        )

    sent = pack(ee.load_model(write_weather(tmp_path)))
    (tmp_path / "weather" / "lake.csv").unlink()
    for _ in range(2):
        assert_allclose(swept(pickle.loads(sent)).final.values, degree_days(1825), rtol=1e-10)
    with pytest.raises(ee.InputError, match="other inputs"):
        swept(ee.load_model(write_weather(tmp_path, HEAT - (DAYS == 333))))


@pytest.mark.parametrize("rows", [5, 3000])
@pytest.mark.parametrize("hold", [False, True])
def test_saving_keeps_a_table_to_the_last_digit(rows, hold, tmp_path):
    table = ee.Input(np.arange(rows) / 7, np.random.default_rng(0).normal(size=rows) ** 9, hold)
    ee.save_model(Lake(table), tmp_path / "a.toml")
    ee.save_model(ee.load_model(tmp_path / "a.toml"), tmp_path / "elsewhere" / "b.toml")
    kept = ee.load_model(tmp_path / "elsewhere" / "b.toml")._inputs["T"]
    assert kept.hold == hold and (kept.edges == table.edges).all()
    assert (kept.values == table.values).all()


def test_the_command_line_reads_the_table_beside_the_model(tmp_path, capsys):
    assert run(["simulate", str(write_weather(tmp_path)), "--time", "0:1825:3", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["ys"][-1] == pytest.approx([degree_days(1825)])
