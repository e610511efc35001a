import numpy as np
import pytest
from hypothesis import example, given, settings
from paper_samples import (
    abscissa,
    assert_same_crossings,
    assert_same_equilibria,
    late_states,
    named,
    near,
)

import ecoepi_jax as ee
from ecoepi_jax.papers import predator_disease as paper

EXAMPLE = ee.models.PredatorDisease()
OSCILLATING = ee.load_model("predator-disease:oscillating")
BASES = EXAMPLE, EXAMPLE.replace(alpha=10), OSCILLATING, OSCILLATING.replace(beta=0.1)
COMMUNITIES = {"E0": "none", "E1": "x", "E2": "x+S", "E3": "x+S+I"}


def holds(name):
    return lambda model: named(paper.theorems(model), name).verdict == "holds"


def test_the_published_numbers():
    at_E3 = paper.critical_delays(OSCILLATING, 30)
    assert len(at_E3) == 4
    assert (at_E3[0].tau, at_E3[0].omega) == pytest.approx((0.9301840259796, 0.6676136900577))
    assert paper.critical_delays(BASES[3], 3, "E2")[0].tau == pytest.approx(1.102985877726)
    assert paper.critical_delays(EXAMPLE, 100) == []
    assert paper.global_stability(EXAMPLE).verdict == "holds"
    assert paper.global_stability(EXAMPLE.replace(d=0.8), "E2").verdict == "holds"
    assert paper.global_stability(EXAMPLE.replace(d=0.55)).verdict == "ruled out"


def test_the_bounds_of_section_2():
    # M2 = 0.3, M3 = 0.2 / 4, m1 = 1.7, m2 = (0.51 - 0.1 / 1.5) / 2, m3 = (2 m2 - 0.4) / 4
    expected = {"M1": 2, "M2": 0.3, "M3": 0.05, "m1": 1.7, "m2": 133 / 600, "m3": 13 / 1200}
    assert paper.ultimate_bounds(BASES[1]) == pytest.approx(expected)


@given(near(*BASES))
@example(EXAMPLE.replace(alpha=0))
@example(BASES[3])
@example(BASES[3].replace(tau=1))
def test_equilibria_and_theorem_3_1_agree_with_the_general_search(model):
    stable = assert_same_equilibria(model, paper.equilibria(model), COMMUNITIES)["x+S"].stable
    assert named(paper.theorems(model), "Theorem 3.1").verdict == (
        "holds" if stable else "ruled out"
    )


@settings(max_examples=3)
@given(near(OSCILLATING, spread=0.5))
@pytest.mark.parametrize("at", ["E2", "E3"])
def test_critical_delays_are_the_hopf_points(at, model):
    assert_same_crossings(model, COMMUNITIES[at], paper.critical_delays(model, 10, at), 10)


@given(near(OSCILLATING, where=holds("Theorem 3.3")))
def test_under_H2_and_H3_stability_ends_at_the_first_critical_delay(model):
    state, first = paper.equilibria(model)["E3"], paper.critical_delays(model, 1000)[0].tau
    growth = [abscissa(model.replace(tau=share * first), state) for share in (0, 0.95, 1.05, 4)]
    assert list(np.sign(growth)) == [-1, -1, 1, 1]


@given(near(*BASES, spread=0.5))
@example(EXAMPLE.replace(alpha=0))
def test_every_term_of_the_sequences_bounds_a_long_run(model):
    upper, lower = paper.bounding_sequences(model, 5)
    late = late_states(model, 4000)
    assert np.all(upper[1:] <= upper[:-1] * (1 + 1e-12))
    assert np.all(lower[1:] >= lower[:-1] * (1 - 1e-12))
    assert np.all(late <= upper[-1] + 1e-4) and np.all(late >= lower[-1] - 1e-4)


@given(near(*BASES, where=holds("Theorem 2.4")))
def test_H1_gives_positive_lower_bounds_that_a_run_respects(model):
    lower = paper.bounding_sequences(model, 1).lower[0]
    assert np.all(lower > 0)
    assert np.all(late_states(model, 4000) >= lower * (1 - 1e-4))


@pytest.mark.parametrize(("at", "name"), [("E2", "Theorem 4.1"), ("E3", "Theorem 4.2")])
def test_a_globally_stable_equilibrium_attracts_the_run(at, name):
    @given(near(EXAMPLE, EXAMPLE.replace(a=4, tau=5, d=0.2), spread=0.6, where=holds(name)))
    def check(model):
        state = paper.equilibria(model)[at]
        duration = 60 / -abscissa(model, state)
        assert duration > 0
        np.testing.assert_allclose(late_states(model, duration)[-1], state, rtol=1e-5, atol=1e-8)

    check()


@settings(max_examples=100)
@given(near(EXAMPLE, where=holds("Theorem 4.2")))
def test_under_H5_the_sequences_stay_apart(model):
    upper, lower = paper.bounding_sequences(model, 50)
    assert model.beta * lower[-1, 1] <= model.d < model.beta * upper[-1, 1]


def test_bad_arguments_are_refused():
    with pytest.raises(ee.InputError, match="Choose from: E2, E3"):
        paper.critical_delays(EXAMPLE, 3, "E1")
    for terms in (0, 2.5, 10**9):
        with pytest.raises(ee.InputError, match="terms"):
            paper.bounding_sequences(EXAMPLE, terms)
