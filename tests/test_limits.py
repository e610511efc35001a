"""Every cell of the table of tools and kinds of model in docs/limits.md.

Each model is Hutchinson's, N' = r N (1 - D), with another delayed density D or further features.
"""

import functools
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import ecoepi_jax as ee
from ecoepi_jax._model_file.file_model import model_from_text

PULSE = '[[events]]\nevery = 2\nset = { N = "N^0.9" }\n'
CULL = '[[events]]\nwhen = "N > 1.01"\nset = { N = 0.9 }\n'
NOISE = '[noise]\nN = "s*N"\n'
TS, R, START = np.arange(9.0) * 0.9, 0.7, 0.5
_AGES = np.linspace(0, 12, 6001)
_GAMMA = stats.gamma.pdf(_AGES, 6.5, scale=1 / 6.5)


class Kind(NamedTuple):
    delayed: str
    by_hand: Callable  # (t, N, past) -> D
    transform: Callable = lambda z: np.exp(-z)  # of the kernel, at the equilibrium N = 1
    features: str = ""
    free: tuple[str, ...] = ("r",)


def fixed(t, N, past):
    return past(t - 1)


def crowded(t, N, past):
    return past(t - 0.5 - N / (1 + N))


KINDS = {
    "in time": Kind("N(t - 1 - sin(t)/5)", lambda t, N, past: past(t - 1 - np.sin(t) / 5)),
    "with state": Kind("N(t - 0.5 - c*N/(1 + N))", crowded, free=("r", "c")),
    "integral": Kind(
        "integral(N(t - u), u, 0.5, 1.5)",
        lambda t, N, past: past(t - np.linspace(0.5005, 1.4995, 1000)).mean(),
        lambda z: np.exp(-z) * np.sinh(z / 2) / (z / 2),
    ),
    "gamma": Kind(
        "gamma_delay(N, m, k)",
        lambda t, N, past: past(t - _AGES) @ _GAMMA / _GAMMA.sum(),
        lambda z: (1 + z / 6.5) ** -6.5,
        free=("m", "k"),
    ),
    "pulses": Kind("N(t - 1)", fixed, features=PULSE),
    "when": Kind("N(t - 1)", fixed, features=CULL),
    "noise": Kind("N(t - 1)", fixed, features=NOISE),
    "together": Kind("N(t - 0.5 - c*N/(1 + N))", crowded, features=PULSE + NOISE),
}


def model_for(kind):
    return model_from_text(
        f'[equations]\nN = "r*N*(1 - {kind.delayed})"\n[parameters]\nr = {R}\ns = 0.001\n'
        "c = 1\nm = 1\nk = 6.5\n"
        f"[initial]\nN = {START}\n{kind.features}"
    )


@functools.cache
def by_hand(kind, h=1 / 500):
    """The midpoint rule for log N, without the noise. It is right to about 1e-3."""
    times = np.arange(round(TS[-1] / h) + 1) * h
    N = np.full(len(times), START)
    for i, t in enumerate(times[:-1]):
        past = functools.partial(np.interp, xp=times[: i + 1], fp=N[: i + 1])
        N[i + 1] = N[i] * np.exp(h * R * (1 - kind.by_hand(t + h / 2, N[i], past)))
        if PULSE in kind.features and (i + 1) % round(2 / h) == 0:
            N[i + 1] **= 0.9
        if CULL in kind.features and N[i + 1] > 1.01:
            N[i + 1] = 0.9
    return np.interp(TS, times, N)


def follows(kind, values, rtol=1e-3):
    np.testing.assert_allclose(np.ravel(values), by_hand(kind), rtol=rtol)


def rightmost(kind):
    return optimize.newton(lambda z: z + R * kind.transform(z), -0.5 + 1j)


def threshold(kind):
    omega = optimize.brentq(lambda w: kind.transform(1j * w).real, 1, 2.5)
    return omega / abs(kind.transform(1j * omega))


def simulate(kind, model):
    follows(kind, ee.simulate(model, TS).ys)


def sweep(kind, model):
    follows(kind, ee.sweep(model, {"r": [R]}, TS, trajectories=True, summaries=False).trajectory)


def noisy_paths(kind, model):
    path = ee.simulate(model, TS, seed=1, dt=0.01).ys
    options = {"replicates": 2, "seed": 1, "dt": 0.01, "trajectories": True}
    first, second = ee.sweep(model, {"r": [R]}, TS, **options).trajectory.values[0]
    follows(kind, path, 1e-2)
    np.testing.assert_allclose(first, path, rtol=1e-12)
    assert 1e-5 < np.abs(first - second).max() < 1e-2


def fit(kind, model):
    true = {name: model.parameters[name] for name in kind.free}
    bounds = {name: (0.6 * value, 1.3 * value) for name, value in true.items()}
    wrong = model.replace(**{name: high for name, (_, high) in bounds.items()})
    found = ee.fit(wrong, ee.read_series({"t": TS, "N": by_hand(kind)}), bounds, starts=2)
    assert found.parameters == pytest.approx(true, rel=1e-2)


def for_diffrax(kind, model):
    terms, solver, controller = ee.for_diffrax(
        model, diffrax.Tsit5(), diffrax.PIDController(1e-8, 1e-10)
    )
    options = {"stepsize_controller": controller, "saveat": diffrax.SaveAt(ts=TS)}
    run = diffrax.diffeqsolve(terms, solver, 0, TS[-1], None, jnp.array([START]), **options)
    follows(kind, run.ys)


def equilibria(kind, model):
    _, full = ee.equilibria(model)
    assert (full["N"], full.rightmost_root) == pytest.approx((1, rightmost(kind)))


def hopf_points(kind, model):
    (point,) = ee.hopf_points(model, "r", (1, 3), community="N")
    assert point.value == pytest.approx(threshold(kind))


def stability_map(kind, model):
    found = ee.stability_map(model, {"r": threshold(kind) * np.array([0.999, 1.001])}, ["N"])
    assert found.unstable_roots.values.ravel().tolist() == [0, 2]


def periodic_orbit(kind, model):
    if PULSE in kind.features or "sin" in kind.delayed:
        assert ee.periodic_orbit(model).mean == pytest.approx(1)
        return
    model = model.replace(r=1.1 * threshold(kind))
    highest = ee.simulate(model, np.append(0, np.linspace(190, 200, 4001)))["N"].max()
    assert ee.periodic_orbit(model).maximum == pytest.approx(float(highest), rel=1e-4)


def decay(kind, h=1 / 100, end=80):
    """The rate at which a small disturbance of N = 1 dies away, by the midpoint rule."""
    if "sin" not in kind.delayed:
        return rightmost(kind).real
    times = np.arange(round(end / h) + 1) * h
    x = np.ones(len(times))
    for i, t in enumerate(times[:-1]):
        past = functools.partial(np.interp, xp=times[: i + 1], fp=x[: i + 1])
        x[i + 1] = x[i] - h * R * kind.by_hand(t + h / 2, 1, past)
    return np.polyfit(times, np.log(np.hypot(x, np.gradient(x, h))), 1)[0]


def lyapunov_exponents(kind, model):
    found = ee.lyapunov_exponents(model, 1, duration=100)
    assert found[0] == pytest.approx(decay(kind), abs=0.02)


def attractors(kind, model):
    (found,) = ee.attractors(model, starts=4)
    if CULL in kind.features:  # culled whenever it overshoots, it may cycle or come to rest
        assert found.maximum <= 1.01 + 1e-6
    else:
        assert found.mean == pytest.approx(1, rel=1e-4)


def cells():
    page = (Path(__file__).parents[1] / "docs" / "limits.md").read_text("utf-8")
    table = page.split("## Which tool takes which model")[1].split("\n#")[0]
    rows = [re.split(r" *\| *", line)[1:-1] for line in table.splitlines() if line.startswith("|")]
    names = [name.strip("`") for name in rows[0][1:]]
    assert names == list(KINDS)
    for column, name in enumerate(names, 1):
        for row in rows[2:]:
            tool = "noisy_paths" if "seed" in row[0] else row[0].split("`")[1]
            yield pytest.param(globals()[tool], KINDS[name], row[column], id=f"{tool}-{name}")


@pytest.mark.parametrize(("tool", "kind", "cell"), list(cells()))
def test_a_cell_holds(tool, kind, cell):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if cell == "no":
            with pytest.raises(ee.InputError, match=r"simulate|sweep|\[noise\]"):
                tool(kind, model_for(kind))
            return
        tool(kind, model_for(kind))
    said = any("without its noise" in str(warning.message) for warning in caught)
    assert cell == ("says so" if said else "yes")
