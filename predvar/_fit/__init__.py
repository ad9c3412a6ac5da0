"""A whole fit, from rows without a gap to the frozen model."""
