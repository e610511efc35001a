"""Periodic solutions under seasons, switches and pulses, with their R0 and their branches."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from equations import case, model_of
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import i0, lambertw
from written import event, in_file

import ecoepi_jax as ee
from ecoepi_jax._cycles.invasion import growth_rates
from ecoepi_jax._cycles.run import SAMPLES
from ecoepi_jax._cycles.seasonal import periodic_solutions
from ecoepi_jax._cycles.trajectory import Trajectory
from ecoepi_jax._model_file.file_model import model_from_text


def pulsed(equations, parameters, pulse, every="T", initial=None, incidence=None):
    tables = {"equations": equations, "parameters": parameters, "incidence": incidence}
    tables["initial"] = dict.fromkeys(equations, 0.5) | (initial or {})
    lines = [f'[[events]]\nevery = "{every}"\nset = {{ {pulse} }}']
    for name, table in tables.items():
        lines += [f"[{name}]", *(f'{k} = "{x}"' for k, x in table.items())] if table else []
    return model_from_text("\n".join(lines))


class Harvested(ee.Model):
    r: float = 1.0
    p: float = 0.4
    T: float = 1.3
    states = ("y",)
    initial = (0.5,)

    def rates(self, t, y, past):
        return self.r * y * (1 - y)

    def events(self):
        return [ee.Event(every=self.T, set=lambda t, y, past: {"y": (1 - self.p) * y[0]})]


class Vaccinated(ee.Model):
    T: float = 1.95
    states = ("S", "I")
    initial = (0.05, 1e-4)

    def rates(self, t, y, past):
        S, I = y
        return [0.02 * (1 - S) - 1800 * S * I, 1800 * S * I - 100.02 * I]

    def events(self):
        return [ee.Event(every=self.T, set=lambda t, y, past: {"S": y[0] / 2})]


class Measles(ee.Model):
    beta1: float = 0.2
    states = ("S", "E", "I")
    initial = (0.0658, 0.0007, 0.0002)

    def rates(self, t, y, past):
        S, E, I = y
        new = 1800 * (1 + self.beta1 * jnp.cos(2 * jnp.pi * t)) * S * I
        return [0.02 - new - 0.02 * S, new - 35.86 * E, 35.84 * E - 100.02 * I]


class Latent(ee.Model):
    states = ("E", "I")

    def incidence(self, t, y, past):
        return {"E": 12 * (1 + 0.8 * jnp.cos(2 * jnp.pi * t)) * y[1]}

    def rates(self, t, y, past):
        return [self.incidence(t, y, past)["E"] - 4 * y[0], 4 * y[0] - 6 * y[1]]


NEW = "12*(1 + 0.8*cos(2*pi*t))*I"
HARVESTED = pulsed({"y": "r*y*(1 - y)"}, {"r": 1, "p": 0.4, "T": 1.3}, 'y = "(1 - p)*y"')
VACCINATED = pulsed(
    {"S": "0.02*(1 - S) - 1800*S*I", "I": "1800*S*I - 100.02*I"},
    {"T": 1.95},
    'S = "S/2"',
    initial={"S": 0.05, "I": 1e-4},
)
MATURING = pulsed(
    {"y": "1.5*y(t - tau) - 0.5*y - y^2"}, {"tau": 1, "p": 0.5}, 'y = "(1 - p)*y"', every=1
)
both = functools.partial(pytest.mark.parametrize, "model", ids=["file", "class"])


def only(branch, kind):
    (point,) = branch.points
    assert point.kind == kind
    return point


@both([HARVESTED, Harvested()])
@settings(max_examples=3)
@given(r=st.floats(0.8, 5), p=st.floats(0.01, 0.5), T=st.floats(1, 3))
def test_a_harvested_population_and_its_absence(model, r, p, T):
    nobody, orbit = periodic_solutions(model.replace(r=r, p=p, T=T))
    grown = np.exp(r * T)
    after = ((1 - p) * grown - 1) / (grown - 1)
    assert (orbit.period, orbit.multiple, orbit.stable) == (pytest.approx(T), 1, True)
    assert orbit([0, 7 * T, T - 1e-9])[:, 0] == pytest.approx([after, after, after / (1 - p)])
    assert (orbit.minimum[0], orbit.maximum[0]) == pytest.approx((after, after / (1 - p)))
    assert orbit.multipliers == pytest.approx([1 / grown / (1 - p)], abs=1e-9)
    assert (nobody.community, nobody.stable) == ("none", False)
    assert ee.invasion_rates(nobody.model, nobody)["y"] == pytest.approx(r + np.log(1 - p) / T)


@both([VACCINATED, Vaccinated()])
def test_the_longest_interval_between_vaccinations(model):
    (free,) = periodic_solutions(model)
    point = only(ee.cycle_branch(model, "T", (1.95, 2.5), free, max_points=3), "transcritical")
    assert (free.stable, point.invaders) == (True, ("I",))
    assert point.value == pytest.approx(1.9569445057, abs=1e-8)


@both([case("seasonal-seir"), Measles()])
def test_the_yearly_cycle_of_measles_doubles(model):
    yearly = ee.cycle_branch(model.replace(beta1=0), "beta1", (0, 0.6), max_points=6)
    point = only(yearly, "period doubling")
    assert point.value == pytest.approx(0.0541726177, abs=1e-9)
    doubled = ee.cycle_branch(model, "beta1", (0, 0.6), point, max_points=2)
    assert (doubled.orbits[-1].multiple, doubled.stable[-1]) == (2, True)
    legend = ee.plot.diagram([yearly, doubled], states="I").legends[0]
    assert {"S+E+I, 2 periods", "PD  period doubling"} <= {x.get_text() for x in legend.texts}


def test_a_run_leads_to_the_stable_cycle_and_multiple_to_the_unstable_one():
    model = case("seasonal-seir")
    for multiple, expected in (None, (2, True)), (1, (1, False)):
        orbit = ee.periodic_orbit(model, multiple=multiple)
        assert (orbit.multiple, orbit.stable) == expected
        rates = Measles().rates
        options = {"t_eval": orbit.ts, "method": "DOP853", "rtol": 1e-10, "atol": 1e-16}
        run = solve_ivp(rates, orbit.ts[[0, -1]], orbit.ys[0], args=(None,), **options)
        assert pytest.approx(orbit.ys, rel=1e-7) == run.y.T
    assert [each.community for each in periodic_solutions(model)] == ["S", "S+E+I"]


@both([model_of({"E": f"{NEW} - 4*E", "I": "4*E - 6*I"}, incidence={"E": NEW}), Latent()])
def test_r0_in_a_periodic_environment_is_not_that_of_the_mean(model):
    assert ee.reproduction_number(model) == pytest.approx(1.8824797019, abs=1e-9)
    assert ee.reproduction_number(model, [0, 0]) == pytest.approx(1.8824797019, abs=1e-9)


def test_r0_of_an_infection_whose_delay_is_the_period():
    new = "3*exp(cos(2*pi*t))*I(t - 1)"
    model = model_of({"I": f"{new} - 2*I"}, incidence={"I": new})
    assert ee.reproduction_number(model) == pytest.approx(1.5 * i0(1))


def test_r0_counts_the_infected_that_a_pulse_removes():
    model = pulsed({"E": "3*I - 2*E", "I": "2*E - I"}, {}, 'I = "0.3*I"', 0.7, None, {"E": "3*I"})
    number = ee.reproduction_number(model)
    year = np.diag([1, 0.3]) @ expm(0.7 * np.array([[-2, 3 / number], [2, -1]]))
    assert np.abs(np.linalg.eigvals(year)).max() == pytest.approx(1, abs=1e-9)


def test_r0_on_a_family_of_solutions_is_taken_only_where_the_user_says():
    new = "(3 + cos(2*pi*t))*S*I"
    model = model_of({"S": f"-{new}", "I": f"{new} - I"}, incidence={"I": new})
    assert ee.reproduction_number(model, [0.7, 0]) == pytest.approx(2.1)
    with pytest.warns(ee.ResultWarning, match="not isolated"):
        assert [orbit.community for orbit in periodic_solutions(model)] == ["none"]
        with pytest.raises(ee.InputError, match="Say where"):
            ee.reproduction_number(model)


def test_a_closed_population_keeps_its_total_and_counts_its_cases():
    new = "20*(1 + 0.5*cos(2*pi*t))*S*I/1000"
    equations = {"S": f"R - {new}", "I": f"{new} - 10*I", "R": "10*I - R", "C": "10*I"}
    start = {"S": 990, "I": 10, "R": 0, "C": 0}
    model = model_of(equations, initial=start, incidence={"I": new})
    free, endemic = periodic_solutions(model)
    assert free.mean == pytest.approx([1000, 0, 0, 0])
    assert ee.reproduction_number(model, free) == pytest.approx(2)
    assert endemic.ys[:, :3].sum(axis=1) == pytest.approx(1000)
    assert endemic([0, 1])[:, 3] == pytest.approx([0, 10 * endemic.mean[1]])
    assert len(endemic.multipliers) == 2


def test_pulses_with_a_delay_of_one_period_have_lamberts_multipliers():
    nobody, orbit = periodic_solutions(MATURING)
    roots = 1.5 / lambertw(1.5 / (0.5 * np.exp(-0.5)), [0, -1, 1])
    assert nobody.multipliers[:3] == pytest.approx(roots, abs=1e-9)
    # On the cycle y(t - 1) = y, which makes it the harvested logistic one.
    assert orbit(0.0)[0] == pytest.approx((0.5 * np.e - 1) / (np.e - 1), rel=1e-9)


@settings(max_examples=3)
@example(tau=0.0, p=0.25)
@given(tau=st.floats(0, 2.5), p=st.floats(0.01, 0.4))
def test_a_run_with_pulses_and_a_delay_ends_on_the_orbit_that_it_leads_to(tau, p):
    model = MATURING.replace(tau=tau, p=p)
    ts = np.r_[0, 400 + np.linspace(0, 1, 9)]
    padded = np.pad(ts, (0, SAMPLES + 1 - len(ts)), "edge")  # as compiled for the search
    run = np.asarray(ee.simulate(model, padded, rtol=1e-10).ys)[: len(ts)]
    assert ee.periodic_orbit(model)(ts[1:]) == pytest.approx(run[1:], rel=1e-7)


def test_a_branch_goes_on_where_the_echoes_of_a_pulse_pass_it():
    branch = ee.cycle_branch(MATURING, "tau", (0.9, 1.3), periodic_solutions(MATURING)[1])
    assert branch.complete
    assert branch.values[[0, -1]].tolist() == [0.9, 1.3]
    for orbit in branch.orbits[0], branch.orbits[-1]:
        tau = orbit.model.parameters["tau"]

        def rate(t, y, orbit=orbit, tau=tau):
            return 1.5 * orbit(t - tau) - 0.5 * y - y**2

        y = orbit(0.0)
        for span in (0, tau % 1 - 2e-10), (tau % 1, 1 - 2e-10):
            y = solve_ivp(rate, span, y, rtol=1e-9, atol=1e-12).y[:, -1]
        assert y / 2 == pytest.approx(orbit(0.0), rel=1e-6)


def test_a_delay_that_feeds_nothing_back_adds_no_multiplier():
    model = model_of({"A": "if(mod(t, 1) < 0.4, 5, 1) - A", "B": "A(t - d) - 2*B"}, {"d": 3.1})
    branch = ee.cycle_branch(model, "d", (3.1, 3.3), *periodic_solutions(model))
    assert branch.complete
    for orbit in branch.orbits:
        assert orbit.multipliers[:2] == pytest.approx(np.exp([-1, -2]))
        assert np.abs(orbit.multipliers[2:]).max() < 1e-3


@pytest.mark.filterwarnings("error")
def test_an_invader_may_grow_by_more_than_any_float_in_a_period():
    model = model_of({"N": "1 + cos(2*pi*t)/2 - N", "I": "1800*N*I - 100*I"})
    (orbit,) = periodic_solutions(model, without=(1,))
    assert (orbit.stable, orbit.transverse_multipliers.tolist()) == (False, [np.inf])
    assert orbit.multiplier_error < 1e-8


def test_a_branch_closes_in_on_the_kinks_of_a_threshold():
    model = model_of({"x": "1 + a*sin(2*pi*t) - x", "y": "max(x - 1.02, 0) - y"}, {"a": 1.5})
    branch = ee.cycle_branch(model, "a", (1.5, 3), *periodic_solutions(model))
    assert branch.complete
    swing = branch.values / np.hypot(1, 2 * np.pi)
    angle = np.arccos(0.02 / swing)
    excess = (swing * np.sin(angle) - 0.02 * angle) / np.pi
    assert [orbit.mean[1] for orbit in branch.orbits] == pytest.approx(excess, rel=1e-6)


def test_a_hunting_season_from_no_length_to_the_whole_year():
    model = model_of({"N": "N*(1 - N) - if(mod(t, 1) < s, 2.5, 0)*N"}, {"s": 0.0})
    nobody, orbit = periodic_solutions(model)
    point = only(ee.cycle_branch(model, "s", (0, 1), nobody, max_points=10), "transcritical")
    assert point.value == pytest.approx(0.4, abs=1e-9)
    branch = ee.cycle_branch(model, "s", (0, 1), orbit, max_points=3)
    assert [each.mean[0] for each in branch.orbits] == pytest.approx(1 - 2.5 * branch.values)


def test_a_brief_smooth_season_is_seen_from_zero_amplitude():
    model = model_of({"N": "x*exp(-(sin(pi*(t - 0.3313))/0.004)^2) + 1 - N"}, {"x": 0})
    (rest,) = ee.equilibria(model)
    branch = ee.cycle_branch(model, "x", (0, 100), rest, max_points=3)
    influx = branch.values * 0.004 / np.sqrt(np.pi)
    assert [each.mean[0] for each in branch.orbits] == pytest.approx(1 + influx, abs=1e-6)


def test_a_stage_that_a_pulse_empties():
    model = pulsed({"J": "b*A*exp(-A)", "A": "-0.5*A"}, {"b": 0.52}, 'A = "A + J", J = "0"', 1)
    nobody, orbit = periodic_solutions(model)
    assert (orbit.minimum[0], orbit.stable) == (0, True)
    point = only(ee.cycle_branch(model, "b", (0.1, 0.52), nobody, max_points=4), "transcritical")
    assert (point.value, point.invaders) == (pytest.approx(0.5), ("J", "A"))
    assert ee.cycle_branch(model, "b", (0.45, 0.55), point, max_points=2).community == "J+A"


def test_a_weakly_forced_delay_equation_has_its_torus_point_at_the_hopf_point():
    equation = {"N": "r*N*(1 - N(t - 1)*(1 + 1e-4*cos(2*t)))"}
    model = model_of(equation, {"r": 1.5})
    point = only(
        ee.cycle_branch(model, "r", (1.5, 3), periodic_solutions(model)[1], max_points=5), "torus"
    )
    assert point.value == pytest.approx(np.pi / 2, abs=1e-6)
    assert abs(np.angle(point.multiplier)) == pytest.approx(2 * np.pi - np.pi**2 / 2, abs=1e-5)


def test_a_harvest_of_a_fixed_amount_ends_in_a_fold():
    model = pulsed({"y": "y*(1 - y)"}, {"h": 0.24}, 'y = "y - h"', every=1)
    low, high = sorted(periodic_solutions(model), key=lambda orbit: orbit.mean[0])
    assert (low.stable, high.stable) == (False, True)
    point = only(ee.cycle_branch(model, "h", (0.24, 0.3), high), "fold of cycles")
    assert point.value == pytest.approx(np.tanh(1 / 4), abs=1e-8)


def test_a_stored_run_of_a_pulsed_model():
    (free,) = periodic_solutions(VACCINATED)
    ts = np.linspace(100, 200, 3001)
    along = growth_rates(Trajectory(VACCINATED, ts, free(ts)))["I"]
    assert along.rate == pytest.approx(1800 * free.mean[0] - 100.02, abs=1e-4)


def test_a_stored_run_is_not_judged_without_an_event_that_a_condition_fires():
    cull = event('when = "N > 0.9"', N="N/2", I="I/2")
    model = in_file({"N": "N*(1 - N)", "I": "I*(N - 0.5)"}, {"N": 0.45, "I": 0}, cull)
    ts = np.linspace(0, 100, 1001)
    hosts = 1 / (1 + 11 / 9 * np.exp(-(ts % np.log(11))))
    with pytest.raises(ee.InputError, match="an event that a condition fires"):
        growth_rates(Trajectory(model, ts, np.c_[hosts, 0 * ts]))


def test_a_forced_orbit_serves_any_model_that_leaves_its_residents_alone():
    new = "if(mod(t, 1) < s, 10, 0)*N*I"
    equations = {"N": "1 + a*cos(2*pi*t) - N", "I": f"{new} - 2*I"}
    model = model_of(equations, {"s": 0.5, "a": 0.5}, incidence={"I": new})
    orbit = periodic_solutions(model, without=(1,))[0]
    swing = (np.exp(0.4j * np.pi) - 1) / (2j * np.pi) / (1 + 2j * np.pi)
    number = ee.reproduction_number(model.replace(s=0.2), orbit)
    assert number == pytest.approx(5 * (0.2 + 0.5 * swing.real))
    with pytest.raises(ee.InputError, match=r"does not solve .* a = 0.5, not 0.4"):
        ee.invasion_rates(model.replace(a=0.4), orbit)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ee.periodic_orbit(model_of({"N": "t - N"})), "does not repeat"),
        (lambda: ee.periodic_orbit(model_of({"N": "if(N > 2, 0, cos(t))"})), "jumps with N"),
        (lambda: ee.periodic_orbit(case("seasonal-seir"), multiple=0), "multiple is 0"),
        (lambda: ee.periodic_orbit(case("fish"), multiple=1), "no periodic forcing"),
        (lambda: ee.cycle_branch(HARVESTED, "T", (0, 2)), "T sets the period"),
        (lambda: ee.reproduction_number(case("predator-infection")), "Say where"),
        (lambda: ee.reproduction_number(case("seasonal-seir"), [0, 0, 0]), "S cannot stay at zero"),
        (lambda: ee.reproduction_number(case("seasonal-seir"), [0.05, 5e-4, 2e-4]), "not one"),
    ],
)
def test_what_has_no_forced_cycle_is_refused_with_the_reason(call, message):
    with pytest.raises(ee.InputError, match=message):
        call()
