import numpy as np
import pytest
from hypothesis import given, settings
from paper_samples import assert_same_equilibria, general_equilibria, named, near

import ecoepi_jax as ee
from ecoepi_jax.papers import chattopadhyay_arino as paper

FULL, REDUCED = ee.models.ChattopadhyayArino(), ee.models.ChattopadhyayArinoReduced()


def viable(model):
    return paper.thresholds(model)["E*"] < 100


def cycles(model):
    return named(paper.theorems(model), "Theorem 14").verdict == "holds"


def test_the_hopf_point_of_the_defaults():
    hopf = paper.hopf_point(REDUCED)
    found = hopf.k, hopf.omega, hopf.transversality, hopf.l1
    assert found == pytest.approx((8, 0.2449489742783, 0.025, -0.08230812307739), rel=1e-11)
    assert paper.thresholds(REDUCED) == pytest.approx({"E1": 2, "E*": 4})


@settings(max_examples=12)
@given(near(FULL, spread=0.7))
def test_equilibria_are_those_of_the_general_search(model):
    communities = {"E0": "s", "E1": "s+i", "E*": "s+i+y"}
    assert_same_equilibria(model, paper.equilibria(model), communities, ignore=("none",))
    limit = paper.reduced(model)
    assert_same_equilibria(limit, paper.equilibria(limit), {"E0": "none", "E1": "i", "E*": "i+y"})


@given(near(FULL, REDUCED, spread=0.5, where=viable))
def test_the_next_population_can_just_invade_at_each_threshold(model):
    for resident, arrival, invader in (("E0", "E1", "i"), ("E1", "E*", "y")):
        at_threshold = model.replace(k=paper.thresholds(model)[arrival])
        rates = ee.invasion_rates(at_threshold, paper.equilibria(at_threshold)[resident])
        assert rates[invader] == pytest.approx(0, abs=1e-9)


@given(near(REDUCED, REDUCED.replace(k=3), spread=0.5))
def test_the_theorems_decide_which_equilibrium_is_stable(model):
    stable = [name for name, found in general_equilibria(model).items() if found.stable]
    outcomes = {"Lemma 7": ["none"], "Lemma 10": ["i"], "Equation (14)": ["i+y"], "Theorem 14": []}
    for name, outcome in outcomes.items():
        verdict = named(paper.theorems(model), name).verdict
        assert verdict == ("holds" if stable == outcome else "ruled out")


@settings(max_examples=4)
@given(near(REDUCED, spread=0.7, where=viable))
def test_the_hopf_point_is_the_general_one_and_supercritical(model):
    hopf = paper.hopf_point(model)
    (point,) = ee.hopf_points(model, "k", (hopf.k / 3, 2 * hopf.k), "i+y")
    found = point.value, point.omega, point.transversality, point.l1
    assert found == pytest.approx((hopf.k, hopf.omega, hopf.transversality, hopf.l1), rel=1e-6)
    assert point.l1 < 0


def has_strip(model):
    return named(paper.theorems(model), "Proposition 17").verdict == "holds"


@given(near(FULL, spread=0.4, where=has_strip))
def test_a_run_from_the_edge_of_the_invariant_set_stays_inside(model):
    (low, high), bound = paper.invariant_strip(model), paper.ultimate_bound(model)
    start = low / 2, low / 2, model.eps * (bound - low / 2)
    if start[2] <= 0:
        start = low - bound / 2, bound / 2, model.eps * bound / 2
    s, i, y = np.asarray(ee.simulate(model, np.linspace(0, 50, 2001), start).ys).T
    slack = 1 + 1e-6
    assert np.all((low / slack <= s + i) & (s + i <= high * slack))
    assert np.all(i + y / model.eps <= bound * slack)


@settings(max_examples=6)
@given(near(FULL, REDUCED, spread=0.2, where=cycles))
def test_the_poincare_map_follows_a_simulation_back_to_the_section(model):
    centre = paper.equilibria(model)["E*"]
    start = np.append(centre[:-1], centre[-1] / 2)
    state, time = paper.poincare_map(model, start)
    ys = np.asarray(ee.simulate(model, np.linspace(0, time, 2001), start, rtol=1e-10).ys)
    np.testing.assert_allclose(ys[-1], state, rtol=1e-6)
    assert np.count_nonzero(np.diff(ys[1:-1, -2] > centre[-2])) == 1


@pytest.mark.parametrize(
    "model", [REDUCED.replace(k=8.1), REDUCED.replace(k=20), FULL.replace(r=0.5, k=30)]
)
def test_the_fixed_point_lies_on_the_periodic_orbit(model):
    point, orbit = paper.poincare_fixed_point(model), ee.periodic_orbit(model)
    assert point.period == pytest.approx(orbit.period, rel=1e-6)
    assert point.state[-1] == pytest.approx(orbit.minimum[-1], rel=1e-6)
    general = np.sort_complex(orbit.multipliers[1:])
    np.testing.assert_allclose(np.sort_complex(point.multipliers), general, atol=1e-4)


def test_the_fixed_point_approaches_the_reduced_one_as_one_over_r():
    limit = paper.poincare_fixed_point(REDUCED).state[-1]
    gaps = [paper.poincare_fixed_point(FULL.replace(r=r)).state[-1] - limit for r in (1e3, 1e5)]
    assert gaps[0] / gaps[1] == pytest.approx(100, rel=0.01)


def test_a_relaxation_cycle_is_not_stepped_over():
    model = REDUCED.replace(k=500)
    point = paper.poincare_fixed_point(model)
    # y spends the turn growing at nearly eps m - d and declining at d, both 0.3, from its least.
    peak = np.log(point.state[1]) + 0.3 * point.period / 2
    assert np.log(model.k) < peak < np.log(model.eps * paper.ultimate_bound(model))


def test_the_map_copes_with_extreme_stiffness():
    state, time = paper.poincare_map(FULL.replace(r=1e9), [8, 2, 1])
    limit = paper.poincare_map(REDUCED, [2, 1])
    np.testing.assert_allclose([*state[1:], time], [*limit.state, limit.time], rtol=1e-6)


def test_the_reduced_model_keeps_the_parameters_and_the_start():
    limit = paper.reduced(FULL.replace(k=7, **{"s(0)": 1, "y(0)": 3}))
    assert limit.k == 7
    np.testing.assert_allclose(ee.simulate(limit, np.linspace(0, 1, 2001)).ys[0], [2, 3])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: paper.hopf_point(FULL), ee.InputError, "ChattopadhyayArinoReduced"),
        (lambda: paper.hopf_point(REDUCED.replace(m=0.1)), ee.InputError, "no Hopf point"),
        (lambda: paper.invariant_strip(FULL), ee.InputError, "r >= 12.8"),
        (lambda: paper.equilibria(FULL.replace(eta=0.1)), ee.InputError, "eta = 0"),
        (lambda: paper.poincare_map(FULL, [2, 1]), ee.InputError, "s, i, y"),
        (lambda: paper.poincare_map(REDUCED, [2, 0]), ee.InputError, "positive"),
        (lambda: paper.poincare_map(REDUCED.replace(k=3), [2, 1]), ee.InputError, "k > 4"),
        (lambda: paper.poincare_map(REDUCED.replace(k=4.01), [2, 1e-3]), ee.NumericalError, "back"),
        (lambda: paper.poincare_fixed_point(REDUCED.replace(k=7)), ee.NumericalError, "spiral"),
    ],
)
def test_what_cannot_be_given_says_why(call, error, message):
    with pytest.raises(error, match=message):
        call()
