"""Averaging a model at one time after another, without doing the same work again.

The mean of r sin(2πt) K is r sin(2πt) times that of K, which is kept.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
from scipy.sparse import csr_array

from fem_reserves.geometry.raster import Raster
from fem_reserves.model.description import Field, Tree
from fem_reserves.model.formula import evaluate, names_in
from fem_reserves.model.products import ONE
from fem_reserves.model.reaction import Coefficients
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.kept import Kept
from fem_reserves.solvers.averaging import Averager, identity

_BYTES, _LATEST = 16e6, 16
_MOST_PARTS, _MOST_PIXELS = 8, 10**7
Known = tuple[Sequence[Field], Array]


def _bytes(known: Known) -> int:
    return int(known[1].nbytes + sum(x.values.nbytes for x in known[0] if isinstance(x, Raster)))


class Factoring(Averager):
    """It keeps only so much of what it has found."""

    def __init__(self, corners: Array, rough: bool, exact: bool = False) -> None:
        super().__init__(corners, rough, exact)
        self._kept = Kept[Known](_BYTES, _bytes, _LATEST)
        self._weights = Kept[csr_array](0, lambda _: 1)

    def of_pixels(self, raster: Raster) -> Array:
        """The maps of a series share their pixels, whose overlaps with the triangles are kept."""
        if raster.values.size > _MOST_PIXELS:
            return super().of_pixels(raster)
        places = raster.place(self.centres[:: 1 + len(self.centres) // 8]).round(6)
        grid = raster.values.shape, places.tobytes()
        return np.asarray(
            self._weights.get(grid, lambda: raster.weights(self.corners)) @ raster.values.ravel()
        )

    def _once(self, name: Hashable, fields: Sequence[Field], means: Callable[[], Array]) -> Array:
        return self._kept.get((name, *map(identity, fields)), lambda: (fields, means()))[1].copy()

    def rows(self, own: Coefficients, side: int, fields: Mapping[str, Field], p: Array) -> Array:
        numbers = {name: x for name, x in fields.items() if not callable(x)}
        if own.copies > 1 or own.degrees.any():
            return self._whole(own, side, fields, p)
        found = np.zeros((len(own.trees[side]), len(self.corners)))
        for row, tree in zip(found, own.trees[side], strict=True):
            for number, pattern in _separated(tree, frozenset(numbers)):
                alone = own._replace(trees=((pattern,),) * 2, degrees=own.degrees[:1])
                read = {name: fields[name] for name in sorted(names_in(pattern))}
                mean = 1.0 if pattern == ONE else self._whole(alone, side, read, p)[0]
                row += evaluate(number, numbers) * mean
        return found

    def _whole(self, own: Coefficients, side: int, fields: Mapping[str, Field], p: Array) -> Array:
        name, rows = ("rows", own.copies, *own.trees[side], *fields), super().rows
        return self._once(name, [*fields.values()], lambda: rows(own, side, fields, p))


def _separated(tree: Tree, numbers: frozenset[str]) -> list[tuple[Tree, Tree]]:
    """As a sum of products: of a formula in the `numbers` alone, and of one that has the rest."""
    if names_in(tree) <= numbers:
        return [(tree, ONE)]
    found = [(ONE, tree)]
    if tree[0] in ("+", "-", "neg", "*", "/") and names_in(tree) & numbers:
        *first, last = (_separated(part, numbers) for part in tree[1:])
        if tree[0] in ("+", "-", "neg"):
            signed = last if tree[0] == "+" else [(("neg", a), b) for a, b in last]
            found = [*(first[0] if first else ()), *signed]
        else:
            last = last if tree[0] == "*" or len(last) == 1 else [(ONE, tree[2])]
            found = [
                ((tree[0], a, c), b if d == ONE else (tree[0], b, d))
                for a, b in first[0]
                for c, d in last
            ]
    return found if len(found) <= _MOST_PARTS else [(ONE, tree)]
