import pytest
from linear_systems import as_lanes

from ecoepi_jax._roots import verdict


@pytest.fixture(scope="session", params=["alone", "in lanes"])
def judge(request):
    """The verdict on one equation, from each of the two kernels."""

    def in_lanes(equation):
        lanes = verdict.judge(as_lanes([equation, equation]))
        stable, unstable, root = (part[1].item() for part in lanes)
        return verdict.Verdict(stable if stable or unstable else None, unstable, root)

    return verdict.judge if request.param == "alone" else in_lanes


@pytest.fixture
def judge_without_fallback(monkeypatch):
    """The verdicts on a list of equations, none of which may be judged alone."""

    def in_lanes(equations):
        with monkeypatch.context() as patch:
            patch.delattr(verdict, "_judge_one")
            return verdict.judge(as_lanes(equations))

    return in_lanes
