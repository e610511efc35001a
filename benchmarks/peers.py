"""Other solvers for the trajectory benchmarks. The equations are written out again for them."""

import contextlib
import io
import math
import tempfile
import warnings

import diffrax
import jax
import jitcdde
import numba
import numpy as np
import symengine
from scipy.integrate import solve_ivp

from ecoepi_jax._solve.methods import method

TSIT5 = method("tsit5")
NODES, LOWER, ERROR, DENSE = TSIT5.c, TSIT5.lower, TSIT5.errors[0], TSIT5.dense
RING = 4096


def zhou_cui(y, past, beta):
    S, I, P = y[0], y[1], y[2]
    F = beta * S * past[0] / (1 + 0.0001 * past[0])
    return (
        0.3 * S * (1 - S / 1000) - F,
        F - 8 * P * I / (150 * P + I) - 0.03 * I,
        0.2 * P * (1 - 0.5 * P / I),
    )


def two_patches(y, past, beta):
    R1, S1, E1, I1, P1 = y[0], y[1], y[2], y[3], y[4]
    R2, S2, E2, I2, P2 = y[5], y[6], y[7], y[8], y[9]
    F1, F2 = beta * S1 * past[0] / (1 + 0.05 * past[0]), beta * S2 * past[1] / (1 + 0.05 * past[1])
    G1, G2 = 0.8 * R1 * S1 / (6 + R1), 0.8 * R2 * S2 / (6 + R2)
    return (
        R1 * (1 - R1 / 10) - G1,
        0.8 * G1 - F1 - 0.05 * S1 + 0.02 * (S2 - S1),
        F1 - 0.55 * E1,
        0.5 * E1 - 0.3 * I1 - 0.2 * I1 * P1,
        0.2 * past[2] * past[3] - 0.1 * P1 - 0.1 * P1 * P1 + 0.02 * (P2 - P1),
        R2 * (1 - R2 / 8) - G2,
        0.8 * G2 - F2 - 0.05 * S2 + 0.02 * (S1 - S2),
        F2 - 0.55 * E2,
        0.5 * E2 - 0.3 * I2 - 0.2 * I2 * P2,
        0.2 * past[4] * past[5] - 0.1 * P2 - 0.1 * P2 * P2 + 0.02 * (P1 - P2),
    )


def compile_jitcdde(dde):
    """In an empty folder, because setuptools would read this project's pyproject.toml."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        dde.compile_C(simplify=False)


# A delay solver takes a beta, a row of delays and a row of initial values for each member, and
# gives their final states. `reads` are the (state, delay) pairs that `equations` get as `past`.


def jitcdde_solver(equations, reads, size, end):
    """Compiled once, with beta and the delays as control parameters."""
    beta = symengine.Symbol("beta")
    symbols = [symengine.Symbol(f"tau{i}") for i in sorted({delay for _, delay in reads})]
    past = [jitcdde.y(state, jitcdde.t - symbols[delay]) for state, delay in reads]
    field = equations([jitcdde.y(i) for i in range(size)], past, beta)
    dde = jitcdde.jitcdde(list(field), control_pars=[beta, *symbols], max_delay=3.0, verbose=False)
    compile_jitcdde(dde)

    def solve(betas, lags, starts, rtol):
        finals = []
        dde.set_integration_parameters(rtol=rtol, atol=1e-12, first_step=0.01)
        for value, delays, y0 in zip(betas, lags, starts, strict=True):
            dde.purge_past()
            dde.constant_past(y0, time=0.0)
            dde.set_parameters(value, *delays)
            dde.delays = list(delays)
            dde.step_on_discontinuities()
            finals.append(dde.integrate(end))
        return np.array(finals)

    return solve


def numba_solver(equations, reads, size, end):
    """A scalar Tsit5 loop with its dense output in a ring, stepping on the break points."""
    field = numba.njit(equations, inline="always", error_model="numpy")
    count, (states, delay_of) = len(reads), (np.array(x) for x in zip(*reads, strict=True))
    sums = np.array([s for s in np.ndindex(*[6] * len(set(delay_of))) if 0 < sum(s) <= 5], float)

    @numba.njit(error_model="numpy")
    def solve(betas, lags, initial, rtol):
        finals = np.empty((len(betas), size))
        starts, widths, ring = np.empty(RING), np.empty(RING), np.empty((RING, count, 5))
        k, stage, past = np.empty((7, size)), np.empty(size), np.empty(count)
        for member in range(len(betas)):
            delays, start = lags[member], initial[member]
            stops = np.append(np.sort((sums * delays).sum(axis=1)), end)
            y, t, wanted, stop, pieces, fresh = start.copy(), 0.0, 0.01, 0, 0, 0
            cursors, shortest = np.zeros(count, np.int64), delays.min()
            while t < end:
                h = min(wanted, shortest, stops[stop] - t)
                for i in range(fresh, 7):
                    for r in range(count):
                        then = t + NODES[i] * h - delays[delay_of[r]]
                        if then <= 0 or pieces == 0:
                            past[r] = start[states[r]]
                            continue
                        piece = cursors[r]
                        while piece + 1 < pieces and starts[(piece + 1) & (RING - 1)] <= then:
                            piece += 1
                        slot = piece & (RING - 1)
                        u = (then - starts[slot]) * widths[slot]
                        value = ring[slot, r, 4]
                        for power in range(3, -1, -1):
                            value = value * u + ring[slot, r, power]
                        past[r] = value
                    for j in range(size):
                        total = 0.0
                        for earlier in range(i):
                            total += LOWER[i, earlier] * k[earlier, j]
                        stage[j] = y[j] + h * total
                    rates = field(stage, past, betas[member])
                    for j in range(size):
                        k[i, j] = rates[j]
                fresh, ratio = 1, 1e-10
                for j in range(size):
                    total = 0.0
                    for i in range(7):
                        total += ERROR[i] * k[i, j]
                    ratio = max(ratio, abs(h * total) / (rtol * max(abs(y[j]), abs(stage[j]))))
                if ratio <= 1:
                    slot = pieces & (RING - 1)
                    starts[slot], widths[slot] = t, 1 / max(h, 1e-300)
                    pieces, t = pieces + 1, t + h
                    for r in range(count):
                        ring[slot, r, 0] = y[states[r]]
                        for power in range(4):
                            total = 0.0
                            for i in range(7):
                                total += DENSE[power, i] * k[i, states[r]]
                            ring[slot, r, power + 1] = h * total
                        then = t - delays[delay_of[r]]
                        while (
                            cursors[r] + 1 < pieces
                            and starts[(cursors[r] + 1) & (RING - 1)] <= then
                        ):
                            cursors[r] += 1
                    for j in range(size):
                        y[j], k[0, j] = stage[j], k[6, j]
                    while stop + 1 < len(stops) and stops[stop] <= t + 1e-12:
                        stop += 1
                wanted = h * min(10.0, max(0.2, 0.9 * math.pow(ratio, -0.2)))
            finals[member] = y
        return finals

    return solve


def diffrax_solver(model, names, end):
    """`vmap(diffeqsolve)` of a model without delays."""

    def one(values, rtol):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(model.replace(**dict(zip(names, values, strict=True)))),
            diffrax.Tsit5(),
            0.0,
            end,
            None,
            jax.numpy.array(model.initial),
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol * 1e-3),
            max_steps=None,
            adjoint=diffrax.ForwardMode(),
        ).ys[0]

    solve = jax.jit(jax.vmap(one, (0, None)))
    return lambda *columns, rtol: np.asarray(solve(columns, rtol))


def scipy_haque(capacities, lams, end, rtol):
    def field(t, y, K, lam):
        S, I, P = y
        return (
            9 * S * (1 - S / K) - 2 * S * P / (27 + S) - lam * S * I,
            lam * S * I - 3 * I * P / (20 + I) - 0.8 * I,
            P * (0.7 * S / (27 + S) - 0.5 * I / (20 + I) - 0.4),
        )

    runs = (
        solve_ivp(field, (0, end), [2.5, 2, 5], "DOP853", args=p, rtol=rtol, atol=rtol * 1e-3)
        for p in zip(capacities, lams, strict=True)
    )
    return np.array([run.y[:, -1] for run in runs])
