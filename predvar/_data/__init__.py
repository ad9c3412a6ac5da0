"""Rows wherever they lie, their labels and time grid, and the checked settings."""
