"""Fitting, filtering and smoothing through missing cells.

Cells are filled under a `GapModel`: the fitted latent VAR, plus a few of each channel's own lags.

    table       The rows in one array, with a list of their missing cells.
    estimation  The gap model, from a fitted model and the rows as they are filled so far.
    smoother    The missing cells given all the others: their mean, their variance, or a draw.
    sparse      A separate draw for channels that are seldom read twice in a row.
    rounds      Stochastic EM, which alternates between a fit and a draw.
    fitting     The fit of `missing="fill"`, and its guards against invented dynamics.
    impute      `impute`, which fills from both sides in time.
    causal      The Kalman filter, which uses only the cells so far.
    despike     `despike`, which finds bad cells and turns them into gaps or straight lines.
"""
