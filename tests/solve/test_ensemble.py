"""The sweep's kernel: accuracy for each member, summaries, and outcomes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_models import Power

import ecoepi_jax as ee
from ecoepi_jax._solve.ensemble import run_members
from ecoepi_jax._solve.lanes import lane_kernel
from ecoepi_jax._solve.methods import method
from ecoepi_jax._solve.options import Options
from ecoepi_jax._solve.outcomes import Outcome
from ecoepi_jax._solve.posing import Inputs, Members, Plan, read_start
from ecoepi_jax._support.skeleton import split

ZHOU_CUI = ee.models.ZhouCui()


def outcomes(result):
    return [Outcome(code).name.lower() for code in result["outcome"]]


def test_every_member_has_error_control():
    betas, taus = np.meshgrid(np.linspace(0.0008, 0.002, 30), [0, 0.001, 0.5, 2, 50], indexing="ij")
    values = {"beta": betas.ravel(), "tau": taus.ravel()}
    ts = [0, 250, 500]
    result = run_members(ZHOU_CUI, values, ts, Options(rtol=1e-9), trajectories=True)
    for i in range(0, betas.size, 7):
        member = ZHOU_CUI.replace(beta=values["beta"][i], tau=values["tau"][i])
        assert_allclose(result["trajectory"][i], ee.simulate(member, ts, rtol=1e-12).ys, rtol=1e-6)
    assert_allclose(result["final"], result["trajectory"][:, -1], rtol=1e-12)


def test_the_summary_of_a_cycle_and_of_a_run_too_short():
    values = {"tau": np.array([0.5, 2, 3])}
    result = run_members(ZHOU_CUI, values, [0, 6000], Options())
    assert outcomes(result) == ["steady", "cycle", "cycle"]
    assert_allclose(result["period"], [np.nan, 82.30180812, 98.02545259], rtol=1e-6)
    assert_allclose(result["minimum"][1], [0.0108521404, 8.34405723, 18.7777101], rtol=1e-6)
    assert_allclose(result["maximum"][2], [780.9214799, 963.8594975, 739.3951372], rtol=1e-6)
    assert_allclose(result["mean"][0], [56.5036505467, 192.3284945406, 384.6569890811], rtol=1e-6)
    assert outcomes(run_members(ZHOU_CUI, values, [0, 200], Options())) == ["undecided"] * 3


@pytest.mark.parametrize("end", [500, 1500, 4000])
def test_a_slowly_damped_oscillation_is_no_cycle_and_a_trough_no_extinction(end):
    result = run_members(ZHOU_CUI, {"tau": np.array([0.8, 0.86, 0.88, 50])}, [0, end], Options())
    assert set(outcomes(result)[:3]) <= {"undecided", "steady"}
    assert outcomes(result)[3] != "extinct"


def test_period_doubling_and_chaos():
    class MackeyGlass(ee.Model):
        n: float = 10.0
        states = ("x",)
        initial = (0.5,)

        def rates(self, t, y, past):
            return [2 * past("x", 2.0) / (1 + past("x", 2.0) ** self.n) - y[0]]

    # Glass and Mackey's sequence: a simple cycle at n = 7, doubled at 7.75, chaos at 9.65.
    result = run_members(MackeyGlass(), {"n": np.array([4, 7, 7.75, 9.65])}, [0, 2000], Options())
    assert outcomes(result) == ["steady", "cycle", "cycle", "chaos"]
    assert_allclose(result["period"][2] / result["period"][1], 2, rtol=0.05)


def test_extinction_and_who_is_left():
    values = {
        "S(0)": np.array([2.5, 27.0]),
        "I(0)": np.array([2, 0.1]),
        "P(0)": np.array([5, 24.0]),
    }
    result = run_members(
        ee.load_model("haque-chattopadhyay:figure-4"), values, [0, 1000], Options()
    )
    assert outcomes(result) == ["extinct", "extinct"]
    assert result["present"].tolist() == [[True, True, False], [True, False, True]]


def test_a_failure_stays_with_its_member():
    values = {"p": np.array([-1, 1, -0.5, -1e9]), "n": np.array([2, 2, 2, 1.0])}

    class Signed(Power):  # a population's fast decay would not be stiff
        signed = ("y",)

    result = run_members(Signed(), values, [0, 2], Options(max_steps=20_000))
    assert result["status"].tolist() == [0, ee.Status.BLOW_UP, 0, ee.Status.STEP_LIMIT]
    assert_allclose(result["final"][:, 0], [1 / 3, np.nan, 1 / 2, np.nan], rtol=1e-7)


def test_the_ring_grows_for_a_long_delay():
    result = run_members(ZHOU_CUI, {"tau": np.array([300.0])}, [0, 900], Options(rtol=1e-11))
    expected = ee.simulate(ZHOU_CUI.replace(tau=300), [0, 900], rtol=1e-12).ys[-1]
    assert_allclose(result["final"][0], expected, rtol=1e-7)


def test_a_stiff_lane():
    model, values = ee.models.ChattopadhyayArino(), {"r": np.array([10, 1e3, 1e5])}
    result = run_members(model, values, [0, 50], Options(solver="kvaerno5"))
    expected = ee.simulate(model.replace(r=1e5), [0, 50], solver="kvaerno5").ys[-1]
    assert_allclose(result["final"][2], expected, rtol=1e-5)


def test_the_gpu_kernel_lowers_for_cuda_and_gives_the_same_numbers():
    limits = np.array([1e-9, 0, 1e6, np.inf, 0])
    skeleton, arrays = split(Inputs(ZHOU_CUI, np.array([0, 500.0]), read_start(ZHOU_CUI), limits))
    taus = np.repeat([[1.0], [0.0]], 8, axis=1)
    members = Members({"beta": np.full((2, 8), 0.0015), "tau": taus}, np.ones((2, 8), bool))
    arguments = arrays, members, np.float64(0.5)
    plan = Plan(method("tsit5"), 64, platform="gpu", mixed=True)
    kernel = jax.jit(lambda *arguments: lane_kernel(plan, skeleton, *arguments).final)
    text = jax.export.export(kernel, platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("xla_cpu", "callback", "custom_call", "inlineable"))
    assert_allclose(kernel(*arguments)[0, :, 3], [135.480789, 336.297161, 329.577223], rtol=1e-6)


def test_simulate_and_its_gradient_lower_for_cuda(monkeypatch):
    class Fresh(ee.models.ZhouCui):
        pass

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    slopes = jax.vmap(jax.grad(lambda tau: ee.simulate(Fresh(tau=tau), [0, 50]).ys.sum()))
    text = jax.export.export(jax.jit(slopes), platforms=["cuda"])(jnp.ones(4)).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("xla_cpu", "callback", "custom_call"))
