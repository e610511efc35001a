import functools
import re

import numpy as np
import pytest
from equations import model_of
from hypothesis import given, settings
from hypothesis import strategies as st
from textbook import BOOKS

import ecoepi_jax as ee


@functools.cache
def equilibria_of(name):
    return ee.equilibria(BOOKS[name].model())


def labelled(points):
    found = {}
    for point in points:
        found[point.community + " (2)" * (point.community in found)] = point
    return found


def stable(model):
    return [name for name, point in labelled(ee.equilibria(model)).items() if point.stable]


@pytest.mark.parametrize("name", BOOKS)
def test_equilibria_r0_and_threshold(name):
    model, expected = BOOKS[name].model(), BOOKS[name].expected()
    found = labelled(equilibria_of(name))
    assert found.keys() - {"none"} == expected.equilibria.keys()
    for community, state in expected.equilibria.items():
        np.testing.assert_allclose(found[community].state, state, rtol=1e-10)
        assert (found[community].kind, found[community].stable) == (
            "isolated",
            community in expected.stable,
        )
    if model.incidence(0.0, np.ones(len(model.states)), lambda state, delay: 1.0):
        R0 = ee.reproduction_number(model, found[expected.free])
        assert R0 == pytest.approx(expected.R0, rel=1e-11)  # noqa: SIM300
    parameter, value = expected.threshold
    sides = [stable(model.replace(**{parameter: value * (1 + d)})) for d in (-1e-4, 1e-4)]
    assert sides[0] != sides[1] and expected.stable in sides


def renamed(text, names):
    return re.sub(r"\b[A-Za-z]\w*", lambda word: names.get(word[0], word[0]), text)


def terms_of(text):
    """The terms of a sum, each with its sign."""
    found, depth = [""], 0
    for letter in text if text.startswith("-") else f"+{text}":
        depth += (letter == "(") - (letter == ")")
        if letter in "+-" and not depth:
            found.append("")
        found[-1] += letter
    return found[1:]


@settings(max_examples=12)
@given(
    st.sampled_from(list(BOOKS)),
    st.randoms(use_true_random=True),
    st.sampled_from([1e-9, 1, 1e9]),
    st.sampled_from([1e-9, 1, 1e9]),
)
def test_the_answers_do_not_depend_on_how_the_model_is_written(name, random, unit, speed):
    """Terms reordered, one added and subtracted, states renamed and permuted, and a counter."""
    book = BOOKS[name]
    random.seed(name)
    order = random.sample(list(book.equations), len(book.equations))
    new = {state: f"u{place}" for place, state in enumerate(order)}

    def in_new_units(text):
        text = renamed(text, new)
        return re.sub(r"u\d(\(t - \w+\))?", lambda read: f"({read[0]}/{unit})", text)

    def rewritten(text):
        extra = f"{random.uniform(1, 9):.2f}*{random.choice(order)}*{random.choice(order)}"
        parts = [*terms_of(text), f"+{extra}", f"-{extra}"]
        text = in_new_units(" ".join(random.sample(parts, len(parts))))
        return f"{unit}*{speed}*({text.replace('(t - ', f'(t - 1/{speed}*')})"

    equations = {new[state]: rewritten(book.equations[state]) for state in order}
    initial = {new[state]: value * unit for state, value in book.initial.items()}
    model = model_of(equations | {"tally": "u0"}, book.parameters, initial | {"tally": 0})
    original, found = equilibria_of(name), ee.equilibria(model)
    assert len(found) == len(original)
    for point in original:
        state = np.array([point[state] for state in order]) * unit
        (twin,) = [e for e in found if np.allclose(e.state[:-1], state, rtol=1e-9, atol=0)]
        assert (twin.kind, twin.stable) == (point.kind, point.stable)
        assert twin.rightmost_root == pytest.approx(point.rightmost_root * speed, rel=1e-7, abs=0)
