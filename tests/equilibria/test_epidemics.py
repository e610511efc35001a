import numpy as np
import pytest
from equations import case, model_of
from scipy.integrate import quad
from scipy.optimize import brentq, fixed_point

import ecoepi_jax as ee


@pytest.mark.parametrize("beta", [0.3, 0.52, 1.5, 9])
def test_sir_against_its_first_integral(beta):
    found, R0 = ee.outbreak(ee.load_model("sir").replace(beta=beta)), beta / 0.5

    def infected(S):
        return 1000 - S + 1000 / R0 * np.log(S / 999)

    left, turn = brentq(infected, 1e-9, 999, xtol=1e-20), min(1000 / R0, 999)
    assert found.reproduction_number == pytest.approx(R0, rel=1e-13)
    assert (found.final_size, found["S"]) == pytest.approx((1000 - left, left), rel=1e-8)
    assert found.peak == pytest.approx(infected(turn), rel=1e-9)
    time = quad(lambda S: 1000 / (beta * S * infected(S)), turn, 999, epsrel=1e-12, limit=200)[0]
    assert found.peak_time == pytest.approx(time, rel=1e-5)


def test_age_groups_against_the_final_size_equation():
    contacts = np.array([[8, 3, 0.5], [2.5, 9, 1], [1, 3, 2]]) * 0.03 / 0.15
    sizes = np.array([15e6, 40e6, 12e6])
    shares = fixed_point(lambda z: 1 - (1 - 10 / sizes) * np.exp(-contacts @ z), np.ones(3))
    found = ee.outbreak(case("age-groups"))
    assert found.final_size == pytest.approx(shares @ sizes, rel=1e-8)
    assert found.infectious == ("I0", "I1", "I2")


def test_a_delayed_incidence_has_the_same_final_size():
    flow = "2*S*I(t - 1)"
    model = model_of({"S": f"-{flow}", "I": f"{flow} - I"}, {}, {"I": 0.01}, incidence={"I": flow})
    # The history has had one more unit of time in which to infect.
    left = brentq(lambda S: np.log(S) + 2 * (1.02 - S), 0.01, 0.5, xtol=1e-15)
    assert ee.outbreak(model).final_size == pytest.approx(1.01 - left, rel=1e-8)


def test_an_endemic_disease_has_no_final_size():
    with pytest.raises(ee.InputError, match="no closed epidemic"):
        ee.outbreak(case("sir-births"))
