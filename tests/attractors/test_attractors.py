"""`attractors` and its command, against closed forms and published values."""

import json

import numpy as np
import pytest
from equations import case, model_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ecoepi_jax as ee
from ecoepi_jax._attractors.search import Survey, attractors_along
from ecoepi_jax._attractors.settling import Batch, _unbounded
from ecoepi_jax._attractors.starts import box_around, own_start, spread
from ecoepi_jax._cli import run
from ecoepi_jax._model.laws import laws

BISTABLE = "haque-chattopadhyay:figure-4"


def test_the_disease_or_the_predator_wins_by_the_start():
    model = ee.load_model(BISTABLE)
    found = ee.attractors(model)
    assert [(x.kind, x.community, x.verified) for x in found] == [
        ("steady", "S+I", True),
        ("steady", "S+P", True),
    ]
    assert_allclose([x.mean for x in found], [[16, 84, 0], [27, 0, 24.3]])
    assert sum(x.share for x in found) == 1
    assert (
        found[1].invasion_rates
        == ee.invasion_rates(model, found[1])
        == {"I": pytest.approx(-3.095)}
    )
    assert found.to_dataframe()["S maximum"].tolist() == pytest.approx([16, 27])
    assert [ax.get_xlabel() for ax in ee.plot.attractors(found).axes] == ["$S$", "$S$", "$I$"]


def test_within_a_community_only_its_members_can_invade():
    (alone,) = Survey(ee.load_model(BISTABLE)).attractors("S", 8)
    assert (alone.community, alone.share) == ("S", 1)
    assert min(alone.invasion_rates.values()) > 0


def test_a_cycle_without_a_hopf_point_in_view():
    (cycle,) = ee.attractors(case("fish"), 32)
    assert (cycle.kind, cycle.community, cycle.exponent) == ("cycle", "X+Y", 0)
    assert cycle.period == pytest.approx(86.9844978, rel=1e-8)
    assert cycle.orbit.stable


# It rests at 1 or at 3, or leaves for ever from above 4.
LEVELS = model_of({"N": "-r*N*(N - 1)*(N - 2)*(N - 3)*(4 - N)/(1 + N^5/100)"}, {"r": 1})


def test_shares_are_those_of_the_basins_and_unbounded_starts_are_counted():
    with pytest.warns(ee.ResultWarning, match="of 256 starts grow without bound"):
        found = ee.attractors(LEVELS)
    assert [x["N"] for x in found] == pytest.approx([1, 3])
    edges = np.log([1 / 20, 2, 4, 12])  # the box reaches from 1/20 of 1 to three times 4
    shares = [found[0].share, found[1].share, found.unbounded / 256]
    assert_allclose(shares, np.diff(edges) / np.ptp(edges), atol=0.01)
    assert (found.unsettled, found.failed) == (0, 0)
    assert "grow without bound" in str(found)


def test_attractors_at_many_values_in_one_batch():
    forwards, backwards = attractors_along(LEVELS, "r", [1, -1], 32)
    assert sorted(x["N"] for x in forwards) == pytest.approx([1, 3])
    assert sorted(x["N"] for x in backwards) == pytest.approx([0, 2, 4])


def test_a_state_that_wanders_slowly_does_not_split_chaos_and_one_that_is_held_does():
    lorenz = {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}
    model = model_of(lorenz | {"w": "x/1000 + k*(w - w^3) - w/300"}, {"k": 0}, signed="xyzw")
    wanders, held = attractors_along(model, "k", [0, 1])
    assert [each.kind for each in wanders] == ["chaos"]
    assert sorted(each["w"] for each in held) == pytest.approx([-1, 1], abs=0.01)


def test_chaos_that_ends_at_one_value_says_nothing_of_another():
    """Lorenz's chaos is a transient below r = 24.06 (Yorke and Yorke 1979)."""
    equations = {"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8/3*z"}
    lorenz = model_of(equations, {"r": 28}, signed=equations)
    *below, above = attractors_along(lorenz, "r", [23, 23.25, 23.5, 28])
    assert {each.kind for each in below[0]} == {"steady"}
    assert ([each.kind for each in above], above.unsettled) == (["chaos"], 0)


@pytest.mark.parametrize("name", ["closed-sirs", "immunity-delay"])
@given(seed=st.integers(0, 999))
def test_starts_keep_the_conserved_totals(name, seed):
    model = case(name)
    box, every = box_around(model, own_start(model)[None]), np.ones(len(model.states), bool)
    starts = spread(model, box, every, 8, seed)
    (total,) = laws(model).totals
    assert (starts.points == starts.y0[:, None]).all()
    assert len(np.unique(starts.y0[:, 0])) == 8
    assert_allclose(total.amount(model, list(starts.y0.T)), total.at_start(model), rtol=1e-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"starts": 0}, "starts is 0"), ({"seed": -1}, "seed is -1"), ({"solver": "x"}, "solver")],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ee.InputError, match=message):
        ee.attractors(LEVELS, **arguments)


def test_forcing_that_never_repeats_is_refused():
    with pytest.raises(ee.InputError, match="never repeats"):
        ee.attractors(model_of({"N": "N*(exp(-t) - N)"}))


def test_the_command(tmp_path, capsys):
    files = ["--out", str(tmp_path / "found.csv"), "--plot", str(tmp_path / "found.png")]
    assert run(["attractors", BISTABLE, "--starts", "32", "--json", *files]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["starts"], printed["unsettled"]) == (32, 0)
    assert {x["community"] for x in printed["attractors"]} == {"S+I", "S+P"}
    assert "steady,S+P" in (tmp_path / "found.csv").read_text()
    assert (tmp_path / "found.png").stat().st_size
    assert run(["sweep", BISTABLE, "--vary", "K=50:100", "--state", "S"]) == 2
    assert "--peaks" in capsys.readouterr().err


def test_signed_states_that_rest_only_at_zero_get_their_size_from_runs():
    # Van der Pol's oscillator, and a zero that rounding turns into noise.
    noise = "tanh(x - 1) + tanh(1) - tanh(x)*(1 - tanh(1)^2)/(1 - tanh(x)*tanh(1))"
    equations = {"x": "y", "y": f"(1 - x^2)*y - x + {noise}"}
    found = ee.attractors(model_of(equations, initial={"x": 0.01, "y": 0}, signed="xy"), 64)
    assert [(x.kind, x.share) for x in found] == [("cycle", 1)]
    assert found[0].period == pytest.approx(6.66328686)


def test_rounding_does_not_move_an_equilibrium_off_zero():
    (point,) = ee.equilibria(case("two-units"))
    assert point.state.tolist() == [0, 0]


def test_swings_that_still_widen_far_outside_the_box_are_not_called_unbounded():
    # The radius grows tenfold in 230 units of time, up to 1e5.
    growth = "0.01*(1 - (x^2 + y^2)/1e10)"
    model = model_of({"x": f"{growth}*x - y", "y": f"{growth}*y + x"}, signed="xy")
    box = box_around(model, own_start(model)[None])
    batch = Batch(model, spread(model, box, np.ones(2, bool), 64, 0), box, "tsit5")
    figures = batch.run(np.arange(64), 800.0)
    assert np.median(figures["maximum"] / box.size) > 1000
    assert not _unbounded(batch, figures, last=True).any()
