"""Equilibria of models with conserved totals, counters, continua and terms that cancel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import case, model_of
from textbook import BOOKS

import ecoepi_jax as ee


def by_community(model):
    found = ee.equilibria(model)
    assert len({e.community for e in found}) == len(found)
    return {e.community: e for e in found}


def test_sir_with_births():
    model = case("sir-births")
    free, endemic = ee.equilibria(model)
    np.testing.assert_allclose(free.state, [1000, 0, 0], rtol=1e-14)
    assert ee.reproduction_number(model, free) == pytest.approx(50 / 11, rel=1e-13)
    assert (endemic["S"], endemic.state.sum()) == pytest.approx((220, 1000), rel=1e-13)
    assert (free.stable, endemic.stable, endemic.totals) == (False, True, {"S + I + R": 1000})
    assert [e.stable for e in ee.equilibria(model.replace(beta=0.05))] == [True]
    regime = ee.stability_map(model, {"beta": [0.05, 0.1, 0.12, 0.5]}).regime
    assert regime.values.tolist() == ["S", "S", "S+I+R", "S+I+R"]
    assert str(ee.equilibria(model)).count("S + I + R = 1000") == 1


def test_a_closed_population_keeps_its_size():
    model, expected = case("closed-sirs"), [200, 400 / 3, 2000 / 3]
    found = by_community(model)
    np.testing.assert_allclose(found["S+I+R"].state, expected, rtol=1e-13)
    assert found["S+I+R"].stable and ee.reproduction_number(model, found["S"]) == pytest.approx(5)
    np.testing.assert_allclose(ee.steady_state(model, [200, 4, 20]), expected, rtol=1e-13)
    force = 0.5 * expected[1] / 1000
    exact = np.sort_complex(np.roots([1, force + 0.02, force * 0.12]))[::-1]
    np.testing.assert_allclose(ee.roots(model, expected), exact, rtol=1e-12)


def test_stages_of_immunity():
    endemic = ee.equilibria(case("staged-immunity"))[-1]
    assert endemic["I"] == pytest.approx(6.5359477124, rel=1e-10)
    assert endemic.rightmost_root == pytest.approx(0.000147483 + 0.0207961393j, abs=1e-9)
    assert endemic.unstable_roots == 2


def test_a_total_with_an_integral_of_the_past():
    model = case("immunity-delay")
    endemic = by_community(model)["S+I+R"]
    np.testing.assert_allclose(endemic.state, [1, 5.1 / 11, 51 / 11], rtol=1e-13)
    assert endemic.rightmost_root == pytest.approx(0.0316124924 + 0.4817414358j, abs=1e-10)
    assert endemic.unstable_roots == 2
    regime = ee.stability_map(model, {"tau2": [6.3, 6.31]}).regime
    assert regime.values.tolist() == ["S+I+R", "nothing stable"]


@pytest.mark.parametrize(
    ("name", "parameter"),
    [("closed-sirs", "S(0)"), ("sir-births", "mu"), ("immunity-delay", "tau2")],
)
def test_gradients_follow_the_total(name, parameter):
    model = case(name)
    state, value = ee.equilibria(model)[-1].state, model.parameters.get(parameter, 990.0)

    def answers(x):
        changed = model.replace(**{parameter: x})
        return jnp.append(ee.steady_state(changed, state), ee.roots(changed, state)[0].real)

    step = 1e-5 * value
    differences = (answers(value + step) - answers(value - step)) / (2 * step)
    np.testing.assert_allclose(jax.jacrev(answers)(value), differences, rtol=1e-6, atol=1e-9)
    if parameter in model.parameters:
        slope = ee.sensitivities(model, state)[parameter].real
        assert slope == pytest.approx(float(differences[-1]), rel=1e-6)


def test_r0_follows_the_total_under_jit():
    model = BOOKS["sirs"].model()

    def number(size):
        return ee.reproduction_number(model.replace(**{"S(0)": size}), [500, 0, 0])

    value, slope = jax.jit(jax.value_and_grad(number))(799.0)
    assert (float(value), float(slope)) == pytest.approx((800 / 150, 1 / 150), rel=1e-12)


def test_a_map_over_the_size_of_a_closed_population():
    result = ee.stability_map(BOOKS["sirs"].model(), {"S(0)": [100, 148, 150, 400]})
    assert result.regime.values.tolist() == ["S", "S", "S+I+R", "S+I+R"]
    np.testing.assert_allclose(result.abscissa.sel(community="S")[1:], [-0.002, 0.002, 0.502])


def test_births_that_equal_deaths():
    model = case("equal-births")
    (line,) = ee.equilibria(model)
    assert (line.community, line.kind, line.stable) == ("S", "continuum", None)

    closed, S = model.replace(v=0), 0.1144 / 0.00011
    closed = closed.replace(**{"S(0)": 4990})
    assert by_community(closed)["S+I+R"].state.sum() == pytest.approx(5000, rel=1e-13)
    result = ee.stability_map(closed, {"nu": [0.01, 0.0134, 0.02], "b": [1e-5, 0.00011]})
    assert result.regime.values.tolist() == [["none"] * 2, ["S", "S+I+R"], ["nothing stable"] * 2]

    def endemic(**changes):
        return ee.steady_state(closed.replace(**changes), [1000, 400, 3000])

    slopes = jax.grad(lambda p: endemic(**p)[0])({"nu": 0.0134, "b": 0.00011})
    assert np.isnan(slopes["nu"]) and float(slopes["b"]) == pytest.approx(-S / 0.00011, rel=1e-11)
    assert np.isnan(jax.jit(endemic)(nu=0.0134)).all()  # the total cannot be seen under jit


def test_huge_terms_hide_no_rate():
    model = case("reactor")
    (point,) = ee.equilibria(model)
    np.testing.assert_allclose(point.state, [0.7811461295, 3.1694779737], rtol=1e-10)
    with pytest.raises(ee.NumericalError, match="No equilibrium"):
        ee.steady_state(model.replace(b=-1), [1, 46.94])
    result = ee.stability_map(model, {"D": np.linspace(0.06, 0.14, 30), "B": np.linspace(7, 9, 30)})
    assert not result.status.any()
    D, B, u = result.D.values[:, None, None], result.B.values[:, None], np.linspace(0, 1, 20_001)
    crossings = np.diff(D * (1 - u) * np.exp(B * u / 1.74) > u).sum(axis=-1)
    np.testing.assert_array_equal(result.equilibria.sum("community"), crossings)


def test_a_counter_hides_nothing():
    model = case("counter")
    free, endemic = ee.equilibria(model)
    assert (endemic["S"], endemic["I"]) == pytest.approx((240, 380 / 3), rel=1e-13)
    assert (endemic.community, endemic.stable, endemic.growing) == ("S+I", True, ("C",))
    assert free.growing == () and ee.reproduction_number(model, free) == pytest.approx(25 / 6)
    assert len(ee.roots(model, [200, 100, 5])) == 2
    assert ee.equilibria(model, "S+I+C")[0].stable and "grows" in str(ee.equilibria(model))
    assert ee.stability_map(model, {"beta": [0.1, 0.5]}).regime.values.tolist() == ["S", "S+I"]
    assert ee.stability_map(model, {"beta": [0.5]}, "S+I+C").regime.item() == "S+I+C"


def test_age_groups_are_one_continuum():
    model = case("age-groups")
    (line,) = ee.equilibria(model)
    assert (line.community, line.kind) == ("S0+S1+S2", "continuum")
    assert ee.reproduction_number(model, line) == pytest.approx(2.3234187, abs=5e-8)


def test_sixteen_groups_that_mix_by_their_present_sizes():
    contacts = np.random.default_rng(0).uniform(0, 0.05, (16, 16))

    class Groups(ee.Model):
        contacts: np.ndarray
        states = tuple(f"{kind}{i}" for kind in "SIR" for i in range(16))
        initial = (*np.arange(100.0, 116), *np.ones(16), *np.zeros(16))

        def rates(self, t, y, past):
            S, I, R = y.reshape(3, 16)
            F = S * (self.contacts @ (I / (S + I + R)))
            return jnp.concatenate([-F, F - I / 5, I / 5])

    (line,) = ee.equilibria(Groups(contacts))
    np.testing.assert_allclose(line.state[:16], np.arange(101, 117), rtol=1e-12)
    exact = np.linalg.eigvals(contacts).real.max() - 0.2
    assert line.rightmost_root == pytest.approx(exact, rel=1e-10)


def test_a_continuum_through_several_communities_is_reported_once():
    twins = model_of({"x": "x*(1 - x - y)", "y": "2*y*(1 - x - y)"})
    origin, line = ee.equilibria(twins)
    assert (origin.kind, line.kind) == ("isolated", "continuum")
    assert line.state.sum() == pytest.approx(1, rel=1e-12)


def test_equations_that_cannot_be_read_say_so():
    class Sorted(ee.Model):
        r: float = 1.0
        states = ("x",)

        def rates(self, t, y, past):
            return self.r * y * (1 - jnp.sort(jnp.append(y, 9.0))[0])

    found = ee.equilibria(Sorted())
    assert [(e["x"], e.stable, e.method) for e in found][1] == (1, True, "numerical")
    assert "could not be read" in str(found)
    assert "numerical" in str(ee.stability_map(Sorted(), {"r": [1, 2]}).attrs["options"])


def test_a_population_size_that_is_a_state_beside_its_parts():
    equations = {
        "S": "3*(S + I) - (1 + N)*S - 4*S*I",
        "I": "4*S*I - (1 + N)*I",
        "N": "(2 - N)*(S + I)",
    }
    found = by_community(model_of(equations, {}, {"S": 0.1, "I": 0.2, "N": 0.3}))
    assert {name: e.stable for name, e in found.items()} == {
        "none": False,
        "S+N": False,
        "S+I+N": True,
    }


def test_two_counters_that_share_a_total_keep_it():
    equations = {"S": "-S*I - S/10", "I": "S*I - I", "R": "I", "V": "S/10"}
    (line,) = ee.equilibria(model_of(equations, {}, {"S": 5, "R": 0, "V": 0}))
    assert (line.kind, line["R"] + line["V"]) == ("continuum", pytest.approx(6, rel=1e-13))


def test_two_counters_of_an_endemic_disease_both_grow():
    equations = {"S": "1 - S*I - S/10", "I": "S*I - I", "cases": "S*I", "ended": "I"}
    endemic = ee.equilibria(model_of(equations))[-1]
    assert (endemic.stable, endemic.growing) == (True, ("cases", "ended"))
