"""Moved to `thesis.bifurcations`."""

from fem_reserves.thesis.bifurcations import equilibrium_rows

__all__ = ["equilibrium_rows"]
