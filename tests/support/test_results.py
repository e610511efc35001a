"""Every result prints, makes a data frame, and takes a state's name. Lists stay lists."""

import collections.abc
import copy
import dataclasses
import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from IPython.lib.pretty import pretty

import ecoepi_jax as ee
from ecoepi_jax._support.export import json_text

# E* has i = 2 and y = 0.4 (k - 4), and a Hopf point at k = 4 + 4 d / (0.6 - d).
MODEL = ee.load_model("chattopadhyay-arino-reduced")
TS = np.linspace(0, 10, 101)


@pytest.fixture(scope="module")
def results():
    diagram = ee.branches(MODEL, "k", (1, 12))
    hopf = diagram.points[-1]
    cycles = ee.cycle_branch(MODEL, "k", (7, 8.5), hopf)
    solution = ee.simulate(MODEL, TS)
    noisy = solution["i"][::10] * np.exp(0.05 * np.random.default_rng(0).normal(size=11))
    data = ee.read_series({"time": TS[::10], "i": np.asarray(noisy)}, time="time")
    curve = ee.bifurcation_curve(MODEL, hopf, {"k": (5, 12), "d": (0.2, 0.35)})
    point = ee.CurvePoint("cusp", {"k": 1.0, "d": 2.0}, np.ones(2), "i+y", (), MODEL.states)
    orbit = cycles.orbits[-1]
    paper, delayed = ee.papers.chattopadhyay_arino, ee.load_model("predator-disease:oscillating")
    return {
        "solution": solution,
        "equilibria": ee.equilibria(MODEL),
        "equilibrium": ee.equilibria(MODEL)[-1],
        "diagram": diagram,
        "branch": diagram[-1],
        "branches": diagram.branches,
        "points": diagram.points,
        "intervals": diagram.intervals,
        "hopf": hopf,
        "hopf points": ee.hopf_points(MODEL, "k", (1, 12)),
        "curve": curve,
        "curves": ee.ResultList([curve, dataclasses.replace(curve, points=[point])]),
        "curve point": point,
        "cycles": cycles,
        "cycle branches": ee.ResultList([cycles]),
        "orbits": cycles.orbits,
        "orbit": orbit,
        "cycle point": ee.CyclePoint("torus", "k", 8.5, 1j, orbit),
        "data": data,
        "fit": ee.fit(MODEL, data, {"k": (5, 15)}, starts=4),
        "calibration": ee.calibrate(MODEL, lambda m: 2 * m.k, 12.0, {"k": (1, 12)}),
        "exponents": ee.LyapunovExponents(np.array([0.1, -1]), np.array([0.01, 0.02]), 9.0),
        "theorems": ee.papers.applicable(MODEL),
        "theorem": ee.papers.applicable(MODEL)[2],
        "claims": ee.ResultList([ee.papers.Claim("p", "c", "1", "2", "does not hold", "2", ())]),
        "delays": ee.papers.predator_disease.critical_delays(delayed, 20),
        "sequences": ee.papers.predator_disease.bounding_sequences(delayed, 3),
        "return": paper.poincare_map(MODEL, [2.0, 1.0]),
        "closed form": paper.hopf_point(MODEL),
    }


def test_every_result_prints_and_makes_a_frame(results):
    for name, result in results.items():
        frame = result.to_dataframe()
        assert type(frame) is pd.DataFrame and len(frame), name
        assert pretty(result) == repr(result), name
        for text in (str(result), repr(result)):
            assert "array(" not in text and "np." not in text, name
            assert len(text.splitlines()) < 70, name
        assert "<table>" in result._repr_html_(), name


def test_states_by_name(results):
    assert results["equilibrium"]["y"] == pytest.approx(2.4)
    assert results["hopf"]["y"] == pytest.approx(1.6)
    branch, curve, cycles = results["branch"], results["curve"], results["cycles"]
    np.testing.assert_allclose(branch["y"], 0.4 * (branch["k"] - 4), atol=1e-9)
    np.testing.assert_array_equal(results["diagram"]["y"][-1], branch["y"])
    np.testing.assert_allclose(curve["i"], 2 * curve["d"] / (0.6 - curve["d"]))
    assert cycles["i"][-1].tolist() == [cycles.minimum[-1, 0], cycles.maximum[-1, 0]]
    np.testing.assert_array_equal(results["cycle point"]["y"], results["orbit"].ys[:, 1])
    fit = results["fit"]
    np.testing.assert_allclose(fit.predict(fit.data.ts)["i"], fit["i"], rtol=1e-6)
    assert results["return"]["i"] == pytest.approx(2)


def test_an_unknown_name_is_refused(results):
    holders = "solution equilibrium diagram branch hopf curve cycles orbit data fit return"
    for result in [*map(results.get, holders.split()), results["fit"].predict([1.0])]:
        with pytest.raises(ee.InputError, match=r"^Unknown .* 'I'. Did you mean 'i'"):
            result["I"]
    with pytest.raises(KeyError):
        results["curve"]["beta"]


def test_a_name_makes_nothing_iterable_and_tuples_stay_tuples(results):
    for name in ("equilibrium", "hopf", "branch", "curve", "cycles", "fit", "solution"):
        assert not isinstance(results[name], collections.abc.Iterable)
        assert not np.iterable(results[name])
    assert np.array(results["equilibria"]).shape == (3,)
    assert list(results["diagram"]) == results["branches"]
    state, time = point = results["return"]
    assert point[0] is state and point[1:] == (time,)
    assert type(jax.tree.map(lambda x: x, point)) is type(pickle.loads(pickle.dumps(point)))
    assert jax.jit(lambda s: s.upper - s[0])(results["sequences"]).max() == 0
    assert isinstance(results["orbits"], tuple)
    assert hash(results["theorem"]) == hash(copy.deepcopy(results["theorem"]))


def test_frames_hold_the_numbers(results):
    frame = results["diagram"].to_dataframe().query("community == 'i+y' and point == ''")
    assert (frame["stable"] == (frame["k"] < 8)).all()
    points = results["points"].to_dataframe()
    assert points["value"].tolist() == pytest.approx([2, 4, 8])
    assert points["omega"].isna().tolist() == [True, True, False]
    np.testing.assert_array_equal(
        results["solution"].to_dataframe()[["i", "y"]], results["solution"].ys
    )
    (row,) = results["fit"].to_dataframe().itertuples()
    assert (row.lower, row.upper) == results["fit"].intervals()["k"]
    assert set(results["curves"].to_dataframe()["curve"]) == {0, 1}


def test_lists_stay_lists(results):
    found = results["theorems"]
    plain = list(found)
    assert isinstance(found, list) and found == plain and plain == found
    for derived, expected in [
        (found[1:], plain[1:]),
        (found + plain, plain + plain),
        (pickle.loads(pickle.dumps(found)), plain),
        (copy.deepcopy(found), plain),
    ]:
        assert derived == expected and len(derived.to_dataframe()) == len(expected)
    assert json.loads(json.dumps(found, default=dataclasses.asdict)) == json.loads(json_text(plain))
    assert jax.tree.leaves(found) == plain
    margins = jax.tree.map(lambda theorem: theorem.margin, found)
    assert repr(margins) == repr([theorem.margin for theorem in plain])
    assert "states" not in json_text(results["equilibria"]) + json_text(results["curve point"])


def test_an_empty_list_says_so_and_keeps_its_columns(results):
    none = ee.hopf_points(MODEL, "k", (1, 3))
    assert none == [] and str(none) == "Hopf points: none found."
    assert "none found" in none._repr_html_()
    assert list(none.to_dataframe()) == list(results["hopf points"].to_dataframe())
    nothing = dataclasses.replace(results["diagram"], branches=[], points=[])
    assert list(nothing.to_dataframe()) == list(results["diagram"].to_dataframe())
    assert "none found" in str(nothing)


def test_traced_and_batched_results_print():
    def critical(d):
        points = ee.hopf_points(MODEL.replace(d=d), "k", (5, 12))
        assert "traced" in str(points) and "traced" in repr(points[0])
        with pytest.raises(ee.InputError, match="outside"):
            points.to_dataframe()
        return points[0]["i"]

    assert jax.grad(critical)(0.3) == pytest.approx(1.2 / 0.3**2)

    def run(k):
        solution = ee.simulate(MODEL.replace(k=k), TS)
        assert "f64[101,2]" in str(solution)
        return solution

    batch = jax.vmap(run)(np.array([5.0, 6.0]))
    assert "2 runs of 101 times" in repr(batch)
    np.testing.assert_array_equal(batch.to_dataframe().query("run == 1")["y"], batch["y"][1])
    assert "Solution" in repr(jax.tree.map(np.shape, batch))


def test_the_users_names_stay_text_and_keep_their_columns():
    names = "kind", "<script>\x1b[2J", "stable"
    point = ee.Equilibrium("<b>", np.array([1.0, 2, 3]), None, 0, -1, "isolated", names)
    for result in (point, ee.ResultList([point])):
        assert "<script>" not in result._repr_html_() and "<b>" not in result._repr_html_()
        assert "\x1b" not in str(result) + repr(result)
        frame = result.to_dataframe()
        assert frame[["kind", "stable", "kind_"]].values.tolist() == [[1, 3, "isolated"]]
        assert frame[frame["stable_"]].empty
