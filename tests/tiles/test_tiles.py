import math
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from ecoepi_jax._grid.words import name_rows
from ecoepi_jax._support import devices
from ecoepi_jax._tiles.cutting import cut, tile_shape


@settings(max_examples=200)
@given(
    st.lists(st.tuples(st.integers(1, 14), st.booleans()), min_size=1, max_size=4),
    st.integers(4, 500),
)
def test_tiles_cover_each_cell_once_and_respect_their_size(axes, size):
    shape, short = zip(*axes, strict=True)
    extents = tile_shape(shape, size, np.flatnonzero(short))
    assert math.prod(extents) <= size
    covered = np.zeros(shape, int)
    for tile in cut(shape, extents):
        covered[tile] += 1
    assert (covered == 1).all()


def test_tiles_are_square_or_long_where_asked():
    assert tile_shape((512, 512), 16384) == (128, 128)
    assert tile_shape((32, 32), 256, [1]) == (32, 8)
    assert tile_shape((32, 32), 256, [0]) == (8, 32)
    assert tile_shape((130,), 128) == (65,)


@settings(max_examples=100)
@given(arrays(np.uint8, array_shapes(min_dims=2, max_dims=2), elements=st.integers(0, 2)))
def test_each_row_gets_its_own_name(rows):
    assert name_rows(rows, str).tolist() == [str(row) for row in rows]


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(devices, "core_count", lambda: 2)  # and a spare


def test_spread_uses_every_core_at_once(three_threads):
    together = threading.Barrier(3, timeout=30)

    def square(item, device):
        together.wait()
        return item**2

    assert dict(devices.spread(square, range(9))) == {i: i**2 for i in range(9)}


def test_spread_keeps_to_its_limit(three_threads):
    threads = dict(devices.spread(lambda *_: threading.get_ident(), range(50), most=1))
    assert set(threads.values()) == {threading.get_ident()}


def test_spread_reads_lazily_and_stops_at_an_error(three_threads):
    items = iter(range(10**6))

    def fail(item, device):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        list(devices.spread(fail, items))
    assert next(items) == 3


def test_threads_keep_the_callers_settings(three_threads):
    def settings(item, device):
        return jnp.ones(1).dtype.name, jax.config.jax_disable_jit, np.geterr()["divide"]

    with jax.enable_x64(False), jax.disable_jit(), np.errstate(divide="raise"):
        seen = dict(devices.spread(settings, range(6)))
    assert set(seen.values()) == {("float32", True, "raise")}
