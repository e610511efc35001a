"""The fits of docs/studies.md with pandas and SciPy alone, each from a rough guess.

Each returns its estimates and its log-likelihood.
"""

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.integrate import solve_ivp

TIGHT = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-12}


def measles(folder):
    cases = pd.read_csv(folder / "Measles_Consett_1948.csv")["cases"].to_numpy()

    def loss(logs):
        beta, eta, rho, k = np.exp(logs)

        def rates(_, y):
            infection = beta * y[0] * y[1] / 38000
            return [-infection, infection - 0.5 * y[1], 0.5 * y[1]]

        removed = solve_ivp(rates, (0, 53), [eta * 38000, 1, 0], t_eval=range(54), **TIGHT).y[2]
        return -stats.nbinom.logpmf(cases, k, k / (k + rho * np.diff(removed))).sum()

    guess = np.log([30, 0.03, 0.5, 3])
    bounds = [(x - 2, x + 2) for x in guess]
    best = optimize.minimize(
        loss, guess, method="SLSQP", bounds=bounds, options={"eps": 1e-6, "ftol": 1e-10}
    )
    return dict(zip(("beta", "eta", "rho"), np.exp(best.x), strict=False)), -best.fun


def daphnia(folder):
    table = pd.read_csv(folder / "meso.expt.densities_MHC_converted.csv")
    treatments, treatment = np.unique(
        table[["predation", "Parasites"]], axis=0, return_inverse=True
    )
    days, day = np.unique(table["JulianDate"], return_inverse=True)
    predators, parasite = treatments.T
    density = np.log(table["host.density.L-1"].to_numpy() + 1)

    def residuals(logs):
        capacity, a, beta, theta, seeded = np.exp(logs)

        def rates(_, y):
            s, i = y.reshape(2, -1)
            sound = 0.3 * s * (1 - (s + i) / capacity) - beta * s * i - a * predators**2 * s
            return np.concatenate([sound, beta * s * i - theta * predators * i])

        start = np.concatenate([np.full(len(parasite), 10.5), seeded * parasite])
        run = solve_ivp(rates, days[[0, -1]], start, t_eval=days, **TIGHT)
        s, i = run.y.reshape(2, len(parasite), -1)[:, treatment.ravel(), day]
        return np.array([density - np.log(s + i + 1), table["Prevalence"] - i / (s + i)])

    def weighted(logs):
        """The sum of its squares is the product of the two series' sums, and so has its optimum."""
        found = residuals(logs)
        return (found * np.linalg.norm(found, axis=1)[::-1, None]).ravel()

    best = optimize.least_squares(
        weighted, np.log([40, 0.2, 0.002, 0.05, 0.1]), diff_step=1e-6, ftol=1e-12
    )
    total = sum(_normal_log_likelihood(series) for series in residuals(best.x)) - density.sum()
    names = ("K", "a", "beta", "theta", "seeded")
    return dict(zip(names, np.exp(best.x), strict=True)), total


def lysis(folder):
    table = pd.read_csv(folder / "algal-viruses-processed_data.csv").query("id == 'Baudoux32'")
    measured = np.log(table["abundance"].to_numpy())

    def residuals(logs):
        r, phi, b, tau, cells = np.exp(logs)
        pieces = []  # the method of steps: one solution for each latent period

        def rates(t, y):
            infection = phi * y[0] * y[2]
            s, _, v = pieces[-1](t - tau) if pieces else (0, 0, 0)
            lysing = phi * s * v
            return [r * y[0] - infection, infection - lysing, b * lysing - infection]

        y = [cells, 0, 2.5e7]
        for start in np.arange(0, 63.001, tau):
            run = solve_ivp(
                rates,
                (start, start + tau),
                y,
                dense_output=True,
                **TIGHT | {"rtol": 1e-7, "atol": 1e-2},
            )
            y = run.y[:, -1]
            pieces.append(run.sol)
        s, i, v = np.transpose([pieces[int(t // tau)](t) for t in table["time"]])
        host = np.where(table["control"], cells * np.exp(r * table["time"]), s + i)
        return measured - np.log(np.where(table["organism"] == "H", host, v))

    # The latent period has poorer optima too, to which a shorter guess leads.
    best = optimize.least_squares(residuals, np.log([0.01, 1e-9, 300, 30, 1.5e6]), diff_step=1e-6)
    total = _normal_log_likelihood(best.fun) - measured.sum()
    return dict(zip(("r", "phi", "b", "tau", "S(0)"), np.exp(best.x), strict=True)), total


def _normal_log_likelihood(residuals):
    return stats.norm.logpdf(residuals, scale=np.sqrt(np.mean(residuals**2))).sum()
