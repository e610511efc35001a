"""What is read of a model's forcing, and which tools then apply."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecoepi_jax as ee
from ecoepi_jax._model.forcing import forcing, periods
from ecoepi_jax._model.surfaces import schedule
from ecoepi_jax._model.system import jump
from ecoepi_jax._model_file.file_model import model_from_text


def driven(term, extra="", top=""):
    return model_from_text(
        f'{top}\n[equations]\nN = "N*(1 - N) + {term}"\n[parameters]\na = 0.3\nT = 4\nz = 0\n'
        f"[initial]\nN = 0.5\n{extra}"
    )


def pulsed(timing, new="(1 - a)*N"):
    return f'[[events]]\n{timing}\nset = {{ N = "{new}" }}\n'


@pytest.mark.parametrize(
    ("term", "period"),
    [
        ("a*cos(2*pi*t/365)", 365),
        ("a*cos(2*pi*t/365) + sin(2*pi*t/7)", 2555),
        ("a*sin(pi*(t - 1)/T)^2", 4),
        ("abs(sin(t))", math.pi),
        ("max(0, sin(t) - 0.9999)", 2 * math.pi),
        ("if(mod(t, T) < 1, a, 0)*N", 4),
        ("t - T*floor(t/T)", 4),
        ("(mod(floor(t), 7) >= 5)", 7),
        ("exp(a*cos(t + sin(t/2)))", 4 * math.pi),
        ("sin(t) + sin(sqrt(2)*t)", math.inf),
        ("t*sin(t)", math.inf),
        ("heaviside(t - 3)", math.inf),
        ("sin(t) + exp(-(t - 200)^2)", math.inf),
        ("z*t + sin(t)", 2 * math.pi),
        ("a*(1 + z*cos(t))", None),
        ("if(t < 3, z, 0)*N", None),
        ("max(N, a)", None),
    ],
)
def test_the_period_is_read_from_the_equations(term, period):
    assert forcing(driven(term)).period == pytest.approx(period)


def test_events_and_tables_count_in_the_period():
    table = "[inputs]\nu = { times = [0, 5, 90], values = [1, 2, 1] }"
    assert forcing(driven("sin(2*pi*t/6)", pulsed('every = "T"'))).period == pytest.approx(12)
    assert forcing(driven("0", pulsed('every = "T"\nuntil = 9'))).period == math.inf
    assert forcing(driven("0", pulsed("at = [3]"))).period == math.inf
    assert forcing(driven("0", pulsed("at = [3]", "(1 - z)*N + z"))) == (None, (), (), ())
    assert forcing(driven("u", table)).period == math.inf
    assert forcing(driven("u(mod(t, 90))", table)).period == 90
    assert forcing(driven("u", table, 'period = "2*T"')).period == 8


def test_each_member_has_its_own_period():
    columns = {"a": np.array([0.0, 1, 1]), "T": np.array([2.0, 3, 5])}
    assert periods(driven("a*cos(2*pi*t/T)"), columns) == pytest.approx([0, 3, 5])


def test_the_schedule_of_one_period():
    terms = "if(mod(t, T) < 1, a, 0) + max(0, cos(2*pi*(t - 2.5001)/T) - 0.99999999)"
    model = driven(terms, pulsed("every = 2\nfrom = 6") + pulsed('every = "T"', "N + t"))
    found, half = schedule(model, 0, 4, repeating=True), 2 * math.acos(0.99999999) / math.pi
    assert found.switch_times == pytest.approx([0, 1, 2.5001 - half, 2.5001 + half], abs=1e-10)
    assert found.jumps.tolist() == [True, True, False, False]
    assert (found.pulse_times.tolist(), found.pulse_events.tolist()) == ([0, 0, 2], [0, 1, 0])
    assert jump(model, 1, 4.0, np.array([2.0])).tolist() == [6]


@pytest.mark.parametrize(
    ("term", "jumps"),
    [
        ("if(N > a, 1, 0)", True),
        ("floor(N)", True),
        ("(t > 1 and N^2 > a)", True),
        ("if(N > a, N - a, 0)", False),
        ("if(N > 0, 1/N, 0)", False),
        ("if(N > a, z, 0)", False),
        ("min(N, a)", False),
    ],
)
def test_only_a_switch_that_can_be_crossed_makes_a_rate_jump(term, jumps):
    assert bool(forcing(driven(term)).jumps) == jumps


def test_tools_that_do_not_apply_name_those_that_do():
    with pytest.raises(ee.InputError, match="periodic: use periodic_orbit"):
        ee.equilibria(driven("a*cos(t)"))
    with pytest.raises(ee.InputError, match=r"events at given times.*simulate"):
        ee.equilibria(driven("0", pulsed("at = 3")))
    with pytest.raises(ee.InputError, match=r"a condition fires.*simulate"):
        ee.stability_map(driven("0", pulsed('when = "N > 0.9"')), {"a": [0.1, 0.2]})
    with pytest.raises(ee.InputError, match="jumps with N - a"):
        ee.periodic_orbit(driven("if(N > a, -1, 0)"))


def test_at_zero_amplitude_they_apply_unless_the_amplitude_is_varied():
    model = driven("z*cos(pi*t)*N", pulsed("every = 1", "(1 - z)*N"))
    assert [float(point.state[0]) for point in ee.equilibria(model)] == pytest.approx([0, 1])
    with pytest.raises(ee.InputError, match="periodic"):
        ee.stability_map(model, {"z": [0, 0.2]})
    with pytest.raises(ee.InputError, match="periodic"):
        ee.branches(model, "z", (0, 0.2))


DAYS, LEVELS = np.array([0.0, 1, 2.5, 6]), np.array([1.0, 3, -2, 4])
FORMS = {
    "where": lambda t, c: jnp.where((t > c) & ~(t >= 2 * c) | (t < 0.2), t, 3),
    "mod": lambda t, c: t % c + t // c + jnp.fmod(t - 3, c),
    "round": lambda t, c: jnp.round(t) + jnp.ceil(t) * jnp.trunc(t - 3) + jnp.sign(t - c),
    "heaviside": lambda t, c: jnp.heaviside(t - c, 0.25) + jnp.clip(t, 1, c),
    "cond": lambda t, c: jax.lax.cond(t < c, lambda: t * c, lambda: 2.0),
    "select": lambda t, c: jnp.select([t < 1, t < c], [1.0, t], 5.0),
    "interp": lambda t, c: jnp.interp(t - c, DAYS, LEVELS),
    "periodic": lambda t, c: jnp.interp(t, DAYS[:3], LEVELS[:3], period=3),
    "computed": lambda t, c: jnp.interp(t, jnp.array([1, c, 4]), jnp.array([c, 0, 2])),
    "index": lambda t, c: jnp.asarray(LEVELS)[jnp.floor(t).astype(int) % 4],
    "search": lambda t, c: jnp.asarray(LEVELS)[jnp.searchsorted(DAYS, t, side="right") - 1],
    "input": lambda t, c: ee.Input(DAYS, LEVELS)(t) * ee.Input(DAYS, LEVELS, hold=True)(t + c),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_jax_forms_of_switches_are_read_and_saved(form, tmp_path):
    class Switching(ee.Model):
        c: float = 1.5
        states = ("y",)
        initial = (1.0,)

        def rates(self, t, y, past):
            return [FORMS[form](t, self.c) * y[0]]

    ee.save_model(Switching(), tmp_path / "saved.toml")
    times = np.arange(0, 6, 0.125)
    given, saved = (
        jax.jit(jax.vmap(lambda t, model=model: model(t, jnp.ones(1))))(times)
        for model in (Switching(), ee.load_model(tmp_path / "saved.toml"))
    )
    assert np.asarray(saved) == pytest.approx(np.asarray(given), abs=1e-13)
