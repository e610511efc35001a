"""`simulate` beside the same model in `diffrax.diffeqsolve`, through `for_diffrax`.

Both use Tsit5, each at the loosest tolerance that reaches the accuracy of `trajectories`. The
reference is `simulate` with Dopri8 at a tolerance of 1e-12.
"""

import functools

import diffrax
import jax
import numpy as np
from harness import main
from trajectories import END, TAU, at_accuracy, compared

import ecoepi_jax as ee
from ecoepi_jax._model.system import initial_state

MODEL = ee.load_model("zhou-cui")
Y0 = initial_state(MODEL)


def by_simulate(tau, rtol, solver="tsit5"):
    return ee.simulate(MODEL.replace(tau=tau), [0.0, END], rtol=rtol, solver=solver).ys[-1]


def in_diffrax(tau, rtol):
    pid = diffrax.PIDController(rtol=rtol, atol=1e-30)
    terms, solver, controller = ee.for_diffrax(MODEL.replace(tau=tau), diffrax.Tsit5(), pid)
    options = {"stepsize_controller": controller, "max_steps": 2**14}
    return diffrax.diffeqsolve(terms, solver, 0.0, END, None, Y0, **options).ys[-1]


def side_by_side(work, transform, tau, reference):
    def entry(final):
        compiled = jax.jit(transform(final))
        return at_accuracy(lambda rtol: np.asarray(compiled(tau, rtol)), reference)

    return compared(work, entry(by_simulate), {"for_diffrax": (entry(in_diffrax), None)}, rounds=3)


def measure(quick):
    taus = np.linspace(*TAU, 8 if quick else 32)
    exact = functools.partial(by_simulate, rtol=1e-12, solver="dopri8")
    finals = np.array([exact(tau) for tau in taus])
    tau, step = taus[-1], 1e-4
    near = [exact(tau + k * step)[0] for k in (-2, -1, 1, 2)]
    slope = np.dot([1, -8, 8, -1], near) / (12 * step)

    def gradient(final):
        return jax.grad(lambda tau, rtol: final(tau, rtol)[0])

    return [
        side_by_side("One run under jit", lambda final: final, tau, finals[-1]),
        side_by_side(
            f"vmap over {len(taus)} delays", lambda f: jax.vmap(f, (0, None)), taus, finals
        ),
        side_by_side("The gradient in the delay", gradient, tau, slope),
    ]


if __name__ == "__main__":
    main(measure)
