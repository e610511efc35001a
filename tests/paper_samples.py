"""Random parameters for the built-in models, and the comparisons that the papers' tests share."""

import numpy as np
from hypothesis import strategies as st

import ecoepi_jax as ee
from ecoepi_jax._equilibria.judging import judge_examined
from ecoepi_jax._equilibria.steady import locate


def near(*bases, spread=1.0, where=lambda model: True, **fixed):
    """Models whose parameters are one of `bases`' times log-normal factors, and that meet `where`.

    Rejecting here, not with `assume`, lets a rare condition get its full count of examples.
    """

    def draw(seed):
        random = np.random.default_rng(seed)
        for _ in range(5000):
            base = bases[random.integers(len(bases))]
            values = {n: x * random.lognormal(0, spread) for n, x in base.parameters.items()}
            model = base.replace(**values | fixed)
            if where(model):
                return model
        raise AssertionError("no sample meets the condition")

    return st.sampled_from(range(400)).map(draw)


def named(theorems, name):
    (theorem,) = (each for each in theorems if each.name.startswith(name))
    return theorem


def general_equilibria(model):
    return {found.community: found for found in ee.equilibria(model)}


def verdict(model, state):
    """What `equilibria` says of the one at `state`, without the search for all the others."""
    model, _, examined = locate(model, state)
    return judge_examined(model, examined, 0.0)


def assert_same_equilibria(model, closed_forms, communities, ignore=()):
    """The general search finds the closed forms, and nothing else. Returns what it found."""
    found = [each for each in ee.equilibria(model) if each.community not in ignore]
    assert sorted(each.community for each in found) == sorted(communities[n] for n in closed_forms)
    states = {each.community: each.state for each in found}
    for name, state in closed_forms.items():
        np.testing.assert_allclose(states[communities[name]], state, rtol=1e-8)
    return {each.community: each for each in found}


def assert_same_crossings(model, community, crossings, up_to):
    points = ee.hopf_points(model, "tau", (0, up_to), community)
    points = [point for point in points if not point.invaders]
    np.testing.assert_allclose([p.value for p in points], [c.tau for c in crossings], rtol=1e-7)
    np.testing.assert_allclose([p.omega for p in points], [c.omega for c in crossings], rtol=1e-7)
    assert [np.sign(p.transversality) for p in points] == [c.direction for c in crossings]


def abscissa(model, state):
    return ee.roots(model, state, 1)[0].real


def late_states(model, duration):
    """The second half of a run from the model's start."""
    return np.asarray(ee.simulate(model, np.linspace(0, duration, 2001)).ys)[1000:]
