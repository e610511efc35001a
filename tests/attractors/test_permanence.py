"""Permanence against closed forms and the papers' conditions."""

import re

import numpy as np
import pytest
from equations import case, model_of
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ecoepi_jax as ee

COMPETITION = model_of(
    {
        "x": "r1*x*(1 - x - a12*y - a13*z)",
        "y": "r2*y*(1 - a21*x - y - a23*z)",
        "z": "r3*z*(1 - a31*x - a32*y - z)",
    },
    dict.fromkeys(["r1", "r2", "r3", "a12", "a13", "a21", "a23", "a31", "a32"], 1),
    {"x": 0.3, "y": 0.2, "z": 0.1},
)
PAIRS = [(i, j) for i in range(3) for j in range(3) if i != j]


def competing(a, r=(1, 1, 1)):
    values = {f"a{i + 1}{j + 1}": a[i][j] for i, j in PAIRS}
    return COMPETITION.replace(r1=r[0], r2=r[1], r3=r[2], **values)


def cyclic(a, b):
    return competing([[1, a, b], [b, 1, a], [a, b, 1]])


def test_a_heteroclinic_cycle_that_repels():
    found = ee.permanence(cyclic(0.8, 1.1))
    assert found.permanent is True and found and "not a proof" in found.reason
    assert [each.community for each in found.boundary] == ["none", "x", "y", "z"]
    assert_allclose(list(found.boundary[1].invasion_rates.values()), [-0.1, 0.2])
    for each in found.boundary:
        assert sum(each.weights.get(s, 0) * rate for s, rate in each.invasion_rates.items()) > 0
    assert "Permanent." in str(found) and len(found.boundary.to_dataframe()) == 4


def test_a_heteroclinic_cycle_that_attracts_though_each_point_can_be_invaded():
    found = ee.permanence(cyclic(0.8, 1.3))
    assert found.permanent is False and not found and "heteroclinic" in found.reason
    assert all(max(each.invasion_rates.values()) > 0 for each in found.boundary)


def test_a_neutral_cycle_is_undecided():
    assert ee.permanence(cyclic(0.8, 1.2)).permanent is None


@given(st.integers(0, 10**6))
def test_random_competitors_against_the_classification_of_three_species(seed):
    random = np.random.default_rng(seed)
    a, r = np.where(np.eye(3), 1, random.uniform(0.1, 1.4, (3, 3))), random.uniform(0.5, 2, 3)
    rates = [r * (1 - a[:, j]) for j in range(3)]
    margins = [np.delete(rates[j], j).max() for j in range(3)]
    for pair in map(list, PAIRS):
        if ((both := np.linalg.solve(a[np.ix_(pair, pair)], [1, 1])) > 0).all():
            margins.append(1 - a[3 - sum(pair), pair] @ both)
    if len(margins) == 3 and min(margins) > 0:  # each gives way to the next
        margins.append(-1 - np.prod([x.max() / x.min() for x in rates]))
    assume(np.abs(margins).min() > 0.02 and np.abs(1 - a[~np.eye(3, dtype=bool)]).min() > 0.02)
    assert ee.permanence(competing(a, r)).permanent is bool(min(margins) > 0)


@pytest.mark.parametrize(("beta", "permanent"), [(40, False), (45, True)])
def test_a_disease_is_judged_on_its_hosts_cycle(beta, permanent):
    found = ee.permanence(case("predator-infection").replace(beta=beta))
    assert found.permanent is permanent
    hosts = {each.kind: each for each in found.boundary if each.community == "N+S"}
    assert hosts["steady"].invasion_rates["I"] > 0 and not hosts["steady"].attracting
    assert_allclose(hosts["cycle"].invasion_rates["I"], 2.2 * (beta / 42.6528929 - 1), rtol=1e-5)


def test_two_steady_attractors_that_each_lack_a_population():
    found = ee.permanence(ee.load_model("haque-chattopadhyay:figure-4"))
    assert found.permanent is False and "cannot invade" in found.reason


@pytest.mark.parametrize(("beta", "verdict"), [(0.0015, "holds"), (5e-5, "ruled out")])
def test_zhou_and_cuis_theorem_where_the_boundary_has_no_derivative(beta, verdict):
    model = ee.load_model("zhou-cui").replace(beta=beta)
    assert ee.papers.zhou_cui.permanence(model).verdict == verdict
    found = ee.permanence(model)
    assert found.permanent is (verdict == "holds")
    assert [each.community for each in found.boundary].count("S") == 1  # the prey at K
    assert not re.search(r"runs +no", str(found))  # whether it attracts is unknown


@pytest.mark.parametrize(("beta", "permanent"), [(0.05, False), (0.5, True)])
def test_an_epidemic_with_a_total_and_a_counter_is_permanent_above_its_threshold(beta, permanent):
    assert ee.permanence(case("sir-births").replace(beta=beta)).permanent is permanent


def test_unbounded_growth():
    model = model_of({"x": "x*(1 - x + b*y)", "y": "y*(1 - y + b*x)"}, {"b": 2}, {"x": 1, "y": 1})
    found = ee.permanence(model)
    assert found.permanent is False and "without bound" in found.reason
    assert ee.permanence(model.replace(b=0.5)).permanent is True


def test_bad_arguments_are_named():
    with pytest.raises(ee.InputError, match="Expected a model"):
        ee.permanence("zhou-cui")
    with pytest.raises(ee.InputError, match="seed"):
        ee.permanence(COMPETITION, seed=-1)
