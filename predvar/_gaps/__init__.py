"""Fitting, filtering and smoothing through missing cells."""
