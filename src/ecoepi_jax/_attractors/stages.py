"""Each `gamma_delay` as a few hidden stages, so that a perturbation need not hold its long past.

A whole shape k is a chain of k stages that are left at the rate k / mean. The fraction of a shape
is a mixture of single stages, which are left at that rate over u, where u has a beta distribution.
A Gauss-Radau rule for u keeps a few of them, and lets one share pass at once.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from .._cycles.coordinates import Rewritten, between_samples, has_logarithm
from .._cycles.rates import fastest_rate
from .._cycles.run import SAMPLES, Run
from .._model import system
from .._model.base import Model, Past, Scalar, State, evaluate_rates
from .._model.distributed import Gamma, Integrand, Kernel, at_nodes, integrating
from .._model.structure import record_calls
from .._support.batches import concretely, run_lanes
from .._support.errors import InputError, ResultWarning

_MOST_STAGES = 64  # in a mixture, or in a chain
_MISSED = 1e-5  # by a mixture, of a perturbation that decays at `_TRUSTED` times the kernel's tail
_TRUSTED = 0.8
_RATES_SAMPLED = 16


class Stages(eqx.Module):
    """Those of one kernel: a mixture of stages side by side, and after it a chain."""

    rate: Float[np.ndarray, ""]  # of each stage in the chain, and of the kernel's tail
    mixed_rates: Float[np.ndarray, " mixed"]
    shares: Float[np.ndarray, " mixed"]  # the rest passes at once
    chained: int = eqx.field(static=True)

    @property
    def count(self) -> int:
        return len(self.shares) + self.chained

    def flow(self, value: Scalar, held: list[Any]) -> tuple[Any, list[Any]]:
        """The delayed `value`, and the rates of the stages."""
        mixed = range(len(self.shares))
        rates = [self.mixed_rates[i] * (value - held[i]) for i in mixed]
        if mixed:
            value = (1 - self.shares.sum()) * value + sum(self.shares[i] * held[i] for i in mixed)
        for stage in held[len(mixed) :]:
            rates.append(self.rate * (value - stage))
            value = stage
        return value, rates

    def filled(self, shape: float, values: np.ndarray, interval: float) -> list[float]:
        """What the stages hold after `values`, which came at an even `interval`."""
        ages, means = interval * np.arange(len(values)), (values[:0:-1] + values[-2::-1]) / 2
        kernels = [(1.0, rate) for rate in self.mixed_rates]
        kernels += [(shape - i, self.rate) for i in reversed(range(self.chained))]
        return [np.diff(special.gammainc(k, rate * ages)) @ means for k, rate in kernels]


class Staged(Rewritten):
    """The states of `base`, then its kernels' stages. Its history is `samples` over `span`."""

    kernels: tuple[Stages, ...]
    span: Float[np.ndarray, " 2"]
    samples: Float[np.ndarray, "time state"]
    present: tuple[bool, ...] = eqx.field(static=True)  # for each read in a kernel, if at s alone
    positive: tuple[bool, ...] = eqx.field(static=True)  # for each state

    @property
    def states(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        stages = ((k, i) for k, kernel in enumerate(self.kernels, 1) for i in range(kernel.count))
        return *self.base.states, *(f"stage {i + 1} of gamma_delay {k}" for k, i in stages)

    @property
    def signed(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return tuple(x for x, up in zip(self.states, self.positive, strict=True) if not up)

    def rates(self, t: Scalar, y: State, past: Past) -> list[Any]:
        size, kernels, of_stages = len(self.base.states), iter(self.kernels), []

        def delayed(value: Scalar) -> Scalar:
            kernel, first = next(kernels), size + len(of_stages)
            value, rates = kernel.flow(value, [y[first + i] for i in range(kernel.count)])
            of_stages.extend(rates)
            return value

        return [*_rates_with(self.base, t, y[:size], past, self.present, delayed), *of_stages]

    def history(self, t: Scalar) -> dict[str, Scalar]:
        return dict(zip(self.states, between_samples(self.span, self.samples, t), strict=True))


class Tail(NamedTuple):
    """The slowest rate at which a kernel forgets, and that among those with a mixture."""

    rate: float = math.inf
    of_mixtures: float = math.inf

    def above(
        self, name: str, exponents: np.ndarray, errors: np.ndarray, asked: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Without those from -`rate` down, where the stages have exponents of their own."""
        if self.rate == math.inf:
            return exponents, errors
        margins = np.minimum(2 * errors, self.rate / 10)
        kept = exponents - margins > -self.rate
        if kept.sum() < asked:
            found = f"only {kept.sum()} of the {asked} exponents" if kept.any() else "no exponent"
            warnings.warn(
                f"{name} has {found} above -shape/mean = {-self.rate:.6g}, the rate at which its "
                f"gamma_delay forgets the past.{'' if kept.any() else ' That rate is given.'}",
                ResultWarning,
                stacklevel=3,
            )
        if kept.any():
            return exponents[kept], errors[kept]
        return np.array([-self.rate]), margins[:1]

    def doubt(self, exponents: np.ndarray, scale: float) -> np.ndarray:
        """What the mixtures may cost exponents, where things change at the rate `scale`."""
        if self.of_mixtures == math.inf:
            return np.zeros_like(exponents)
        near = exponents < -_TRUSTED * self.of_mixtures
        return np.where(near, (1 - _TRUSTED) * self.of_mixtures, _MISSED * scale)


def staged(run: Run) -> tuple[Run, Tail]:
    """A run with stages, which takes over once `run` has outlasted its kernels' reach."""
    model = run.model
    with concretely():
        gammas = [x for x in system.kernels(model) if isinstance(x, Gamma)]
        gammas = [Gamma(float(x.mean), float(x.shape)) for x in gammas]
        reach = float(system.longest_delay(model)) or run.time_scale
        present = _read_at_s(model)
    stretch = run.between(0, reach)
    times, ys = run.begins + stretch.ts, stretch.ys
    (values,) = run_lanes(_inflows, (model, times[[0, -1]], ys), times)
    fastest = max(fastest_rate(model, y) for y in ys[:: SAMPLES // _RATES_SAMPLED])
    kernels = tuple(stages_of(model.name, gamma, fastest) for gamma in gammas)
    held, positive = [], has_logarithm(model).tolist()
    for kernel, gamma, inflow in zip(kernels, gammas, values, strict=True):
        held += kernel.filled(gamma.shape, inflow, reach / (SAMPLES - 1))
        positive += [bool((inflow >= 0).all())] * kernel.count
    recent = run.between(max(reach - 2 * run.longest_delay, 0), reach)  # for the other delays
    samples = np.hstack([recent.ys, np.tile(held, (SAMPLES, 1))])  # no stage's past is read
    span = run.begins + recent.ts[[0, -1]]
    whole = Staged(model, kernels, span, samples, present, tuple(positive))
    later = Run(whole, None, None, run.solver, run.rtol, begins=times[-1])
    later.laws = run.laws  # the stages hold part of a total, and change none of these facts
    tail = Tail(
        min((float(x.rate) for x in kernels if x.count), default=math.inf),
        min((float(x.rate) for x in kernels if len(x.shares)), default=math.inf),
    )
    return later, tail


def _rates_with(
    model: Model,
    t: Scalar,
    y: State,
    past: Past,
    present: Iterable[bool],
    delayed: Callable[[Scalar], Scalar],
) -> State:
    """The rates, with `delayed` of what each gamma kernel spreads in that kernel's place."""
    reads, inside = iter(present), False

    def read(state: str, delay: Scalar) -> Any:
        return y[model.states.index(state)] if inside and next(reads) else past(state, delay)

    def rule(integrand: Integrand, kernel: Kernel) -> Any:
        nonlocal inside
        if not isinstance(kernel, Gamma):
            return outer(integrand, kernel)
        inside = True
        value, inside = integrand(jnp.zeros(())), False
        return delayed(value)

    with integrating(rule) as outer:
        return evaluate_rates(model, t, y, read)


def _read_at_s(model: Model) -> tuple[bool, ...]:
    """For each read of the past within a gamma kernel, whether it has no further delay."""

    def rule(integrand: Integrand, kernel: Kernel) -> Any:
        return integrand(0.0) if isinstance(kernel, Gamma) else at_nodes(integrand, kernel)

    found = record_calls(model, 0.0, jnp.ones(len(model.states)), rule=rule)
    gammas = [k for k, kernel in enumerate(found.kernels) if isinstance(kernel, Gamma)]
    return tuple(bool(call.delay == 0) for call in found.calls if call.kernel in gammas)


def _inflows(shared: Any, times: Any) -> list[Any]:
    """What each gamma kernel spreads, at `times` along the sampled run."""
    model, span, samples = shared

    def at(t: Scalar) -> Any:
        values = []

        def past(state: str, delay: Any) -> Any:
            then = jnp.maximum(t - delay, span[0])  # earlier times have no weight left
            return between_samples(span, samples, then)[model.states.index(state)]

        def noted(value: Scalar) -> Scalar:
            values.append(value)
            return value

        now = between_samples(span, samples, t)
        _rates_with(model, t, now, past, itertools.repeat(False), noted)
        return jnp.asarray(values, float)

    return [jax.vmap(at, out_axes=-1)(times)]


def stages_of(name: str, gamma: Gamma, fastest: float) -> Stages:
    """The fewest stages that serve a model which changes at rates up to `fastest`."""
    none = np.zeros(0)
    if gamma.mean == 0:
        return Stages(np.zeros(()), none, none, 0)
    rate, (whole, fraction) = gamma.shape / gamma.mean, divmod(round(gamma.shape, 9), 1)
    # Perturbations exp(z t), with z in units of the rate. Those that turn fast count for less.
    z = -_TRUSTED + 1j * np.append(0, np.geomspace(1e-2, 1e8, 200))
    weights = np.maximum(np.abs(1 + z), 1) ** -whole
    weights /= np.maximum(np.abs(z) * rate / (fastest or rate), 1) ** 2
    for count in range(1, _MOST_STAGES + 1) if gamma.shape <= _MOST_STAGES else ():
        if not fraction:
            return Stages(np.asarray(rate), none, none, int(whole))
        places, sizes = special.roots_jacobi(count, -fraction, fraction)
        u = (places + 1) / 2
        shares = fraction * sizes / sizes.sum() / u
        mixture = 1 - shares.sum() + (shares / (1 + np.outer(z, u))).sum(axis=1)
        if (weights * np.abs(mixture - (1 + z) ** -fraction)).max() <= _MISSED:
            return Stages(np.asarray(rate), rate / u, shares, int(whole))
    raise InputError(
        f"A gamma_delay of {name}, with mean {gamma.mean:g} and shape {gamma.shape:g}, needs "
        f"more than {_MOST_STAGES} stages for lyapunov_exponents. sweep(..., exponent=True) and "
        "attractors give the largest exponent."
    )
