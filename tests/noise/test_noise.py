"""Noisy paths against closed forms, diffrax, and the solver without noise."""

import dataclasses
import json

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import model_of
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

import ecoepi_jax as ee
from ecoepi_jax._cli import run
from ecoepi_jax._model_file.file_model import model_from_text
from ecoepi_jax._model_file.saving import model_text
from ecoepi_jax._solve.noisy.draws import BLOCK, normals, threefry
from ecoepi_jax._solve.noisy.seasons import check_forcing

LOGISTIC = model_of({"N": "r*N*(1 - N)"}, {"r": 1, "s": 0.5}, noise={"N": "s*N"})
LAGGED = model_of(
    {"x": "-b*x(t - tau)"}, {"b": 1, "tau": 1, "s": 0.5}, {"x": 0}, ["x"], noise={"x": "s"}
)
BRANCHING = model_of({"N": "a + r*N"}, {"a": 0, "r": 1}, {"N": 0.5}, noise={"N": "sqrt(N)"})
SIS = model_from_text("""
[equations]
S = "-beta*S*I + gamma*I"
I = "beta*S*I - gamma*I"
[noise]
S = { W = "-s*S*I" }
I = { W = "s*S*I" }
[parameters]
beta = 2
gamma = 1
s = 1
[initial]
S = 0.7
I = 0.3
""")
EVERYTHING = model_from_text("""
[equations]
N = "rain*N*(1 - N(t - tau - 0.2*N)) - if(t > 3, 0.2, 0)*N"
A = "gamma_delay(N, 1, 2.5) - integral(A(t - u), u, 0, 1)/2 - A"
C = "0"
[noise]
N = "s*N*A(t - 0.5)"
[inputs]
rain = { times = [0, 4, 8], values = [1, 1.5, 1] }
[[events]]
every = 2
from = 0
set = { N = "N/2" }
[[events]]
when = "N > 0.6"
set = { C = "C + 1" }
[parameters]
tau = 0.5
s = 0
[initial]
N = 1
C = 0
[history]
N = "0.3"
A = "1 + sin(t)/2"
""")


@jax.jit(static_argnums=(1, 2))
def drawn(seed, blocks, replicates):
    """The normal numbers of one process, by step and replicate."""
    each = jax.vmap(lambda block: normals(seed, np.arange(replicates), block, 1))
    return each(np.arange(blocks)).reshape(-1, replicates)


def finals(model, end, dt, replicates, summaries=True, **cell):
    """Without `summaries` it runs faster, but shares no compiled code with the other sweeps."""
    grid = {name: [value] for name, value in cell.items()}
    result = ee.sweep(model, grid, [0, end], replicates=replicates, dt=dt, summaries=summaries)
    return result.final.values.reshape(replicates, -1)


def order(errors):
    """Of errors at steps that halve."""
    return -np.polyfit(np.arange(len(errors)), np.log2(np.abs(errors)), 1)[0]


def test_the_generator_is_threefry_and_its_numbers_are_independent_normals():
    key, counter = np.uint32([7, 2**32 - 5]), np.uint32([123456789, 3])
    assert [*threefry(jnp.array(key), jnp.array(counter))] == [*threefry_2x32(key, counter)]
    z = np.asarray(drawn(0, 16, 2048))
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    for a, b in (z[1:], z[:-1]), (z[8:], z[:-8]), (z[:, 1:], z[:, :-1]), (z, drawn(1, 16, 2048)):
        for power in (1, 2):
            assert abs(np.corrcoef(np.ravel(a) ** power, np.ravel(b) ** power)[0, 1]) < 0.005


def test_the_logistic_has_its_stationary_mean_or_dies_out_and_is_never_negative():
    s = np.array([0.5, 1.0, 2.0])
    result = ee.sweep(LOGISTIC, {"s": s}, [0, 200], replicates=256, dt=0.02).sel(state="N")
    assert result["mean"].mean("replicate").values == pytest.approx([0.875, 0.5, 0], abs=0.015)
    assert (result.minimum > 0).all()
    assert (result.survivors[0] == "N").all()
    assert result.extinction_time[0].isnull().all()
    assert (result.survivors[2] == "none").all()
    # log N falls at s^2/2 - r = 1, and a little faster while N is large.
    assert 10 < result.extinction_time[2].mean() < np.log(1e6)


def test_a_delayed_feedback_has_its_stationary_variance():
    tau = np.array([0, 0.013, 0.333, 1])
    result = ee.sweep(LAGGED, {"tau": tau}, [0, 30], replicates=8192, dt=0.05)
    exact = 0.25 * (1 + np.sin(tau)) / (2 * np.cos(tau))
    assert result.final.var("replicate").values[:, 0] == pytest.approx(exact, rel=0.05)
    assert result.extinction_time.isnull().all()


def test_strong_order_is_one():
    model = model_of(
        {"x": "-a^2*x*(1 - x^2)"}, {"a": 0.7}, {"x": 0.2}, ["x"], noise={"x": "a*(1 - x^2)"}
    )
    errors = {"milstein": [], "geometric": []}
    for count in (32, 64, 128, 256):
        w = np.cumsum(np.asarray(drawn(0, 16, 2048))[:count], axis=0) / count**0.5
        exact = np.tanh(0.7 * w[-1] + np.arctanh(0.2))
        errors["milstein"].append(
            np.abs(finals(model, 1, 1 / count, 2048, False, a=0.7)[:, 0] - exact).mean()
        )
        # The logistic's solution holds an integral of the path, here by the trapezoidal rule.
        growth = np.exp(0.875 * np.arange(1, count + 1)[:, None] / count + 0.5 * w)
        exact = growth[-1] / (1 + (growth.sum(0) + (1 - growth[-1]) / 2) / count)
        found = finals(LOGISTIC, 1, 1 / count, 2048, s=0.5)[:, 0]
        errors["geometric"].append(np.abs(found - exact).mean())
    assert order(errors["milstein"]) == pytest.approx(1, abs=0.1)
    assert order(errors["geometric"]) > 0.9


def test_weak_order_is_two_for_additive_noise_and_one_otherwise():
    additive, other = [], []
    for count in (4, 8, 16):
        # The end is linear in the draws, so a regression gives its variance without sampling.
        z = np.asarray(drawn(0, 16, 2048))[:count].T
        weights = np.linalg.lstsq(z, finals(LAGGED, 1, 1 / count, 2048, tau=0)[:, 0])[0]
        additive.append(weights @ weights - 0.25 * (1 - np.exp(-2)) / 2)
    model = model_of({"x": "0"}, {"a": 1}, {"x": 0}, ["x"], noise={"x": "a*sqrt(1 + x^2)"})
    for count in (2, 4, 8):  # the mean square is exp(t) - 1
        other.append((finals(model, 1, 1 / count, 2**19, False, a=1) ** 2).mean() - np.expm1(1))
    assert order(additive) == pytest.approx(2, abs=0.15)
    assert order(other) == pytest.approx(1, abs=0.25)


def test_a_shared_process_keeps_the_total_and_agrees_with_diffrax():
    count, dt = 16 * BLOCK, 1 / 256
    ts, w = np.arange(count + 1) * dt, np.append(0, np.cumsum(drawn(0, 16, 2048)[:, 3]) * dt**0.5)

    class Path(diffrax.AbstractBrownianPath):
        t0, t1, levy_area = 0, 1, diffrax.BrownianIncrement

        def evaluate(self, t0, t1=None, left=True, use_levy=False):
            return (jnp.interp(t1, ts, w) - jnp.interp(t0, ts, w))[None]

    terms = diffrax.MultiTerm(
        diffrax.ODETerm(SIS),
        diffrax.ControlTerm(
            lambda t, y, _: y[0] * y[1] * jnp.array([[-1.0], [1.0]]),
            Path(),
        ),
    )
    theirs = diffrax.diffeqsolve(terms, diffrax.ItoMilstein(), 0, 1, dt, jnp.array([0.7, 0.3])).ys
    assert finals(SIS, 1, dt, 4, s=1)[3] == pytest.approx(np.asarray(theirs[0]), abs=1e-3)
    strong = ee.sweep(SIS, {"s": [4.0]}, [0, 5], replicates=512, dt=0.015)
    assert (strong.minimum > 0).all()
    assert np.abs(strong.final.sum("state") - 1).max() < 1e-12


def test_a_neutral_share_is_fixed_as_often_as_it_was_common():
    drift = model_from_text(
        '[equations]\np = "0"\nq = "0"\n[parameters]\ns = 1\n[initial]\np = 0.3\nq = 0.7\n'
        '[noise]\np = { W = "s*sqrt(p*q)" }\nq = { W = "-s*sqrt(p*q)" }'
    )
    final = ee.sweep(drift, {"s": [1.0]}, [0, 15], replicates=2048, dt=0.005).final.values
    assert np.sort(final[0]) == pytest.approx(np.tile([0, 1], (2048, 1)), abs=1e-12)
    assert final[0, :, 0].mean() == pytest.approx(0.3, abs=0.03)
    alone = model_of({"p": "0"}, initial={"p": 0.9999}, noise={"p": "sqrt(p*(1 - p))"})
    with pytest.raises(ee.NumericalError, match=r"overshoot a ceiling, so write sqrt\(max"):
        for replicate in range(20):
            ee.simulate(alone, [0, 15], dt=0.005, replicate=replicate)


def test_the_stochastic_sis_of_gray_et_al_dies_out_or_persists_by_its_threshold():
    """From Itô's formula for log I, whose mean slope is `growth` when rare, and zero at rest."""
    s, beta, gamma = np.array([0.6, 1.0, 1.6, 2.0]), 2, 1
    growth = beta - gamma - s**2 / 2
    result = ee.sweep(SIS, {"s": s}, [0, 100], replicates=256, dt=0.01).sel(state="I")
    level = 2 * beta * growth / (2 * beta**2 - s**2 * (beta + gamma))
    assert result["mean"].mean("replicate")[:2].values == pytest.approx(level[:2], abs=0.01)
    later = ee.sweep(SIS, {"s": s[2:]}, [0, 200], replicates=256, dt=0.01).sel(state="I")
    slope = np.log(later.final / result.final[2:]).mean("replicate") / 100
    assert slope.values == pytest.approx(growth[2:], abs=0.04)


def test_root_noise_ends_a_population_as_often_as_feller_says():
    result = ee.sweep(BRANCHING, {"a": [0], "r": [1]}, [0, 3], replicates=16384, dt=0.01)
    assert not result.status.any()
    assert (result.final == 0).mean() == pytest.approx(np.exp(1 / np.expm1(-3)), abs=0.012)
    # Clipping at zero would multiply weak immigration several times.
    weak = ee.sweep(BRANCHING, {"a": [0.01], "r": [-1]}, [0, 40], replicates=2048, dt=0.02)
    assert weak["mean"].mean() == pytest.approx(0.01, rel=0.2)


def test_demographic_noise_in_an_epidemic_keeps_its_total_and_gives_minor_outbreaks():
    model = model_from_text("""
        [equations]
        S = "-beta*S*I/(S + I) + I"
        I = "beta*S*I/(S + I) - I"
        [noise]
        S = { infection = "-sqrt(beta*S*I/(S + I))", recovery = "sqrt(I)" }
        I = { infection = "sqrt(beta*S*I/(S + I))", recovery = "-sqrt(I)" }
        [parameters]
        beta = 2
        [initial]
        S = 9999
        I = 1
    """)
    ends = finals(model, 6, 0.02, 4096, False, beta=2)
    assert np.abs(ends.sum(axis=1) - 10_000).max() < 1e-8
    assert (ends[:, 1] == 0).mean() == pytest.approx(np.exp(-2 / 3), abs=0.025)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.integers(0, 199), st.floats(0, 2), st.floats(0.5, 3))
def test_a_path_depends_on_its_seed_and_replicate_alone(seed, replicate, s, end):
    options = {"seed": seed, "dt": 0.01}
    member = ee.sweep(LOGISTIC, {"s": [1.9, s]}, [0, end], replicates=200, **options)
    model, ts = LOGISTIC.replace(s=s), np.linspace(0, end, 5)
    path = ee.simulate(model, ts, replicate=replicate, **options)["N"]
    assert path[-1] == pytest.approx(member.final[1, replicate, 0].item(), rel=1e-11)
    longer = ee.simulate(model, [0, ts[1], ts[2], end, 4], replicate=replicate, **options)["N"]
    assert np.array_equal(longer[:3], path[:3])
    assert not ee.simulate(model, ts, y0=[0], **options).ys.any()


def test_a_store_resumes_with_the_same_paths_whatever_its_tiles(tmp_path):
    def sweep(model=LOGISTIC, seed=3, **place):
        grid = {"s": np.linspace(0, 2, 7)}
        return ee.sweep(model, grid, [0, 2], replicates=5, seed=seed, dt=0.01, **place)

    whole, store = sweep(), tmp_path / "run.zarr"
    sweep(store=store, memory="20kB")
    (store / "status" / "c.1.0").unlink()
    assert sweep(store=store).compute().equals(whole)
    with pytest.raises(ee.InputError, match="seed = 3, not 4"):
        sweep(seed=4, store=store)
    with pytest.raises(ee.InputError, match="other equations"):
        sweep(model_of({"N": "r*N*(1 - N)"}, {"r": 1, "s": 0.5}, noise={"N": "s*N/2"}), store=store)


def test_without_noise_delays_events_and_inputs_converge_to_the_solver_s_answer():
    ts = np.linspace(0, 7, 15)
    with pytest.warns(ee.ResultWarning, match=r"without its noise.*seed= and dt="):
        exact = ee.simulate(EVERYTHING, ts, rtol=1e-6).ys
    path = ee.simulate(EVERYTHING, ts, dt=0.002)
    assert np.abs(path.ys - exact).max() < 1e-3
    assert path["C"][-1] >= 2
    with pytest.raises(ee.InputError, match="At t = 0, a delay of N is negative"):
        ee.simulate(EVERYTHING.replace(tau=-0.15), ts, dt=0.002)  # once N has been halved


def test_a_growing_delay_outgrows_its_ring_and_a_history_must_cover_the_reads():
    model = model_of({"x": "x(t/2)"}, {"s": 0}, signed=["x"], noise={"x": "s"})
    series = np.cumprod([1, *(2 * 0.5**k / (k + 1) for k in range(30))]).sum()
    assert ee.simulate(model, [0, 2], dt=0.004).ys[-1, 0] == pytest.approx(series, rel=1e-5)
    with pytest.raises(ee.InputError, match="outside the history's points"):
        ee.simulate(LAGGED, [0, 2], history=([-0.5, 0], [1, 1]), dt=0.01)


def test_derivatives_agree_with_differences_under_jit_and_vmap():
    def end(values, seed):
        model = LAGGED.replace(b=values[0], tau=values[1], s=values[2])
        return ee.simulate(model, [0, 1.234, 3.01], y0=[1], seed=seed, dt=0.02).ys.sum()

    at, seeds = np.array([1, 0.707, 0.5]), np.arange(2)
    differences = [
        [(end(at + h, k) - end(at - h, k)) / 2e-6 for h in 1e-6 * np.eye(3)] for k in seeds
    ]
    for derivative in (jax.grad, jax.jacfwd):
        found = jax.jit(jax.vmap(derivative(end), (None, 0)))(at, seeds)
        assert np.asarray(found) == pytest.approx(np.array(differences), rel=1e-6)


def test_a_derivative_that_would_lack_a_jump_s_term_warns():
    model = model_of({"N": "-if(t > T, q, 0)*N"}, {"T": 1, "q": 1}, noise={"N": "N/10"})

    def slope(name):
        end = lambda x: ee.simulate(model.replace(**{name: x}), [0, 2], dt=0.1).ys[-1, 0]  # noqa: E731
        return jax.eval_shape(jax.grad(end), 1.0)

    slope("q")
    with pytest.warns(ee.ResultWarning, match="lack the term"):
        slope("T")


def test_a_step_that_is_too_long_or_a_negative_population_is_reported():
    for r in (8, 25):  # from the equilibrium, where the rate itself is small
        with pytest.raises(ee.NumericalError, match=r"N changes too fast.*Shorten dt"):
            ee.simulate(LOGISTIC.replace(r=r, s=0.01), np.linspace(0, 10, 5), dt=0.1)
    with pytest.warns(ee.ResultWarning, match=r"1 of 2 cells.*step too long.*s = 9"):
        result = ee.sweep(SIS, {"s": [1, 9]}, [0, 5], replicates=3, dt=0.015)
    assert result.final[1].isnull().all()
    assert (result.survivors[1] == "unknown").all()
    with pytest.warns(ee.ResultWarning, match="takes N below zero"):
        path = ee.simulate(model_of({"N": "-N"}, noise={"N": "1"}), [0, 20], dt=0.01)
    assert path.status == ee.Status.NEGATIVE


def test_a_state_that_only_follows_a_rough_one_is_not_too_fast_but_a_quick_turn_is():
    model = model_of({"x": "w*y", "y": "-w*x"}, {"w": 1}, signed=["x", "y"], noise={"y": "3"})
    with pytest.warns(ee.ResultWarning, match="1 of 2 cells"):
        result = ee.sweep(model, {"w": [1, 30]}, [0, 100], replicates=64, dt=0.02, summaries=False)
    assert (result.status.values == [[ee.Status.OK], [ee.Status.STEP_TOO_LONG]]).all()


@pytest.mark.parametrize(
    ("rate", "noise", "caught"),
    [
        ("a*cos(2*pi*t)", "1", ee.InputError),
        ("a*sin(pi*t)^2", "1", ee.InputError),
        ("0", "1 + a*sin(2*pi*t)", ee.ResultWarning),
        ("0", "if(mod(t, 1) < 0.5, a, 0)", ee.ResultWarning),
        ("cos(2*pi*t/365) + a*cos(2*pi*t)", "1", ee.ResultWarning),
        ("exp(-t)*a*cos(2*pi*t)", "1", ee.ResultWarning),
    ],
)
def test_steps_that_would_miss_a_rhythm_are_caught_unless_it_is_switched_off(rate, noise, caught):
    """The tests raise this warning as an error."""
    model = model_of({"N": f"({rate})*N"}, {"a": 0}, noise={"N": f"({noise})*N"})
    with pytest.raises(caught, match=r"period of 1, and dt is 0\.2"):
        ee.simulate(model.replace(a=1), [0, 9], dt=0.2)
    with pytest.raises(caught, match=r"period of 1, and dt is 0\.2"):
        ee.sweep(model, {"a": [0, 1]}, [0, 9], dt=0.2)
    check_forcing(model, 0.2, {})
    check_forcing(model.replace(a=1), 0.12, {})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"seed": 1}, "dt is None"),
        ({"dt": -1}, "dt is -1"),
        ({"dt": 1e-12}, "too many"),
        ({"dt": 0.1, "seed": 0.5}, "whole number"),
        ({"dt": 0.1, "solver": "kvaerno5", "rtol": 1e-3}, "no use for rtol or solver"),
    ],
)
def test_arguments_that_make_no_sense_are_refused(options, words):
    with pytest.raises(ee.InputError, match=words):
        ee.simulate(LOGISTIC, [0, 1], **options)
    with pytest.raises(ee.InputError, match=words):
        ee.sweep(LOGISTIC, {"s": [1]}, [0, 1], **options)


def test_other_refusals():
    with pytest.raises(ee.InputError, match="has no noise"):
        ee.simulate(ee.load_model("sir"), [0, 1], seed=0)
    for options, words in [
        ({"exponent": True}, "no use for exponent"),
        ({"replicates": 0}, "from 1 to"),
        ({"replicates": 4 * 10**9}, "memory budget"),
        ({"extinct_below": -1}, "zero or more"),
    ]:
        with pytest.raises(ee.InputError, match=words):
            ee.sweep(LOGISTIC, {"s": [1]}, [0, 1], dt=0.1, **options)
    with pytest.raises(ee.InputError, match=r"\[noise\] n = .*Did you mean 'N'"):
        model_of({"N": "N"}, noise={"n": "1"})
    with pytest.raises(ee.InputError, match="keeps only its outputs"):
        ee.simulate(LOGISTIC, [1, 2], history=ee.simulate(LOGISTIC, np.linspace(0, 1, 5), dt=0.1))


def test_a_class_states_noise_and_is_saved_with_it():
    class Epidemic(ee.Model):
        beta: float = 2.0
        gamma: float = 1.0
        s: float = 1.0
        states = ("S", "I")
        initial = (0.7, 0.3)

        def rates(self, t, y, past):
            flow = self.beta * y[0] * y[1] - self.gamma * y[1]
            return [-flow, flow]

        def noise(self, t, y, past):
            return {"I": {"W": self.s * y[0] * y[1]}, "S": {"W": -self.s * y[0] * y[1]}}

    class Quiet(Epidemic):
        noise: float = dataclasses.field(default=0.1)

    saved = model_from_text(model_text(Epidemic()))
    assert ee.simulate(saved, [0, 1], dt=0.01).ys[-1] == pytest.approx(
        finals(SIS, 1, 0.01, 1, s=1)[0]
    )
    assert model_text(model_from_text(model_text(SIS))) == model_text(SIS)
    assert "[noise]" not in model_text(Quiet())


def test_the_commands_and_their_pictures(tmp_path, capsys):
    ee.save_model(LOGISTIC, file := str(tmp_path / "logistic.toml"))
    common, picture = [file, "--time", "0:40:5", "--dt", "0.02", "--seed", "5"], tmp_path / "a.svg"
    assert run(["simulate", *common, "--replicate", "2", "--json"]) == 0
    end = json.loads(capsys.readouterr().out)["ys"][-1]
    assert run(["simulate", *common, "--replicates", "9", "--json", "--plot", str(picture)]) == 0
    assert json.loads(capsys.readouterr().out)["variables"]["final"]["data"][2] == pytest.approx(
        end
    )
    assert run(["sweep", *common, "--replicates", "9", "--vary", "s=0.1:3:2"]) == 0
    assert "50.0%" in capsys.readouterr().out
    assert run(["sweep", *common, "--vary", "s=0.1:3:2", "--state", "N"]) == 2
    assert capsys.readouterr().err.endswith("--plot draws. Give --plot.\n")
    result = ee.sweep(LOGISTIC, {"s": [0.1, 3]}, [0, 40], replicates=9, dt=0.02)
    quantiles, chance = ee.plot.ensemble(result, "N").axes
    assert quantiles.lines[0].get_ydata() == pytest.approx(result.final.median("replicate")[:, 0])
    assert chance.lines[0].get_ydata().tolist() == [0, 1]


def test_noise_reads_the_past_at_the_delay_that_its_state_sets():
    """While it reads the history, which is t, N's noise is N (t - 5 - N) / 20, as is M's."""
    model = model_from_text(
        """
        signed = ["x"]
        [equations]
        N = 0
        M = 0
        x = 1
        [noise]
        N = { W = "N*x(t - 5 - N)/20" }
        M = { W = "M*(t - 5 - M)/20" }
        [initial]
        N = 3
        M = 3
        [history]
        x = "t"
        """
    )
    path = ee.simulate(model, [0, 1], seed=3, dt=0.01)
    assert float(path["N"][-1]) == pytest.approx(float(path["M"][-1]), rel=1e-9)
    assert abs(path["N"][-1] - 3) > 0.01
