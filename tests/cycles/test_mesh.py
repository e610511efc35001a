import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecoepi_jax._cycles.mesh import DEGREE, Mesh
from ecoepi_jax._cycles.profile import Profile

PHASES = np.linspace(-1, 2, 6001)


def spike(phases, centre=0.3, sharpness=3.0):
    return np.exp(sharpness * (np.cos(2 * np.pi * (phases - centre)) - 1))[:, None]


def test_the_error_falls_with_the_order_of_the_polynomials():
    meshes = Mesh.uniform(20), Mesh.uniform(40)
    errors = [np.abs(Profile(m, spike(m.nodes))(PHASES) - spike(PHASES)).max() for m in meshes]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(DEGREE + 1, abs=0.3)


@given(centre=st.floats(0, 1), sharpness=st.floats(0.1, 300))
def test_a_fitted_profile_has_the_accuracy_and_the_extremes_of_its_function(centre, sharpness):
    profile = Profile.fitted(lambda s: spike(s, centre, sharpness), Mesh.uniform(30), 1e-9)
    assert len(profile.mesh) < 100
    assert np.abs(profile(PHASES) - spike(PHASES, centre, sharpness)).max() < 3e-8
    assert profile.maximum() == pytest.approx([1], abs=1e-8)
    assert profile.minimum() == pytest.approx([np.exp(-2 * sharpness)], abs=1e-8)
