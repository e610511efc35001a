import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import case, model_of
from hypothesis import given
from hypothesis import strategies as st

import ecoepi_jax as ee
from ecoepi_jax._model.base import evaluate_rates
from ecoepi_jax._model.signs import ANY, NEGATIVE, POSITIVE, ZERO, Signs
from ecoepi_jax._model.sums import text
from ecoepi_jax._model.system import steady_field
from ecoepi_jax._model.terms import terms, why_unread

LEAVES = st.sampled_from(["x", "y", "a", "b", "x(t - a)", "2", "0.3"])
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("({} / (1 + ({})^2))".format, inner, inner)
        | st.builds("(1 - exp(-tanh({})))".format, inner)
        | st.builds("log(1 + ({})^2)".format, inner)
    ),
    max_leaves=8,
)


def rate_text(expression):
    read = terms(model_of({"x": expression, "y": "0"}, {"a": 1, "b": 2}))
    return text(read.algebra, read.rates[0])


@given(EXPRESSIONS)
def test_the_terms_have_the_value_of_the_expression(expression):
    model, y = model_of({"x": expression, "y": "0"}, {"a": 0.7, "b": 1.9}), np.array([1.3, 0.4])
    read = terms(model)
    written = model.rates(0.0, y, lambda state, delay: y[0])[0]
    for form in (read.rates, read.steady):
        assert read.values(model, y=y).of(form[0]) == pytest.approx(written, rel=1e-11, abs=1e-12)


@given(EXPRESSIONS, EXPRESSIONS)
def test_a_term_that_is_added_and_subtracted_is_gone(one, other):
    assert rate_text(f"{one} + x*{other} - {one} - {other}*x") == "0"


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("a*(x + y)*(1 - x/(x + y))", "a*y"),
        ("0.1*x + 0.2*x - 0.3*x", "0"),
        ("(1 - 0.7)*x - 0.3*x + y/3 + 2*y/3", "y"),
        ("x/(2*a + 2*a*x) - x/a/(x + 1)/2", "0"),
        ("sqrt(x) - x^0.5 + x(t - a - b) - x(t - (b + a))", "0"),
        ("x(t - a) - x(t - b)", "x(t - a) - x(t - b)"),
    ],
)
def test_what_cancels(expression, expected):
    assert rate_text(expression) == expected


def test_a_rate_whose_terms_cancel_is_exactly_zero():
    model = case("sir-births")
    for size in np.random.default_rng(0).uniform(1, 1e6, 20):
        assert not np.any(steady_field(model, jnp.array([size, 0, 0])))


def test_a_small_population_keeps_its_digits():
    model = model_of({"x": "3*y - (1 - exp(-2*x)) - 3*y", "y": "log(1 + 5*x)"})
    np.testing.assert_allclose(steady_field(model, jnp.array([1e-40, 1])), [-2e-40, 5e-40])


class Mixing(ee.Model):
    """Arrays, a guarded division and terms that cancel, as a class writes them."""

    contacts: np.ndarray
    mu: float = 0.3
    states = ("S", "I")

    def rates(self, t, y, past):
        N = y.sum()
        F = jnp.where(N > 0, (self.contacts @ y)[0] * past("I", 1.0) / N, 0)
        return jnp.stack([self.mu * N - F - self.mu * y[0], F - self.mu * y[1]])


def test_a_class_is_read_with_its_arrays_as_parameters():
    y = jnp.array([2.0, 3.0])
    for contacts in (np.eye(2), np.array([[0.5, 4], [0, 1]])):
        model = Mixing(contacts)
        assert terms(model).repaired == {0}
        written = evaluate_rates(model, 0.0, y, lambda state, delay: y[1])
        np.testing.assert_allclose(steady_field(model, y), written, rtol=1e-14)
    slopes = jax.grad(lambda c: steady_field(Mixing(c), y)[0])(np.eye(2))
    np.testing.assert_allclose(slopes, [[-1.2, -1.8], [0, 0]], rtol=1e-14)


def test_what_cannot_be_read_says_why_and_still_runs():
    class Sorted(ee.Model):
        states = ("x", "y")

        def rates(self, t, y, past):
            return -jnp.sort(y)

    assert terms(Sorted()) is None and "sort" in why_unread(Sorted())
    np.testing.assert_array_equal(steady_field(Sorted(), jnp.array([2.0, 1])), [-1, -2])
    many = model_of({"x": "1 - " + "*".join(f"(x + sin({k}*x))" for k in range(1, 41))})
    assert terms(many) is None and "too many terms" in why_unread(many)
    assert steady_field(many, jnp.zeros(1)) == 1


def test_a_class_that_prints_or_draws_random_numbers_still_runs():
    class Talkative(ee.Model):
        key: jax.Array
        states = ("x",)

        def rates(self, t, y, past):
            jax.debug.print("{}", y)
            return -y * (jax.random.uniform(self.key) < 2)

    assert steady_field(Talkative(jax.random.PRNGKey(0)), jnp.ones(1)) == -1


def test_the_signs_of_the_rates_in_a_community():
    model = case("closed-sirs")
    present = np.array([[1, 0, 0], [1, 0, 1], [0, 1, 0], [1, 1, 1]]).T
    signs = Signs(terms(model), model).of_rates(np.where(present, POSITIVE, ZERO))
    assert signs.T.tolist() == [
        [ZERO, ZERO, ZERO],
        [POSITIVE, ZERO, NEGATIVE],
        [ZERO, NEGATIVE, POSITIVE],
        [ANY, ANY, ANY],
    ]
