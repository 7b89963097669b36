"""The eras of a run, joined into one record.

Each era has its own fences, and so its own nodes and connected reserves. The record has a node
wherever any era has one, and the reserves of the last era, each of which holds earlier ones whole.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.solution import RETURNED, Frame, OutputCells, Statistics


class Leg(NamedTuple):
    """The run of one era, with a frame at each of its ends."""

    frames: list[Frame]
    cells: OutputCells
    statistics: Statistics


class Record(NamedTuple):
    """`enclosed` has the animals that each compartment has gained by the opening of reserves, as
    (frames, species, compartments). `history` has the arrays of `Solution.history`, and `openings`
    the frames just before and just after each opening."""

    frames: list[Frame]
    cells: OutputCells
    statistics: Statistics
    enclosed: Array | None
    history: dict[str, Array]
    openings: list[Frame]


def joined(legs: list[Leg], saves: Array, species: tuple[str, ...]) -> Record:
    """A save at the time of an opening shows the state just after it."""
    if len(legs) == 1:
        return Record(*legs[0], None, {}, [])
    last = legs[-1].cells
    cells, corners = _common_cells([leg.cells for leg in legs])
    frames, enclosed, unfenced = list[Frame](), list[Array](), np.zeros_like(last.unfenced)
    gained, before, openings = np.zeros(last.unfenced.shape), None, list[Frame]()
    for leg in legs:
        into = np.zeros((leg.cells.unfenced.shape[1], last.unfenced.shape[1]))
        reserved = leg.cells.compartment > 0
        into[0, 0] = into[leg.cells.compartment[reserved], last.compartment[reserved]] = 1
        unfenced |= leg.cells.unfenced @ into > 0
        nodes = slice(None) if last.are_squares else leg.cells.cells.ravel()[corners]
        own = [
            frame._replace(
                values=frame.values[:, nodes],
                stocks=frame.stocks @ into,
                flows=into.T @ frame.flows + (before.flows if before else 0.0),
                errors=frame.errors + (before.errors if before else 0.0),
            )
            for frame in leg.frames
        ]
        if before:
            # The outside gives up what the reserves gain, so any loss shows in its imbalance.
            events = leg.frames[0].flows.sum(axis=2) @ into
            gained = gained + own[0].stocks - events - before.stocks
            gained[:, 0] = 0.0 - gained[:, 1:].sum(axis=1)
            openings += [before, own[0]]
        before = own[-1]
        shown = [frame for frame in own[:-1] if frame.time in saves]
        if leg is legs[-1]:
            shown.append(own[-1])
        frames, enclosed = frames + shown, enclosed + [gained] * len(shown)
    cells, statistics = replace(cells, unfenced=unfenced), _statistics(legs, species)
    return Record(frames, cells, statistics, np.array(enclosed), _history(legs), openings)


def _common_cells(eras: list[OutputCells]) -> tuple[OutputCells, Array]:
    """The last era's cells on the nodes of all, and a corner of a cell at each of those nodes."""
    last, nodes = eras[-1], np.column_stack([era.cells.ravel() for era in eras])
    distinct, corners, node = np.unique(nodes, axis=0, return_index=True, return_inverse=True)
    points, cells = last.points[distinct[:, -1]], node.reshape(last.cells.shape)
    return replace(last, points=points, cells=cells), corners


def _history(legs: list[Leg]) -> dict[str, Array]:
    begins = [float(leg.frames[0].time) for leg in legs]
    since = [np.where(leg.cells.region > 0, t, np.inf) for leg, t in zip(legs, begins, strict=True)]
    counts = [len(leg.cells.fence) for leg in legs]
    return {
        "era_begins": np.array(begins),
        "reserved_since": np.min(since, axis=0),
        "era_fences": np.concatenate([leg.cells.fence for leg in legs]),
        "era_of_fence": np.repeat(np.arange(len(legs)), counts),
    }


def _statistics(legs: list[Leg], species: tuple[str, ...]) -> Statistics:
    each = [leg.statistics for leg in legs]
    whole = each[-1].copy()
    for count in ("steps", "imex_steps", "rejected", "factorisations"):
        if count in whole:
            whole[count] = sum(own[count] for own in each)
    if "min_density" in whole:
        whole["min_density"] = min(own["min_density"] for own in each)
    if "time_error" in whole:
        whole["time_error"] = sum(own["time_error"] for own in each)
        # No era sees the trough of a species that fell in one and came back in the next.
        totals = np.array([frame.stocks.sum(axis=1) for leg in legs for frame in leg.frames])
        peaks, later = np.maximum.accumulate(totals), np.maximum.accumulate(totals[::-1])[::-1]
        troughs = np.where(later > RETURNED * peaks, totals / (peaks + 1e-300), 1.0)
        troughs[peaks == 0] = 1.0
        whole["recovered_from"] = {
            name: min(float(depth), *(own["recovered_from"][name] for own in each))
            for name, depth in zip(species, troughs.min(axis=0), strict=True)
        }
    return whole
