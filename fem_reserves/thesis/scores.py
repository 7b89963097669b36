"""Stages I and II: the scores of many designs at once. Each design is a row of units."""

from collections.abc import Callable

import numpy as np

from fem_reserves.design.space import DesignSpace, spendable
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.scenario.landscape import Landscape

RINGS = 6
RING_WIDTH = 2
RING_DECAY = 0.35
_BATCH_VALUES = 2_000_000


def in_batches(
    function: Callable[[DesignSpace, Array], Array], space: DesignSpace, cells: Array
) -> Array:
    """Apply a function to a few rows at a time, which bounds the memory that it uses."""
    rows = max(1, _BATCH_VALUES // (len(space.units) + cells.shape[1] ** 2))
    starts = range(0, max(len(cells), 1), rows)
    return np.concatenate([function(space, cells[k : k + rows]) for k in starts])


def unit_growth(landscape: Landscape, space: DesignSpace) -> Array:
    """Stage I: the prey in each unit after one unit of time, under u′ = r u (1 − u/K)."""
    reserve, units, initial = landscape.model.parameters[1], space.units, space.density
    rate, capacity = (units.average(reserve[f"prey.{key}"]) for key in ("rate", "capacity"))
    decay = np.exp(-np.minimum(rate, 700.0))
    with np.errstate(invalid="ignore"):
        grown = initial * capacity / (initial + (capacity - initial) * decay)
    return np.nan_to_num(units.areas * grown)


def shape(space: DesignSpace, cells: Array) -> Array:
    """Twice the length of edge that the units share, in sides."""
    return space.contacts(cells).sum(axis=(1, 2)).round(6)


def position(space: DesignSpace, cells: Array) -> Array:
    """Unreserved near-threshold units, weighted by their ring about the design's centroid.

    Distances are compared as squares times size², which are whole numbers on the blocks.
    """
    units, (count, size) = space.units, cells.shape
    near = np.flatnonzero(space.near)
    weights = np.ones(cells.shape) if units.lattice is not None else units.areas[cells]
    weights = weights * (size / weights.sum(axis=1, keepdims=True))
    sums = np.einsum("nk,nkd->dn", weights, units.centres[cells])
    squares = sum((size * units.centres[near, d] - sums[d, :, None]) ** 2 for d in (0, 1))
    bounds = (RING_WIDTH * size * np.arange(1, RINGS + 1)) ** 2 * (1 + 1e-11)
    reserved = np.zeros((count, len(units)), dtype=bool)
    np.put_along_axis(reserved, cells, True, axis=1)
    ring = np.where(reserved[:, near], RINGS, np.searchsorted(bounds, squares))
    places = ring + (RINGS + 1) * np.arange(count)[:, None]
    counts = np.bincount(places.ravel(), minlength=count * (RINGS + 1)).reshape(count, RINGS + 1)
    return sum((np.exp(-RING_DECAY * k) * counts[:, k] for k in range(RINGS)), np.zeros(count))


def cost(space: DesignSpace, cells: Array) -> Array:
    """Of what is bought."""
    price = space.cost.copy()
    price[space.existing] = 0
    return price[cells].sum(axis=1)


def violation(space: DesignSpace, cells: Array) -> Array:
    """0 where a design keeps the budget and any contiguity; larger the further it is from that."""
    rules, excess = space.rules, np.zeros(len(cells))
    if rules.budget is not None:
        over = cost(space, cells) - spendable(rules.budget)
        excess += np.maximum(over, 0) / max(space.cost[space.usable].mean(), 1e-300)
    if rules.contiguous:
        excess += space.pieces(cells) - 1
    return excess


def pieces(space: DesignSpace, cells: Array) -> Array:
    return in_batches(DesignSpace.pieces, space, cells)


def scored(space: DesignSpace, growths: Array, cells: Array) -> Table:
    """The rows of `designs.csv`, given each unit's growth."""

    def growth(_: DesignSpace, rows: Array) -> Array:
        """Summed in order of size, so that equal designs score equally to the last bit."""
        return np.sort(growths[rows], axis=1).sum(axis=1)

    scores = {"growth": growth, "shape": shape, "position": position}
    table = {"cells": cells} | {name: in_batches(f, space, cells) for name, f in scores.items()}
    if space.rules.budget is not None:
        table["cost"] = in_batches(cost, space, cells)
    if space.units.lattice is not None:
        table["shape"] = table["shape"].astype(np.int32)
    return table
