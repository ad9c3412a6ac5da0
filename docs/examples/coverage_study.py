"""Measure how often the nominal 95% intervals of B and P, and of forecasts, cover the truth.

A latent basis is a convention, so the truth must be put in one before it can be compared:

- "own" is the truth's canonical basis: unit variances, ordered by predictability.
- "fitted" is the basis of the fitted latent series, into which the fitted weights map the truth.

The second table is of `bootstrap`, in the truth's own basis.
"""

import warnings
from functools import cache
from itertools import count

import numpy as np
from _studies import print_table, read_options

from predvar import DataWarning, PredVAR, datasets

N_COMPONENTS = 3
ORDER = 2
CASES = [(10, 500), (10, 5000), (40, 500), (40, 5000)]  # channels, rows
RESAMPLED = [*((*case, None) for case in CASES), (10, 5000, 400), (100, 500, None)]  # and half_life
# the least gap between their predictabilities
N_TRUTHS = 20
DISTINCT = 0.08


def inside(estimates, truth):
    return np.mean((estimates.lower < truth) & (truth < estimates.upper))


def one_trial(channels, n_rows, seed):
    # A fitted model is a truth whose every parameter is known, in the canonical basis.
    source = datasets.planted(5000, channels, N_COMPONENTS, ORDER, seed).data
    truth = PredVAR(N_COMPONENTS, ORDER).fit(source)
    Y = truth.simulate(n_rows + 10, seed=10_000 + seed)
    model = PredVAR(N_COMPONENTS, ORDER).fit(Y[:n_rows])
    result = model.inference()
    ahead = model.forecast(Y[:n_rows], 10)

    mapping = model.weights_.T @ truth.loadings_
    shares = []
    for change in (np.diag(np.sign(np.diag(mapping))), mapping):
        inverse = np.linalg.inv(change)
        shares.append(inside(result.coefs, change @ truth.coefs_ @ inverse))
        shares.append(inside(result.loadings, truth.loadings_ @ inverse))
    return [*shares, inside(ahead, Y[n_rows:])]


@cache
def distinct_truth(channels, number):
    for seed in count(1000 * number):
        source = datasets.planted(5000, channels, N_COMPONENTS, ORDER, seed).data
        truth = PredVAR(N_COMPONENTS, ORDER).fit(source)
        if np.all(-np.diff(truth.predictability_) > DISTINCT):
            return truth


def one_bootstrap(channels, n_rows, half_life, seed, n_resamples):
    truth = distinct_truth(channels, seed % N_TRUTHS)
    Y = truth.simulate(n_rows, seed=20_000 + seed)
    model = PredVAR(N_COMPONENTS, ORDER, half_life=half_life).fit(Y)
    result = model.bootstrap(Y, n_resamples, seed=seed)
    signs = np.sign(np.diag(model.weights_.T @ truth.loadings_))
    return [
        inside(result.coefs, signs[:, None] * truth.coefs_ * signs),
        inside(result.loadings, truth.loadings_ * signs),
        inside(result.predictability, truth.predictability_),
        bool(result.too_close),
    ]


def study_bootstrap(cases, n_trials, n_resamples):
    warnings.simplefilter("ignore", DataWarning)  # the last column counts them
    table = []
    for case in cases:
        shares = np.array([one_bootstrap(*case, seed, n_resamples) for seed in range(n_trials)])
        errors = shares[:, :3].std(axis=0, ddof=1) / np.sqrt(n_trials)
        table.append([*case, *100 * shares.mean(axis=0), 100 * errors.max()])
    header = "channels", "rows", "half_life", "B", "P", "predictability", "warned", "+-"
    title = f"Coverage (%) of the bootstrap in {n_trials} trials of {n_resamples} resamples"
    print_table(title, header, table, digits=1)


if __name__ == "__main__":
    quick = read_options(__doc__.splitlines()[0], pictures=False).quick
    n_trials = 5 if quick else 500
    table = []
    for case in CASES:
        shares = 100 * np.array([one_trial(*case, seed) for seed in range(n_trials)])
        errors = shares.std(axis=0, ddof=1) / np.sqrt(n_trials)
        table.append([*case, *shares.mean(axis=0), errors.max()])
    header = "channels", "rows", "B own", "P own", "B fitted", "P fitted", "forecast", "+-"
    title = f"Coverage (%) in {n_trials} trials, and the largest standard error of each row"
    print_table(title, header, table, digits=1)
    study_bootstrap(*((RESAMPLED[:1], 3, 20) if quick else (RESAMPLED, 120, 100)))
