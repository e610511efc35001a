import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecoepi_jax as ee
from ecoepi_jax._model import system
from ecoepi_jax.models._catalogue import CATALOGUE


class Web(ee.Model):
    """Written with arrays, as a programmer would, and with all that a file can hold."""

    F: float = 0.4
    tau: float = 1.5
    states = ("a", "b", "z")
    signed = ("z",)

    @property
    def initial(self):
        return {"a": 2 * self.F, "z": -1}

    def history(self, t):
        return {"b": 3 + jnp.sin(t)}

    def incidence(self, t, y, past):
        return {"b": self.F * y[0] * past("b", 2 * self.tau + 0.5)}

    def rates(self, t, y, past):
        matrix = np.array([[-1.0, 0.5, 0], [2, -3, 1e-7], [0, 1, 1e20]])
        linear = (matrix @ y[::-1]) / jnp.sum(y**2) - jax.nn.sigmoid(y) * jnp.maximum(y, 0.7)
        return linear.at[1].set(self.incidence(t, y, past)["b"] - (-y[1]) ** 3 * jnp.cos(t))


class Cumulative(ee.Model):
    states = ("x",)
    initial = (1,)

    def rates(self, t, y, past):
        return jnp.cumsum(y)


def behaviour(model):
    y = np.linspace(0.5, 1.7, len(model.states))
    arguments = 0.3, y, lambda state, delay: y[model.states.index(state)] / (1 + delay)
    parts = model.incidence(*arguments), system.initial_values(model), model.history(-0.4)
    named = {(i, state): float(x) for i, part in enumerate(parts) for state, x in part.items()}
    return named | dict(enumerate(map(float, model.rates(*arguments))))


@pytest.mark.parametrize("name", [*CATALOGUE, "web"])
def test_a_saved_model_loads_as_itself(tmp_path, name):
    model = Web() if name == "web" else ee.load_model(name)
    first, *_ = model.parameters
    model = model.replace(**{first: 1 / 3, f"{model.states[-1]}(0)": 0.1 + 0.2})
    ee.save_model(model, tmp_path / "saved.toml")
    loaded = ee.load_model(tmp_path / "saved.toml")
    assert (loaded.name, loaded.states, loaded.signed) == (model.name, model.states, model.signed)
    assert list(loaded.parameters.items()) == list(model.parameters.items())
    changes = {name: 1.1 * value + 0.01 for name, value in model.parameters.items()}
    expected = behaviour(model.replace(**changes))
    assert behaviour(loaded.replace(**changes)) == pytest.approx(expected, rel=1e-14)


def test_a_built_in_class_reads_as_in_its_paper(tmp_path):
    ee.save_model(ee.models.ZhouCui(), tmp_path / "saved.toml")
    text = (tmp_path / "saved.toml").read_text()
    assert 'F = "beta*exp(-mu1*tau)*S*I(t - tau)/(1 + alpha*I(t - tau))"' in text
    assert 'I = "F - c*P*I/(m*P + I) - d*I"' in text


def test_awkward_names_survive(tmp_path):
    text = 'name = "a \\"b\\" \\\\ é"\n'
    text += '[equations]\n"ξ" = "-β*ξ"\n[parameters]\nβ = 1\n[initial]\nξ = 1'
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    ee.save_model(ee.load_model(tmp_path / "a.toml"), tmp_path / "b.toml")
    loaded = ee.load_model(tmp_path / "b.toml")
    assert (loaded.name, loaded.states, loaded.parameters) == ('a "b" \\ é', ("ξ",), {"β": 1})


def test_what_a_file_cannot_say_is_refused_and_the_old_file_stays(tmp_path):
    (tmp_path / "saved.toml").write_text("precious")
    with pytest.raises(ee.InputError, match=r"Cumulative cannot be written.*cumsum"):
        ee.save_model(Cumulative(), tmp_path / "saved.toml")
    assert (tmp_path / "saved.toml").read_text() == "precious"
