import jax
import numpy as np
import pytest
from linear_systems import as_lanes, linear
from scipy.special import lambertw
from stability_models import Cubic, LotkaVolterra, Scalar, Seir, lambert_roots

import ecoepi_jax as ee
from ecoepi_jax._equilibria import newton
from ecoepi_jax._grid.stability_job import MapStatus, map_tile
from ecoepi_jax._roots import determinants, proof, verdict
from ecoepi_jax._roots import kernels as root_kernels
from ecoepi_jax._support import batches as lanes


def block(**axes):
    columns = np.meshgrid(*axes.values(), indexing="ij")
    return {name: column.ravel().astype(float) for name, column in zip(axes, columns, strict=True)}


def tile(model, values, community):
    return {name: array[:, 0] for name, array in map_tile(model, values, [community]).items()}


def root(result):
    return result["abscissa"] + 1j * result["frequency"]


@pytest.fixture
def fast_path_only(monkeypatch):
    monkeypatch.delattr(verdict, "_judge_one")


def test_the_reference_grid(shared, fast_path_only):
    beta, tau, real, imaginary = np.loadtxt(
        shared / "reference" / "zhou-cui-grid.csv", delimiter=",", skiprows=1, unpack=True
    )
    result = tile(ee.models.ZhouCui(), {"beta": beta, "tau": tau}, "S+I+P")
    np.testing.assert_allclose(root(result), real + 1j * imaginary, rtol=0, atol=1e-9)


def test_every_cell_has_lamberts_root_and_count(fast_path_only):
    values = block(b=np.linspace(-3, 3, 60), tau=np.geomspace(0.01, 40, 50))
    result = tile(Scalar(a=-0.5), values, "x")
    b, tau = values.values()
    exact = -0.5 + lambertw(b * tau * np.exp(0.5 * tau), tol=1e-13) / tau
    np.testing.assert_allclose(root(result), exact, rtol=1e-10)
    counts = [
        (lambert_roots(-0.5, *cell).real > 0).sum() for cell in zip(b[::7], tau[::7], strict=True)
    ]
    np.testing.assert_array_equal(result["unstable_roots"][::7], counts)
    np.testing.assert_array_equal(result["stable"], exact.real < 0)


def test_a_wrong_guess_is_caught_by_the_count(monkeypatch):
    def third_root(block, lanes, intervals):
        return np.full((2, len(lanes)), lambert_roots(0, -1, 1)[2])

    monkeypatch.setattr(proof, "_guesses", third_root)
    result = tile(Scalar(), block(b=[-1, -1.1]), "x")
    np.testing.assert_allclose(root(result), lambertw([-1, -1.1]), rtol=1e-12)


def test_each_kind_of_cell_has_its_status():
    cells = {
        MapStatus.OK: (0, -1 / np.e, 1),  # a double root
        MapStatus.NEUTRAL: (0, -np.pi / 2, 1),
        MapStatus.CONTINUUM: (1, -1, 0.5),
        MapStatus.UNVERIFIED: (-0.5, -1, 1e8),
        MapStatus.INVALID: (0, -1, -1),
    }
    values = dict(zip(["a", "b", "tau"], np.array(list(cells.values())).T, strict=True))
    result = tile(Scalar(), values, "x")
    assert result["status"].tolist() == list(cells)
    np.testing.assert_allclose(result["abscissa"], [-1, 0, np.nan, np.nan, np.nan], atol=1e-7)
    assert result["stable"].tolist() == [1, 0, 0, 0, 0]


def test_all_communities_agree_with_equilibria():
    model, names = ee.models.ZhouCui(), ["none", "S", "P", "S+I", "S+I+P"]
    values = block(beta=np.geomspace(1e-5, 0.02, 30), tau=np.linspace(0, 60, 20))
    result = map_tile(model, values, names)
    assert (result["status"][:, :2] == MapStatus.SINGULAR).all()
    thresholds = np.array([np.inf, 0.03, 0.03 + 8 / 150.5]) / 1000
    np.testing.assert_array_equal(result["equilibria"][:, 2:], values["beta"][:, None] > thresholds)
    for cell in range(200, 600, 57):
        changed = model.replace(**{name: column[cell] for name, column in values.items()})
        for i, equilibrium in enumerate(ee.equilibria(changed, names[3:]), 3):
            assert root(result)[cell, i] == pytest.approx(equilibrium.rightmost_root, rel=1e-10)
            assert result["unstable_roots"][cell, i] == equilibrium.unstable_roots


@pytest.mark.parametrize(
    "values",
    [
        block(a=np.linspace(-1, 1, 150), b=np.linspace(-1, 2, 150)),
        block(a=np.linspace(-1, 1.1, 150), b=np.linspace(-5, 0.1, 150)),
        dict(zip("ab", np.random.default_rng(0).uniform(-1, 1, (2, 3000)), strict=True)),
    ],
    ids=["a wide cusp", "the tip of a cusp", "a table"],
)
def test_every_equilibrium_of_a_cusp_is_counted(values):
    result = tile(Cubic(), values, "x")
    three = 4 * values["b"] ** 3 > 27 * values["a"] ** 2
    assert three.any()
    np.testing.assert_array_equal(result["equilibria"], 1 + 2 * three)
    np.testing.assert_array_equal(result["stable"], 1 + three)
    for cell in np.flatnonzero(three)[::97]:
        a, b = values["a"][cell], values["b"][cell]
        assert result["abscissa"][cell] == pytest.approx(
            (b - 3 * np.roots([1, 0, -b, -a]) ** 2).min()
        )


def test_an_island_of_equilibria_between_the_anchors():
    class Island(Cubic):
        def rates(self, t, y, past):
            return [(1 - y[0]) * ((y[0] - 5) ** 2 + self.a**2 + self.b**2 - 0.02**2)]

    values = block(a=np.linspace(-0.31, 0.69, 100), b=np.linspace(-0.62, 0.37, 101) + 1e-3)
    inside = values["a"] ** 2 + values["b"] ** 2 < 0.02**2
    assert 0 < inside.sum() < 20
    np.testing.assert_array_equal(tile(Island(), values, "x")["equilibria"], 1 + 2 * inside)


def test_a_few_bistable_cells_in_a_corner_of_a_table():
    class Corner(Cubic):
        c: float = 0.0
        d: float = 0.0
        e: float = 0.0

        def rates(self, t, y, past):
            depth = self.a + self.b + self.c + self.d + self.e - 4.35
            return [(1 - y[0]) * ((y[0] - 5) ** 2 - depth)]

    values = dict(zip("abcde", np.random.default_rng(3).random((5, 4000)), strict=True))
    inside = sum(values.values()) > 4.35
    assert 0 < inside.sum() < 6
    np.testing.assert_array_equal(tile(Corner(), values, "x")["equilibria"], 1 + 2 * inside)


def test_a_threshold_through_a_table_of_many_parameters():
    ranges = {"beta": (2e-5, 3e-4), "tau": (0, 9), "K": (200, 2000), "d": (0.01, 0.1)}
    values = {name: column.to_numpy() for name, column in ee.sobol(ranges, 4096).items()}
    model = ee.models.ZhouCui(mu1=0.0)
    persists = values["beta"] * values["K"] > values["d"] + 8 / 150.5
    assert 0.3 < persists.mean() < 0.7
    result = tile(model, values, "S+I+P")
    np.testing.assert_array_equal(result["equilibria"], persists)
    np.testing.assert_array_equal(np.isfinite(result["abscissa"]), persists)


def test_an_accelerator_gets_wide_calls_and_the_same_answers(monkeypatch):
    values = block(b=np.linspace(-3, 3, 60), tau=np.geomspace(0.01, 4, 50))
    expected, widths, on_device = tile(Scalar(a=-0.5), values, "x"), [], lanes.on_device

    def recorded(call, chunks, arrays):
        widths.append(arrays[0].shape[-1])
        return on_device(call, chunks, arrays)

    monkeypatch.setattr(lanes, "_platform", lambda device: "gpu")
    monkeypatch.setattr(lanes, "on_device", recorded)
    for name, column in tile(Scalar(a=-0.5), values, "x").items():
        np.testing.assert_allclose(column, expected[name], rtol=1e-12)
    assert min(widths) >= 16_384


def test_centres_are_neutral(fast_path_only):
    values = block(a=np.linspace(0.1, 1, 6), d=np.linspace(0.1, 1, 5))
    result = tile(LotkaVolterra(), values, "u+v")
    assert (result["status"] == MapStatus.NEUTRAL).all()
    np.testing.assert_allclose(result["frequency"], np.sqrt(values["a"] * values["d"]), rtol=1e-12)


def test_a_root_repeated_across_uncoupled_states(fast_path_only):
    result = tile(Seir(beta=0.1), block(mu=np.linspace(0.001, 0.01, 7), tau=[0, 1, 2]), "S")
    np.testing.assert_allclose(root(result), -np.linspace(0.001, 0.01, 7).repeat(3), rtol=1e-12)


class Ring(ee.Model):
    """Five like states in a ring, with two delays: Fourier modes separate its roots."""

    b: float = -1.0
    tau: float = 1.0
    states = signed = tuple("vwxyz")

    def rates(self, t, y, past):
        names = self.states
        return [
            -y[i] + self.b * past(names[i - 1], self.tau if i else 2 * self.tau + 1)
            for i in range(5)
        ]


def test_five_states_and_two_delays(fast_path_only):
    values = block(b=np.linspace(-2, -0.2, 8), tau=np.linspace(0, 4, 6))
    result = tile(Ring(), values, "v+w+x+y+z")
    lag = ((6 * values["tau"] + 1) / 5)[:, None]  # only the total round the ring matters
    gains = values["b"][:, None] * np.exp(2j * np.pi * np.arange(5) / 5)
    modes = -1 + lambertw(gains * lag * np.exp(lag), tol=1e-13) / lag
    np.testing.assert_allclose(result["abscissa"], modes.real.max(axis=1), atol=1e-10)


def a_recipe():
    block = as_lanes([linear([[-1, 1], [1, 0]], [[0, 0], [0, -1]], [1])])
    return determinants.prepare(block, block)[0]


@pytest.mark.parametrize(
    ("kernel", "shared", "rows"),
    [
        (newton.seek, ee.models.ZhouCui(), [(11,), (3,), (3,), ()]),
        (newton.seek, Seir(), [(7,), (4,), (4,), ()]),
        (newton.examine, ee.models.ZhouCui(), [(11,), (3,), (3,)]),
        (root_kernels.prove, a_recipe(), [(4,), (), (10,), (10,), (2,), *[(1, 2)] * 3]),
    ],
)
def test_the_kernels_lower_for_cuda_as_plain_arithmetic(kernel, shared, rows):
    function, numbers = lanes.compiled(kernel, shared)
    arrays = [jax.ShapeDtypeStruct((*shape, 32_768), float) for shape in rows]
    text = jax.export.export(function, platforms=["cuda"])(numbers, *arrays).mlir_module()
    assert "stablehlo.while" in text
    for unwanted in ("stablehlo.custom_call", "xla_cpu", "stablehlo.send", "stablehlo.outfeed"):
        assert unwanted not in text
