import jax
import numpy as np
import pytest
from equations import case, model_of
from scipy.integrate import quad

import ecoepi_jax as ee
from ecoepi_jax._model.laws import general_laws, laws, laws_by_cell, special_parameters
from ecoepi_jax._model.sums import text
from ecoepi_jax._model.terms import terms

CONSERVING = {
    "weighted": (
        {"S": "-m*S*x/(Y*(a + S)) + d*x/Y", "x": "m*S*x/(a + S) - d*x"},
        {"m": 2, "a": 0.5, "Y": 0.3, "d": 0.4},
        ["Y*S + x"],
    ),
    "several": (
        {"S": "g*I - a*S*V", "I": "a*S*V - g*I", "U": "d*V - b*U*I", "V": "b*U*I - d*V"},
        {"a": 1, "b": 2, "g": 0.5, "d": 0.3},
        ["S + I", "U + V"],
    ),
    "shares of a whole": (
        {"S": "H - H*S/(S + I) - b*S*I", "I": "b*S*I - H*I/(S + I)"},
        {"H": 0.2, "b": 1},
        ["S + I"],
    ),
    "escape from infection": (
        {"S": "I - S", "I": "S*(1 - exp(-I)) - I + E", "E": "S*exp(-I) - E"},
        {},
        ["S + I + E"],
    ),
    "a latent period": (
        {"S": "g*I - b*S*I/(1 + I)", "I": "b*S(t - L)*I(t - L)/(1 + I(t - L)) - g*I"},
        {"b": 2, "g": 0.5, "L": 1.5},
        ["S + I + b*(integral of S*I/(1 + I) from t - L to t)"],
    ),
    "not the same flow": ({"S": "I - S*I", "I": "S*I(t - 1) - I"}, {}, []),
}


def texts(model):
    return [total.text(model) for total in (*laws(model).totals, *laws(model).ledgers.values())]


@pytest.mark.parametrize("name", CONSERVING)
def test_totals_are_found(name):
    equations, parameters, expected = CONSERVING[name]
    assert texts(model_of(equations, parameters)) == expected


@pytest.mark.parametrize("name", list(CONSERVING)[:-1])
def test_a_run_settles_at_the_totals_of_its_start(name):
    equations, parameters, _ = CONSERVING[name]
    model = model_of(equations, parameters, history={next(iter(equations)): "1 + sin(3*t)/2"})
    end = ee.simulate(model, [0, 500], rtol=1e-11).ys[-1]
    for total in laws(model).totals:
        assert total.amount(model, end) == pytest.approx(float(total.at_start(model)), rel=1e-8)


@pytest.mark.parametrize(
    ("leaving", "arriving", "conserved"),
    [
        ("x^2", "gamma_delay(x^2, m, k)", True),
        ("x*y", "gamma_delay(2*x*y, m, k)/2", True),
        ("y*gamma_delay(x, m, k)", "gamma_delay(x, m, k)*y", True),
        ("G^2", "gamma_delay(x(t - 1), m, k)^2", True),
        ("x^2", "G^2", False),
        ("x*y", "G*gamma_delay(y, m, k)", False),
        ("x/(1 + x)", "G/(1 + G)", False),
        ("gamma_delay(x^2, m, k)", "G^2", False),
        ("gamma_delay(x, 2*m, k)^2", "G^2", False),
    ],
)
def test_the_mean_of_a_function_is_not_the_function_of_a_mean(leaving, arriving, conserved):
    equations = {"x": f"y - {leaving}", "y": f"{arriving} - y"}
    model = model_of(equations, {"m": 2, "k": 1.5}, definitions={"G": "gamma_delay(x, m, k)"})
    assert len(laws(model).totals) == conserved


def test_a_state_whose_variance_is_read_is_no_counter():
    spread = "gamma_delay(x^2, 2, 3) - gamma_delay(x, 2, 3)^2"
    model = model_of({"x": "y", "y": f"{spread} - y"})
    assert not laws(model).counters
    assert text(terms(model).algebra, terms(model).steady[1]) == "-y"


def test_a_total_with_a_history_and_its_derivative():
    equations = {"S": "I(t - w) - S*I", "I": "S*I - I"}
    model = model_of(equations, {"w": 4}, history={"I": "exp(t)*(2 + cos(t))"})
    (total,) = laws(model).totals

    def history(t):
        return np.exp(t) * (2 + np.cos(t))

    assert total.at_start(model) == pytest.approx(2 + quad(history, -4, 0)[0], rel=1e-13)
    slope = jax.grad(lambda w: total.at_start(model.replace(w=w)))(4.0)
    assert slope == pytest.approx(history(-4), rel=1e-11)


def test_counters_and_followers():
    assert (laws(case("counter")).counters, laws(case("counter")).ledgers) == ((2,), {})
    assert texts(ee.load_model("sir")) == ["S + I + R"]
    assert (laws(case("juveniles")).counters, laws(case("juveniles")).followers) == ((), (2,))
    assert laws(case("juveniles").replace(dj=0)).counters == (2,)
    assert laws(model_of({"x": "x*(1 - x)", "y": "y*(x - y)"})).followers == ()


def test_a_law_of_the_present_values_is_told_from_one_that_always_holds():
    model = case("equal-births")
    assert not laws(model).totals
    closed = model.replace(v=0)
    assert texts(closed) == ["S + I + R"]
    assert not general_laws(closed).totals
    assert general_laws(closed, ("b", "g")) is laws(closed)
    assert special_parameters(closed) == ("nu", "mu", "v")
    assert special_parameters(case("sir-births")) == ()
    births = np.array([0.2, 0.1 + 0.2, 0.3, 0.3 + 1e-12])
    cells = laws_by_cell(closed.replace(mu=0.3), {"nu": births}, 4)
    assert cells[laws(closed)].tolist() == [False, True, True, False]
