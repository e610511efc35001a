"""Expressions for what is observed."""

import pytest

import ecoepi_jax as ee
from ecoepi_jax._model_file.file_model import model_from_text
from ecoepi_jax._model_file.observed import observed

SIR = model_from_text("""
[parameters]
beta = 2
gamma = 3
[definitions]
infection = "beta*S*I/N"
N = "S + I"
[equations]
S = "-infection"
I = "infection - gamma*I"
[initial]
S = 1
I = 1
""")


def test_an_accumulated_rate_is_a_state_with_an_integrand():
    text = "rho*accumulated(infection)/N"
    program, integrands = observed(SIR, text, extra=["rho"])
    values = {"beta": 2, "rho": 0.5, "S": 3, "I": 1, "accumulated(infection)": 16}
    assert program(values) == {text: 2}
    assert integrands(values) == {"accumulated(infection)": 1.5}


def test_an_integrand_may_read_the_past():
    _, integrands = observed(SIR, "accumulated(I(t - gamma))")
    assert list(integrands({"gamma": 3}, 0.0, lambda _, delay: 10 * delay).values()) == [30]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("accumulated(accumulated(I))", "inside another"),
        ("accumulated(S, I)", "one argument"),
        ("rho*accumulated(I)", "'rho'"),
        ("I(t - 1)", "reads the past"),
    ],
)
def test_what_cannot_be_observed_is_refused(text, message):
    with pytest.raises(ee.InputError, match=message):
        observed(SIR, text)
