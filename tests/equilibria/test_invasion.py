import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import model_of
from scipy.optimize import brentq
from stability_models import Harvest, Seir

import ecoepi_jax as ee

FREE = [1000, 0, 0, 0]


def test_haque_chattopadhyay_figure_2():
    model = ee.load_model("haque-chattopadhyay:figure-2")
    assert ee.reproduction_number(model, [30, 0, 0]) == pytest.approx(0.5625, rel=1e-13)
    with_predator = 0.015 * 27 / (0.8 + 3 * 24.3 / 20)
    assert ee.reproduction_number(model, [27, 0, 24.3]) == pytest.approx(with_predator, rel=1e-12)
    rates = ee.invasion_rates(model, [30, 0, 0])
    assert rates == pytest.approx({"I": -0.35, "P": 0.8 * 30 / 57 - 0.4}, rel=1e-12)


def test_r0_counts_a_latent_stage_and_survival_through_a_delay():
    model = Seir(tau=5)
    assert ee.reproduction_number(model, FREE) == pytest.approx(float(model.r0()), rel=1e-13)
    slope = jax.grad(lambda mu: ee.reproduction_number(model.replace(mu=mu), FREE))(0.01)
    assert slope == pytest.approx(-float(model.r0()) * (5 + 1 / 0.21 + 1 / 0.31), rel=1e-11)


def test_r0_under_vmap():
    model, betas = ee.load_model("haque-chattopadhyay"), np.array([0.01, 0.05])
    numbers = jax.vmap(lambda lam: ee.reproduction_number(model.replace(lam=lam), [24, 0, 0]))
    np.testing.assert_allclose(numbers(betas), betas * 25 / 0.8, rtol=1e-13)


def test_stages_share_the_rate_that_solves_the_euler_lotka_equation():
    def exact(tau):
        return brentq(
            lambda z: (z + 0.21) * (z + 0.31) - 0.18 * np.exp(-(z + 0.01) * tau), 0, 1, xtol=1e-15
        )

    rates = ee.invasion_rates(Seir(tau=5), FREE)
    assert rates == pytest.approx({"E": exact(5), "I": exact(5), "R": -0.01}, rel=1e-12)
    slope = jax.grad(lambda tau: ee.invasion_rates(Seir(tau=tau), FREE)["I"])(5.0)
    assert slope == pytest.approx((exact(5 + 1e-4) - exact(5 - 1e-4)) / 2e-4, rel=1e-7)


def test_nothing_invades_a_full_community():
    assert ee.invasion_rates(Harvest(), [10]) == {}


def test_an_incidence_that_a_delay_bypasses_is_refused():
    class FixedLatency(Seir):
        def incidence(self, t, y, past):
            return {"E": self.beta * y[0] * y[2] / self.N}

        def rates(self, t, y, past):
            S, E, I, R = y
            F = self.incidence(t, y, past)["E"]
            matured = jnp.exp(-self.mu) * self.beta * past("S", 1) * past("I", 1) / self.N
            return [self.mu * (self.N - S) - F, F - matured - self.mu * E, matured - I, I - R]

    with pytest.raises(ee.NumericalError, match="latent delay"):
        ee.reproduction_number(FixedLatency(), FREE)


def test_where_r0_is_not_defined():
    with pytest.raises(ee.InputError, match="new infections"):
        ee.reproduction_number(Harvest(), [10])
    with pytest.raises(ee.InputError, match="disease-free"):
        ee.reproduction_number(Seir(), [360, 30, 20, 590])
    with pytest.raises(ee.NumericalError, match="0/0"):
        ee.reproduction_number(ee.models.ZhouCui(), [1000, 0, 0])


def test_r0_of_an_infected_state_that_is_signed():
    equations = {"S": "S*(1 - S/100) - S*I/100", "I": "S*I/100 - I/5"}
    model = model_of(equations, signed=["I"], incidence={"I": "S*I/100"})
    assert ee.reproduction_number(model, [100, 0]) == pytest.approx(5, rel=1e-13)
