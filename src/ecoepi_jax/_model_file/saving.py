"""Any model as a model file."""

import collections
import contextlib
import dataclasses
import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._model.base import Model, is_traced
from .._model.distributed import NODES
from .._model.events import events
from .._model.inputs import Input
from .._model.noise import entries as noise_entries
from .._model.noise import has_noise, trace_noise
from .._model.program import COMPARISONS, LOGIC, Step, free_variables, needed_for
from .._model.system import structure
from .._model.tables import FOR_EVER, Lookup, Table
from .._model.tracing import trace_sections
from .._support.errors import InputError
from .._support.files import replacing
from .expression import Call, Chain, Expression, Name, Negative, Number, Power, is_name
from .file_model import FileModel, model_from_text
from .schedules import TIMING_KEYS, EventSource, table_text
from .source import SECTIONS, Source

_TRACED = ("equations", "incidence", "initial", "history")
_MOST_INLINE_ROWS = 2000  # of all inputs together, which then take a third of the largest file
_NAMES = {"minimum": "min", "maximum": "max", "where": "if", "logical_not": "not "}
_NAMES = {name: f" {sign} " for sign, name in (COMPARISONS | LOGIC).items()} | _NAMES
_WORTH_A_NAME = 3  # operations in a term that is used twice
_LONGEST = 40  # operations in any one expression, which keeps it within the reader's limits


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write `model` as a model file, with its present parameters and initial values.

    A class's equations are read from JAX's trace of them. One that needs an operation which model
    files lack, such as a sort, raises `InputError`, and nothing is written. Inputs are written
    inline, and long ones to `NAME.INPUT.csv` beside `NAME.toml`.

    Example:
        >>> ee.save_model(ee.load_model("sir").replace(beta=2), "epidemic.toml")
        >>> ee.load_model("epidemic.toml").parameters
        {'beta': 2.0, 'gamma': 0.5, 'N': 1000.0}
    """
    text, tables = _written(model, Path(path).stem)
    with contextlib.ExitStack() as written:  # no file is replaced until all are complete
        written.enter_context(replacing(path)).write_text(text, encoding="utf-8")
        for file, table in tables.items():
            written.enter_context(replacing(Path(path).parent / file)).write_text(table_text(table))


def model_text(model: Model) -> str:
    """The text of a model file that loads as `model`. Long inputs are in files of their own."""
    return _written(model, "model")[0]


def _written(model: Model, stem: str) -> tuple[str, dict[str, Input]]:
    """The model file, and the inputs that go into other files, by the names of those."""
    structure(model)
    try:
        source = model_source(model)
        long = sum(len(table.values) for table in source.inputs.values()) > _MOST_INLINE_ROWS
        files = {name: f"{stem}.{name}.csv" for name in source.inputs if long}
        stand_ins = {name: Input([-FOR_EVER, FOR_EVER], [1, 1]) for name in files}
        model_from_text(dataclasses.replace(source, inputs={**source.inputs, **stand_ins}).text())
    except InputError as error:
        raise InputError(f"{model.name} cannot be written as a model file. {error}") from None
    return source.text(files), {file: source.inputs[name] for name, file in files.items()}


def model_source(model: Model, sections: Sequence[str] = _TRACED) -> Source:
    """The expressions of `model`. Of a class, only the given `sections` are read."""
    if any(map(is_traced, jax.tree.leaves(model))):
        raise InputError("Its values are not known inside jit, vmap or grad. Save it outside.")
    if isinstance(model, FileModel):
        source = dataclasses.replace(model._equations.source, inputs=model._inputs)
    else:
        source = _read(model, sections)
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
    more, positions = trace_noise(model) if has_noise(model) else ([], [])
    results["noise"] = [len(steps) + i for i in positions]
    steps += [x._replace(inputs=tuple(len(steps) + i for i in x.inputs)) for x in more]
    inputs: dict[str, Input] = {}
    tables = dict.fromkeys(step.detail for step in steps if step.operation == "table")
    names = {table: _add_input(model, table, inputs, taken) for table in tables}
    steps = [
        x._replace(detail=(x.detail, names[x.detail])) if x.operation == "table" else x
        for x in steps
    ]
    trees, definitions = _trees(steps, results, [*taken, *inputs])
    entries = {
        section: {
            state: trees[results[section][state]]
            for state in model.states
            if state in results[section]
        }
        for section in sections
    }
    listed = []
    for event, found in zip(events(model), results["events"], strict=True):
        fixed = [Number(x) for x in np.hstack([[], *map(np.ravel, event.listed)]).tolist()]
        at = tuple(trees[i] for i in found["at"]) or tuple(fixed)
        timing = {key: trees[found[key]] for key in TIMING_KEYS if found[key] is not None}
        changes = {state: trees[position] for state, position in found["set"].items()}
        listed.append(EventSource(event.name, None if event.at is None else at, timing, changes))
    filled = {section: {} for section in SECTIONS} | entries | {"definitions": definitions}
    period = trees.get(results["period"])
    noise = {x: trees[i] for x, i in zip(noise_entries(model), results["noise"], strict=True)}
    return Source(model.name, tuple(model.signed), filled, inputs, tuple(listed), period, noise)


def _add_input(model: Model, table: Table, inputs: dict[str, Input], taken: list[str]) -> str:
    """Add `table` to `inputs`, under the name of the model's field that holds it, if one does."""
    kind, edges, values = lookup = table.filled({}.__getitem__)
    if kind == "count below":
        raise InputError('It uses searchsorted. Give that side="right", or use a held Input.')
    if table.bounded and kind == "held":
        found = Input(edges[:-1], values, True, edges[-1])
    else:
        found = Input(edges, values) if kind == "lines" else _held_throughout(lookup)
    leaves = jax.tree.leaves_with_path(model, is_leaf=lambda leaf: isinstance(leaf, Input))
    own = (
        jax.tree_util.keystr(path[-1:], simple=True)
        for path, x in leaves
        if eqx.tree_equal(x, found)
    )
    wanted = next(filter(is_name, own), "input")
    inputs[name := _free_name(wanted, {"t", *taken, *inputs})] = found
    return name


def _held_throughout(lookup: Lookup) -> Input:
    times = np.append(-FOR_EVER, lookup.edges)
    return Input(times, lookup(times), hold=True)


def _trees(
    steps: Sequence[Step], results: Mapping[str, Any], taken: Sequence[str]
) -> tuple[dict[int, Expression], dict[str, Expression]]:
    """Each step's tree, and the definitions that stand for shared and long terms."""
    wanted = jax.tree.leaves(dict(results))
    needed = needed_for(steps, wanted)
    uses = collections.Counter([*wanted, *(i for step in needed for i in steps[step].inputs)])
    infections = set(results.get("incidence", {}).values())
    trees, sizes, definitions = {}, {}, {}
    free, ages = free_variables(steps), {x.inputs[1] for x in steps if x.operation == "gamma_delay"}
    for position in needed:
        step = steps[position]
        if step.operation == "variable":  # gamma_delay takes the present value, of age zero
            name = _free_name("s", set(taken))
            trees[position], sizes[position] = Number(0.0) if position in ages else Name(name), 0
            continue
        trees[position] = _tree(step, [trees[i] for i in step.inputs])
        sizes[position] = sum(sizes[i] for i in step.inputs) + bool(step.inputs)
        shared = uses[position] > 1 and sizes[position] >= (
            1 if position in infections else _WORTH_A_NAME
        )
        if (shared or sizes[position] >= _LONGEST) and not free[position]:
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
        case "past", [Number(0.0)]:
            return Name(step.detail)
        case "gamma_delay", [value, _, mean, shape]:
            return Call("gamma_delay", (value, mean, shape))
        case "integral", _:
            return Call("integral", (*inputs, *[Number(step.detail)] * (step.detail != NODES)))
        case "past", [delay]:
            return Call(step.detail, (Chain(Name("t"), (("-", delay),)),))
        case "table", [x]:
            table, name = step.detail
            if table.kind == "lines" and not table.bounded:  # its ends hold
                first, last = map(Number, table.edges.array[[0, -1]].tolist())
                x = Call("min", (Call("max", (x, first)), last))
            return Name(name) if x == Name("t") else Call(name, (x,))
        case "+", [Number(0.0), operand] | [operand, Number(0.0)]:
            return operand
        case "negative", [operand]:
            return Negative(operand)
        case "power", [base, exponent]:
            return Power(base, exponent)
        case (("+" | "-" | "*" | "/") as operator, [left, right]):
            if isinstance(left, Chain) and (left.rest[0][0] in "+-") == (operator in "+-"):
                return Chain(left.first, (*left.rest, (operator, right)))
            return Chain(left, ((operator, right),))
    return Call(_NAMES.get(step.operation, step.operation), tuple(inputs))
