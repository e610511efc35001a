"""Equilibria, roots and maps for delays that depend on the state, and distributed ones."""

import jax
import numpy as np
import pytest
from equations import model_of
from scipy.optimize import brentq, newton
from scipy.special import lambertw

import ecoepi_jax as ee

GAMMA = model_of({"N": "r*N*(1 - gamma_delay(N, m, k))"}, {"r": 1, "m": 1, "k": 2.5})
FADING = "r*N*(1 - integral(exp(-d*s)*N(t - s), s, 0, tau{}))"
WINDOW = model_of({"N": FADING.format("")}, {"r": 1, "d": 0, "tau": 1})
# The equilibrium is N = K, and there the delay is tau - c K.
SHORTENED = model_of(
    {"N": "r*N*(1 - N(t - tau + c*N(t - 1))/K)"}, {"r": 1, "K": 1, "tau": 2, "c": 0.25}
)


def gamma_root(guess, r=1, m=1, k=2.5):
    return newton(lambda z: z + r * (1 + z * m / k) ** -k, complex(guess), tol=1e-13)


def shortened_root(r=1, K=1, tau=2, c=0.25):
    return lambertw(-r * (tau - c * K)) / (tau - c * K)


@pytest.mark.parametrize(
    ("model", "exact"),
    [(GAMMA, lambda **values: gamma_root(-0.3 + 1j, **values)), (SHORTENED, shortened_root)],
)
def test_sensitivities_and_derivatives_of_roots_are_total(model, exact):
    assert ee.roots(model, [1], 1)[0] == pytest.approx(exact())
    found = ee.sensitivities(model, [1])
    slopes = jax.jacfwd(lambda values: ee.roots(model.replace(**values), [1], 1)[0])
    by_jax = slopes(dict(model.parameters))
    for name, x in model.parameters.items():
        expected = (exact(**{name: x + 1e-5}) - exact(**{name: x - 1e-5})) / 2e-5
        assert found[name] == pytest.approx(expected, rel=1e-7)
        assert complex(by_jax[name]) == pytest.approx(expected, rel=1e-7)


def test_a_negative_delay_makes_no_solution():
    model = SHORTENED.replace(K=9)
    with pytest.warns(ee.ResultWarning, match=r"vanish at \[9.0.*negative"):
        assert [point.community for point in ee.equilibria(model)] == ["none"]
    with pytest.raises(ee.NumericalError, match="no solution"):
        ee.roots(model, [9])
    with pytest.warns(ee.ResultWarning, match="invalid"):
        found = ee.stability_map(model, {"K": [1, 7, 9]}, "N").squeeze()
    assert found.equilibria.values.tolist() == [1, 1, 0]
    np.testing.assert_allclose(found.abscissa[:2], shortened_root(K=np.array([1, 7])).real)


def window_roots(r, d, count):
    """At tau = 1, by Newton's method on the exact equation from a lattice."""
    gain = r * (d / -np.expm1(-d) if d else 1)
    z = (np.linspace(-12, 2, 8)[:, None] + 1j * np.arange(0.5, 120)).ravel()
    with np.errstate(all="ignore"):
        for _ in range(80):
            z -= (z * (z + d) - gain * np.expm1(-z - d)) / (2 * z + d + gain * np.exp(-z - d))
        z = z[(abs(z * (z + d) - gain * np.expm1(-z - d)) < 1e-9) & (abs(z + d) > 1e-4)]
    return np.unique(z.round(9))[::-1][:count]


@pytest.mark.parametrize(("r", "d"), [(4, 0), (1, 0), (0.3, 0), (4, 3), (1, 1)])
def test_the_roots_of_a_window_are_those_of_the_exact_equation(r, d):
    found = ee.roots(WINDOW.replace(r=r, d=d), [1])
    expected = window_roots(r, d, 12)
    np.testing.assert_allclose(
        found[found.imag >= 0], expected[expected.imag >= 0][: sum(found.imag >= 0)], atol=1e-7
    )


def test_roots_that_the_nodes_cannot_resolve_are_refused():
    with pytest.raises(ee.NumericalError, match="fifth argument"):
        ee.roots(WINDOW.replace(r=4), [1], 20)


def test_maps_of_distributed_delays():
    m, k = np.linspace(0.5, 6, 7), np.array([0.3, 1.4, 2, 2.5, 40])
    found = ee.stability_map(GAMMA, {"m": m, "k": k}, "N").squeeze()
    threshold = k[1:] * np.tan(np.pi / (2 * k[1:])) / np.cos(np.pi / (2 * k[1:])) ** k[1:]
    assert ((found.abscissa > 0) == (m[:, None] > np.append(np.inf, threshold))).all()
    z = (found.abscissa + 1j * found.frequency).values[:, 1:]
    np.testing.assert_allclose(z, -((1 + z * m[:, None] / k[1:]) ** -k[1:]), rtol=1e-9)
    assert not found.status.any()


def test_invasion_and_r0_with_a_gamma_latency():
    model = model_of(
        {"S": "1 - S - b*S*I", "I": "gamma_delay(b*S*I, m, k) - 2*I"},
        {"b": 3, "m": 2, "k": 0.6},
        incidence={"I": "gamma_delay(b*S*I, m, k)"},
    )
    assert ee.reproduction_number(model, [1, 0]) == pytest.approx(1.5)
    for b in (3, 0.5):
        rate = brentq(lambda z, b=b: z + 2 - b * (1 + z / 0.3) ** -0.6, -0.2999, 3)
        assert ee.invasion_rates(model.replace(b=b), [1, 0])["I"] == pytest.approx(rate)


@pytest.mark.parametrize(
    ("back", "history", "under_way", "transform"),
    [
        (
            "gamma_delay(I, 5, 2.5)",
            "0.1*exp(t)",
            0.1 * (1 - 3**-2.5),
            lambda z: (1 + 2 * z) ** -2.5,
        ),
        (
            "integral(I(t - s), s, 0, 10)/10",
            "0.1*exp(t)",
            0.1 * (1 + np.expm1(-10) / 10),
            lambda z: -np.expm1(-10 * z) / (10 * z),
        ),
    ],
)
def test_a_total_holds_those_who_are_immune(back, history, under_way, transform):
    equations = {"S": f"{back} - b*S*I", "I": "b*S*I - I"}
    model = model_of(equations, {"b": 3}, {"S": 0.9, "I": 0.1}, history={"I": history})
    point = ee.equilibria(model)[-1]
    ((text, total),) = point.totals.items()
    assert len(text) < 70 and total == pytest.approx(1 + under_way, rel=1e-10)
    assert point["I"] == pytest.approx((total - 1 / 3) / 6)
    exact = newton(lambda z: z + 3 * point["I"] * (1 + (1 - transform(z)) / z), -0.2 + 0.8j)
    assert point.stable and point.rightmost_root == pytest.approx(exact)


def test_a_function_of_a_gamma_delay_keeps_no_total():
    model = model_of({"S": "gamma_delay(I, 5, 2)^2 - S*I", "I": "S*I - I^2"})
    line = ee.equilibria(model)[-1]
    assert (line.kind, line.totals, line["S"]) == ("continuum", {}, pytest.approx(line["I"]))
