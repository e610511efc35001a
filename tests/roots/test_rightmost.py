import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_systems import linear
from scipy.special import lambertw
from stability_models import lambert_roots

import ecoepi_jax as ee
from ecoepi_jax._roots.rightmost import rightmost_roots
from ecoepi_jax._roots.verdict import judge


@settings(max_examples=60)
@given(
    st.integers(0, 10**6), st.integers(1, 3), st.floats(-4, 2), st.integers(-11, 9), st.booleans()
)
def test_disguised_scalar_equations_have_lamberts_roots(
    judge, seed, n, log_tau, log_unit, repeated
):
    random, tau, unit = np.random.default_rng(seed), 10**log_tau, 10.0**log_unit
    a, b = random.normal(size=(2, 1 if repeated else n)) * np.ones(n)
    change = (random.normal(size=(n, n)) + 3 * np.eye(n)) * 10 ** random.uniform(-6, 9, (n, 1))
    A0, A1 = (change * rates @ np.linalg.inv(change) / unit for rates in (a, b))
    exact = np.concatenate([lambert_roots(*pair, tau) for pair in zip(a, b, strict=True)])

    roots = rightmost_roots(linear(A0, A1, [tau * unit]), 8) * unit

    np.testing.assert_allclose(roots.real, np.sort(exact.real)[:-9:-1], rtol=1e-9)
    assert (np.abs(roots[:, None] - exact).min(axis=1) < 1e-9 * np.abs(roots)).all()
    assert judge(linear(A0, A1, [tau * unit])).unstable_roots == (exact.real > 0).sum()


@pytest.mark.parametrize("tau", [100, 1e4])
def test_a_long_delay_crowds_the_axis(tau, judge):
    omega = np.sqrt(0.75)  # pairs cross at omega tau = 2 pi / 3 + 2 pi k
    crossings = 1 + int((omega * tau - 2 * np.pi / 3) / (2 * np.pi))
    assert judge(linear(-0.5, -1, [tau])).unstable_roots == 2 * crossings


def test_a_double_root_is_given_twice_to_full_precision():
    roots = rightmost_roots(linear(1, -1, [1]), 3)  # z - 1 + exp(-z) = z^2 / 2 + ...
    np.testing.assert_allclose(roots[:2], 0, atol=1e-12)
    assert roots[2] == pytest.approx(1 + lambertw(-1 / np.e, 1), rel=1e-12)


def test_nearly_repeated_roots_are_told_apart():
    b = -1 / np.e + 1e-10
    split = np.sqrt(2 * np.e * 1e-10)
    roots = rightmost_roots(linear(0, b, [1]), 2)
    np.testing.assert_allclose(roots, [-1 + split, -1 - split], atol=1e-9, rtol=0)


def test_a_triple_eigenvalue_is_not_split_by_rounding():
    roots = rightmost_roots(linear([[0, 1, 0], [0, 0, 1], [-1, -3, -3]]))
    np.testing.assert_allclose(roots, [-1, -1, -1], rtol=1e-12)


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        (linear(-1, -2, [0]), [-3]),
        (linear(-1, 0, [5]), [-1]),
        (linear([[-1, 0], [0, -900]], [[0, 3], [0, 0]], [5]), [-1, -900]),
        (linear(-2 * np.eye(2), [[1, 1], [-1, -1]], [5]), [-2, -2]),
    ],
    ids=["zero delay", "zero term", "one-way term", "cancelling terms"],
)
def test_finitely_many_roots_are_all_returned(equation, expected):
    np.testing.assert_allclose(rightmost_roots(equation), expected, rtol=1e-12)


def test_a_fast_oscillator_far_above_any_discretisation():
    roots = rightmost_roots(linear([[0, 1], [-1e6, -0.1]], [[0, 0], [300, 0]], [5]), 2)
    z = 1000j
    for _ in range(200):  # a contraction onto the root beside the undelayed one
        z = (z + 1j * np.sqrt(1e6 + 0.1 * z - 300 * np.exp(-5 * z))) / 2
    np.testing.assert_allclose(roots, [z, z.conjugate()], rtol=1e-12)


@pytest.mark.parametrize("excess", [-1e-4, 1e-4])
def test_a_broad_resonance_that_only_just_reaches_the_axis(excess, judge):
    # z^2 + (3 - b exp(-z tau)) z + 2 has the root i sqrt(2) at b = 3, if sqrt(2) tau = 20 pi.
    tau = 20 * np.pi / np.sqrt(2)
    equation = linear([[0, 1], [-2, -3]], [[0, 0], [0, 3 * (1 + excess)]], [tau])
    verdict = judge(equation)
    assert verdict.unstable_roots == 2 * (excess > 0)
    assert verdict.rightmost == pytest.approx(np.sqrt(2) * 1j + excess / (tau + 2 / 3), abs=1e-9)


def test_two_delays_of_very_different_lengths():
    roots = rightmost_roots(linear(0, [-1, -1], [1e-10, 3]), 4)
    np.testing.assert_allclose(roots, lambert_roots(-1, -1, 3)[:4], rtol=1e-8)


@pytest.mark.parametrize(
    ("b", "stable", "unstable"),
    [
        (-np.pi / 2 + 1e-10, True, 0),
        (-np.pi / 2, None, 0),
        (-np.pi / 2 - 1e-10, False, 2),
        (-5 * np.pi / 2, False, 2),
    ],
)
def test_roots_on_the_axis_decide_nothing(b, stable, unstable, judge):
    assert judge(linear(0, b, [1]))[:2] == (stable, unstable)


def test_roots_that_cannot_be_counted_are_an_error():
    with pytest.raises(ee.NumericalError, match="could not be verified"):
        rightmost_roots(linear(-0.5, -1, [1e8]), 1)


def test_a_failure_of_lapack_is_the_error_that_a_map_survives(monkeypatch):
    def fail(matrix):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(np.linalg, "eigvals", fail)
    for function in (rightmost_roots, judge):
        with pytest.raises(ee.NumericalError, match="could not be verified"):
            function(linear([[0, 1], [-1, -1]]))
