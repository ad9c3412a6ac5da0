"""Simulated series whose true dynamic subspace is known, and real ones to download."""

from predvar.datasets._real import fetch
from predvar.datasets._simulated import Lorenz, Planted, buried, lorenz, planted

__all__ = ["Lorenz", "Planted", "buried", "fetch", "lorenz", "planted"]
