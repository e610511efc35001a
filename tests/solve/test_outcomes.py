"""Outcomes and survivors follow growth rates, and a run that is too short says so."""

import numpy as np
import pytest
from equations import case, model_of

import ecoepi_jax as ee
from ecoepi_jax._attractors.basins import attractors


def fates(result):
    return list(zip(result.outcome.values, result.survivors.values, strict=True))


def test_a_disease_dies_out_beside_a_cycle():
    model = case("dying-disease")
    deeper = {"r": 0.597, "K": 1.1, "b": 0.691, "a": 0.837, "h": 0.637, "m": 0.321}
    rows = [dict(model.parameters), deeper | {"e1": 0.758, "d": 0.0472}]
    for end in (1000, 5000):
        result = ee.sweep(model, rows, [0, end])
        assert fates(result) == [("cycle", "S+P")] * 2
        np.testing.assert_allclose(result.period, [92.2223384, 67.1094135], rtol=1e-5)


def test_none_survives_an_allee_effect():
    assert fates(ee.sweep(case("allee"), {"r": [0.173]}, [0, 2000])) == [("extinct", "none")]


def test_a_host_and_its_disease_die_out_together():
    result = ee.sweep(case("frequency-dependent"), {"beta": [4]}, [0, 2000])
    assert fates(result) == [("extinct", "N")]
    N, S, I = result.final.values[0]
    np.testing.assert_allclose([N, I / (S + I)], [1, 0.7436], atol=1e-4)


def test_populations_that_run_out_are_lost():
    model = model_of({"N": "N*(1 - N) - H"}, {"H": 0.1})  # no equilibrium above H = 1/4
    result = ee.sweep(model, {"H": [0.2, 0.3]}, [0, 200])
    assert fates(result) == [("steady", "N"), ("extinct", "none")]


LOGISTIC = model_of({"N": "m + N*(r - c*N)"}, {"m": 0, "r": 1, "c": 1})
LOGISTIC_FATES = {
    (0, -1e-4, 0, 1): ("extinct", "none"),  # a tenth is lost in the whole run
    (0, -1e-9, 1, 1e-30): ("undecided", "N"),  # flat to within the solver's tolerance
    (0, 1e-9, 1, 1e-30): ("undecided", "N"),
    (0, 0.01, 1, 1e-30): ("undecided", "N"),  # invading
    (0, 1, 1e30, 1e-20): ("steady", "N"),  # at 1e-30
    (0, 0, 1, 1): ("undecided", "N"),  # 1/t
    (0, 1e-5, 1, 1e3): ("undecided", "N"),  # like 1/t, but to 1e-5
    (1e-60, -0.1, 0, 1): ("undecided", "N"),  # at 4e-44, and immigrants will hold it at 1e-59
    (0, 0.1, 0, 1): ("undecided", "N"),  # without bound
    (1, 0, 0, 1e10): ("undecided", "N"),
    (0, 1, 1, 0): ("steady", "none"),  # never there
}


@pytest.mark.parametrize("discard", [0.5, 0.9])
def test_the_growth_rate_decides_and_not_the_size(discard):
    rows = [dict(zip(["m", "r", "c", "N(0)"], row, strict=True)) for row in LOGISTIC_FATES]
    result = ee.sweep(LOGISTIC, rows, [0, 1000], discard=discard)
    assert fates(result) == list(LOGISTIC_FATES.values())


def test_no_random_logistic_run_is_misjudged():
    table = ee.sobol({"r": (1e-8, 0.1), "N(0)": (1e-40, 1e3)}, 256, log=["r", "N(0)"])
    table["r"] *= np.resize([1, -1], len(table))
    result = ee.sweep(LOGISTIC, table, [0, 1000])
    outcome, r = result.outcome.values, table["r"].to_numpy()
    assert set(outcome[r > 0]) == {"steady", "undecided"}
    assert set(outcome[r < 0]) == {"extinct", "undecided"}
    assert set(outcome[r < -0.01]) == {"extinct"}
    steady = outcome == "steady"
    np.testing.assert_allclose(result.final[steady, 0], r[steady], rtol=1e-3)


# Over a period the mean of N/(h + N) is d, so the rare Z has the growth rate g exactly.
PASSENGER = model_of(
    {
        "N": "N*(1 - N) - N*P/(h + N)",
        "P": "N*P/(h + N) - d*P",
        "Z": "Z*(g + N/(h + N) - d)",
        "C": "N*P/(h + N)",
    },
    {"h": 0.3, "d": 0.4, "g": 0},
    {"N": 0.5, "P": 0.3, "Z": 1e-40, "C": 0},
)


def test_a_rare_population_on_a_cycle_beside_a_counter():
    result = ee.sweep(PASSENGER, {"g": [-0.01, -1e-3, -1e-6, 0, 1e-6, 0.01]}, [0, 4000])
    lost, unsure = ("cycle", "N+P"), ("undecided", "N+P+Z")
    assert fates(result) == [lost, lost, unsure, ("cycle", "N+P+Z"), unsure, unsure]
    assert np.ptp(result.period.values[[0, 1, 3]]) < 1e-4


@pytest.mark.parametrize("end", [30, 100, 300, 1000, 20_000])
def test_a_deep_trough_is_no_extinction(end):
    grid = {"d": [0.01, 0.03], "h": [0.05], "Z(0)": [0]}
    result = ee.sweep(PASSENGER, grid, [0, end]).squeeze()
    assert set(result.survivors.values) == {"N+P"}
    assert set(result.outcome.values) <= ({"cycle"} if end > 1000 else {"cycle", "undecided"})


def test_a_counter_neither_unsettles_a_run_nor_splits_a_basin():
    result = ee.sweep(case("counter"), {"I(0)": [1, 10, 500], "C(0)": [0, 1e6]}, [0, 2000])
    assert set(attractors(result).values.ravel()) == {"steady, S+I: S = 240, I = 127"}


def test_a_closed_epidemic_ends_and_the_recovered_remain():
    model = model_of({"S": "-b*S*I", "I": "b*S*I - I", "R": "I"}, {"b": 2}, {"I": 1e-3, "R": 0})
    result = ee.sweep(model, {"b": [0.5, 1.2, 3, 30]}, [0, 150])
    assert fates(result) == [("extinct", "S+R")] * 4


def test_unbounded_growth_does_not_merge_the_other_attractors():
    equation = "-N*(N - 1)*(N - 2)*(N - 3)*(4 - N)/(1 + N^5/100)"
    result = ee.sweep(model_of({"N": equation}), {"N(0)": [0.5, 1.5, 2.5, 3.5, 5]}, [0, 200])
    expected = 2 * ["steady, N: N = 1"] + 2 * ["steady, N: N = 3"] + ["undecided"]
    assert attractors(result).values.tolist() == expected


def test_a_food_chain_has_cycles_of_many_peaks_and_its_chaos_is_none():
    result = ee.sweep(case("food-chain"), {"b1": [2.62, 2.84, 3]}, [0, 100_000])
    assert result.outcome.values.tolist() == ["cycle", "cycle", "irregular"]
    np.testing.assert_allclose(result.period, [360.31, 299.65, np.nan], atol=0.01)


def test_the_solvers_errors_make_no_cycle_before_a_hopf_point():
    """Zhou and Cui's equilibrium is stable up to tau = 0.8836, and long steps shake it."""
    result = ee.sweep(ee.models.ZhouCui(), {"tau": np.linspace(0.55, 0.87, 24)}, [0, 100_000])
    assert set(result.outcome.values[:-2]) == {"steady"}
    assert set(result.outcome.values) <= {"steady", "undecided"}
