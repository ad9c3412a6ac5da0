"""The public estimators, and the functions that fit many of them. They only check and wire.

An estimator is one chain of classes, each in a file of its own:

- `protocol.Parameters` stores the arguments, as scikit-learn expects.
- `base.BaseEstimator` fits, at once or in chunks, keeps the frozen `Model`, and saves.
- `attributes.FittedAttributes` shows that model as `loadings_`, `coefs_` and so on.
- `series.SeriesMethods` transforms, predicts, fills and forecasts rows.
- `estimator.Estimator` describes the fit: its modes, its diagnostics and its intervals.
- `methods` has PredVAR, LaVAR, DiCCA, BoxTiao and OneShot, which differ in their arguments.

`batch`, `rolling` and `selection` hold `fit_many`, `fit_rolling` and `select_size`. `meta` has what
the Monitor and the Forecaster share.
"""
