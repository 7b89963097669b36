"""The parts of a term that are patterns on the move, such as exp(−(x − t)²).

A season multiplies a fixed pattern, whose means on a mesh can be kept. A pattern that moves must be
computed afresh at each time, so it is given a name of its own.
"""

from collections.abc import Callable
from typing import Literal

from fem_reserves.model.description import Tree
from fem_reserves.model.formula import names_in

Kind = Literal["number", "time", "place", "other"]
"""What a name depends on. A density and a map of pixels are others."""


def with_moving_named(tree: Tree, kind: Callable[[str], Kind], names: dict[Tree, str]) -> Tree:
    """With a name in place of each such part. New ones are added to the `names`."""

    def mixes(part: Tree) -> bool:
        return {"time", "place"} <= set(map(kind, names_in(part)))

    def named(part: Tree, whole: bool = False) -> Tree:
        """A sum or a product can be taken apart, unless it is needed `whole`."""
        if not mixes(part):
            return part
        plain = "other" not in map(kind, names_in(part))
        if plain and (whole or part[0] not in ("+", "-", "*", "/", "neg")):
            return ("name", names.setdefault(part, f"moving {len(names)}"))
        return (part[0], *(named(x, part[0] == "/" and k == 1) for k, x in enumerate(part[1:])))

    return named(tree)
