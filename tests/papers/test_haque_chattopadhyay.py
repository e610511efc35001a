import itertools

import numpy as np
import pytest
from hypothesis import example, given, settings
from paper_samples import assert_same_equilibria, late_states, named, near

import ecoepi_jax as ee
from ecoepi_jax.papers import haque_chattopadhyay as paper

FIGURES = [ee.load_model(f"haque-chattopadhyay:figure-{n}") for n in (1, 2, 3, 4)]
COMMUNITIES = {"E0": "none", "E1": "S", "E2": "S+P", "E3": "S+I", "E4": "S+I+P"}


def has(name):
    return lambda model: name in paper.equilibria(model)


def test_the_published_numbers():
    first, second = paper.thresholds(FIGURES[0]), paper.thresholds(FIGURES[1])
    found = [first["d*"], first["gamma*"], second["f1*"], second["lam*"]]
    assert found == pytest.approx([0.3365, 0.375, 7.6, 0.1646], abs=5e-5)
    assert np.isnan([first["lam*"], first["f2*"]]).all() and first["f1*"] == np.inf
    assert paper.equilibria(FIGURES[3])["E4"][0] == pytest.approx(29.34108797703)


@given(near(*FIGURES))
@example(FIGURES[3].replace(f2=0))
@example(FIGURES[1].replace(lam=0))
@example(FIGURES[2].replace(f1=2.5, f2=2, d=0.5))  # the quadratic for S4 is linear
def test_equilibria_their_existence_and_their_stability_agree_with_the_general_search(model):
    found = paper.equilibria(model)
    general = assert_same_equilibria(model, found, COMMUNITIES)
    for name, condition in paper.existence(model).items():
        assert (condition.margin > 0) == (name in found)
    stable = {name for name, point in general.items() if point.stable}
    theorems = {"Theorem 1": "S", "Theorem 2(1)": "S+P", "Theorem 3": "S+I"}
    verdicts = {theorems[name]: named(paper.theorems(model), name).verdict for name in theorems}
    assert verdicts == {name: "holds" if name in stable else "ruled out" for name in verdicts}


@given(near(*FIGURES))
def test_R0_is_that_of_the_next_generation_matrix(model):
    general = ee.reproduction_number(model, paper.equilibria(model)["E1"])
    assert paper.reproduction_number(model) == pytest.approx(general)


@given(near(*FIGURES[2:], where=lambda model: has("E2")(model) and has("E3")(model)))
def test_an_invader_neither_grows_nor_declines_at_its_threshold(model):
    cases = ("gamma", "E1", "I"), ("d", "E1", "P"), ("lam", "E2", "I"), ("f2", "E3", "P")
    for parameter, name, invader in cases:
        at_threshold = model.replace(**{parameter: paper.thresholds(model)[parameter + "*"]})
        rates = ee.invasion_rates(at_threshold, paper.equilibria(model)[name])
        assert rates[invader] == pytest.approx(0, abs=1e-9)


@settings(max_examples=3)
@given(near(FIGURES[2], spread=0.5, where=lambda model: model.m1 < model.K))
def test_f1_star_is_the_hopf_point(model):
    star = paper.thresholds(model)["f1*"]
    (point,) = ee.hopf_points(model, "f1", (star / 3, 2 * star), "S+P")
    assert point.value == pytest.approx(star, rel=1e-8)


@given(near(*FIGURES, spread=0.5, where=has("E2")))
def test_sotomayors_numbers_give_the_slope_of_the_branch_of_E4(model):
    test = paper.sotomayor(model)
    step = -1e-7 * test.lam
    beside = model.replace(lam=test.lam + step)
    I4 = ee.steady_state(beside, paper.equilibria(beside)["E4"])[1]
    assert test.transcritical
    assert I4 / step == pytest.approx(-2 * test.mixed_term / test.quadratic_term, rel=1e-3)


@given(near(*FIGURES, where=has("E4")))
def test_the_compound_matrix_has_the_sums_of_the_roots_and_E4_is_unstable(model):
    roots = ee.roots(model, paper.equilibria(model)["E4"], 3)
    sums = [a + b for a, b in itertools.combinations(roots, 2)]
    test = paper.compound_matrix_test(model)
    np.testing.assert_allclose(np.poly(test.compound), np.poly(sums), rtol=1e-7)
    assert test.abscissa == pytest.approx(np.real(sums).max())
    assert test.determinant == pytest.approx(roots.prod().real)
    assert roots[0].real > 0 and not test.stable


@given(near(*FIGURES, spread=0.5))
@example(FIGURES[1].replace(c1=0.001, c2=0.001))  # f1 > c1, which the paper's proof excludes
def test_a_long_run_respects_the_ultimate_bound(model):
    assert late_states(model, 500).sum(axis=1).max() <= paper.ultimate_bound(model)


def test_results_that_need_an_equilibrium_say_so():
    with pytest.raises(ee.InputError, match="E2 does not exist"):
        paper.sotomayor(FIGURES[0])
    with pytest.raises(ee.InputError, match="E4 does not exist"):
        paper.compound_matrix_test(FIGURES[0])
