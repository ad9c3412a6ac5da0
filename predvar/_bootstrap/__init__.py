"""Intervals from refits on resampled blocks of the training rows."""
