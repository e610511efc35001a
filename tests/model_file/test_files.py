import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
from equations import model_of

import ecoepi_jax as ee
from ecoepi_jax._model import system
from ecoepi_jax._model_file.file_model import model_from_text
from ecoepi_jax.models._catalogue import CATALOGUE

SI = """\
name = "Delayed SI"
[definitions]
F = "beta*S*I(t - tau) / (1 + alpha*I(t - tau))"
[equations]
S = "r*S*(1 - S/K) - F"
I = "F - d*I"
[incidence]
I = "F"
[parameters]
r = 0.3
K = 1000
beta = 0.0015
alpha = 1e-4
d = 0.03
tau = 1
[initial]
S = "K/20"
[history]
I = "80*exp(0.1*t)"
"""


def scalar(rate, definitions="", parameters="a = 1\nb = 2"):
    return model_from_text(
        f'[definitions]\n{definitions}\n[equations]\nx = "{rate}"\n'
        f"[parameters]\n{parameters}\n[initial]\nx = 1"
    )


def rate_of(model, t):
    """The first rate, on the path x(s) = s."""
    return model.rates(t, np.array([t]), lambda state, delay: t - delay)[0]


def test_a_file_gives_its_equations_values_and_start(tmp_path):
    (tmp_path / "si.toml").write_text(SI)
    model = ee.load_model(tmp_path / "si.toml")
    assert (model.name, model.states, model.K) == ("Delayed SI", ("S", "I"), 1000)
    assert list(model.parameters) == ["r", "K", "beta", "alpha", "d", "tau"]
    assert jax.tree.leaves(model) == list(model.parameters.values())
    assert system.initial_values(model.replace(K=200)) == {"S": 10, "I": 80}
    assert model.history(-10.0)["I"] == pytest.approx(80 / np.e)
    force = 0.0015 * 50 * 20 / 1.002
    arguments = 0.0, np.array([50.0, 80.0]), lambda state, delay: 20.0
    assert model.rates(*arguments) == pytest.approx([14.25 - force, force - 2.4], rel=1e-14)
    assert model.incidence(*arguments) == {"I": pytest.approx(force, rel=1e-14)}


def test_the_same_equations_compile_once_whatever_the_parameters():
    traces = []

    @eqx.filter_jit
    def capacity(model):
        traces.append(model)
        return model.K

    first = model_from_text(SI)
    second = model_from_text(SI.replace("1000", "7").replace("r*S", "r * S") + "# a remark")
    third = pickle.loads(pickle.dumps(first.replace(K=3)))
    assert [capacity(model) for model in (first, second, third)] == [1000, 7, 3]
    assert len(traces) == 1


@pytest.mark.parametrize("change", [("K/20", "K/10"), ("F - d", "F + d"), ("0.1*t", "0.2*t")])
def test_other_equations_are_never_mistaken_for_them(change):
    trees = [jax.tree.structure(model_from_text(text)) for text in (SI, SI.replace(*change))]
    assert trees[0] != trees[1]


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("x(t) + x(t - 0)", []),
        ("x(t - a - b)*x(t - (b + a))*x(-b + t - a)*x(t - T)", [3]),
        ("x(t - 2*a) + x(t - a*2) + x(t - a - a) + G(t - a)", [2]),
        ("x(t - 0.5) + x(t - 1/2) + x(t - a/b) + x(t - sqrt(a))", [0.5, 0.5, 1]),
        ("x(t - b + a)", [1]),
    ],
)
def test_equal_delays_count_once(rate, expected):
    model = scalar(rate, 'T = "a + b"\nG = "x(t - a)"')
    assert system.delays(model).tolist() == expected


def test_a_delayed_definition_moves_every_time_in_it():
    model = scalar("H(t - b)", 'H = "G(t - 1) + x"\nG = "t*x(t - a)^2"')
    assert rate_of(model, 10.0) == 7 * 6**2 + 8


def test_an_integer_power_has_derivatives_at_zero():
    model = scalar("x^2 + x**3.0 + x^(4/2)")
    curvature = jax.jit(jax.hessian(lambda y: system.steady_field(model, y)))(np.zeros(1))
    assert curvature.item() == 4


def test_names_from_papers_and_from_python_work():
    names = ["lambda", "E", "N", "gamma", "e", "pi", "name", "max", "β", "τ₁", "µ"]
    model = scalar("+".join(names), parameters="\n".join(f"{name} = 1" for name in names))
    assert list(model.parameters) == names
    assert rate_of(model.replace(beta=2, tau1=2, μ=2), 0.0) == len(names) + 3


@pytest.mark.parametrize(
    "data",
    [
        SI.encode("utf-8-sig"),
        SI.encode("utf-16"),
        SI.replace("\n", "\r\n").encode(),
        SI.replace("\n", "\r").encode(),
        SI.replace("-", "−").encode(),
        SI.replace(" ", "\u00a0").encode(),
        SI.replace('= "', "= “").replace('"\n', "”\n").encode(),
        SI.replace("= 0.", "= .").replace("1000", "1000.").encode(),
        SI.replace("0.3", '"3/10"').encode(),
        f"# Modèle\n{SI}".encode("cp1252"),
        f"```toml\n{SI}```\n".encode(),
    ],
    ids=range(11),
)
def test_a_file_loads_however_it_was_saved(tmp_path, data):
    (tmp_path / "si.toml").write_bytes(data)
    assert ee.load_model(str(tmp_path / "si.toml")) == model_from_text(SI)


@pytest.mark.parametrize(
    ("old", "new", "parts"),
    [
        ("F - d*I", "F - dd*I", ["[equations] I", "F - dd*I", "Did you mean 'd'"]),
        ("F - d*I", "F - d I", ["[equations] I", "write d*I"]),
        ("F - d*I", "F - d(I)", ["write d*(I)"]),
        ("F - d*I", "F - e*I", ["Unknown name 'e'"]),
        ("F - d*I", "F - (d*I", ["never closed"]),
        ("F - d*I", "Exp(F)", ["Did you mean 'exp'"]),
        ("F - d*I", "F/0", ["divides by zero"]),
        ("F - d*I", "log(-1)", ["nan"]),
        ("F - d*I", "9^9^9^9", ["overflow"]),
        ("F - d*I", "0·5*F", ["decimal or a product"]),
        ("F - d*I", "0,5*F", ["with a point"]),
        ("S*(1", "S(1", ["S*(1 - S/K)"]),
        ("S*I(t - tau)", "S*I(t + tau)", ["[definitions] F", "I(t + tau)", "future"]),
        ("S*I(t - tau)", "S*I(2 - tau)", ["t minus a delay"]),
        ("tau = 1", "tau = -1", ["[definitions] F", "tau = -1", "zero or positive"]),
        ("r = 0.3", "r = nan", ["[parameters] r = nan", "finite"]),
        ("r = 0.3", "r = 1" + "0" * 400, ["finite"]),
        ("r = 0.3", "r = true", ["[parameters] r", "one number"]),
        ("r = 0.3", "r = 0,3", ["Line 10", "r = 0,3", "with a point"]),
        ("r = 0.3", 'r = "2*d"', ["[definitions]"]),
        ("r = 0.3", "r = 0.3\nr = 1", ["Line 11", "once"]),
        ("r = 0.3", "r = 0.3\nS = 1", ["also in [equations]"]),
        ("r = 0.3", "r = 0.3\nt = 1", ["t is time"]),
        ("r = 0.3", 'r = 0.3\nsigned = ["S"]', ["top of the file"]),
        ("r = 0.3", "r = " + "[" * 5000, ["nested"]),
        ('I = "F - d*I"', "I = F - d*I", ["Line 6", "in quotes"]),
        ('I = "F - d*I"', 'dI/dt = "F"', ["state's name"]),
        ("beta*S*", "F*S*", ["circular"]),
        ('S = "K/20"', "", ["[initial]", "no value for S"]),
        ('S = "K/20"', "s = 1", ["Did you mean 'S'"]),
        ('S = "K/20"', "S = -1", ['signed = ["S"]']),
        ('S = "K/20"', 'S = "K - I"', ["cannot use a state"]),
        ('S = "K/20"', 'S = "1/(tau - 1)"', ["gives inf"]),
        ("[parameters]", "[parameter]", ["Did you mean 'parameters'"]),
        ('name = "Delayed SI"', 'signed = ["X"]', ["Unknown state 'X'"]),
        (SI, "", ["no equations"]),
        (SI, "#\n" * 200_000, ["larger than"]),
        (SI, "\0\1", ["not plain text"]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_is_reported_with_its_place_and_remedy(tmp_path, old, new, parts):
    (tmp_path / "si.toml").write_text(SI.replace(old, new))
    with pytest.raises(ee.InputError) as error:
        ee.load_model(tmp_path / "si.toml")
    assert [part for part in ["si.toml", *parts] if part not in str(error.value)] == []


def test_definitions_that_multiply_out_are_refused_and_long_chains_are_not():
    doubling = "\n".join(f'D{i + 1} = "D{i}(t - {2**i}) + D{i}"' for i in range(40))
    with pytest.raises(ee.InputError, match="different delays"):
        scalar("D40", f'D0 = "x"\n{doubling}')
    chain = "\n".join(f'D{i + 1} = "D{i} + 1"' for i in reversed(range(990)))
    assert rate_of(scalar("D990(t - a)", f'D0 = "x"\n{chain}'), 5.0) == 994


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_built_in_model_and_preset_loads(name):
    for preset, values in {"": {}, **CATALOGUE[name].presets}.items():
        model = ee.load_model(f"{name}:{preset}")
        assert values.items() <= model.parameters.items()
        assert set(system.initial_values(model)) == set(model.states)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("zhou_cui", "Did you mean 'zhou-cui'"),
        ("zhou-cui:figure-9", "Unknown preset"),
        ("missing.toml", "no model file"),
        (".", "Cannot read"),
        (None, "Expected"),
    ],
)
def test_an_unknown_model_is_named(source, message):
    with pytest.raises(ee.InputError, match=message):
        ee.load_model(source)


def test_integrals_in_initial_values_and_histories_are_accurate():
    start = {"J": "integral(exp(-mu*s), s, 0, 100)", "A": "integral(abs(s - 1), s, 0, 3, 200)"}
    history = {"A": "gamma_delay(exp(t), 5, 2.5)"}
    model = model_of({"J": "-J", "A": "-A"}, {"mu": 3}, start, history=history)
    assert model.initial == pytest.approx({"J": 1 / 3, "A": 2.5}, rel=1e-9)
    assert model.history(-1.0)["A"] == pytest.approx(np.exp(-1) * 3**-2.5, rel=1e-9)


def test_an_initial_value_that_the_nodes_miss_gives_a_warning():
    with pytest.warns(ee.ResultWarning, match=r"\[initial\].*Split it"):
        model_of({"J": "-J"}, {}, {"J": "integral(s < 1, s, 0, 3)"})
