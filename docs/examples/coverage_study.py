"""Measure how often nominal 95% intervals cover the true coefficients, loadings and future rows.

The first table is for `inference` and `forecast`. The basis of the latent space is a convention,
so the truth must be written in some basis before it can be compared with a fit:

- "own" is the truth's canonical basis, with unit variances and in order of predictability.
- "fitted" is the basis of the fitted latent series, into which the fitted weights map the truth.

The second table is for `bootstrap`, in the truth's own basis.
"""

import itertools
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
from _studies import print_table, read_options

from predvar import DataWarning, PredVAR, datasets

N_COMPONENTS = 3
ORDER = 2
FORECAST_STEPS = 10
N_TRUTHS = 20  # the models that the bootstrap's trials take in turn
LEAST_GAP = 0.08  # between the predictabilities within each of those models


class Case(NamedTuple):
    channels: int
    rows: int
    half_life: int | None = None


CASES = [Case(10, 500), Case(10, 5000), Case(40, 500), Case(40, 5000)]
BOOTSTRAP_CASES = [*CASES, Case(10, 5000, half_life=400), Case(100, 500)]


def coverage(intervals, truth):
    return np.mean((intervals.lower < truth) & (truth < intervals.upper))


def true_model(channels, seed):
    """Return a fitted model. It serves as a truth whose parameters are all known and canonical."""
    source = datasets.planted(5000, channels, N_COMPONENTS, ORDER, seed).data
    return PredVAR(N_COMPONENTS, ORDER).fit(source)


def inference_trial(case, seed):
    """Return the coverage of B and P in the own basis, in the fitted one, and of a forecast."""
    truth = true_model(case.channels, seed)
    Y = truth.simulate(case.rows + FORECAST_STEPS, seed=10_000 + seed)
    train = Y[: case.rows]
    model = PredVAR(N_COMPONENTS, ORDER).fit(train)
    result = model.inference()

    to_fitted_basis = model.weights_.T @ truth.loadings_
    to_own_basis = np.diag(np.sign(np.diag(to_fitted_basis)))  # only the signs are matched
    shares = []
    for change in (to_own_basis, to_fitted_basis):
        inverse = np.linalg.inv(change)
        shares.append(coverage(result.coefs, change @ truth.coefs_ @ inverse))
        shares.append(coverage(result.loadings, truth.loadings_ @ inverse))
    shares.append(coverage(model.forecast(train, FORECAST_STEPS), Y[case.rows :]))
    return shares


def study_inference(n_trials):
    table = []
    for case in CASES:
        shares = 100 * np.array([inference_trial(case, seed) for seed in range(n_trials)])
        errors = shares.std(axis=0, ddof=1) / np.sqrt(n_trials)
        table.append([case.channels, case.rows, *shares.mean(axis=0), errors.max()])
    header = "channels", "rows", "B own", "P own", "B fitted", "P fitted", "forecast", "+-"
    title = f"Coverage (%) in {n_trials} trials, and the largest standard error of each row"
    print_table(title, header, table, digits=1)


@cache
def well_separated_model(channels, number):
    """Return a true model whose latent variables differ clearly in predictability."""
    for seed in itertools.count(1000 * number):
        truth = true_model(channels, seed)
        if np.all(-np.diff(truth.predictability_) > LEAST_GAP):
            return truth


def bootstrap_trial(case, seed, n_resamples):
    """Return the coverage of B, P and the predictability, and whether the bootstrap warned."""
    truth = well_separated_model(case.channels, seed % N_TRUTHS)
    Y = truth.simulate(case.rows, seed=20_000 + seed)
    model = PredVAR(N_COMPONENTS, ORDER, half_life=case.half_life).fit(Y)
    result = model.bootstrap(Y, n_resamples, seed=seed)
    signs = np.sign(np.diag(model.weights_.T @ truth.loadings_))
    shares = [
        coverage(result.coefs, signs[:, None] * truth.coefs_ * signs),
        coverage(result.loadings, truth.loadings_ * signs),
        coverage(result.predictability, truth.predictability_),
    ]
    return shares, bool(result.too_close)


def study_bootstrap(cases, n_trials, n_resamples):
    warnings.simplefilter("ignore", DataWarning)  # the column "warned" counts them
    table = []
    for case in cases:
        trials = [bootstrap_trial(case, seed, n_resamples) for seed in range(n_trials)]
        shares = 100 * np.array([shares for shares, _ in trials])
        warned = 100 * np.mean([warned for _, warned in trials])
        errors = shares.std(axis=0, ddof=1) / np.sqrt(n_trials)
        table.append([*case, *shares.mean(axis=0), warned, errors.max()])
    header = "channels", "rows", "half_life", "B", "P", "predictability", "warned", "+-"
    title = f"Coverage (%) of the bootstrap in {n_trials} trials of {n_resamples} resamples"
    print_table(title, header, table, digits=1)


if __name__ == "__main__":
    if read_options(__doc__.splitlines()[0], pictures=False).quick:
        study_inference(n_trials=5)
        study_bootstrap(BOOTSTRAP_CASES[:1], n_trials=3, n_resamples=20)
    else:
        study_inference(n_trials=500)
        study_bootstrap(BOOTSTRAP_CASES, n_trials=120, n_resamples=100)
