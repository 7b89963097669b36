"""Moved to `design.selection`."""

from fem_reserves.design.selection import sample_of

__all__ = ["sample_of"]
