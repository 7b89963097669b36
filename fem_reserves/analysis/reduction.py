"""Moved to `thesis.reduction`."""

from fem_reserves.thesis.reduction import family_of

__all__ = ["family_of"]
