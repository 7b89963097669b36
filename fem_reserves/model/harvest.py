"""The harvest as a term, and the effort that reserves displace."""

from typing import Any

from fem_reserves.model.description import Tree


def harvest_term(species: str) -> Tree:
    """−F w. The parameter F is named for the species' key, and no name of the user's has a dot."""
    return ("neg", ("*", ("name", f"{species}.harvest"), ("name", species)))


def effort_factor(displaced: Any, shut_out: Any, left_open: Any) -> Any:
    """The factor by which the rate outside the reserves rises: 1 + δ ∫_R (F − F_R) / ∫_O F.

    A reserve that is harvested more than the ground would have been draws effort in, but never
    more than all there is.
    """
    return max(1 + displaced * shut_out / left_open, 0.0) if left_open else 1.0
