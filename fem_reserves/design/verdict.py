"""Moved to `design.plan`."""

from fem_reserves.design.plan import Measured

__all__ = ["Measured"]
