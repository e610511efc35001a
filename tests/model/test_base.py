import pickle

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import model_of

import ecoepi_jax as ee
from ecoepi_jax._model import system


class Hutchinson(ee.Model):
    r: float = 1.8
    tau: float = 1.0
    states = ("N",)
    initial = (0.1,)

    def rates(self, t, y, past):
        (N,) = y
        return [self.r * N * (1 - past("N", self.tau))]


class Logistic(ee.Model):
    r: float = 0.7
    states = ("N",)

    def rates(self, t, y, past):
        return self.r * y * (1 - y)


def model_with(rates, **attributes):
    namespace = {"__annotations__": {"a": float}, "a": 1.0, "states": ("x", "y"), "rates": rates}
    return type(ee.Model)("Mine", (ee.Model,), namespace | attributes)()


def test_the_parameters_are_the_leaves():
    model = Hutchinson(r=2)
    assert model.parameters == {"r": 2.0, "tau": 1.0}
    assert jax.tree.leaves(model) == [2.0, 1.0]
    assert pickle.loads(pickle.dumps(model)).parameters == model.parameters


def test_replace_leaves_the_original_alone():
    model = Hutchinson()
    changed = model.replace(tau=3, **{"N(0)": 0.5})
    assert (changed.tau, system.initial_values(changed)) == (3, {"N": 0.5})
    assert (model.tau, system.initial_values(model)) == (1, {"N": 0.1})


def test_a_new_value_of_any_numeric_type_never_recompiles():
    traces = []

    @eqx.filter_jit
    def rate(model):
        traces.append(model)
        return model.r

    values = [1, 2.5, np.float32(3), np.int64(4), jnp.asarray(5.0)]
    assert [rate(Hutchinson().replace(r=value)) for value in values] == [1, 2.5, 3, 4, 5]
    assert len(traces) == 1


def test_replace_is_differentiable():
    def rate(r):
        return system.steady_field(Hutchinson().replace(r=r), jnp.array([0.25]))[0]

    assert jax.jit(jax.grad(rate))(1.0) == 0.25 * 0.75


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Tau": 1}, "Did you mean 'tau'"),
        ({"r": float("nan")}, "finite"),
        ({"r": "2"}, "real number"),
        ({"r": 1j}, "real number"),
        ({"r": [1, 2]}, "sweep"),
    ],
)
def test_replace_refuses(changes, message):
    with pytest.raises(ee.InputError, match=message):
        Hutchinson().replace(**changes)


def test_a_model_without_delays_is_a_diffrax_vector_field():
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(Logistic()), diffrax.Tsit5(), 0, 3, 0.05, jnp.array([0.1])
    )
    assert solution.ys[0, 0] == pytest.approx(1 / (1 + 9 * np.exp(-2.1)), rel=1e-9)


def test_the_vector_field_can_be_compiled_wherever_the_model_comes_from():
    in_a_file = model_of({"N": "r*N*(1 - N)"}, {"r": 0.7})
    for model in in_a_file, in_a_file.replace(r=2), Logistic().replace(**{"N(0)": 0.2}):
        rate = jax.jit(model)(0.0, np.array([0.5]))
        assert rate == pytest.approx([model.parameters["r"] / 4])


def test_a_model_with_a_delay_is_not():
    with pytest.raises(ee.InputError, match="simulate"):
        Hutchinson()(0.0, np.ones(1))


def test_the_structure_tells_delays_from_rates():
    def rates(self, t, y, past):
        return [past("y", self.a) * past("x", self.a), past("y", 0.5) + past("y", self.a) + t]

    model = model_with(rates).replace(a=2)
    shape = system.structure(model)
    assert (shape.lag_states, shape.lag_delays) == ((1, 0, 1), (0, 0, 1))
    assert (shape.delay_parameters, shape.rate_parameters, shape.autonomous) == (("a",), (), False)
    assert system.delays(model).tolist() == [2, 0.5]
    assert system.field(model, 100.0, np.zeros(2), np.array([2.0, 3.0, 5.0])).tolist() == [6, 107]


@pytest.mark.parametrize(
    ("rates", "attributes", "message"),
    [
        (lambda self, t, y, past: [y[0]], {}, "one number for each state"),
        (lambda self, t, y, past: [past("z", 1), 0], {}, "Unknown state 'z'"),
        (lambda self, t, y, past: [past("x", t - 1), 0], {}, "takes the delay itself"),
        (lambda self, t, y, past: y, {"states": "xy"}, "in a tuple"),
        (lambda self, t, y, past: y, {"states": ("x", "x")}, "twice"),
        (lambda self, t, y, past: y, {"signed": ("X",)}, "Did you mean 'x'"),
        (ee.Model.rates, {}, "no equations"),
    ],
)
def test_a_mistake_in_a_class_is_named(rates, attributes, message):
    with pytest.raises(ee.InputError, match=message):
        system.structure(model_with(rates, **attributes))


def test_a_missing_initial_value_is_named():
    with pytest.raises(ee.InputError, match="no initial value for N"):
        system.initial_state(Logistic())
