"""Fault detection and diagnosis: a fitted model with frozen control limits."""

from predvar._monitor.monitor import Monitor, read_monitor

__all__ = ["Monitor", "read_monitor"]
