"""Forecasts that combine the latent dynamics with each channel's persistence, drift and seasons."""
