"""What `steady` says of reserves that cannot hold a population."""

from fem_reserves.output.phrases import reserve_name
from fem_reserves.runtime.arrays import Table
from fem_reserves.runtime.feedback import listing


def too_small(reserves: Table, focal: str) -> list[str]:
    """A sentence that names them, if the `reserve_table` has any."""
    names = [
        f"[{reserve_name(name).partition(': ')[2]}]"
        for name in reserves["name"][reserves["too_small"]]
    ]
    if not names:
        return []
    count, verb = len(reserves["name"]), "is" if len(names) == 1 else "are"
    share = "The reserve" if count == 1 else f"Of the {count} reserves, {len(names)}"
    return [
        f"{share} {verb} too small, leaky or poor to hold a population of {focal} alone: "
        f"{listing(names, 4)}."
    ]
