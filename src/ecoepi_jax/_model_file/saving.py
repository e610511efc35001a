"""Any model as a model file."""

import collections
import dataclasses
import itertools
import os
from collections.abc import Mapping, Sequence

import jax

from .._model.base import Model, is_traced
from .._model.program import Step, needed_for
from .._model.system import structure
from .._model.tracing import SWITCHES, trace_sections
from .._support.errors import InputError
from .._support.files import replacing
from .expression import Call, Chain, Expression, Name, Negative, Number, Power, is_name
from .file_model import FileModel, model_from_text
from .source import SECTIONS, Source

_TRACED = ("equations", "incidence", "initial", "history")
_WORTH_A_NAME = 3  # operations in a term that is used twice
_LONGEST = 40  # operations in any one expression, which keeps it within the reader's limits


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write `model` as a model file, with its present parameters and initial values.

    A class's equations are read from JAX's trace of them. One that needs an operation which model
    files lack, such as a comparison, raises `InputError`, and nothing is written.

    Example:
        >>> ee.save_model(ee.load_model("sir").replace(beta=2), "epidemic.toml")
        >>> ee.load_model("epidemic.toml").parameters
        {'beta': 2.0, 'gamma': 0.5, 'N': 1000.0}
    """
    text = model_text(model)
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def model_text(model: Model) -> str:
    """The text of a model file that loads as `model`."""
    structure(model)
    try:
        text = model_source(model).text()
        model_from_text(text)
    except InputError as error:
        raise InputError(f"{model.name} cannot be written as a model file. {error}") from None
    return text


def model_source(model: Model, sections: Sequence[str] = _TRACED) -> Source:
    """The expressions of `model`. Of a class, only the given `sections` are read."""
    if any(map(is_traced, jax.tree.leaves(model))):
        raise InputError("Its values are not known inside jit, vmap or grad. Save it outside.")
    source = model._equations.source if isinstance(model, FileModel) else _read(model, sections)
    values = {"parameters": model.parameters, "initial": model._start or {}}
    filled = {
        section: {**entries, **{k: Number(float(v)) for k, v in values.get(section, {}).items()}}
        for section, entries in source.sections.items()
    }
    return dataclasses.replace(source, sections=filled)


def _read(model: Model, sections: Sequence[str]) -> Source:
    taken = [*model.states, *model.parameters]
    if unusable := [name for name in taken if not is_name(name)]:
        raise InputError(f"The name {unusable[0]!r} is not made of letters and digits. Rename it.")
    steps, results = trace_sections(model, sections)
    if any(step.operation in SWITCHES.values() for step in steps):
        raise InputError("It compares or rounds numbers, which a model file cannot do.")
    trees, definitions = _trees(steps, results, taken)
    entries = {
        section: {state: trees[found[state]] for state in model.states if state in found}
        for section, found in results.items()
    }
    empty = {section: {} for section in SECTIONS}
    return Source(model.name, tuple(model.signed), empty | entries | {"definitions": definitions})


def _trees(
    steps: Sequence[Step], results: Mapping[str, Mapping[str, int]], taken: Sequence[str]
) -> tuple[dict[int, Expression], dict[str, Expression]]:
    """Each step's tree, and the definitions that stand for shared and long terms."""
    wanted = [position for found in results.values() for position in found.values()]
    needed = needed_for(steps, wanted)
    uses = collections.Counter([*wanted, *(i for step in needed for i in steps[step].inputs)])
    infections = set(results.get("incidence", {}).values())
    trees, sizes, definitions = {}, {}, {}
    for position in needed:
        step = steps[position]
        trees[position] = _tree(step, [trees[i] for i in step.inputs])
        sizes[position] = sum(sizes[i] for i in step.inputs) + bool(step.inputs)
        shared = uses[position] > 1 and sizes[position] >= (
            1 if position in infections else _WORTH_A_NAME
        )
        if shared or sizes[position] >= _LONGEST:
            name = _free_name("F" if position in infections else "G", {*taken, *definitions})
            definitions[name], trees[position], sizes[position] = trees[position], Name(name), 0
    return trees, definitions


def _free_name(letter: str, taken: set[str]) -> str:
    names = itertools.chain([letter], (f"{letter}{count}" for count in itertools.count(2)))
    return next(name for name in names if name not in taken)


def _tree(step: Step, inputs: list[Expression]) -> Expression:
    match step.operation, inputs:
        case "number", _:
            return Number(step.detail)
        case (("parameter" | "state"), _):
            return Name(step.detail)
        case "time", _:
            return Name("t")
        case "past", [delay]:
            return Call(step.detail, (Chain(Name("t"), (("-", delay),)),))
        case "negative", [operand]:
            return Negative(operand)
        case "power", [base, exponent]:
            return Power(base, exponent)
        case (("+" | "-" | "*" | "/") as operator, [left, right]):
            if isinstance(left, Chain) and (left.rest[0][0] in "+-") == (operator in "+-"):
                return Chain(left.first, (*left.rest, (operator, right)))
            return Chain(left, ((operator, right),))
    return Call(
        {"minimum": "min", "maximum": "max"}.get(step.operation, step.operation), tuple(inputs)
    )
