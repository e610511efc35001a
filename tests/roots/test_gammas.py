"""The roots of linear equations with gamma delays, against polynomials."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Polynomial

from ecoepi_jax import NumericalError
from ecoepi_jax._roots.linear import Linearisation, in_lanes
from ecoepi_jax._roots.rightmost import rightmost_roots
from ecoepi_jax._roots.verdict import judge


def spread(A0, A1, mean, shape, later=0.0):
    spreads = np.array([[mean], [shape], [0.0]])
    A0, A1 = (np.atleast_2d(np.array(x, float)) for x in (A0, A1))
    return Linearisation(A0, A1[None], np.array([mean + later]), spreads=spreads)


def assert_same(found, expected):
    expected = expected[np.lexsort((-expected.imag, -expected.real.round(9)))]
    np.testing.assert_allclose(found, expected[: len(found)], rtol=1e-7, atol=1e-9)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(1, 40), st.sampled_from([1, 2, 3, 10]))
def test_a_rational_shape_has_the_roots_of_a_polynomial(seed, p, q):
    random = np.random.default_rng(seed)
    a, b, mean = random.normal(), 3 * random.normal(), 10 ** random.uniform(-1, 1)
    rate, w = p / q / mean, Polynomial([0, 1])  # w^q = 1 + z / rate
    ws = ((rate * (w**q - 1) - a) * w**p - b).roots().astype(complex)
    if p % q:
        ws = ws[(abs(np.angle(ws)) < np.pi / (2 * q)) & (abs(ws) ** q > 1e-5)]
    else:
        ws = ws[(np.angle(ws * np.exp(-1e-6j)) > -np.pi / q) & (np.angle(ws) < np.pi / q + 1e-6)]
    expected, equation = rate * (ws**q - 1), spread(a, b, mean, p / q)
    found, verdict = rightmost_roots(equation, 50), judge(equation)
    assert len(found) == len(expected)
    assert_same(found, expected)
    assert verdict.unstable_roots == (expected.real > 0).sum()
    assert verdict.rightmost.real == pytest.approx(max(expected.real, default=-rate))


@pytest.mark.parametrize("shape", [1, 2, 5, 20])
def test_a_chain_adds_no_root_at_its_own_rate(shape):
    # Two states are read, but the determinant holds the factor only once.
    A0, A1 = [[-1, 0, 0], [1, -2, 0], [0, 1, -3]], [[0, -4, 0], [0, 0, -5], [0, 0, 0]]
    u = Polynomial([0, 1])  # 1 + z / rate
    z = 1.5 * (u - 1)
    expected = ((z + 1) * (z + 2) * (z + 3) * u**shape + 4 * (z + 3) + 5 * (z + 1)).roots()
    found = rightmost_roots(spread(A0, A1, shape / 1.5, shape), 100)
    assert len(found) == 3 + shape
    assert_same(found, z(expected))


def test_a_weak_loop_keeps_its_root_beside_the_pole():
    assert rightmost_roots(spread(-3, 1e-10, 1, 1))[0] + 1 == pytest.approx(5e-11, rel=1e-4)


def test_a_gamma_after_a_plain_delay_is_its_chain():
    chain = np.array([[-0.2, 0, -3], [0, -1, 0], [0, 1, -1]]), np.zeros((1, 3, 3))
    chain[1][0, 1, 0] = 1
    expected = rightmost_roots(Linearisation(*chain, np.array([0.7])), 10)
    np.testing.assert_allclose(rightmost_roots(spread(-0.2, -3, 2, 2, 0.7), 10), expected)


def test_lanes_agree_with_single_equations():
    random, lanes = np.random.default_rng(1), 48
    mean, shape = random.uniform(0.5, 3, (2, lanes)), 10 ** random.uniform(-0.3, 2, (2, lanes))
    A0 = np.array([[-0.3, -1], [0.2, -0.5]])[..., None] + 0.1 * random.normal(size=(2, 2, lanes))
    As = np.array([[[-1, 0], [0.5, 0]], [[0, 0], [0, -0.7]]])[..., None] * np.ones(lanes)
    many = Linearisation(A0, As, mean + np.c_[[0, 0.3]], spreads=np.array([mean, shape, 0 * mean]))
    together = judge(many, labels=[np.arange(lanes) // 8])
    for lane in range(lanes):
        alone = judge(in_lanes(many, lane))
        assert tuple(part[lane] for part in together) == pytest.approx(alone, rel=1e-9)


def test_an_oscillator_too_fast_for_a_windows_nodes_is_not_judged():
    # With one sign the nodes damp it, which leaves only a slow root in view.
    places, weights = np.polynomial.legendre.leggauss(4)
    A0 = np.array([[-0.001, 0.01, 0], [0, -0.01, 16], [0, -16, -0.01]])
    A1 = np.array([[0, 0, 0], [0.001, 2, 0], [0, 0, 0]])
    spreads = np.repeat([[0], [1], [1 / 7.2]], 4, axis=1)
    for sign in (1, -1):
        window = Linearisation(A0, np.multiply.outer(sign * weights / 2, A1), (places + 1) / 2)
        with pytest.raises(NumericalError, match="nodes"):
            judge(window._replace(spreads=spreads))
