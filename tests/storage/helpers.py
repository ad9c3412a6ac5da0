"""Small objects of every kind that can be saved, and the means to change their files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import predvar
from predvar import Forecaster, Monitor, PredVAR

FIXTURES = Path(__file__).parents[1] / "fixtures"

NOISE = np.random.default_rng(0).standard_normal((300, 3))
ROWS = np.sin(np.arange(300) / 3)[:, None] + 0.3 * NOISE
GAPPED = np.where(np.random.default_rng(1).random(ROWS.shape) < 0.05, np.nan, ROWS)
EMPTY_CHANNEL = np.full((300, 1), np.nan)
WITH_EMPTY_CHANNEL = np.hstack([ROWS, EMPTY_CHANNEL])
HOURS = pd.date_range("2020-01-01", periods=300, freq="h")
DATED = pd.DataFrame(ROWS, index=HOURS, columns=["flow", "level", "heat"])
# One of the four cells is land, which never has a value.
FIELD = xr.DataArray(
    WITH_EMPTY_CHANNEL.reshape(300, 2, 2),
    dims=("time", "lat", "lon"),
    coords={
        "time": HOURS,
        "lat": ("lat", [-5.0, 5.0], {"units": "degrees_north"}),
        "lon": [10, 20],
        "surveyed": ("lon", np.array(["2001-01-01", "2002-01-01"], "datetime64[ns]")),
    },
)
# Its noise is five times as large in one part of each season of 19 rows.
NOISE_BY_PHASE = np.where(np.arange(300) % 19 < 5, 1.0, 0.2)[:, None] * NOISE
SEASONAL = np.sin(2 * np.pi * np.arange(300) / 19)[:, None] + NOISE_BY_PHASE

FILLING = {"n_components": 1, "order": 2, "missing": "fill"}

# Each was saved once, as fixtures/v2_NAME.npz. Those files must never be written again.
VERSION_2 = {
    "estimator": lambda: PredVAR(order=2).fit(ROWS),
    "monitor": lambda: Monitor(PredVAR(1, 2, max_rank=2)).fit(ROWS),
    "filling": lambda: PredVAR(**FILLING).fit(GAPPED),
    "forgetting": lambda: PredVAR(1, half_life=90).fit(ROWS),
    "smoothing": lambda: Monitor(PredVAR(**FILLING), smoothing=5, resolution=0.01).fit(GAPPED),
    "forecaster": lambda: Forecaster(PredVAR(**FILLING), 3, seasons=19).fit(GAPPED),
}
# The same holds for these, as fixtures/v3_NAME.npz.
VERSION_3 = {
    "checked": lambda: PredVAR().fit(ROWS),
    "shrunk": lambda: PredVAR(1, 2, shrinkage=0.5, shrink_to=ROWS.var(axis=0) / 2).fit(ROWS),
    "lagged": lambda: PredVAR(1, 2, lag=3).fit(ROWS),
    "interleaved_rows": lambda: PredVAR(1, 2, lag=2).partial_fit(ROWS[:31]),
    "interleaved_sums": lambda: PredVAR(1, 2, lag=2, half_life=90).partial_fit(ROWS[:201]),
    "field": lambda: PredVAR(1, 2).fit(FIELD),
    "dated": lambda: PredVAR(1, 2).fit(DATED),
    "repeats": lambda: Monitor(PredVAR(1, 2, lag=2)).fit(ROWS),
    "unobserved": lambda: PredVAR(**FILLING).partial_fit(WITH_EMPTY_CHANNEL),
    "by_phase": lambda: Forecaster(PredVAR(1, 2), 3, seasons=19).fit(SEASONAL),
}
FITS = VERSION_2 | VERSION_3


def rows_for(estimator):
    """Return rows that suit the channels of an estimator, and its treatment of gaps."""
    if estimator.n_features_in_ == WITH_EMPTY_CHANNEL.shape[1]:
        return WITH_EMPTY_CHANNEL
    return GAPPED if estimator.missing == "fill" else ROWS


def use(thing):
    """Return the main result of an estimator, a monitor or a forecaster, as one array."""
    rows = rows_for(getattr(thing, "estimator_", thing))
    if isinstance(thing, Monitor):
        return thing.check(rows).combined
    if isinstance(thing, Forecaster):
        return thing.forecast(rows, thing.horizon_).upper
    results = [thing.predict(rows)]
    if thing.missing == "fill":
        results += thing.impute(rows, return_std=True)
    return np.array(results)


def unpack(path):
    """Return the header of a file, and its other entries."""
    with np.load(path) as file:
        entries = dict(file)
    return json.loads(entries.pop("header").item()), entries


def pack(path, header, entries):
    """Undo `unpack`, and return the path."""
    np.savez(path, header=np.array(json.dumps(header).encode()), **entries)
    return path


def load_or_refuse(path):
    """Return what the file holds, or None if it is refused in the documented way."""
    try:
        return predvar.load(path)
    except ValueError as error:
        if not str(error).startswith(f"Cannot load {str(path)!r}: it "):
            raise
        return None
