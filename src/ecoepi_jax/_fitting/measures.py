"""What each series measures, and the counters that `accumulated(...)` adds to a model."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._model import Model
from .._model.base import Past, Scalar, State, as_parameter, by_state
from .._model.events import Event, changes, events
from .._model.program import Program
from .._model.system import initial_values
from .._model_file.observed import Observed, observed
from .._support.errors import InputError


class Measures(NamedTuple):
    """The series' programs. It is hashable, so that fits of the same series share compiled code."""

    series: tuple[Observed, ...]
    extras: tuple[str, ...]  # parameters that only these use, such as a reporting rate

    @classmethod
    def of(cls, model: Model, names: Sequence[str], foreign: Sequence[str] = ()) -> Self:
        """`foreign` names are not the model's, and have values from elsewhere."""
        series = tuple(_compile(model, name, foreign) for name in names)
        used = {name for programs in series for program in programs for name in program.names}
        return cls(series, tuple(name for name in foreign if name in used))

    @property
    def accumulated(self) -> Bool[np.ndarray, " series"]:
        return np.array([bool(integrands.results) for _, integrands in self.series])

    def series_of(self, state: str) -> int | None:
        """The series that measures `state` itself."""
        direct = (i for i, (p, _) in enumerate(self.series) if [s[2] for s in p.steps] == [state])
        return next(direct, None)

    def counting(self, model: Model, extras: Mapping[str, Any] | None = None) -> Model:
        """`model`, with a further state for each integral. Its structure needs no `extras`."""
        extras = extras or dict.fromkeys(self.extras, np.float64(1))
        integrands = tuple(dict.fromkeys(x for _, x in self.series if x.results))
        return Counting(model, dict(extras), integrands) if integrands else model

    def along(
        self,
        model: Model,
        extras: Mapping[str, Any],
        ts: Float[Any, " time"],
        ys: Float[Array, "time state"],
        since: Int[Any, "time series"],
    ) -> Float[Array, "time series"]:
        """The series along a run of the `counting` model. Integrals begin at `ts[since]`."""
        states = {state: ys[:, i] for i, state in enumerate(model.states)}
        values, columns = {**model.parameters, **model._named_inputs(), **extras, **states}, []
        for i, (program, integrands) in enumerate(self.series):
            sums = {
                name: states[name] - states[name][since[:, i]] for name, _ in integrands.results
            }
            columns.extend(program(values | sums, ts).values())
        return jnp.stack(columns, axis=-1)


class Counting(Model):
    """The model `whole`, and after its states the integrals of some of its rates."""

    whole: Model
    extras: dict[str, Any]
    integrands: tuple[Program, ...] = eqx.field(static=True)

    @property
    def name(self) -> str:
        return self.whole.name

    @property
    def counters(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for x in self.integrands for name, _ in x.results))

    @property
    def states(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.whole.states + self.counters

    @property
    def signed(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return tuple(self.whole.signed) + self.counters

    @property
    def initial(self) -> Mapping[str, Scalar]:  # pyright: ignore[reportIncompatibleVariableOverride]
        # What only the history gives is left out: it is read at the start, whenever that is.
        stated = {*by_state(self.whole, self.whole.initial, "initial"), *(self.whole._start or {})}
        given = {state: x for state, x in initial_values(self.whole).items() if state in stated}
        return given | dict.fromkeys(self.counters, 0.0)

    def history(self, t: Scalar) -> Mapping[str, Scalar]:
        return by_state(self.whole, self.whole.history(t), "history")

    def rates(self, t: Scalar, y: State, past: Past) -> Sequence[Scalar]:
        own = y[: len(self.whole.states)]
        values = self._parameter_values() | dict(zip(self.whole.states, own, strict=True))
        values |= self._named_inputs()
        counted = {name: x for p in self.integrands for name, x in p(values, t, past).items()}
        return [*self.whole.rates(t, own, past), *counted.values()]

    def _named_inputs(self) -> dict[str, Any]:
        return self.whole._named_inputs()

    def _events(self) -> list[Event]:
        def on_own_states(function: Any) -> Any:
            return function and (lambda t, y, past: function(t, y[: len(self.whole.states)], past))

        def by_name(event: Event) -> Any:
            return lambda t, y, past: changes(self.whole, event, t, y, past)

        return [
            dataclasses.replace(x, set=on_own_states(by_name(x)), when=on_own_states(x.when))
            for x in events(self.whole)
        ]

    def _parameter_values(self) -> dict[str, Any]:
        return self.whole._parameter_values() | self.extras

    def _fields_with(self, parameters: dict[str, Any]) -> dict[str, Any]:
        own = {name: x for name, x in parameters.items() if name not in self.extras}
        extras = {
            name: as_parameter(name, parameters.get(name, x)) for name, x in self.extras.items()
        }
        return {"whole": self.whole.replace(**own), "extras": extras}


def state_called(model: Model, name: str) -> str | None:
    """The state `name`, or else the one that differs from it only in letter case."""
    if name in model.states:
        return name
    alike = [state for state in model.states if state.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 and name not in model.parameters else None


def _compile(model: Model, name: str, foreign: Sequence[str]) -> Observed:
    detail = ""
    try:
        programs = observed(model, state_called(model, name) or name, foreign)
        if any(step.operation == "state" for step in programs.program.steps):
            return programs
    except InputError as error:
        detail = "" if name.isidentifier() else f" {error}"
    raise InputError(
        f"The series {name!r} is not a state of {model.name}, nor an expression in its states. "
        f"Say which columns measure which of {', '.join(model.states)}, as in "
        f"columns={{{model.states[0]!r}: {name!r}}}.{detail}"
    )
