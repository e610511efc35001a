"""The syntax of switches, [[events]] and [inputs], and saving them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from written import event, in_class, in_file

import ecoepi_jax as ee
from ecoepi_jax._model.events import events
from ecoepi_jax._model.forcing import forcing
from ecoepi_jax._model.system import jump
from ecoepi_jax._model_file.expression import parse, to_text


def value(text, **parameters):
    model = in_file({"y": text}, {"y": 1}, **parameters)
    return float(model.rates(2.0, np.ones(1), None)[0])


numbers = st.sampled_from(["a", "b", "t", "0", "2"])
expressions = st.recursive(
    numbers,
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "*", "-", "<", "<=", ">", "==", "!="]), inner).map(
            lambda parts: "({}) {} ({})".format(*parts)
        ),
        st.tuples(numbers, numbers, inner).map(lambda x: "not {} < {} and not ({})".format(*x)),
        st.tuples(numbers, numbers, numbers).map(
            lambda x: "{0} < {1} <= {2} or {2} > {0} and {1} != {2}".format(*x)
        ),
    ),
    max_leaves=6,
)


@given(expressions)
def test_comparisons_and_logic_read_as_in_python_and_are_written_back(text):
    expected = eval(text, {"a": 1.5, "b": -3, "t": 2})
    assert value(text, a=1.5, b=-3) == value(to_text(parse(text)), a=1.5, b=-3) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("heaviside(t - 2) + 10*heaviside(t - 2, 0.5) + 100*heaviside(-t)", 6),
        ("mod(-t, 3) + 10*floor(-t/3) + 100*ceil(t/3) + 1000*sign(t - 2)", 91),
        ("if(t ≥ 2, 4, 5) - (t ≠ 2)", 4),
    ],
)
def test_the_functions_that_switch(text, expected):
    assert value(text) == expected


def test_a_declared_name_wins_over_a_new_keyword():
    names = {"not": 2, "and": 3, "or": 5, "if": 7, "mod": 11, "period": 13, "events": 17}
    assert value("not - and*or + if*mod + period + events", **names) == 94
    delayed = in_file({"floor": "-floor(t - 1)"}, {"floor": 1})
    assert delayed.rates(0.0, np.ones(1), lambda state, delay: 8 * delay) == [-8]
    named = in_class(lambda p, t, y, past: p.period * y, {"y": 1}, period=2.0)
    assert forcing(named).period is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (event("at = 1\nevery = 2", y=1), "Event 1: Give exactly one of"),
        (event("every = -2", y=1), "every is -2. Give a positive time"),
        (event('at = "y"', y=1), "A time is made of numbers and parameters"),
        (event('when = "y - 1"', y=1), "when must be a comparison"),
        (event("at = 1\nuntil = 2", y=1), "from and until go with every"),
        (event("evry = 1", y=1), "Did you mean 'every'"),
        (event("at = 1", Y=1), "Unknown state 'Y'. Did you mean 'y'"),
        (event("at = 1", y="y + q"), r'y = "y \+ q": Unknown name'),
        (event("at = 1"), "Say what it does"),
        ("[events]\nat = 1", "double brackets"),
        ("[inputs]\nu = 3", r"\[inputs\] u: Give"),
        ("[inputs]\nu = { times = [0, 0], values = [1, 2] }", "remove repeats"),
        ("[inputs]\nu = { times = [0, 1], values = [1] }", "2 times and 1 values"),
        ("[inputs]\nu = { times = [0, 1], values = [1, nan] }", "has a gap: entry 2"),
        ("[inputs]\nu = { times = [0, 1], values = [1, 'a'] }", "not a list of numbers"),
        ("[inputs]\ny = { times = [0, 1], values = [1, 2] }", r"also in \[equations\]"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(ee.InputError, match=message):
        in_file({"y": "-y"}, {"y": 1}, text)


def test_the_events_and_period_of_a_class_are_saved(tmp_path):
    class Managed(ee.Model):
        T: float = 2.0
        states = ("x", "y")
        initial = (1.0, 2.0)

        @property
        def forcing_period(self):
            return 3 * self.T

        def rates(self, t, y, past):
            return -y

        def events(self):
            return [
                ee.Event(at=np.arange(500) / 7, set=lambda t, y, past: {"y": t}, name="counted"),
                ee.Event(at=[1, self.T], set=lambda t, y, past: y[::-1]),
                ee.Event(every=self.T, start=1, until=9, set=lambda t, y, p: {"x": p("y", self.T)}),
                ee.Event(when=lambda t, y, past: (y[0] > 1) & (t < 4), set=lambda *_: {"x": 0}),
            ]

    def described(model):
        y, listed = np.array([3.0, 5.0]), events(model)
        return forcing(model), [
            (
                (x.name, x.every, x.start, x.until, sorted(np.hstack([[], *x.listed]))),
                [bool(x.when(t, y, None)) for t in (3.0, 5.0)] if x.when else None,
                jump(model, number, 0.5, y, [7.0]).tolist(),
            )
            for number, x in enumerate(listed)
        ]

    ee.save_model(Managed(), tmp_path / "a.toml")
    ee.save_model(ee.load_model(tmp_path / "a.toml").replace(T=4), tmp_path / "b.toml")
    assert described(ee.load_model(tmp_path / "b.toml")) == described(Managed(T=4))
    assert forcing(Managed()).period == 6
