import io

import matplotlib
import numpy as np
import pytest

import ecoepi_jax as ee
from ecoepi_jax._equilibria import Equilibrium
from ecoepi_jax.plot._style import new_figure

TS = np.linspace(0, 10, 101)


def solution(**columns):
    return ee.Solution(TS, np.transpose(list(columns.values())), 0, 0, tuple(columns), (), None)


def test_states_share_axes_unless_one_would_be_flattened():
    before = dict(matplotlib.rcParams)
    (shared,) = ee.plot.time_series(solution(S=TS, I=2 * TS)).axes
    np.testing.assert_array_equal(shared.lines[1].get_xydata(), np.c_[TS, 2 * TS])
    apart = ee.plot.time_series(solution(S=TS, mu1=1e-4 * TS)).axes
    assert [ax.get_ylabel() for ax in apart] == ["$S$", "$μ_{1}$"]
    assert dict(matplotlib.rcParams) == before


def test_a_portrait_marks_equilibria_in_the_chosen_states():
    point = Equilibrium("a+b+c", np.array([1.0, 2, 3]), True, 0, -1, "isolated")
    run, ax = solution(a=TS, b=TS**2, c=-TS), new_figure().subplots()
    ee.plot.phase_portrait(run, ["c", "a"], equilibria=[point], ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), np.c_[-TS, TS])
    assert ax.lines[-1].get_xydata().tolist() == [[3, 1]]
    assert ee.plot.phase_portrait(run).axes[0].name == "3d"


def test_one_state_is_drawn_against_its_past():
    earlier, now = ee.plot.phase_portrait(solution(N=TS), lag=2).axes[0].lines[0].get_data()
    np.testing.assert_allclose(now - earlier, 2)
    with pytest.raises(ee.InputError, match="lag"):
        ee.plot.phase_portrait(solution(N=TS))


@pytest.mark.parametrize("roots", [[0.01 + 0.1j, 0.01 - 0.1j, -5 + 40j], [0j], [-1e-9, -1e9], [1j]])
def test_a_spectrum_shows_every_root_and_the_axis(roots):
    (ax,) = ee.plot.spectrum(np.array(roots)).axes
    drawn = ax.collections[0].get_offsets()
    assert {complex(*point) for point in drawn} == {*roots, *np.conj(roots)}
    assert ax.get_xlim()[0] < min(0, *drawn[:, 0]) <= max(0, *drawn[:, 0]) < ax.get_xlim()[1]
    assert np.abs(drawn[:, 1]).max() < ax.get_ylim()[1]


def test_names_are_never_read_as_mathematics():
    names = [r"$\nonsense$", "_hidden", "a_b_c", "x^"]
    figure = ee.plot.time_series(solution(**dict.fromkeys(names, TS)))
    figure.savefig(io.BytesIO(), format="svg")
    assert len(figure.axes[0].get_legend().texts) == len(names)
