"""Fault detection and diagnosis: a fitted model with frozen control limits."""
