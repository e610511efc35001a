import dataclasses
import json

import jax
import pytest
from hypothesis import given, settings
from paper_samples import named, near

import ecoepi_jax as ee
from ecoepi_jax import papers

BUILT_IN = [
    ee.models.ZhouCui(),
    ee.models.PredatorDisease(),
    ee.models.HaqueChattopadhyay(),
    ee.models.ChattopadhyayArino(),
    ee.models.ChattopadhyayArinoReduced(),
]


@settings(max_examples=300)
@given(near(*BUILT_IN, spread=6))
def test_any_parameters_give_verdicts_that_follow_finite_margins(model):
    theorems = papers.applicable(model)
    assert theorems
    json.dumps([dataclasses.asdict(theorem) for theorem in theorems], allow_nan=False)
    for theorem in theorems:
        assert (theorem.verdict == "holds") == all(c.margin > 0 for c in theorem.conditions)


@pytest.mark.parametrize("model", BUILT_IN, ids=lambda model: model.name)
@pytest.mark.parametrize("value", [0, -1, 1e-300, 1e-20, 1e20, 1e300])
def test_no_single_extreme_parameter_breaks_the_list(model, value):
    for name in model.parameters:
        theorems = papers.applicable(model.replace(**{name: value}))
        json.dumps([dataclasses.asdict(theorem) for theorem in theorems], allow_nan=False)
        if value < 0:
            assert [(t.name, t.verdict) for t in theorems] == [
                ("Standing assumptions", "undecided")
            ]


def test_an_unmet_sufficient_condition_is_undecided_although_the_equilibrium_is_stable():
    nyquist = named(papers.applicable(ee.models.ZhouCui(tau=0.8)), "Theorem 6")
    assert (nyquist.verdict, nyquist.margin) == ("undecided", pytest.approx(0.656878 - 0.8, 1e-5))


def test_a_threshold_met_to_rounding_decides_nothing():
    theorems = papers.applicable(ee.models.ChattopadhyayArinoReduced(k=8 + 1e-14))
    assert [named(theorems, n).verdict for n in ("Equation", "Theorem 14")] == ["undecided"] * 2


def test_a_model_with_other_equations_has_no_theorems():
    class Variant(ee.models.ZhouCui):
        def incidence(self, t, y, past):
            return {"I": self.beta * y[0] * y[1]}

    assert papers.applicable(Variant()) == []
    with pytest.raises(ee.InputError, match="not for Variant"):
        papers.zhou_cui.equilibria(Variant())


def test_a_traced_parameter_is_refused():
    model = ee.models.ZhouCui()
    with pytest.raises(ee.InputError, match="beta is traced"):
        jax.grad(lambda beta: papers.zhou_cui.nyquist_bound(model.replace(beta=beta)))(0.001)
