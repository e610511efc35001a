import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from ecoepi_jax._bifurcation import continuation as core


class Ellipse(core.Problem):
    def __init__(self, axes=(1.0, 1.0), limits=(), matrix=np.array):
        self.scale, self.limits, self.matrix = np.array(axes), limits, matrix

    def equations(self, u):
        unit = u / self.scale
        return np.array([unit @ unit - 1]), self.matrix([2 * unit / self.scale])

    def tests(self, point):
        return {"fold": point.tangent[1], "half": point.u[0] / self.scale[0] - 0.5}


def start_on(problem):
    return core.correct(problem, problem.scale * [0.9, 0.1], np.array([0.0, 1.0]))


@given(st.floats(-6, 9), st.floats(-6, 9), st.sampled_from([np.array, sparse.csr_array]))
def test_a_closed_curve_is_followed_once_and_its_events_are_exact(a, b, matrix):
    problem = Ellipse((10**a, 10**b), matrix=matrix)
    curve = core.follow(start_on(problem))
    assert curve.reason == core.CLOSED
    assert [event.name for event in curve.events] == ["half", "fold", "fold", "half"]
    found = [event.point.u / problem.scale for event in curve.events]
    height = np.sqrt(0.75)
    np.testing.assert_allclose(found, [[0.5, height], [0, 1], [0, -1], [0.5, -height]], atol=1e-9)


def test_a_curve_ends_exactly_on_its_limits():
    problem = Ellipse(limits=[core.Limit(1, 0.0, 0.7, "out of range")])
    behind, ahead = core.follow_both_ways(start_on(problem))
    assert (behind.points[-1].u[1], ahead.points[-1].u[1]) == (0.0, 0.7)
    assert behind.reason == ahead.reason == "out of range"


def test_a_failure_returns_what_was_found_with_the_reason():
    class Broken(Ellipse):
        def equations(self, u):
            residual, jacobian = super().equations(u)
            return residual + (np.nan if u[1] > 0.5 else 0), jacobian

    curve = core.follow(start_on(Broken()))
    assert (curve.complete, curve.reason) == (False, core.STALLED)
    assert curve.points[-1].u[1] == pytest.approx(0.5, abs=1e-7)


def test_the_number_of_unknowns_may_change_between_steps():
    class Copies(core.Problem):
        """Every unknown but the last is the square of the last."""

        limits = (core.Limit(-1, 0.0, 1.0, "done"),)

        def __init__(self, count):
            self.scale = np.append(np.full(count, np.sqrt(count)), 1.0)

        def equations(self, u):
            count = len(u) - 1
            return u[:-1] - u[-1] ** 2, np.column_stack([np.eye(count), [-2 * u[-1]] * count])

        def adapted(self, point):
            u, tangent = (np.append(v[0] * 1.001, v) for v in (point.u, point.tangent))
            return core.Point(u, tangent, Copies(len(u) - 1))

        def offset(self, point, origin):
            return point.u[-2:] - origin.u[-2:]

    curve = core.follow(core.correct(Copies(1), np.zeros(2), np.array([0.0, 1.0])))
    assert curve.reason == "done"
    assert len(curve.points[-1].u) > 5
    np.testing.assert_allclose(curve.points[-1].u, 1.0, rtol=1e-12)
