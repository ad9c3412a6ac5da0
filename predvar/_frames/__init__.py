"""The readers that turn arrays, frames and xarray objects into `Rows`, and results back."""
