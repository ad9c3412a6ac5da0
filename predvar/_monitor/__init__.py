"""Fault detection and diagnosis: a fitted model with frozen control limits.

A row has two indices. The dynamic index is the squared whitened error in predicting its latent
variables, and the static index is the squared whitened residual that those variables leave. Their
sum is the combined index, and a row alarms when that exceeds its limit. In the shapes given here,
there are n rows, p channels and l latent variables, and the VAR has the order s.

`Monitor` is in monitor.py. Its `fit` makes these calls, and keeps a `State` (state.py):

    fit_estimator (training.py)             Fit the model to all the rows.
    train (training.py)                     Wrap the model in a `Scorer`.
        refit_folds (_fit/refit.py)         Fit it again without each block of rows in turn.
        calibrate (calibration.py)          Make the `Chart`, in four steps:
            stepwise.py                     Look for latent variables that move in steps.
            cross_validation.py             Score each block by the model that has not seen it.
            corrections.py                  Correct those indices for gaps. With smoothing, also
                                            scale them for the fewer rows that the folds had.
            limits.py                       Take the control limits from them.

`Monitor.check`, and `LiveMonitor.check` in live.py for a single row:

1. The `Scorer` (scorer.py) computes the raw indices: by the model's one-step filter if it can, and
   otherwise by the Kalman filter (src/kernels/kalman.pyx). degenerate.py adds the channels that
   were constant, copied or summed in training, and resolution.py allows for rounding.
2. The `Chart` (chart.py) rescales the rows that have gaps, smooths, and compares with the limit.
3. frozen.py and rounding.py warn of stuck sensors and of alarms that rounding explains.

`Monitor.contributions` takes the first two of those steps, with src/kernels/contributions.pyx.
segments.py joins short stretches of rows for speed, and saving.py builds a `State` from a file.
"""
