"""The model that a model file describes."""

import dataclasses
import graphlib
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import equinox as eqx
import numpy as np

from .._model.base import Model, Past, Scalar, State
from .._model.events import Event
from .._model.inputs import Input
from .._model.program import DISTRIBUTED, FUNCTIONS, Program
from .._model.windows import checked_rule
from .._support.errors import InputError, unknown_name
from .compiler import SWITCHES, Compiler
from .expression import Expression, names_in
from .file_events import CompiledEvent, compile_event
from .names import declared_as
from .source import Source, blaming, parse_source, read_text

_LIMITS = {"equations": 100, "parameters": 1000, "definitions": 1000}


@dataclasses.dataclass(frozen=True)
class Equations:
    """A model file without its parameters' values and its inputs. Equal ones share compilations."""

    # JAX hashes and compares this at every call, so one string stands for the rest.
    key: str
    source: Source = dataclasses.field(compare=False)
    states: tuple[str, ...] = dataclasses.field(compare=False)
    parameters: tuple[str, ...] = dataclasses.field(compare=False)
    programs: Mapping[str, Program] = dataclasses.field(compare=False)
    events: tuple[CompiledEvent, ...] = dataclasses.field(compare=False)


class FileModel(Model):
    """A model read from a model file. Its parameters are its leaves, in the file's order."""

    _equations: Equations = eqx.field(static=True)
    _values: tuple[Any, ...]
    _inputs: dict[str, Input]

    @property
    def name(self) -> str:
        return self._equations.source.name

    @property
    def states(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._equations.states

    @property
    def signed(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._equations.source.signed

    @property
    def initial(self) -> Mapping[str, Scalar]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._equations.programs["initial"](self._parameter_values() | self._inputs)

    def rates(self, t: Scalar, y: State, past: Past) -> Sequence[Scalar]:
        return list(self._equations.programs["equations"](self._scope(y), t, past).values())

    def incidence(self, t: Scalar, y: State, past: Past) -> Mapping[str, Scalar]:
        return self._equations.programs["incidence"](self._scope(y), t, past)

    def history(self, t: Scalar) -> Mapping[str, Scalar]:
        return self._equations.programs["history"](self._parameter_values() | self._inputs, t)

    def replace(self, /, **changes: Scalar) -> Self:
        # Python respells some letters in keywords (the micro sign as mu), and beta is easier
        # to type than its letter.
        known = [*self._equations.parameters, *(f"{state}(0)" for state in self.states)]
        return super().replace(**{declared_as(k, known) or k: v for k, v in changes.items()})

    def __getattr__(self, name: str) -> Any:
        equations = vars(self).get("_equations")
        if equations is None or not (found := declared_as(name, equations.parameters)):
            raise AttributeError(f"The model has no attribute or parameter {name!r}.")
        return self._parameter_values()[found]

    def __repr__(self) -> str:
        values = {**self.parameters, **{f"{s}(0)": v for s, v in (self._start or {}).items()}}
        return f"<{self.name}: {', '.join(f'{name}={value}' for name, value in values.items())}>"

    def _named_inputs(self) -> dict[str, Any]:
        return self._inputs

    def _events(self) -> list[Event]:
        values = self._parameter_values() | self._inputs
        return [compiled.event(values, self._scope) for compiled in self._equations.events]

    def _noise(self, t: Scalar, y: State, past: Past) -> dict[str, dict[str, Scalar]]:
        found: dict[str, dict[str, Scalar]] = {}
        values = self._equations.programs["noise"](self._scope(y), t, past).values()
        for (state, process), value in zip(self._equations.source.noise, values, strict=True):
            found.setdefault(state, {})[process] = value
        return found

    def _forcing_period(self) -> Any:
        return self._equations.programs["period"](self._parameter_values() | self._inputs).get(
            "period"
        )

    def _program(self) -> tuple[Program, list[int]] | None:
        program = self._equations.programs["equations"]
        # A trace finds each table among the model's arrays, and the nodes of each integral.
        if self._inputs or any(step.operation in DISTRIBUTED for step in program.steps):
            return None
        return program, [i for i, step in enumerate(program.steps) if step.operation == "past"]

    def _scope(self, y: State) -> dict[str, Any]:
        return self._parameter_values() | self._inputs | dict(zip(self.states, y, strict=True))

    def _parameter_values(self) -> dict[str, Any]:
        return dict(zip(self._equations.parameters, self._values, strict=True))

    def _fields_with(self, parameters: dict[str, Any]) -> dict[str, Any]:
        return {"_values": tuple({**self._parameter_values(), **parameters}.values())}


def read_model(path: str | os.PathLike[str]) -> FileModel:
    """The model in the file at `path`."""
    try:
        return model_from_text(read_text(path), Path(path).stem, Path(path).expanduser().parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def model_from_text(text: str, default_name: str = "model", folder: Path = Path()) -> FileModel:
    """The model that the model file `text` describes. Its tables are in `folder`."""
    source = parse_source(text, default_name, folder)
    _check_names(source)
    sections = source.sections
    values = {name: _constant(name, tree) for name, tree in sections["parameters"].items()}
    compiler = Compiler(sections["equations"], values, source.inputs)
    for name in _in_order_of_use(source):
        with blaming("definitions", name, sections["definitions"][name]):
            compiler.define(name, sections["definitions"][name])
            _check_delays(compiler, values | dict(source.inputs))
    programs = {
        section: _compile_section(compiler, source, section, values)
        for section in ("equations", "incidence", "initial", "history")
    }
    programs["period"] = _compile_period(compiler, source.period, values | dict(source.inputs))
    programs["noise"] = _compile_noise(compiler, source, values)
    events = tuple(_compile_events(compiler, source, values))
    _check_start(source, programs, values | dict(source.inputs))
    valueless = dataclasses.replace(source, sections={**sections, "parameters": {}}, inputs={})
    key = f"{valueless.text()}{list(values)}"
    states = tuple(sections["equations"])
    equations = Equations(key, valueless, states, tuple(values), programs, events)
    return FileModel(equations, tuple(map(np.float64, values.values())), dict(source.inputs))


def _compile_period(compiler: Compiler, tree: Expression | None, values: Mapping) -> Program:
    if tree is None:
        return compiler.program({})
    try:
        position = compiler.add(tree)
        program = compiler.program({"period": position})
        if compiler.reads(position) - {"parameter"} or not 0 < program(values)["period"] < math.inf:
            raise InputError("Give a positive time, made of numbers and parameters.")
    except InputError as error:
        raise InputError(f"period: {error}") from None
    return program


def _compile_noise(compiler: Compiler, source: Source, values: Mapping[str, Any]) -> Program:
    results, states = {}, source.sections["equations"]
    for (state, process), tree in source.noise.items():
        with blaming("noise", state, tree):
            if state not in states:
                raise InputError(unknown_name("state", state, states))
            results[f"{state} {process}"] = compiler.add(tree)
            _check_delays(compiler, {**values, **source.inputs})
    return compiler.program(results)


def _compile_events(
    compiler: Compiler, source: Source, values: Mapping[str, Any]
) -> Iterator[CompiledEvent]:
    for number, event in enumerate(source.events, 1):
        try:
            yield compile_event(
                compiler, event, source.sections["equations"], {**values, **source.inputs}
            )
            _check_delays(compiler, {**values, **source.inputs})
        except InputError as error:
            raise InputError(f"Event {number}: {error}") from None


def _check_names(source: Source) -> None:
    sections, states = source.sections, source.sections["equations"]
    if not states:
        raise InputError('There are no equations. Add a line [equations], then lines N = "r*N".')
    taken: dict[str, str] = {}
    for section, limit in _LIMITS.items():
        if len(sections[section]) > limit:
            raise InputError(f"[{section}] has more than {limit} entries. Use a smaller model.")
        for name, tree in sections[section].items():
            with blaming(section, name, tree):
                _check_free(name, section, taken)
            taken[name] = section
    for name in source.inputs:
        try:
            _check_free(name, "inputs", taken)
        except InputError as error:
            raise InputError(f"[inputs] {name}: {error}") from None
    for section in ("incidence", "initial", "history"):
        for name, tree in sections[section].items():
            if name not in states:
                with blaming(section, name, tree):
                    raise InputError(unknown_name("state", name, states))
    for name in source.signed:
        if name not in states:
            raise InputError(f"signed: {unknown_name('state', name, states)}")


def _check_free(name: str, section: str, taken: Mapping[str, str]) -> None:
    if name in taken:
        raise InputError(f"{name} is also in [{taken[name]}]. Rename one of the two.")
    if name == "t":
        raise InputError("t is time. Choose another name.")
    if name == "self":
        raise InputError("self cannot be a keyword argument in Python. Choose another name.")
    if name in FUNCTIONS and section != "parameters":
        raise InputError(f"{name} is a function. Choose another name.")
    if name == "none" and section == "equations":
        raise InputError("none is the community with no state present. Choose another name.")


def _constant(name: str, tree: Expression) -> float:
    with blaming("parameters", name, tree):
        if others := set(names_in(tree)) - {"pi", "π", "e", *FUNCTIONS, *SWITCHES}:
            raise InputError(
                f"A parameter is a number, and cannot use {min(others)}. "
                "Give a number, or move the line to [definitions]."
            )
        compiler = Compiler((), ())
        return compiler.program({name: compiler.add(tree)})({})[name]


def _in_order_of_use(source: Source) -> list[str]:
    definitions = source.sections["definitions"]
    declared = dict.fromkeys(name for section in _LIMITS for name in source.sections[section])
    declared |= dict.fromkeys(source.inputs)
    uses = {}
    for name, tree in definitions.items():
        used = (declared_as(other, declared) for other in dict.fromkeys(names_in(tree)))
        uses[name] = [other for other in used if other in definitions]
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        with blaming("definitions", circle[0], definitions[circle[0]]):
            raise InputError(
                f"The definitions are circular: {' uses '.join(circle)}. "
                "Write one of them without the other, or make it a state."
            ) from None


def _compile_section(
    compiler: Compiler, source: Source, section: str, values: Mapping[str, Any]
) -> Program:
    results = {}
    for state, tree in source.sections[section].items():
        with blaming(section, state, tree):
            results[state] = compiler.add(tree)
            reads = compiler.reads(results[state])
            if section in ("initial", "history") and "state" in reads:
                raise InputError(
                    "It cannot use a state. To share a value, add a parameter such as I0."
                )
            if section == "initial" and "time" in reads:
                raise InputError("It cannot use t. Put an expression in t under [history].")
            _check_delays(compiler, {**values, **source.inputs})
    return compiler.program(results)


def _check_delays(compiler: Compiler, values: Mapping[str, Any]) -> None:
    """Check the delays that are new since the last call, so that their entry gets the blame."""
    while compiler.unchecked_delays:
        program = compiler.program({"delay": compiler.unchecked_delays.pop()})
        delay = program(values)["delay"]
        if not 0 <= delay < math.inf:
            cause = ", ".join(f"{name} = {values[name]:g}" for name in sorted(program.names))
            raise InputError(
                f"It has a delay of {delay:g} ({cause}). A delay must be zero or positive: "
                "the equations cannot read the future."
            )


def _check_start(
    source: Source, programs: Mapping[str, Program], values: Mapping[str, Any]
) -> None:
    starts = {x: programs[x](values, 0.0, rule=checked_rule) for x in ("initial", "history")}
    for state in source.sections["equations"]:
        section = "initial" if state in starts["initial"] else "history"
        if state not in starts[section]:
            raise InputError(
                f"[initial] has no value for {state}. Add a line such as {state} = 1 to it, "
                f"or give {state} a [history]."
            )
        # A history that varies is read from the start of a run, which need not be t = 0.
        if any(step.operation == "time" for step in programs[section].steps):
            continue
        value = starts[section][state]
        with blaming(section, state, source.sections[section][state]):
            if not math.isfinite(value):
                raise InputError(f"It gives {value}. Check the parameters that it uses.")
            if value < 0 and state not in source.signed:
                raise InputError(
                    f"A population cannot start at {value:g}. If {state} may be negative, "
                    f'put signed = ["{state}"] at the top of the file.'
                )
