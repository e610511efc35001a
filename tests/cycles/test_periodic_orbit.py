import jax
import numpy as np
import pytest
from cycle_systems import Capped, Echoes, Hutchinson, MackeyGlass, Rings, VanDerPol
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import ecoepi_jax as ee

# From DDE-BIFTOOL: period, minimum, maximum, and the second and third multipliers.
ZHOU_CUI = {
    1.0: (
        49.37905046,
        [6.22082287, 70.0189371, 153.7051367],
        [203.5576867, 406.1658315, 612.0581813],
        [0.9127714073, 5.155433e-05],
    ),
    2.0: (
        82.30180812,
        [0.0108521404, 8.34405723, 18.7777101],
        [623.8276172, 847.9653323, 696.9361406],
        [0.4409772304, 6.8027e-08],
    ),
    3.0: (
        98.02545259,
        [0.00078615687, 3.67694834, 8.26911111],
        [780.9214799, 963.8594975, 739.3951372],
        [0.2220581692, 2.694e-09],
    ),
}


def one_period(orbit, extra_rate):
    """SciPy's state after one period, and the integral of `extra_rate` over it."""

    def rates(t, y):
        return [*orbit.model.rates(t, y[:-1], None), extra_rate(*y[:-1])]

    start = [*orbit.ys[0], 0]
    end = solve_ivp(rates, (0, orbit.period), start, "LSODA", rtol=1e-12, atol=1e-13).y[:, -1]
    return end[:-1], end[-1]


@pytest.mark.parametrize("tau", ZHOU_CUI)
def test_zhou_cui_orbits_match_dde_biftool(tau):
    period, minimum, maximum, multipliers = ZHOU_CUI[tau]
    orbit = ee.periodic_orbit(ee.models.ZhouCui(tau=tau))
    assert orbit.period == pytest.approx(period, rel=1e-9)
    assert orbit.minimum == pytest.approx(minimum, rel=2e-8)
    assert orbit.maximum == pytest.approx(maximum, rel=2e-8)
    assert orbit.multipliers[:3] == pytest.approx([1, *multipliers], abs=1e-9)
    assert (orbit.stable, orbit.community) == (True, "S+I+P")


@settings(max_examples=8)
@given(mu=st.floats(0.01, 2), omega=st.floats(1, 5), g=st.floats(-1, -0.05))
def test_circles_have_their_exact_size_period_and_multipliers(mu, omega, g):
    orbit = ee.periodic_orbit(Rings(mu=mu, omega=omega, g=g))
    period = 2 * np.pi / omega
    exact = np.exp(period * np.array([0, -2 * mu, g + 0.73j, g - 0.73j]))
    assert orbit.period == pytest.approx(period, rel=1e-9)
    assert orbit.maximum == pytest.approx(np.sqrt([mu, mu, 0, 0]), abs=1e-8)
    assert np.sort_complex(orbit.multipliers) == pytest.approx(np.sort_complex(exact), abs=1e-8)
    assert (np.diff(np.abs(orbit.multipliers)) <= 0).all()


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_the_stated_errors_cover_the_true_ones(rtol):
    orbit = ee.periodic_orbit(VanDerPol(), rtol=rtol)
    assert abs(orbit.period / 6.6632868593231302 - 1) <= orbit.error <= rtol
    assert abs(orbit.maximum[0] / 2.0086198608748431 - 1) <= orbit.error
    end, divergence = one_period(orbit, lambda x, v: 1 - x**2)
    assert np.abs(end - orbit.ys[0]).max() < 3 * orbit.error + 1e-9
    assert orbit.multipliers[1] == pytest.approx(np.exp(divergence), rel=1e-5)


@pytest.mark.parametrize("cap", np.linspace(1.2, 2.4, 9))
def test_equations_with_a_kink_wherever_it_falls_on_the_mesh(cap):
    orbit = ee.periodic_orbit(Capped(cap=cap))
    ts = np.append(0, 200 + np.linspace(0, orbit.period, 16384))
    run = np.asarray(ee.simulate(Capped(cap=cap), ts, rtol=1e-12)["N"])[1:]
    assert run[-1] == pytest.approx(run[0], rel=3e-8)
    assert run.max() == pytest.approx(orbit.maximum[0], rel=1e-7)


def test_a_relaxation_cycle():
    orbit = ee.periodic_orbit(VanDerPol(mu=100.0))
    assert orbit.period == pytest.approx(162.83707109237, rel=1e-9)
    assert orbit.multipliers == pytest.approx([1, 0], abs=1e-7)


def test_the_fast_mode_of_a_stiff_model_has_a_multiplier_of_zero():
    orbit = ee.periodic_orbit(ee.models.ChattopadhyayArino(r=1000.0))
    assert one_period(orbit, lambda *y: 0)[0] == pytest.approx(orbit.ys[0], rel=1e-8)
    assert abs(orbit.multipliers[2]) < 1e-12 < abs(orbit.multipliers[1]) < 1


@pytest.mark.parametrize("tau", [1.0, 20.0])
def test_two_delays_shorter_or_much_longer_than_the_period(tau):
    model = Echoes(tau=tau, birth=2.0)
    orbit = ee.periodic_orbit(model)
    gains, delays = np.array([model.k, model.k2]), np.array([tau, 2 * tau])
    frequency = 2 * np.pi / orbit.period
    cosines, sines = gains * np.cos(frequency * delays), gains * np.sin(frequency * delays)
    square = model.mu + cosines.sum()
    assert frequency == pytest.approx(model.omega - sines.sum(), rel=1e-9)
    assert orbit.maximum[0] ** 2 == pytest.approx(square, rel=1e-8)

    def characteristic(z):  # in the frame that turns with the cycle
        echo = np.exp(-np.multiply.outer(z, delays)) - 1
        return (z + 2 * square - echo @ cosines) * (z - echo @ cosines) + (echo @ sines) ** 2

    roots = np.add.outer([0, -1 / tau], 1j * np.linspace(-60, 60, 600) / tau).ravel()
    with np.errstate(all="ignore"):
        for _ in range(50):
            value = characteristic(roots)
            roots = roots - 1e-7 * value / (characteristic(roots + 1e-7) - value)
        roots = roots[np.abs(characteristic(roots)) < 1e-12]
    rare = -1 + lambertw(2 * tau * np.exp(tau), np.arange(-12, 13)) / tau
    exact = np.exp(orbit.period * np.r_[roots, rare])
    gaps = np.abs(orbit.multipliers[:, None] - exact)
    assert gaps.min(axis=1).max() < 1e-7  # none is invented
    assert gaps.min(axis=0)[np.abs(exact) > 0.95].max() < 1e-7  # none that matters is missed
    assert orbit.transverse_multipliers[0] == pytest.approx(np.exp(orbit.period * rare[12]))
    assert (orbit.community, orbit.stable) == ("x+y", False)


def test_a_disease_free_cycle_and_its_transverse_multiplier():
    model = ee.load_model("haque-chattopadhyay:figure-3")
    orbit = ee.periodic_orbit(model)
    assert (orbit.community, orbit.stable) == ("S+P", True)
    assert (orbit.minimum[0], orbit.maximum[0]) == pytest.approx((0.378, 8.507), abs=5e-4)
    assert not orbit["I"].any()
    _, invasion = one_period(
        orbit, lambda S, I, P: model.lam * S - model.c2 * P / model.m2 - model.gamma
    )
    assert np.log(orbit.transverse_multipliers) == pytest.approx([invasion], rel=1e-6)


@pytest.mark.parametrize(("r", "depth"), [(3.5, 1e-10), (5.0, 1e-50)])
def test_a_population_that_dips_very_low(r, depth):
    orbit = ee.periodic_orbit(Hutchinson(r=r))
    assert 0 < orbit.minimum[0] < depth
    assert orbit.mean == pytest.approx([1], rel=1e-9)  # since the logarithm returns to its start
    ts = np.linspace(0, orbit.period, 16385)
    past = np.linspace(-1, 0, 2001)
    run = ee.simulate(orbit.model, ts, history=(past, orbit(past)), rtol=1e-10)
    assert np.log(run.ys) == pytest.approx(np.log(orbit(ts)), abs=1e-3)


@pytest.mark.parametrize(("time", "size"), [(1e-6, 1e9), (1e6, 1e-6)])
def test_units_change_nothing(time, size):
    plain = ee.periodic_orbit(Hutchinson())
    scaled = ee.periodic_orbit(Hutchinson(r=1.8 / time, tau=time, K=size), y0=[size / 7])
    assert scaled.period / time == pytest.approx(plain.period, rel=1e-8)
    assert scaled.minimum / size == pytest.approx(plain.minimum, rel=1e-8)
    assert scaled.multipliers[:2] == pytest.approx(plain.multipliers[:2], abs=1e-7)


@pytest.mark.parametrize(("k", "loops"), [(0.4999, 1), (0.501, 2), (0.6, 2)])
def test_the_period_is_minimal_on_either_side_of_a_doubling(k, loops):
    orbit = ee.periodic_orbit(Rings(nu=1.0, k=k))
    assert orbit.period == pytest.approx(loops * np.pi, rel=1e-9)
    assert orbit.maximum[2] == pytest.approx(np.sqrt(max(k - 0.5, 0)), abs=1e-8)


@pytest.mark.parametrize("tau", [14.0, 16.0, 16.3, 16.4])
def test_the_period_along_a_cascade_of_doublings(tau):
    orbit = ee.periodic_orbit(MackeyGlass(tau=tau))
    ts = np.append(0, 60_000 + np.linspace(0, 2 * orbit.period, 16384, endpoint=False))
    x = np.asarray(ee.simulate(orbit.model, ts, rtol=1e-10)["x"])[1:]
    assert np.abs(x - np.roll(x, len(x) // 2)).max() < 1e-5
    assert np.abs(x - np.roll(x, len(x) // 4)).max() > 1e-3
    assert x.min() == pytest.approx(orbit.minimum[0], rel=1e-5)


def test_a_doubled_orbit_as_the_start_where_the_period_has_not_doubled():
    doubled = ee.periodic_orbit(Rings(nu=1.0, k=0.501))
    assert ee.periodic_orbit(Rings(nu=1.0, k=0.499), doubled).period == pytest.approx(np.pi)


@pytest.mark.parametrize("radius", [1e-5, 0.5])
def test_a_cycle_that_a_simulation_would_take_too_long_to_reach(radius):
    orbit = ee.periodic_orbit(Rings(mu=1e-5), y0=[radius, 0, 0, 0])
    assert orbit.maximum[0] == pytest.approx(np.sqrt(1e-5), rel=1e-7)
    assert 1 - orbit.multipliers[1] == pytest.approx(-np.expm1(-2e-5 * np.pi), rel=1e-5)
    assert orbit.stable is True


def test_a_run_that_cannot_leave_an_unstable_cycle():
    orbit = ee.periodic_orbit(Rings(g=0.3), y0=[1, 0, 0, 0])
    assert orbit.stable is False
    assert abs(orbit.multipliers[0]) == pytest.approx(np.exp(0.3 * np.pi))


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (ee.models.ZhouCui(tau=0.5), "steady state S = 56.5037, I = 192.328"),
        (ee.models.ZhouCui(tau=0.882), "dies down slowly"),
        (ee.models.ZhouCui(beta=5e-5), "steady state S = 1000, I = 0, P = 0"),
        (Hutchinson(tau=0.0), "steady state N = 1"),
        (MackeyGlass(), "does not repeat itself.*chaotic"),
        (Rings(g=0.3), "does not repeat itself.*torus"),
    ],
)
def test_where_there_is_no_cycle_it_says_why(model, reason):
    with pytest.raises(ee.NumericalError, match=reason):
        ee.periodic_orbit(model)


def test_a_centre_gives_the_member_of_its_family_through_the_start():
    model = ee.load_model("lotka-volterra")
    with pytest.warns(ee.ResultWarning, match="family of cycles"):
        orbit = ee.periodic_orbit(model, y0=[50, 10])
    p = model.parameters

    def conserved(u, v):
        return p["delta"] * u - p["gamma"] * np.log(u) + p["beta"] * v - p["alpha"] * np.log(v)

    assert orbit.stable is None
    assert conserved(*orbit.ys.T) == pytest.approx(conserved(50, 10), abs=1e-7)
    assert orbit.multipliers == pytest.approx([1, 1], abs=1e-7)


def test_the_amplitude_from_l1_matches_a_simulation_just_past_the_hopf_point():
    (hopf,) = ee.hopf_points(ee.models.ZhouCui(), "tau", (0, 3), community="S+I+P")
    model = ee.models.ZhouCui(tau=hopf.value + 1e-3)
    ts = np.append(0, 1e6 + np.linspace(0, 2 * hopf.period, 16384))
    simulated = np.ptp(np.asarray(ee.simulate(model, ts, rtol=1e-10).ys)[1:], axis=0) / 2
    radius = np.sqrt(-hopf.transversality * 1e-3 / (hopf.omega * hopf.l1))
    assert 2 * radius * np.abs(hopf.eigenvector) == pytest.approx(simulated, rel=5e-3)
    orbit = ee.periodic_orbit(model, hopf)
    assert (orbit.maximum - orbit.minimum) / 2 == pytest.approx(simulated, rel=1e-4)


def test_unstable_cycles_from_a_hopf_point_and_from_an_orbit():
    model = Rings(a=1.0, b=1.0, mu=-0.09)
    (hopf,) = ee.hopf_points(model, "mu", (-1, 1))
    inner = ee.periodic_orbit(model, hopf)
    assert (inner.maximum[0] ** 2, inner.stable) == (pytest.approx(0.1), False)
    assert ee.periodic_orbit(model.replace(mu=-0.16), inner).maximum[0] ** 2 == pytest.approx(0.2)
    round_the_fold = ee.periodic_orbit(model.replace(mu=0.24), hopf)
    assert (round_the_fold.maximum[0] ** 2, round_the_fold.stable) == (pytest.approx(1.2), True)
    with pytest.raises(ee.NumericalError, match=r"do not reach mu = -0\.3"):
        ee.periodic_orbit(model.replace(mu=-0.3), hopf)
    with pytest.raises(ee.NumericalError, match="no isolated cycle"):
        ee.periodic_orbit(model.replace(mu=-0.3), inner)
    with pytest.raises(ee.InputError, match="same model"):
        ee.periodic_orbit(VanDerPol(), inner)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ee.periodic_orbit("zhou-cui"), "Expected a model"),
        (lambda: ee.periodic_orbit(Hutchinson(tau=-1.0)), "delay of -1"),
        (lambda: ee.periodic_orbit(Hutchinson(), rtol=0), "rtol is 0"),
        (lambda: ee.periodic_orbit(Hutchinson(), rtol="tight"), "rtol is 'tight'"),
        (lambda: ee.periodic_orbit(Hutchinson(), [0.5]), "pass y0"),
        (lambda: ee.periodic_orbit(Hutchinson(), y0=[1, 2]), "one for each state"),
        (lambda: jax.grad(lambda r: ee.periodic_orbit(Hutchinson(r=r)).period)(2.0), "under jit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ee.InputError, match=message):
        call()
