"""What a fitted model is used for. Each use is a function of a `Model`, and often of some `Rows`.

- `predict` gives latent series, one-step predictions and their score; `by_columns` does so for
  Dask arrays in chunks of columns.
- `forecast` continues a series, and `likelihood` gives its density and draws new ones.
- `dynamics` has the roots and the impulse responses. `eigenmodes` splits the VAR into modes, and
  `modes`, `mode_table` and `durations` present them.
- `whiteness` tests the errors, `inference` has the paper's standard errors, and `bootstrap` the
  intervals from refits.
- `summary` writes the page of text.
"""
