"""Forecasts that combine the latent dynamics with each channel's persistence, drift and seasons."""

from predvar._forecaster.forecaster import Forecaster, read_forecaster

__all__ = ["Forecaster", "read_forecaster"]
