"""`hopf_points`, and the derivatives of a Hopf point in the other parameters."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._equilibria import community_mask, linearise
from .._equilibria.following import undefined_slope
from .._equilibria.steady import is_traced
from .._model.base import Model, without_derivative
from .._model.derivatives import rates_at, sources
from .._model.laws import general_laws
from .._model.reduced import conserved, kept, lift, reduced, totals
from .._model.system import structure
from .._roots.linear import characteristic_matrix
from .._support.results import ResultList
from .diagram import Communities, find_diagram, with_warnings
from .results import HopfPoint
from .tied import combinations_without, pull_for

_EXACT_ORDERS = 4


def hopf_points(
    model: Model,
    parameter: str,
    range: Sequence[float],
    community: Communities = None,
    *,
    progress: bool | None = None,
) -> ResultList[HopfPoint]:
    """Every Hopf point as `parameter` goes over `range` = (low, high), sorted by value.

    All branches of non-negative equilibria are searched, or those of one `community`. Under
    `jax.grad` or `jax.jvp`, a point's `value`, `omega` and `state` are differentiable in the
    other parameters. What could not be decided is given as a `ResultWarning`.

    Args:
        model: Autonomous equations, with or without delays.
        parameter: The name of the parameter to vary.
        range: Its lowest and highest value.
        community: One or several, such as "S+I+P"; by default all.
        progress: Whether to show progress. By default, in a terminal after a second.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> (point,) = ee.hopf_points(model, "k", (1, 12))
        >>> print(f"k = {point.value:.4f}, y = {point['y']:.4f}: {point.description}")
        k = 8.0000, y = 1.6000: supercritical Hopf point, destabilising
    """
    structure(model)
    constant = jax.tree.map(without_derivative, model)
    diagram = find_diagram(constant, parameter, range, community, progress, every_crossing=True)
    points = [point for point in with_warnings(diagram).points if isinstance(point, HopfPoint)]
    points = [_moving(model, constant, point) for point in points] if is_traced(model) else points
    return ResultList.of(HopfPoint, points, model.states)


def _moving(model: Model, constant: Model, point: HopfPoint) -> HopfPoint:
    name = point.parameter
    laws = general_laws(constant, (name,))
    inner, there = reduced(model, laws), reduced(constant, laws).replace(**{name: point.value})
    present, own = community_mask(there, point.community), kept(there)
    state, vector = point.state[own], point.eigenvector[own]
    pull = _pull(there, state, vector, present, point.omega)
    numbers = np.array([point.value, point.omega, point.transversality, point.l1])
    state, numbers = _attach(inner, name, tuple(present.tolist()), state, vector, numbers, pull)
    state = lift(inner.replace(**{name: numbers[0]}), state)
    # The least change in a parameter whose special value a total depends on leaves no such point.
    for other, x in model.parameters.items():
        if is_traced(x) and len(general_laws(constant, (name, other)).totals) < len(laws.totals):
            state, numbers = jax.tree.map(lambda y, x=x: y + undefined_slope(x), (state, numbers))
    value, omega, transversality, l1 = numbers
    return dataclasses.replace(
        point, value=value, omega=omega, state=state, transversality=transversality, l1=l1
    )


def _pull(model: Model, state: Any, vector: Any, present: Any, speed: float) -> np.ndarray:
    """(present, total): how the totals' excesses enter the equations of the present states."""
    if not totals(model):
        return np.zeros((present.sum(), 0))
    weights, units = np.asarray(conserved(model)), np.abs(state) + np.abs(vector) * (state == 0)
    rank = len(weights) - len(combinations_without(present, weights))
    return pull_for(weights[:, present], np.where(units, units, 1)[present], speed, rank)


@eqx.filter_jit
def _attach(
    model: Model,
    name: str,
    present: tuple[bool, ...],
    state: Any,
    vector: Any,
    numbers: Any,
    pull: Any,
) -> tuple[Array, tuple[Array, ...]]:
    """The point's numbers, with the derivatives that its defining equations imply."""
    index = np.flatnonzero(present)
    parts = np.cumsum([len(index), len(state), len(state), 1])

    def equations(model: Model, u: Array) -> Array:
        own, real, imaginary, (value,), (omega,) = jnp.split(u, parts)
        y, v = jnp.zeros(len(state)).at[index].set(own), real + 1j * imaginary
        varied = model.replace(**{name: value})
        linear = jax.tree.map(jnp.nan_to_num, linearise(varied, y))
        null = jnp.append(characteristic_matrix(linear, 1j * omega) @ v, jnp.vdot(vector, v) - 1)
        rates = rates_at(varied, y[sources(model)])
        return jnp.concatenate([rates[index] - pull @ rates[len(y) :], null.real, null.imag])

    start = jnp.concatenate([state[index], vector.real, vector.imag, numbers[:2]])
    constant = jax.tree.map(without_derivative, model)
    inverse = jnp.linalg.inv(jax.jacfwd(lambda u: equations(constant, u))(start))

    def chord_step(u: Array, _: None) -> tuple[Array, None]:
        # At the solution it moves nothing, and makes one more order of derivatives exact.
        step = inverse @ equations(model, u)
        return u - (step - jax.lax.stop_gradient(step)), None

    u, _ = jax.lax.scan(chord_step, start, length=_EXACT_ORDERS)
    unknown = (number + undefined_slope(u[-2]) for number in numbers[2:])
    return state.at[index].set(u[: len(index)]), (u[-2], u[-1], *unknown)
