"""Fault detection and diagnosis: a fitted model with frozen control limits.

A row has two indices. The dynamic index is the squared whitened error in predicting its latent
variables, and the static index is the squared whitened residual that those variables leave. Their
sum is the combined index, and a row alarms when that exceeds its limit. In the shapes given here,
there are n rows, p channels and l latent variables, and the VAR has the order s.

`Monitor` is in monitor.py. Its `fit` is `train` in training.py, which returns a `State` (state.py):

1. training.py fits the model, and wraps it in a `Scorer`.
2. stepwise.py looks for latent variables that move in steps.
3. cross_validation.py scores each block of the rows by a model fitted to the other blocks.
4. calibration.py makes a `Chart` from those held-out indices. It corrects them for gaps and for
   the folds' fewer rows (corrections.py), and takes the control limits from limits.py.

`Monitor.check`, and `LiveMonitor.check` in live.py for a single row:

1. The `Scorer` (scorer.py) computes the raw indices: by the model's one-step filter if it can, and
   otherwise by the Kalman filter (src/kernels/kalman.pyx). degenerate.py adds the channels that
   were constant, copied or summed in training, and resolution.py allows for rounding.
2. The `Chart` (chart.py) rescales the rows that have gaps, smooths, and compares with the limit.
3. frozen.py and rounding.py warn of stuck sensors and of alarms that rounding explains.

`Monitor.contributions` takes the first two of those steps, with src/kernels/contributions.pyx.
"""
