"""`figure.show()` with a window, without a screen, and in a notebook."""

import sys
import types

import IPython
import IPython.display
import matplotlib
import pytest
from matplotlib import pyplot
from matplotlib.backend_bases import FigureManagerBase
from matplotlib.backends.backend_agg import FigureCanvasAgg

import ecoepi_jax as ee


@pytest.fixture
def figure():
    pyplot.switch_backend("agg")
    pyplot.close("all")
    settings = dict(matplotlib.rcParams)
    yield ee.plot.spectrum([-1 + 1j, -1 - 1j])
    pyplot.switch_backend("agg")
    assert pyplot.get_fignums() == []
    assert dict(matplotlib.rcParams) == settings


def test_without_a_screen_it_names_the_remedy(figure):
    with pytest.warns(UserWarning, match="savefig"):
        figure.show()


def test_a_window_opens_each_time_and_the_figure_outlives_it(figure, monkeypatch, tmp_path):
    shown = []

    class Window(FigureManagerBase):
        def show(self):
            shown.append(self.canvas.figure)

        @classmethod
        def start_main_loop(cls):
            pyplot.close("all")  # as the user would

    class Canvas(FigureCanvasAgg):
        manager_class = Window

    backend = types.ModuleType("windows")
    backend.FigureCanvas = Canvas
    monkeypatch.setitem(sys.modules, "windows", backend)
    pyplot.switch_backend("module://windows")
    figure.show()
    figure.show()
    assert shown == [figure, figure]
    figure.savefig(tmp_path / "after.png")


def test_a_notebook_displays_it(figure, monkeypatch):
    shown = []
    monkeypatch.setattr(IPython, "get_ipython", lambda: types.SimpleNamespace(kernel=object()))
    monkeypatch.setattr(IPython.display, "display", lambda x: shown.append(x._repr_png_()))
    figure.show()
    assert [image[:4] for image in shown] == [b"\x89PNG"]
