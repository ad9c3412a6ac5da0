"""Fits on a window that slides along one series."""
