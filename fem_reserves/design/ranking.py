"""Moved to `commands.layouts` and `thesis.ranking`."""

from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.thesis.ranking import rank_designs

__all__ = ["chosen_layout", "rank_designs"]
