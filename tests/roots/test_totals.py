import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_systems import as_lanes, linear, random_equation
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import lambertw

from ecoepi_jax._roots import verdict
from ecoepi_jax._roots.candidates import nearest_root
from ecoepi_jax._roots.circles import attach, circles
from ecoepi_jax._roots.linear import Linearisation
from ecoepi_jax._roots.rightmost import rightmost_roots


def conserving(equation, *rows):
    return equation._replace(conserved=np.array(rows, dtype=float))


def staged_immunity(w, beta=0.3, g=0.2):
    infected = (1 - g / beta) / (1 + 5 * g / w)
    A0 = w * (np.eye(7, k=-1) - np.eye(7))
    A0[:3, :2] = [[-beta * infected, -g], [beta * infected, 0], [0, g]]
    A0[0, 6] = w
    return conserving(linear(A0), np.ones(7))


def immunity_delay(tau2):
    infected = (5.1 + 0.1 * tau2 - 1) / (1 + tau2)
    A0 = [[-infected, 0, 0], [infected, -1, 0], [0, 1, 0]]
    As = [np.outer(column, [0, 1, 0]) for column in ([-1, 1, 0], [1, 0, -1])]
    return conserving(linear(A0, As, [1, tau2]), [1, 1, 1], [1, 1, 0])


def returning(a, tau=1.0):
    """x' = a (x - x(t - tau)). Its roots are Lambert's but for one zero; another at a tau = 1."""
    return conserving(linear(a, -a, [tau]), [1])


@pytest.mark.parametrize(
    ("family", "value", "root", "bracket", "hopf"),
    [
        (staged_immunity, 0.02, 0.000147483 + 0.0207961393j, (0.02, 0.03), 0.0257698051),
        (immunity_delay, 10, 0.0316124924 + 0.4817414358j, (5, 10), 6.3073910329),
    ],
)
def test_waning_immunity(family, value, root, bracket, hopf, judge):
    assert judge(family(value)) == (False, 2, pytest.approx(root, abs=1e-9))
    crossing = brentq(lambda x: judge(family(x)).rightmost.real, *bracket, xtol=1e-12)
    assert crossing == pytest.approx(hopf, abs=1e-9)


@pytest.mark.parametrize(
    ("family", "values", "hopf"),
    [
        (staged_immunity, np.linspace(0.04, 0.015, 40), 0.0257698051),
        (immunity_delay, np.linspace(0, 12, 40), 6.3073910329),
    ],
)
def test_lanes_with_totals_take_the_quick_route(family, values, hopf, judge_without_fallback):
    result = judge_without_fallback([family(value) for value in values])
    beyond = (values > hopf) != (values[0] > hopf)
    np.testing.assert_array_equal(result.stable, ~beyond)
    np.testing.assert_array_equal(result.unstable_roots, 2 * beyond)


@pytest.mark.parametrize("excess", [-1e-6, -1e-12, 0, 1e-12, 1e-6])
def test_a_true_root_beside_the_zero_of_an_integral(excess, judge):
    stable, unstable, root = judge(returning(1 + excess))
    assert (stable, unstable) == (excess < 0 if excess else None, excess > 0)
    assert root == pytest.approx(2 * excess - 2 * excess**2 / 3, abs=1e-14)


@pytest.mark.parametrize("excess", [-1e-12, 0, 1e-12])
def test_a_true_root_beside_the_zero_of_a_sum(excess, judge):
    equation = conserving(linear([[-1, -1 - excess], [1, 1 + excess]]), [1, 1])
    stable, unstable, root = judge(equation)
    assert (stable, unstable) == (excess < 0 if excess else None, excess > 0)
    assert root == pytest.approx(excess, abs=1e-15)


def test_lanes_through_a_threshold_take_the_quick_route(judge_without_fallback):
    gains = 1 + np.array([-3, -0.5, -1e-5, -1e-9, 1e-9, 1e-5, 0.5, 3])
    result = judge_without_fallback([returning(a) for a in gains])
    np.testing.assert_array_equal(result.stable, gains < 1)
    far = np.abs(gains - 1) > 0.1
    exact = [a + lambertw(-a * np.exp(-a), 1 if a < 0 else -int(a < 1)) for a in gains[far]]
    np.testing.assert_allclose(result.rightmost[far], exact, rtol=1e-11)
    np.testing.assert_allclose(result.rightmost[~far], 2 * (gains[~far] - 1), rtol=1e-5)


@pytest.mark.parametrize("growth", [-0.05, 0, 0.4])
def test_only_the_totals_zero_leaves_a_reducible_matrix(growth, judge):
    sirs = linear([[0, -0.1 - growth, 0.02], [0, growth, 0], [0, 0.1, -0.02]])  # without disease
    sirs = conserving(sirs, [1, 1, 1])
    assert rightmost_roots(sirs).tolist() == sorted([growth, -0.02], reverse=True)
    assert judge(sirs) == (growth < 0 if growth else None, growth > 0, max(growth, -0.02))


def test_states_that_only_hold_totals_have_no_root(judge):
    equation = conserving(linear(np.zeros((2, 2))), [1, 1], [1, -1])
    assert not len(rightmost_roots(equation))
    assert judge(equation) == (True, 0, -np.inf)
    assert circles(equation, 2).root.tolist() == [-np.inf] * 2


def test_a_slow_state_beside_a_fast_exchange(judge):
    fast, slow = 2.0**30, 2.0**-10
    A0 = [[-slow, slow, 0], [slow, -slow - fast, fast], [0, fast, -fast]]
    result = judge(conserving(linear(A0), [1, 1, 1]))
    assert result == (True, 0, pytest.approx(-1.5 * slow, rel=1e-3))


def disguised(random, states, plain, integral):
    """A random equation beside totals, in mixed coordinates; and those two apart."""
    core, gains = random_equation(random, states, 1), random.uniform(-1, 0.8, integral)
    gains /= core.delays
    A0 = block_diag(core.A0, np.zeros((plain, plain)), np.diag(gains))
    A1 = block_diag(core.As[0], np.zeros((plain, plain)), -np.diag(gains))
    n, totals = len(A0), plain + integral
    A0[:states, states:] = random.normal(size=(states, totals))
    mixing = np.eye(n) + random.normal(size=(n, n)) / (3 * np.sqrt(n))
    change = mixing * 10 ** random.uniform(-9, 9, (n, 1))
    inverse = np.linalg.inv(mixing) * mixing[:, 0] / change[:, 0]
    rows = random.normal(size=(totals, totals)) * 10 ** random.uniform(-6, 6, (totals, 1))
    equation = linear(change @ A0 @ inverse, change @ A1 @ inverse, core.delays)
    roots = [rightmost_roots(core, 8)]
    for a in gains * core.delays:
        others = a + lambertw(-a * np.exp(-a), np.arange(-8, 8), tol=1e-14)
        roots.append(others[np.abs(others) > 1e-9] / core.delays)
    return conserving(equation, *rows @ inverse[states:]), np.concatenate(roots)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 2), st.integers(0, 2))
def test_totals_in_any_units_and_basis_leave_the_other_roots(seed, states, plain, integral):
    equation, exact = disguised(
        np.random.default_rng(seed), states, plain + (not integral), integral
    )
    result = verdict.judge(equation)
    assert result.rightmost.real == pytest.approx(exact.real.max(), rel=1e-8)
    assert result.unstable_roots == (exact.real > 0).sum()


@pytest.mark.parametrize(("plain", "integral"), [(2, 0), (1, 1), (0, 2)])
def test_random_totals_in_lanes(plain, integral):
    random = np.random.default_rng(plain)
    equations, exact = zip(*(disguised(random, 1, plain, integral) for _ in range(20)), strict=True)
    result = verdict.judge(as_lanes(equations))
    np.testing.assert_allclose(result.rightmost.real, [z.real.max() for z in exact], rtol=1e-8)
    np.testing.assert_array_equal(result.unstable_roots, [(z.real > 0).sum() for z in exact])


def test_a_total_may_hold_in_some_lanes_only(judge_without_fallback):
    def exchange(growth):
        rows = np.outer([1, 3], [1, 1]) * (growth == 0)  # the second row adds nothing
        return conserving(linear(np.array([[-1, 1], [1, -1]]) + growth * np.eye(2)), *rows)

    result = judge_without_fallback([exchange(growth) for growth in (0, -0.1, 0.1, 0, 0.2)])
    np.testing.assert_allclose(result.rightmost, [-2, -0.1, 0.1, -2, 0.2], rtol=1e-12)


def test_one_set_of_rows_serves_every_lane():
    lanes = as_lanes([linear([[-a, 1], [a, -1]]) for a in (1, 2)])
    np.testing.assert_allclose(verdict.judge(conserving(lanes, [1, 1])).rightmost, [-2, -3])


def test_a_root_at_zero_is_found_and_differentiated():
    found = circles(returning(1.0), 1)

    def root(a):
        equation = Linearisation(a * np.eye(1), -a * np.ones((1, 1, 1)), np.ones(1), np.eye(1))
        return attach(equation, found)[0].real

    slope, curvature = jax.jit(jax.value_and_grad(jax.grad(root)))(1.0)
    # a = z / (1 - exp(-z)), so z = 2 (a - 1) - 2 (a - 1)^2 / 3 + ...
    assert slope == pytest.approx(2, rel=1e-10)
    assert curvature == pytest.approx(-4 / 3, rel=1e-8)
    assert nearest_root(returning(1 + 1e-9), 0j) == pytest.approx(2e-9, abs=1e-14)
