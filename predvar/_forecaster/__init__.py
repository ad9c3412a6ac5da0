"""Forecasts that combine the latent dynamics with each channel's persistence, drift and seasons.

The method is forecast combination (Bates and Granger, 1969): several simple forecasts are averaged,
with weights that come from rolling-origin validation (Tashman, 2000).

Terms
-----
origin     The first row to be forecast. Only earlier rows, and the inputs, may be read.
input      A driver whose future is known, such as a set point (an exogenous variable).
baseline   A naive forecast: the recent mean (the "levels"), the last row (the "changes"), or the
           mean of the same phase in the last few seasons.
view       The rows less one baseline, with the models that were fitted to those deviations.
own lags   A separate autoregression for each channel.
member     One of the forecasts that are combined. Each view gives two: its own lags, and a VAR of
           the latent variables plus the own lags of the static part that they leave.
           Member 0 is the last value plus the drift. It is only a rival, with a weight of 0. (The
           rival of that name in a backtest has no drift.)
ensemble   The members with their weights and error variances, for each step and channel.
level      The mean of the last few hundred rows. Only the argument `level` is a probability.

Shapes use n rows, p channels, k inputs, l latent variables and m members.

Fitting, in order (`fitting.py` runs steps 1 to 3, and `ensemble_fit.py` the others)
-------------------------------------------------------------------------------------
1. Put each run and its inputs on the time grid       reading.py, matching.py, calendar_rows.py
2. Fit the estimator, which gives the latent weights  fitting.py
3. Standardise the runs and join them end to end      runs.py
4. Find each channel's drift                          trends.py
5. Fit the members, to the first 70% and to all rows  regressions.py, baselines.py
6. Try those of the first 70% on the other rows       validation.py
7. Turn their errors into weights                     combination.py
8. Turn them into variances, and a usual large error  intervals.py, surprises.py

The result is a `State` (state.py), which holds an `Ensemble` (ensemble.py). saving.py stores it.

Forecasting, in order (`prediction.py` runs these, after steps 1 and 3 above)
-----------------------------------------------------------------------------
1. Run each member from the origin                    members.py
2. Take their weighted mean                           ensemble.py
3. Find the width of the intervals                    intervals.py, seasonal_scatter.py
4. Warn if the last rows were forecast badly          surprises.py

baselines.py says how to add a baseline. forecaster.py holds the public class, and
backtest.py and summary.py its two reports. The compiled loops are in src/kernels/forecasting.pyx.
tests/forecaster/test_safeguards*.py show what each statistical constant protects.
"""
