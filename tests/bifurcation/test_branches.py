import numpy as np
import pytest
from bifurcation_models import SEIR, Pair, Polynomial
from hypothesis import given, settings
from hypothesis import strategies as st

import ecoepi_jax as ee
from ecoepi_jax._model import derivatives as expansion

FOLD = 2 / 27**0.5  # of p + x - x³


def assert_points(diagram, *expected, unit=1.0):
    assert [point.kind for point in diagram.points] == [kind for kind, _ in expected]
    values = [point.value / unit for point in diagram.points]
    assert values == pytest.approx([value for _, value in expected], rel=1e-10, abs=1e-12)


def stable_spans(diagram):
    return sorted((round(i.low, 9), round(i.high, 9)) for i in diagram.intervals if i.stable)


def test_the_reduced_model_has_two_thresholds_and_a_hopf_point():
    diagram = ee.branches(ee.load_model("chattopadhyay-arino-reduced"), "k", (1, 12))
    assert_points(diagram, ("transcritical", 2), ("transcritical", 4), ("hopf", 8))
    assert [point.invaders for point in diagram.points] == [("i",), ("y",), ()]
    assert diagram.points[2].criticality == "supercritical"
    assert [branch.community for branch in diagram] == ["none", "i", "i+y"]
    assert stable_spans(diagram) == [(1, 2), (2, 4), (4, 8)]
    np.testing.assert_allclose(diagram[1].states[:, 0], diagram[1].values - 2, atol=1e-12)


def test_the_disease_invades_prey_and_predator():
    model = ee.load_model("haque-chattopadhyay:figure-2")
    diagram = ee.branches(model, "lam", (0, 0.3), "S+P")
    assert_points(diagram, ("transcritical", (3 * 24.3 / 20 + 0.8) / 27))


def test_a_branch_ends_at_a_singular_point():
    diagram = ee.branches(ee.models.ZhouCui(mu1=0.1), "tau", (0, 60), ["S", "S+I+P"])
    singular, full = diagram
    assert [(i.stable, i.unstable_roots) for i in singular.intervals] == [(None, None)]
    assert full.ends[1] == "I+P falls to zero"
    assert full.values[-1] == pytest.approx(28.92500267413, rel=1e-7)
    assert [interval.stable for interval in full.intervals] == [True, False, True]


@pytest.mark.parametrize("width", [1, 1e-2])
def test_one_branch_goes_round_both_folds(width):
    diagram = ee.branches(Polynomial(c01=1, c10=width**2, c30=-1), "p", (-1, 1))
    assert_points(diagram, ("fold", -FOLD), ("fold", FOLD), unit=width**3)
    (branch,) = diagram
    assert [interval.stable for interval in branch.intervals] == [True, False, True]


@settings(max_examples=12)
@given(st.floats(-6, 9), st.floats(-6, 6), st.sampled_from([0, 0.37]), st.booleans())
def test_crossings_are_told_apart_in_any_units(size, unit, place, symmetric):
    terms = {"c30": -1} if symmetric else {"c20": -1, "c30": -0.01}
    model = Polynomial(c10=-place, c11=1, size=10**size, unit=10**unit, **terms)
    diagram = ee.branches(model, "p", (-(10**unit), 10**unit))
    kind = "pitchfork" if symmetric else "transcritical"
    assert_points(diagram, (kind, place), unit=10**unit)
    assert len(diagram) == (2 if symmetric else 3)


def test_branches_that_nearly_cross_are_kept_apart():
    diagram = ee.branches(Polynomial(c00=-1e-8, c11=1, c20=-1), "p", (-1, 1))
    assert_points(diagram, ("fold", -2e-4), ("fold", 2e-4))


def test_an_isola_is_followed_once():
    diagram = ee.branches(Polynomial(c00=0.04, c02=-1, c20=-1), "p", (-1, 1))
    assert_points(diagram, ("fold", -0.2), ("fold", 0.2))
    (branch,) = diagram
    assert stable_spans(diagram) == [(-0.2, 0.2)]
    np.testing.assert_allclose(np.hypot(branch.values, branch.states[:, 0]), 0.2)


def test_a_loop_between_the_slices_is_reached_from_its_pitchforks():
    model = Polynomial(c10=1e-4 - 0.25, c11=1, c12=-1, c30=-1)
    diagram = ee.branches(model, "p", (-1, 1))
    assert_points(diagram, ("pitchfork", 0.49), ("pitchfork", 0.51))
    assert np.ptp(diagram[1].states) == pytest.approx(0.02, rel=0.02)


def test_branches_run_off_to_infinity():
    diagram = ee.branches(Polynomial(c00=1, c11=-1), "p", (-1, 1))
    assert diagram.points == []
    assert [diagram[0].ends[1], diagram[1].ends[0]] == ["x grows unbounded"] * 2


def test_a_backward_bifurcation():
    diagram = ee.branches(Pair(xx=1, xxx=-1), "r", (-1, 1))
    assert_points(diagram, ("fold", -0.25), ("transcritical", 0))
    assert stable_spans(diagram) == [(-1, 0), (-0.25, 1)]


def test_coexistence_between_the_slices_is_reached_from_its_thresholds():
    model = Pair(r=0.5, s=1, xx=-1, xy=-0.999, yx=-0.999, yy=-1)
    (branch,) = ee.branches(model, "r", (0.1, 2), "x+y")
    assert branch.values[[0, -1]] == pytest.approx([0.999, 1 / 0.999], rel=1e-12)
    assert branch.ends == ('it joins the "y" branch', 'it joins the "x" branch')


def test_competitive_exclusion_is_degenerate():
    diagram = ee.branches(Pair(s=1, xx=-1, xy=-1, yx=-1, yy=-1), "r", (0.1, 2))
    assert_points(diagram, ("degenerate", 1), ("degenerate", 1))
    assert stable_spans(diagram) == [(0.1, 1), (1, 2)]


def test_immigration_leaves_no_empty_community():
    diagram = ee.branches(Pair(xx=-1, inflow=0.5), "inflow", (0, 1))
    assert [branch.community for branch in diagram] == ["x"]


def test_a_continuum_is_reported():
    with pytest.warns(ee.ResultWarning, match="x form a continuum"):
        diagram = ee.branches(Pair(r=0, xy=-1), "s", (-2, -1))
    assert [branch.community for branch in diagram] == ["none"]


def test_three_compartments_appear_together_at_r0_of_one():
    diagram = ee.branches(SEIR(), "beta", (0, 5e-9))
    assert_points(diagram, ("transcritical", 0.51**2 / 0.5 * np.exp(0.02)), unit=1e-9)
    assert diagram.points[0].invaders == ("E", "I", "R")
    assert [branch.community for branch in diagram] == ["S", "S+E+I+R"]


def test_a_branch_passes_a_kink():
    class Harvest(ee.Model):
        r: float = 1.0
        states = ("x",)
        initial = (1.0,)

        def rates(self, t, y, past):
            return [self.r - y[0] - 0.5 * abs(y[0] - 1)]

    (branch,) = ee.branches(Harvest(), "r", (0.6, 3))
    assert branch.states[[0, -1], 0] == pytest.approx([0.2, 3.5 / 1.5])


def test_one_compilation_serves_every_parameter():
    model = Polynomial(c01=1, c10=-1)
    ee.branches(model, "p", (0, 1))
    compiled = expansion._second_order._cache_size()
    ee.branches(model.replace(c01=2), "c00", (0, 2))
    assert expansion._second_order._cache_size() == compiled
