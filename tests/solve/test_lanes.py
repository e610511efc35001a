"""Members that share their steps: each keeps its own answer, whatever its neighbours are."""

import types

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import lambertw
from small_models import Linear, TwoDelays, kicked

import ecoepi_jax as ee
from ecoepi_jax._solve import ensemble
from ecoepi_jax._solve.hoisting import hoisted
from ecoepi_jax._solve.methods import method
from ecoepi_jax._solve.options import Options
from ecoepi_jax._solve.packing import pack
from ecoepi_jax._solve.posing import Plan

TEN_STEPS = 1e-8  # the error that ten steps are allowed; these runs take more


def finals(model, values, end, **options):
    table = ee.sobol(dict.fromkeys(values, (0, 1)), 128).assign(**values)
    result = ee.sweep(model, table, [0, end], 1e-9, 1e-11, summaries=False, **options)
    assert set(result.data_vars) == {"final", "status"}
    return result.final.values[:, 0]


@given(seed=st.integers(0, 99), shortest=st.floats(0.15, 3), spread=st.floats(1, 3))
def test_members_with_delays_of_their_own(seed, shortest, spread):
    taus = shortest * np.random.default_rng(seed).uniform(1, spread, 128)
    found = finals(Linear(), {"tau": taus, "a": 0.0}, 5)
    assert_allclose(found, kicked(5 + taus, taus), rtol=0, atol=TEN_STEPS)


@pytest.mark.parametrize("solver", ["tsit5", "kvaerno5"])
def test_a_break_point_anywhere_in_a_step(solver):
    taus = np.linspace(2, 4, 128) if solver == "tsit5" else np.repeat([2, 2.001, 3, 4], 32)
    found = finals(Linear(), {"tau": taus, "a": 0.0}, 5, solver=solver)
    assert_allclose(found, kicked(5 + taus, taus), rtol=0, atol=TEN_STEPS)


def test_each_division_in_a_lane_keeps_its_own_divisor():
    a, b = np.array([4.0, 8.0]), np.array([10.0, 20.0])
    rates = hoisted(lambda x: [x / 2, x / 5, x / a, x / b], np.ones(2), reciprocals=True)
    assert_allclose(rates(np.ones(2)), [[0.5, 0.5], [0.2, 0.2], 1 / a, 1 / b])


def test_two_delays_that_vary_apart_after_a_jump():
    first, second = np.random.default_rng(0).uniform(0.5, 0.9, (2, 128))
    # By the method of steps: a term for every number of passes through each delay.
    exact = sum(
        (-1) ** (i + j)
        * np.maximum(2 - i * first - j * second, 0) ** (i + j)
        / (np.prod(range(1, i + 1)) * np.prod(range(1, j + 1)))
        for i, j in np.ndindex(5, 5)
    )
    found = finals(TwoDelays(), {"tau1": first, "tau2": second}, 2, y0=[1], history=[0])
    assert_allclose(found, exact, rtol=0, atol=TEN_STEPS)


def test_a_history_of_each_members_own_and_delays_below_the_step():
    class Exponential(Linear):
        rate: float = 0.0

        def history(self, t):
            return {"y": jax.numpy.exp(self.rate * t)}

    taus = np.append(np.linspace(1e-4, 0.01, 64), np.linspace(0.2, 0.35, 64))
    rates = lambertw(-taus).real / taus
    found = finals(Exponential(), {"tau": taus, "rate": rates}, 3)
    assert_allclose(found, np.exp(3 * rates), rtol=1e-7)


@given(st.integers(0, 99), st.integers(1, 700), st.integers(0, 2))
def test_packing_places_each_member_once_among_near_delays(seed, count, delay_count):
    delays = np.random.default_rng(seed).lognormal(size=(delay_count, count))
    packed = pack(delays, 10.0, 64)
    assert sorted(packed[packed >= 0]) == list(range(count))
    for lane in packed:
        own = delays[:, lane[lane >= 0]] + 0.01
        assert (own.max(axis=1) <= 2.000001 * own.min(axis=1)).all()


def test_among_near_delays_a_lane_is_full_of_members_that_are_alike():
    delays, others = (x.reshape(1, -1) for x in np.mgrid[1:1.1:32j, -5:5:64j])
    packed = pack(delays, 10.0, 64, others=others)
    assert packed.shape == (32, 64)
    assert np.ptp(others[0][packed], axis=1).max() < 1


def test_a_stiff_member_leaves_its_lane(monkeypatch):
    counts, solve = [], ensemble._solve_in_lanes
    monkeypatch.setattr(ensemble, "_solve_in_lanes", lambda *x: counts.append(x[3]) or solve(*x))
    rates = np.append(-np.linspace(0.1, 1, 127), -1e5)
    found = finals(Linear(b=0), {"tau": 3.0, "a": rates}, 2)
    assert_allclose(found, np.exp(2 * rates), atol=1e-9)
    assert counts == [128, 1]


def test_the_path_for_a_gpu_gives_the_answers_on_a_cpu(monkeypatch):
    widths, kernel = [], ensemble.compiled_kernel("gpu")

    def watched(*arguments):
        widths.append(arguments[3].active.size)
        return kernel(*arguments)

    monkeypatch.setattr(ensemble, "compiled_kernel", lambda _: watched)
    monkeypatch.setattr(jax, "default_device", lambda _: jax.debug_nans(False))
    taus, gpu = np.linspace(1.5, 1, 16_384), types.SimpleNamespace(platform="gpu")
    options = Options(rtol=1e-7, atol=1e-9, ring_size=64, first_step=0.1)
    result = ensemble.run_members(
        Linear(), {"tau": taus}, [0, 1.8], options, device=gpu, summaries=False
    )
    assert widths == [16_384]
    assert_allclose(result["final"][:, 0], kicked(1.8 + taus, taus), atol=1e-7)


@pytest.mark.parametrize(("ring_size", "width", "runs"), [(128, 64, 2**16), (2**20, 1, 32)])
def test_a_gpu_call_is_as_wide_as_its_memory_allows(ring_size, width, runs):
    plan = Plan(method("tsit5"), ring_size, platform="gpu")
    assert ensemble._lanes_in_a_call(plan, Linear(), 10**6, width) * width == runs


def test_vmap_steps_in_lanes_and_repeats_the_members_that_stop():
    taus = np.random.default_rng(0).uniform(0.5, 1.5, 300)
    taus[7] = -1

    @jax.jit
    @jax.vmap
    def continued(tau):
        first = ee.simulate(Linear(tau=tau), [0, 1, 2], rtol=1e-9, atol=1e-11)
        second = ee.simulate(Linear(tau=tau), [2, 3], None, first, 1e-9, 1e-11)
        return first.status, first.steps, first["y"], second["y"][-1]

    status, steps, ys, later = map(np.asarray, continued(taus))
    good = taus > 0
    assert (status == np.where(good, 0, ee.Status.BAD_INPUT)).all() and np.isnan(ys[7]).all()
    assert len(set(steps[good])) <= 5  # one count for each lane
    taus = taus[good, None]
    assert_allclose(
        np.column_stack([ys, later])[good], kicked(np.arange(4) + taus, taus), atol=1e-8
    )


def test_packing_delays_that_are_just_twice_apart():
    lanes = pack(np.array([[0.01, 0.02, 0.03, 0.25]]), 10.0, 64)
    assert sorted(lanes[lanes >= 0]) == [0, 1, 2, 3]
