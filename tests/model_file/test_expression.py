import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ecoepi_jax as ee
from ecoepi_jax._model_file.compiler import Compiler
from ecoepi_jax._model_file.expression import parse, to_text
from ecoepi_jax._model_file.observed import observed

VALUES = {"a": 2.0, "b": 3.0, "c": 0.5, "lambda": 7.0, "μ": 0.25}


def value(text):
    compiler = Compiler((), VALUES)
    return compiler.program({"value": compiler.add(parse(text))})(VALUES)["value"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2", -4),
        ("a^b^2", 512),
        ("a**-1", 0.5),
        ("(-a)^3", -8),
        ("a/b*c", 1 / 3),
        ("a - b - c", -1.5),
        ("a*-b", -6),
        ("1/2*a", 1),
        ("1.e1 + .5 + 2E-1", 10.7),
        ("a×b − a·c – 1e−1", 4.9),
        ("a² + b⁻¹", 4 + 1 / 3),
        ("3·10⁻²", 0.03),
        ("[a + b]*{c}", 2.5),
        ("e^{-mu*a}", math.exp(-0.5)),
        ("λ + µ", 7.25),
        ("cos(pi) + ln(exp(a)) + log10(100)", 3),
        ("max(a, b, c) - min(a, b) + abs(-c) + pow(a, b)", 9.5),
        ("a\u00a0+\n\u200bb", 5),
    ],
)
def test_an_expression_means_what_it_does_on_paper(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


def _combined(inner):
    return st.one_of(
        st.tuples(inner, st.sampled_from([" + ", " - ", "*", "/"]), inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        inner.map("({})**2".format),
        inner.map("tanh({})".format),
    )


@settings(max_examples=200)
@given(st.recursive(st.sampled_from(["a", "b", "c", "1.5", "2e-3"]), _combined, max_leaves=10))
def test_the_value_is_pythons_and_survives_printing(text):
    try:
        expected = eval(text, {"tanh": math.tanh, **VALUES})
    except ZeroDivisionError:
        return
    assert value(text) == pytest.approx(expected, rel=1e-9, abs=1e-12)
    assert value(to_text(parse(text))) == value(text)


@settings(max_examples=300)
@given(st.text("ab1.e+-*/^()[],t _'²−", max_size=12) | st.text(max_size=6))
def test_any_text_gives_a_number_or_an_input_error(text):
    try:
        compiler = Compiler(["a"], ["b"])
        assert compiler.steps[compiler.add(parse(text))]
    except ee.InputError as error:
        assert str(error).endswith(".")


@pytest.mark.parametrize(
    "text",
    ["__import__('os')", "a.real", "a if b else c", "a & b", "open(a)", "a; b", "a = 1", "a % b"],
)
def test_python_is_not_an_expression(text):
    with pytest.raises(ee.InputError):
        value(text)


@pytest.mark.parametrize(
    "text", ["(" * 51 + "a" + ")" * 51, "-" * 3000 + "a", "a^" * 3000 + "a", "a+" * 5000 + "a"]
)
def test_size_and_nesting_are_limited(text):
    with pytest.raises(ee.InputError, match=r"\[definitions\]"):
        value(text)


def test_what_is_within_the_limits_is_read():
    assert value("(" * 50 + "a" + ")" * 50) == 2
    assert value("a+" * 4000 + "a") == 8002


def test_an_observed_expression_uses_states_and_parameters():
    model = ee.load_model("sir")
    program = observed(model, "(S + I)/N").program
    assert program.names == {"S", "I", "N"}
    assert program({"S": 1.0, "I": 2.0, "N": 4.0}) == {"(S + I)/N": 0.75}
    with pytest.raises(ee.InputError, match="past"):
        observed(model, "I(t - 1)")
