"""The mass budget: where every animal came from and went, by species and connected reserve."""

import numpy as np

from fem_reserves.arrays import Array, Table
from fem_reserves.geometry.layout import Layout
from fem_reserves.solvers.solution import SPECIES, Frame

FLOWS = ("growth", "predation", "death", "leaving", "entering", "lost_leaving", "lost_entering")
"""`leaving` heads out of a reserve and `entering` into it, each counted before its losses."""


def number_compartments(parts: Array, inside: Array) -> Array:
    """0 outside, and from 1 up on the connected reserves."""
    numbers = np.zeros(len(parts), dtype=np.int64)
    numbers[inside] = 1 + np.unique(parts[inside], return_inverse=True)[1]
    return numbers


def reserve_names(compartment: Array, region: Array, layout: Layout) -> list[str]:
    """Each connected reserve, named for the reserves that it is made of."""
    pairs = np.unique(compartment * (len(layout.reserves) + 1) + region)
    compartment, region = np.divmod(pairs, len(layout.reserves) + 1)
    return [
        f"reserve {k}: " + ", ".join(layout.reserves[r - 1].name for r in region[compartment == k])
        for k in range(1, compartment.max() + 1)
    ]


def reaction_flows(own: Array, met: Array) -> Array:
    """The first three flows, from each species' own reaction term and from its meeting the other.

    Both have the shape (species, compartments).
    """
    flows = np.zeros((*own.shape, len(FLOWS)))
    flows[0, :, 0], flows[0, :, 1] = own[0], 0.0 - met[0]
    flows[1:, :, 0], flows[1:, :, 2] = met[1:], 0.0 - own[1:]
    return flows


def add_crossings(
    flows: Array, species: Array, reserve: Array, leaving: Array, entering: Array, survival: Array
) -> None:
    """Add what crosses pieces of fence to the flows of their reserves and of the outside."""
    crossings = np.column_stack([leaving, entering])
    crossings = np.hstack([crossings, crossings * (1 - survival[:, None])])
    for compartment in (reserve, 0 * reserve):
        np.add.at(flows[:, :, 3:], (species, compartment), crossings)


def budget_table(frames: list[Frame], names: list[str], unfenced: Array) -> Table:
    """One row for each time, species and compartment.

    `unfenced` marks, as (species, compartments), the reserves with an open edge. What crosses it
    is inferred from that reserve's balance, so their imbalance shows in the outside's.
    """
    stocks = np.array([frame.stocks for frame in frames])
    flows = np.moveaxis(np.array([frame.flows for frame in frames]), 3, 0)
    growth, predation, death, leaving, entering, lost_leaving, lost_entering = flows
    crossed = entering - lost_entering - leaving
    crossed[..., 0] = (leaving - lost_leaving - entering)[..., 0]
    remainder = stocks - stocks[0] - (growth - predation - death + crossed)
    through_open = np.where(unfenced, remainder, 0.0)
    through_open[..., 0] = 0.0 - through_open[..., 1:].sum(axis=2)
    time, species, compartment = np.indices(stocks.shape).reshape(3, -1)
    return {
        "time": np.array([float(frame.time) for frame in frames])[time],
        "species": np.array(SPECIES)[species],
        "region": np.array(["outside", *names])[compartment],
        "stock": stocks.ravel(),
        **{name: flow.ravel() for name, flow in zip(FLOWS, flows, strict=True)},
        "open_gain": through_open.ravel(),
        "imbalance": (remainder - through_open).ravel(),
    }


def relative_imbalance(budget: Table) -> float:
    """The largest imbalance, over the largest stock or flow of its species."""
    worst = 0.0
    for species in SPECIES:
        rows = budget["species"] == species
        scale = max(abs(budget[name][rows]).max(initial=0) for name in ("stock", *FLOWS))
        if scale > 0:
            worst = max(worst, float(abs(budget["imbalance"][rows]).max() / scale))
    return worst
