"""A fitted model as frozen parameters. It holds no rows, and knows nothing of how it was found.

- `model` has the parameters, `covariance` the channels' covariance, and `reports` what the searches
  found. `gap_model` has the further parameters that fill gaps.
- `static` derives the static noise from them, and `alignment` reorders the latent variables.
- `filter` takes complete rows to latent series and predictions. `state_space` prepares the Kalman
  filter, which does the same through gaps.
"""
