"""The runs of an experiment as JAX functions: how one begins, and all of them in turn."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._model import Model
from .._model.base import is_traced, without_derivative
from .._model.noise import say_noise_is_ignored
from .._model.system import populations, structure
from .._solve.history import read_history
from .._solve.posing import Inputs, Start, starts_among
from .._support.errors import InputError
from .measures import Measures
from .noise import Noise
from .observations import Values
from .pasts import (
    History,
    Past,
    anchors_of,
    corrected,
    delayed_states,
    history_of,
    knots_before,
    measured_pasts,
    needs_past,
)

_MOST_UNROLLED = 3  # runs; more are compiled once, as a loop

# (model, ts, y0, a history that replaces the user's) -> the states at ts
Simulate = Callable[[Model, Any, dict[str, Any], History | None], Float[Array, "time state"]]


class Begun(NamedTuple):
    model: Model  # with the run's parameters, and without counters
    extras: dict[str, Any]
    y0: dict[str, Any]
    history: History | None  # only with a `Past`

    def start(self, given: Start) -> Start:
        history = read_history(self.model, self.history) if self.history else given.history
        return given._replace(y0=self.y0, history=history)


def begin_run(
    model: Model,
    start: Start,
    measures: Measures,
    t0: Any,
    changes: Mapping[str, Any],
    unset: Mapping[str, Any],
    past: Past | None,
) -> Begun:
    """A run with `changes`, but for those that are `unset` and so keep the model's value."""

    def beginning(y0: dict[str, Any]) -> tuple[Any, ...]:
        return Inputs(model, jnp.atleast_1d(t0), start._replace(y0=y0), np.zeros(5)).beginning()

    def chosen(name: str, own: Any) -> Any:
        return jnp.where(unset[name], own, changes[name]) if name in unset else changes[name]

    parameters = model._parameter_values()
    model = model.replace(**{n: chosen(n, x) for n, x in parameters.items() if n in changes})
    y0 = start.y0 | starts_among(model, {n: x for n, x in changes.items() if n not in unset})
    if partly := starts_among(model, unset):
        own = dict(zip(model.states, beginning(y0)[1], strict=True))
        y0 = y0 | {state: chosen(f"{state}(0)", own[state]) for state in partly}
    history = past and history_of(
        model, delayed_states(model, measures), past, t0, *beginning(y0)[1:]
    )
    return Begun(model, {name: changes[name] for name in measures.extras}, y0, history)


def check_runs(model: Model, start: Start, noise: Noise) -> None:
    """Refuse what cannot be begun or restarted, and say if the model's own noise is left out."""
    observed = noise.observed
    shape = structure(observed.measures.counting(model))
    if not observed.is_first.all() and (any(shape.varying) or shape.has_gamma):
        raise InputError(
            f"segment= keeps the past of one fixed delay at each restart, and {model.name} has "
            f"{'a gamma_delay' if shape.has_gamma else 'a delay that varies'}. Fit without "
            "segments, or fit a shorter span."
        )
    say_noise_is_ignored(model)
    if start.earlier is not None and (
        observed.measures.accumulated.any() or not observed.is_first.all()
    ):
        raise InputError(
            "A solution cannot be the history of a fit with accumulated() or segment=. "
            "Pass its points instead: history=(solution.ts, solution.ys)."
        )


def run_all(
    model: Model,
    start: Start,
    noise: Noise,
    changes: Mapping[str, Float[Any, " run"]],
    unset: Mapping[str, Any],
    simulate: Simulate,
) -> tuple[Values, Past | None]:
    """The series in every run, and the past with which each began."""
    observed, measures = noise.observed, noise.observed.measures
    past, anchors, delayed = None, None, delayed_states(model, measures)
    if needs_past(model, noise):
        past = jax.tree.map(lambda x: x[0], measured_pasts(model, noise, 1.0))
        anchors = anchors_of(model, noise)
    population = populations(model)[delayed]
    following = np.append(observed.ts[1:, 0], 0)
    following = np.where(np.append(observed.is_first[1:], True), observed.ts[:, 0], following)
    runs = dict(changes), dict(unset), observed.ts, observed.since, observed.is_first

    def one(past: Past | None, row: Any) -> tuple[Past | None, Any]:
        (changes, unset, ts, since, first), anchors, following = row
        past = past and past._replace(first=first)
        begun = begin_run(model, start, measures, ts[0], changes, unset, past)
        counting = measures.counting(begun.model, begun.extras)
        if past is None or begun.history is None:
            ys = simulate(counting, ts, begun.y0, None)
            return None, (measures.along(counting, begun.extras, ts, ys, since), None)
        knots, span = knots_before(counting, following)
        times = jnp.append(ts, jnp.maximum(knots, ts[0]))
        order = jnp.argsort(times, stable=True)
        ys = simulate(counting, times[order], begun.y0, begun.history)[jnp.argsort(order)]
        ys, at_knots = ys[: len(ts)], ys[len(ts) :, delayed]
        before = jax.vmap(begun.history)(jnp.minimum(knots, ts[0]))
        values = jnp.where(
            (knots < ts[0])[:, None],
            jnp.stack([before[model.states[i]] for i in delayed], axis=1),
            corrected(population, anchors, jnp.asarray(ts), ys[:, delayed], knots, at_knots),
        )
        means = measures.along(counting, begun.extras, ts, ys, since)
        return Past(values, span, np.ones(len(delayed), bool), first), (means, past)

    rows, count = (runs, anchors, following), len(observed.ts)
    staged = any(is_traced(without_derivative(x)) for x in jax.tree.leaves((model, start, changes)))
    if staged and count > _MOST_UNROLLED:
        return lax.scan(one, past, rows)[1]
    results = []
    for run in range(count):
        past, found = one(past, jax.tree.map(lambda x, run=run: x[run], rows))
        results.append(found)
    return jax.tree.map(lambda *x: jnp.stack(x), *results)
