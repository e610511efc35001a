import numpy as np
import pytest
from cycle_systems import Echoes, Hutchinson, Lorenz, MackeyGlass, Rings, Unreadable
from scipy.special import lambertw

import ecoepi_jax as ee


def from_hopf(model, parameter, ends, **options):
    hopf = ee.hopf_points(model, parameter, ends)[0]
    return ee.cycle_branch(model, parameter, ends, hopf, **options)


def found(branch):
    return [(point.kind, pytest.approx(point.value, abs=1e-8)) for point in branch.points]


def test_round_a_fold_of_cycles():
    branch = from_hopf(Rings(a=1.0, b=1.0), "mu", (-1, 1))
    square = branch.maximum[:, 0] ** 2
    assert found(branch) == [("fold of cycles", -0.25)]
    assert branch.values == pytest.approx(square**2 - square, abs=1e-7)
    assert list(branch.stable) == [None if abs(s - 0.5) < 1e-6 else s > 0.5 for s in square]
    assert (branch.values[-1], branch.complete) == (1, True)


def test_a_closed_branch_is_followed_once():
    model = Rings(a=2.0, b=1.0, mu=-0.75)
    branch = ee.cycle_branch(model, "p", (-1, 1), ee.periodic_orbit(model, y0=[1, 0, 0, 0]))
    assert found(branch) == [("fold of cycles", 0.5), ("fold of cycles", -0.5)]
    assert "closes" in branch.reason


def test_a_branch_ends_at_the_next_hopf_point():
    branch = from_hopf(Rings(), "p", (-2, 2))
    assert (np.diff(branch.values) > 0).all()
    assert branch.values[[0, -1]] == pytest.approx([-1, 1], abs=1e-3)
    assert "Hopf point" in branch.reason
    assert branch.complete and not branch.points


def test_a_torus_point():
    branch = ee.cycle_branch(Rings(), "g", (-0.6, 0.5))
    assert found(branch) == [("torus", 0)]
    assert branch.points[0].multiplier == pytest.approx(np.exp(0.73j * np.pi))
    assert (branch.stable[0], branch.stable[-1]) == (True, False)


def test_a_period_doubling_and_the_doubled_cycle():
    model, ends, threshold = Rings(nu=1.0, k=0.6), (0.5, 0.8), (0.5 / 0.6) ** 2
    branch = ee.cycle_branch(model.replace(mu=0.5), "mu", ends)
    assert found(branch) == [("period doubling", threshold)]
    doubled = ee.cycle_branch(model, "mu", ends, branch.points[0])
    assert doubled.period == pytest.approx(2 * np.pi)
    assert doubled.maximum[:, 2] ** 2 == pytest.approx(0.6 * doubled.values**0.5 - 0.5, abs=1e-7)
    back = ee.cycle_branch(model, "mu", ends, doubled.orbits[-1])
    assert "period halves" in back.reason
    assert back.values[0] == pytest.approx(threshold, abs=1e-4)


def test_a_broken_symmetry_is_not_taken_for_a_fold():
    branch = ee.cycle_branch(Rings(nu=0.0, split=0.2), "g", (-0.5, 0))
    assert found(branch) == [("branch point", -0.2)]


def test_an_absent_population_begins_to_invade():
    branch = ee.cycle_branch(Echoes(), "birth", (0.5, 1.7))
    assert found(branch) == [("transcritical", 1)]
    growth = -1 + lambertw(branch.values * np.e).real
    leading = [orbit.transverse_multipliers[0] for orbit in branch.orbits]
    assert leading == pytest.approx(np.exp(growth * branch.period), rel=1e-6)


def test_a_branch_in_the_delay_down_to_zero():
    branch = ee.cycle_branch(Echoes(), "tau", (0, 1))
    frequency, tau = 2 * np.pi / branch.period, branch.values
    shift = 0.2 * np.sin(frequency * tau) + 0.05 * np.sin(2 * frequency * tau)
    assert frequency == pytest.approx(2 - shift, rel=1e-7)
    assert (tau[0], tau[-1]) == (0, 1)


def test_the_first_doubling_of_mackey_glass_agrees_with_simulations():
    (point,) = ee.cycle_branch(MackeyGlass(tau=12.0), "tau", (12, 14)).points
    assert point.kind == "period doubling"
    before, after = (ee.periodic_orbit(MackeyGlass(tau=point.value + d)) for d in (-0.01, 0.01))
    assert before.period == pytest.approx(point.orbit.period, rel=1e-2)
    assert after.period == pytest.approx(2 * point.orbit.period, rel=1e-2)


def test_the_unstable_cycle_of_lorenz_ends_at_the_homoclinic_orbit():
    branch = from_hopf(Lorenz(), "rho", (10, 30))
    assert "homoclinic" in branch.reason
    assert branch.values[-1] == pytest.approx(13.926557, abs=1e-4)
    assert set(branch.stable) == {False} and not branch.points


def test_a_cycle_that_loses_a_population_meets_the_invasion_threshold_of_the_smaller_one():
    model = ee.load_model("predator-disease:oscillating").replace(beta=0.34)
    full = ee.cycle_branch(model, "beta", (0.3, 0.34))
    healthy = ee.periodic_orbit(model, y0=[1, 1, 0])
    assert "I dies out" in full.reason
    assert full.values[0] == pytest.approx(model.d / healthy.mean[1], rel=1e-5)


def test_early_stops_return_what_they_have():
    short = ee.cycle_branch(Hutchinson(r=2.0), "r", (1, 4), max_points=2)
    assert (len(short.orbits), short.complete) == (5, False)
    assert "limit of 2 steps" in short.reason
    deep = ee.cycle_branch(Unreadable(r=5.5), "r", (5.5, 9))
    assert "below 1e-150" in deep.reason
    assert not deep.complete and deep.values[-1] > 5.8


def test_a_branch_goes_on_below_the_smallest_float():
    branch = ee.cycle_branch(Hutchinson(r=5.5), "r", (5.5, 7))
    assert (branch.values[-1], branch.complete, branch.minimum[-1, 0]) == (7, True, 0)
    assert branch.orbits[-1].mean == pytest.approx([1], rel=1e-6)  # as the logarithm returns


def test_bad_input():
    model = Rings()
    (hopf,) = ee.hopf_points(model, "mu", (-1, 1))
    for arguments, message in [
        (("nu0", (0, 1)), "Unknown parameter"),
        (("mu", (1, 0)), "lower end first"),
        (("mu", (2, 3)), "outside the range"),
        (("g", (-1, 1), hopf), "found in mu"),
        (("mu", (-1, 1), [hopf]), "Give one Hopf point"),
    ]:
        with pytest.raises(ee.InputError, match=message):
            ee.cycle_branch(model, *arguments)
    with pytest.raises(ee.NumericalError, match="belongs to this model"):
        ee.cycle_branch(model.replace(p=0.5), "mu", (-1, 1), hopf)
