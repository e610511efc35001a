import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stability_models import Cubic, Harvest, LotkaVolterra, Scalar, Seir

import ecoepi_jax as ee
from ecoepi_jax._equilibria import community_names


def by_community(model):
    found = ee.equilibria(model)
    assert len({e.community for e in found}) == len(found)
    return {e.community: e for e in found}


def test_zhou_cui_has_two_regular_and_two_singular_equilibria():
    found = by_community(ee.models.ZhouCui())
    assert list(found) == ["none", "S", "S+I", "S+I+P"]
    np.testing.assert_allclose(found["S+I"].state, [20.39967047846, 199.8352392283, 0], rtol=1e-11)
    np.testing.assert_allclose(
        found["S+I+P"].state, [56.5036505467, 192.3284945406, 384.6569890811], rtol=1e-11
    )
    assert (found["S+I+P"].stable, found["S+I+P"].unstable_roots) == (False, 2)
    assert (found["S"].kind, found["S"].stable) == ("singular", None)
    np.testing.assert_allclose(found["S"].state, [1000, 0, 0])


def test_haque_chattopadhyay_figure_4_is_bistable():
    found = by_community(ee.load_model("haque-chattopadhyay:figure-4"))
    expected = {
        "none": ([0, 0, 0], 9),
        "S": ([30, 0, 0], 0.7),
        "S+I": ([16, 84, 0], -0.5061717352415),
        "S+P": ([27, 0, 24.3], -0.02360223075774),
        "S+I+P": ([29.34108797703, 0.687692920498, 4.599938854903], 0.1149921952923),
    }
    assert list(found) == list(expected)
    for name, (state, root) in expected.items():
        np.testing.assert_allclose(found[name].state, state, rtol=1e-11)
        assert found[name].rightmost_root == pytest.approx(root, rel=1e-11)
        assert found[name].stable is (root < 0)


@given(st.floats(-6, 9), st.floats(-6, 9), st.floats(-9, 6))
def test_a_centre_is_found_on_any_scale_and_is_undecided(log_u, log_v, log_rate):
    u, v, rate = 10**log_u, 10**log_v, 10**log_rate
    model = LotkaVolterra(a=rate, b=rate / v, c=2 * rate / u, d=2 * rate)
    centre = by_community(model)["u+v"]
    np.testing.assert_allclose(centre.state, [u, v], rtol=1e-12)
    assert (centre.stable, centre.unstable_roots) == (None, 0)


@given(st.floats(-4, 6), st.floats(0.01, 0.99))
def test_three_signed_equilibria_in_one_community(log_size, ratio):
    x = np.array([-1 - ratio, ratio, 1]) * 10**log_size
    found = ee.equilibria(Cubic(a=x.prod(), b=(x**2).sum() / 2))
    np.testing.assert_allclose([e.state[0] for e in found], x, rtol=1e-10)
    assert [e.stable for e in found] == [True, False, True]


@pytest.mark.parametrize(
    ("h", "verdicts"), [(2.5 - 1e-9, [False, True]), (2.5, [None]), (2.5 + 1e-9, []), (-1, [True])]
)
def test_a_fold_and_immigration(h, verdicts):
    assert [e.stable for e in ee.equilibria(Harvest(h=h))] == verdicts


def test_a_triple_equilibrium_is_listed_once():
    assert [(e.state[0], e.stable) for e in ee.equilibria(Cubic(b=0))] == [(0, None)]


@pytest.mark.parametrize("size", [1e-6, 1e9])
def test_states_fed_by_other_states(size):
    model = Seir(N=size)
    found = by_community(model)
    assert list(found) == ["S", "S+E+I+R"]
    assert found["S+E+I+R"].state[0] == pytest.approx(size / float(model.r0()), rel=1e-12)
    assert [e.stable for e in found.values()] == [False, True]


def test_exactly_at_a_threshold_only_the_smaller_community_remains():
    found = ee.equilibria(Seir(beta=0.21 * 0.31 / 0.2))
    assert [(e.community, e.stable) for e in found] == [("S", None)]


def test_continua_are_reported_once_and_never_as_stable():
    (line,) = ee.equilibria(Seir(mu=0, w=0))
    assert (line.community, line.kind, line.stable) == ("S", "continuum", None)
    np.testing.assert_allclose(line.state, [1000, 0, 0, 0], rtol=1e-14)


def test_a_conserved_total_leaves_no_continuum():
    found = by_community(Seir(mu=0, w=0.1))
    assert {name: e.stable for name, e in found.items()} == {"S": False, "S+E+I+R": True}
    assert found["S+E+I+R"].state.sum() == pytest.approx(1000, rel=1e-14)


def test_a_long_delay_has_28_unstable_roots():
    (origin,) = ee.equilibria(Scalar(a=-0.5, tau=100))
    assert (origin.community, origin.unstable_roots) == ("x", 28)
    assert origin.rightmost_root == pytest.approx(0.00677837003338 + 0.0308087405990j, rel=1e-11)


class Competition(ee.Model):
    strength: float = 0.3
    states = tuple("ABCDEF")

    def rates(self, t, y, past):
        return y * (1 - y - self.strength * (y.sum() - y))


def test_every_community_of_six_competitors():
    found = by_community(Competition())
    assert len(found) == 2**6
    for equilibrium in found.values():
        present = equilibrium.state[equilibrium.state > 0]
        np.testing.assert_allclose(present, 1 / (0.7 + 0.3 * len(present)), rtol=1e-12)
        assert equilibrium.stable is (len(present) == 6)


class Stages(ee.Model):
    """A chain of 14 stages, of whose 16,384 communities only two can be at rest."""

    births: float = 3.0
    states = tuple(f"N{i}" for i in range(14))

    def rates(self, t, y, past):
        first = self.births * y[-1] / (1 + y[-1]) - y[0]
        return [first, *(young - old for young, old in itertools.pairwise(y))]


def test_communities_that_feed_an_absent_state_are_not_searched():
    assert len(community_names(Stages())) == 2
    origin, full = ee.equilibria(Stages())
    np.testing.assert_allclose(full.state, 2, rtol=1e-12)
    assert origin.rightmost_root == pytest.approx(3 ** (1 / 14) - 1, rel=1e-11)


def test_too_many_communities_are_refused_unless_named():
    class Crowd(Competition):
        states = tuple("ABCDEFGHIJKLM")

    with pytest.raises(ee.InputError, match="more than 4096"):
        ee.equilibria(Crowd())
    assert [e.community for e in ee.equilibria(Crowd(), ["M + A"])] == ["A+M"]


def test_bad_input():
    class Seasonal(Harvest):
        def rates(self, t, y, past):
            return [t - y[0]]

    with pytest.raises(ee.InputError, match="depend on t"):
        ee.equilibria(Seasonal())
    with pytest.raises(ee.InputError, match="delay of -1"):
        ee.equilibria(Scalar(tau=-1))
    with pytest.raises(ee.InputError, match="Did you mean 'N'"):
        ee.equilibria(Harvest(), "n")
    with pytest.raises(ee.InputError, match="cannot run under jit"):
        jax.jit(lambda h: ee.equilibria(Harvest(h=h)))(1.0)
