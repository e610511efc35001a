"""A start, a history and an option mean the same to `simulate`, `sweep` and `fit`."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grid_models import HUTCHINSON_FILE, Hutchinson
from numpy.testing import assert_allclose

import ecoepi_jax as ee
from ecoepi_jax._cli import run
from ecoepi_jax._solve.posing import read_start
from ecoepi_jax._tiles.pickling import pack

RATES = np.linspace(0.2, 1, 8)
TS = np.linspace(0, 1, 9)
# Each history of N, and its integral from -1 to t - 1.
HISTORIES = {
    "constant": ({"N": 4}, lambda t: 4 * t),
    "function": (lambda t: {"N": 4 * jnp.exp(t)}, lambda t: 4 * np.expm1(t) / np.e),
    "points": (([-1, 0], {"N": [2, 4]}), lambda t: 2 * t + t**2),
}


def exact(start, r, t, area):
    """Hutchinson's equation until t = tau, where the delayed term is the history."""
    return start * np.exp(r * (t - area(t) / 10))


@pytest.mark.parametrize("kind", HISTORIES)
def test_a_sweep_reads_the_history_and_an_axis_overrules_its_end(kind):
    history, area = HISTORIES[kind]
    result = ee.sweep(Hutchinson(), {"N(0)": [1, 3], "r": RATES}, [0, 1], history=history)
    assert_allclose(result.final[..., 0], exact(np.array([[1], [3]]), RATES, 1, area), rtol=1e-7)


def test_a_sweep_continues_a_solution():
    first = ee.simulate(Hutchinson(), [0, 2.5])
    result = ee.sweep(Hutchinson(), {"r": RATES}, [2.5, 8], 1e-9, y0=[3], history=first)
    ts = np.linspace(5.25, 8, 2001)
    alone = ee.simulate(Hutchinson(r=0.2), [2.5, *ts], [3], first)["N"][1:]
    assert_allclose(result.final[0], alone[-1], rtol=1e-7)
    assert_allclose(result["mean"][0], np.trapezoid(alone, ts) / 2.75, rtol=1e-6)


def test_a_store_knows_its_start_and_its_options(tmp_path):
    def sweep(**changes):
        arguments = {"history": lambda t: 4 + t, "y0": [1], "first_step": 0.1} | changes
        return ee.sweep(Hutchinson(), {"r": RATES}, [0, 1], store=tmp_path / "a.zarr", **arguments)

    assert_allclose(sweep().final, sweep().final, rtol=0)
    others = {"history": lambda t: 4 - t, "y0": [2], "first_step": None, "ring_size": 64}
    for name, value in others.items():
        with pytest.raises(ee.InputError, match={"y0": r"N\(0\) = 1"}.get(name, name)):
            sweep(**{name: value})


@pytest.mark.parametrize("kind", HISTORIES)
def test_a_history_can_travel_to_a_worker(kind):
    sent = pickle.loads(pack(read_start(Hutchinson(), None, HISTORIES[kind][0])))
    expected = {"constant": 4, "function": 4 * np.exp(-0.5), "points": 3}[kind]
    assert_allclose(sent.history(np.float64(-0.5))["N"], expected)


def test_a_fit_and_its_predictions_read_the_history():
    history, area = HISTORIES["points"]
    data = ee.read_series({"t": TS, "N": exact(3, 0.7, TS, area)}, time="t")
    free = {"r": (0.1, 2), "N(0)": (1, 9)}
    with jax.debug_nans(True):
        fit = ee.fit(Hutchinson(), data, free, sigma=0.1, starts=4, history=history, max_step=0.1)
    assert_allclose(list(fit.parameters.values()), [0.7, 3], rtol=1e-6)
    assert_allclose(fit.predict([0.55])["fitted"], exact(3, 0.7, 0.55, area), rtol=1e-6)
    score = ee.log_likelihood(Hutchinson(), data, fit.parameters, sigma=0.1, history=history)
    assert_allclose(score, fit.log_likelihood, rtol=1e-6)
    with pytest.raises(ee.NumericalError, match="too many steps"):
        ee.fit(Hutchinson(), data, free, starts=4, history=history, max_step=0.01, max_steps=50)


def test_the_commands_take_a_history(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(HUTCHINSON_FILE)
    (tmp_path / "past.csv").write_text("t,N\n-1,2\n0,4\n")

    def output(command):
        assert run([*command.split(), "m.toml", "--set", "N(0)=3", "--time", "1", "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    alone = output("simulate --history past.csv --max-step 0.01 --first-step 0.01 --ring-size 8")
    assert_allclose(alone["ys"][-1], exact(3, 1, 1, HISTORIES["points"][1]))
    assert alone["steps"] >= 100
    output("sweep --history N=4 --vary r=0.2:1:8 --out swept.nc")
    final = pytest.importorskip("xarray").load_dataset("swept.nc").final
    assert_allclose(final[:, 0], exact(3, RATES, 1, HISTORIES["constant"][1]), rtol=1e-7)


def test_the_command_without_summaries(tmp_path, capsys):
    (tmp_path / "m.toml").write_text(HUTCHINSON_FILE)
    command = ["sweep", str(tmp_path / "m.toml"), "--vary", "r=0.2:1:8", "--time", "1"]
    assert run([*command, "--no-summaries"]) == 0
    row = capsys.readouterr().out.splitlines()[-1].split()
    assert_allclose([float(x) for x in row[1:]], 2 * np.exp([0.16, 0.8]), rtol=1e-4)


def test_healthy_runs_pass_debug_nans():
    def final(r):
        return ee.simulate(Hutchinson(r=r), [0, 1])["N"][-1]

    with jax.debug_nans(True):
        whole = jax.jit(lambda: ee.simulate(Hutchinson(), [0, 1]))()
        slopes = jax.grad(final)(1.0), jax.jit(jax.jacfwd(final))(1.0)
        outgrown = ee.simulate(Hutchinson(), [0, 1], ring_size=4, max_step=0.01)
        swept = ee.sweep(Hutchinson(), {"r": RATES[3:]}, [0, 1], trajectories=True)
    finals = whole.ys[-1, 0], outgrown.ys[-1, 0], swept.final[-1, 0]
    assert_allclose(finals, 2 * np.exp(0.8), rtol=1e-7)
    assert_allclose(slopes, 1.6 * np.exp(0.8), rtol=1e-7)
