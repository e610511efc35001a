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
    verdict,
)

import ecoepi_jax as ee
from ecoepi_jax._equilibria import linearise
from ecoepi_jax._roots.linear import characteristic_matrix
from ecoepi_jax.papers import zhou_cui as paper

TABLE_1 = ee.models.ZhouCui()
# A strong predator gives two crossing frequencies; strong saturation gives none.
BASES = TABLE_1, TABLE_1.replace(c=1, m=0.5, delta=1), TABLE_1.replace(alpha=0.02)
MORTAL = TABLE_1.replace(mu1=0.03)


def has_E2(model):
    return "E2" in paper.equilibria(model)


def at_E2(model, tau):
    model = model.replace(tau=tau)
    return verdict(model, paper.equilibria(model)["E2"])


def holds(name):
    return lambda model: named(paper.theorems(model), name).verdict == "holds"


def test_the_published_numbers():
    b = paper.coefficients(TABLE_1)
    assert [b["A3"], b["b1"], b["b3"]] == pytest.approx(
        [2.8191755e-4, 0.04044586767, -1.87736964e-5], rel=1e-7
    )
    assert paper.nyquist_bound(TABLE_1) == pytest.approx(0.656878, abs=1e-6)
    delays = [crossing.tau for crossing in paper.critical_delays(TABLE_1, 60)]
    assert delays == pytest.approx([0.8836114563021, 43.82399369957], rel=1e-11)


@pytest.mark.parametrize(
    ("mu1", "switches"),
    [(0.03, [0.9135501871245, 55.11888288607]), (0.1, [0.9986273255249, 14.98938356576])],
)
def test_stability_is_lost_and_regained_at_the_zeros_of_S0(mu1, switches):
    model = TABLE_1.replace(mu1=mu1)
    crossings = paper.critical_delays(model, 500)
    assert [crossing.tau for crossing in crossings] == pytest.approx(switches, rel=1e-11)
    assert [crossing.direction for crossing in crossings] == [1, -1]
    np.testing.assert_allclose(paper.beretta_kuang(model, switches)[:, 0], 0, atol=1e-9)
    assert np.all(paper.beretta_kuang(model, switches, n=1)[:, 0] < 0)
    assert np.isnan(paper.beretta_kuang(model, 500)).all()


@given(near(*BASES, MORTAL))
@example(TABLE_1.replace(alpha=0))
@example(TABLE_1.replace(beta=5e-5))
def test_equilibria_are_those_of_the_general_search(model):
    communities = {"E1": "S+I", "E2": "S+I+P"}
    assert_same_equilibria(model, paper.equilibria(model), communities, ignore=("none", "S"))


@given(near(*BASES, MORTAL, where=has_E2))
def test_coefficients_give_the_characteristic_determinant(model):
    A1, A2, A3, B1, B2, B3, b1, b2, b3 = paper.coefficients(model).values()
    z = 0.37j
    P, Q = np.polyval([1, A1, A2, A3], z), np.polyval([B1, B2, B3], z)
    matrix = characteristic_matrix(linearise(model, paper.equilibria(model)["E2"]), z)
    assert P + Q * np.exp(-z * model.tau) == pytest.approx(np.linalg.det(matrix), rel=1e-9)
    assert np.polyval([1, b1, b2, b3], abs(z) ** 2) == pytest.approx(abs(P) ** 2 - abs(Q) ** 2)


@given(near(*BASES, MORTAL, where=has_E2))
@example(TABLE_1.replace(beta=0.003, c=1, m=1))
def test_routh_hurwitz_decides_stability_without_delay(model):
    stable = at_E2(model, 0).stable
    assert paper.routh_hurwitz(model).verdict == ("holds" if stable else "ruled out")


@given(near(*BASES, where=holds("Theorems 2 and 3")))
def test_absolute_stability_survives_every_delay_tried(model):
    state = paper.equilibria(model)["E2"]
    assert all(abscissa(model.replace(tau=tau), state) < 0 for tau in (0, 0.7, 5, 40))


@settings(max_examples=5)
@given(near(*BASES, where=holds("Theorem 4")))
def test_under_theorem_4_no_root_returns(model):
    delays = 0, 0.7, 5, 20
    counts = [at_E2(model, tau).unstable_roots for tau in delays]
    assert counts == sorted(counts)


@settings(max_examples=3)
@given(near(*BASES, MORTAL, BASES[1].replace(mu1=0.01), spread=0.5, where=has_E2))
@example(BASES[1])
def test_critical_delays_are_the_hopf_points(model):
    assert_same_crossings(model, "S+I+P", paper.critical_delays(model, 25), 25)


@settings(max_examples=200)
@given(near(*BASES, spread=2, where=lambda model: has_E2(model) and paper.nyquist_bound(model) > 0))
def test_the_nyquist_bound_never_exceeds_the_first_critical_delay(model):
    assert paper.routh_hurwitz(model).verdict == "holds"
    assert paper.critical_delays(model, paper.nyquist_bound(model)) == []


@given(near(*BASES, where=holds("Theorem 6")))
def test_the_roots_are_stable_at_the_nyquist_bound(model):
    at_bound = model.replace(tau=min(paper.nyquist_bound(model), 50))
    assert abscissa(at_bound, paper.equilibria(model)["E2"]) < 0


@given(near(TABLE_1, BASES[2], MORTAL, spread=0.5, where=holds("Theorem 7")))
def test_a_permanent_system_keeps_coming_back_within_its_bounds(model):
    S, I, P = late_states(model, 4000).T
    M1, M2, M3 = paper.ultimate_bounds(model).values()
    assert S.max() <= M1 and (S + I).max() <= M2 and P.max() <= M3
    assert min(S.max(), I.max(), P.max()) > 1e-3


def test_permanence_is_undecided_between_its_two_thresholds():
    model = TABLE_1.replace(c=1, m=1)  # thresholds 0.697 and 1.03 in beta K
    verdicts = [paper.permanence(model.replace(beta=b)).verdict for b in (6e-4, 8e-4, 11e-4)]
    assert verdicts == ["ruled out", "undecided", "holds"]


def test_results_that_need_E2_say_so():
    model = TABLE_1.replace(beta=5e-5)
    assert paper.critical_delays(model, 10) == []
    for result in (paper.coefficients, paper.nyquist_bound):
        with pytest.raises(ee.InputError, match="E2 does not exist"):
            result(model)


def test_theorems_about_every_delay_are_not_applied_when_E2_moves_with_it():
    names = [theorem.name for theorem in paper.theorems(MORTAL)]
    assert names == ["Theorem 1", "Theorem 6 (corrected)", "Theorem 7 (corrected)"]
    with pytest.raises(ee.InputError, match="mu1 = 0"):
        paper.lasting_instability(MORTAL)


@pytest.mark.parametrize("model", [TABLE_1, TABLE_1.replace(mu1=1e-15)])
@pytest.mark.parametrize("up_to", [-1, np.nan, np.inf, "3", (0, 3), 1e9, 1e300])
def test_a_bad_range_of_delays_is_refused(model, up_to):
    with pytest.raises(ee.InputError, match="up_to"):
        paper.critical_delays(model, up_to)
