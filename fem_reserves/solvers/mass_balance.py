"""The mass budget: where every animal came from and went, by species and connected reserve."""

from collections.abc import Iterable

import numpy as np

from fem_reserves.geometry.layout import Layout
from fem_reserves.model.course import EVENTS
from fem_reserves.model.description import Model
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.solvers.solution import Frame

CROSSINGS = ("leaving", "entering", "lost_leaving", "lost_entering")
"""`leaving` heads out of a reserve and `entering` into it, each counted before its losses. An
array of flows has a model's terms on its last axis, with the signs that they are shown with, and
then these."""
_LABELS = ("time", "species", "region")
_TAKEN = (*_LABELS, "stock", *CROSSINGS, "open_gain", "imbalance")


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


def no_flows(model: Model, compartments: int) -> Array:
    return np.zeros((len(model.species), compartments, len(model.term_signs) + len(CROSSINGS)))


def term_flows(model: Model, gains: Array) -> Array:
    """The flows, from what each term adds, as (terms, species, compartments)."""
    flows, signs = no_flows(model, gains.shape[2]), np.array([*model.term_signs.values()])
    flows[:, :, : len(signs)] = gains.transpose(1, 2, 0) * signs + 0.0
    return flows


def event_flows(model: Model, gains: Array) -> Array:
    """The flows, from what events add, as (species, compartments)."""
    flows = no_flows(model, gains.shape[1])
    flows[:, :, list(model.term_signs).index(EVENTS)] = gains
    return flows


def _columns(model: Model, more: Iterable[str]) -> list[str]:
    """A term must not take the name of one of the budget's own columns."""
    columns: list[str] = []
    for term in model.term_signs:
        name = term
        while name in (*_TAKEN, *more, *columns) or (name != term and name in model.term_signs):
            name += "_term"
        if name != term:
            note(
                f"budget.csv has its own column {term!r}, so the term of that name is {name!r}.",
                Severity.RECORD,
                code="renamed-column",
                subject=term,
            )
        columns.append(name)
    return columns


def add_crossings(
    flows: Array, species: Array, reserve: Array, leaving: Array, entering: Array, survival: Array
) -> None:
    """Add what crosses pieces of fence to the flows of their reserves and of the outside."""
    (count, compartments, _), dying = flows.shape, 1 - survival
    places = species * compartments + reserve
    for k, amounts in enumerate((leaving, entering, leaving * dying, entering * dying)):
        sums = np.bincount(places, amounts, count * compartments).reshape(count, compartments)
        flows[:, :, k - len(CROSSINGS)] += sums
        flows[:, 0, k - len(CROSSINGS)] += sums.sum(axis=1)


def budget_table(
    model: Model, frames: list[Frame], names: list[str], unfenced: Array, enclosed: Array | None
) -> Table:
    """One row for each time, species and compartment.

    `unfenced` marks, as (species, compartments), the reserves with an open edge. What crosses it
    is inferred from that reserve's balance, so their imbalance shows in the outside's.
    `enclosed` has the animals that were on the ground of reserves when those opened, if any did.
    """
    stocks = np.array([frame.stocks for frame in frames])
    flows = np.moveaxis(np.array([frame.flows for frame in frames]), 3, 0)
    *terms, leaving, entering, lost_leaving, lost_entering = flows
    gains = sum(sign * term for sign, term in zip(model.term_signs.values(), terms, strict=True))
    crossed = entering - lost_entering - leaving
    crossed[..., 0] = (leaving - lost_leaving - entering)[..., 0]
    opened = {} if enclosed is None else {"enclosed": enclosed.ravel()}
    start = stocks[0] - (gains + crossed)[0]  # It has had any events at the start.
    remainder = stocks - start - (gains + crossed) - (0.0 if enclosed is None else enclosed)
    through_open = np.where(unfenced, remainder, 0.0)
    through_open[..., 0] = 0.0 - through_open[..., 1:].sum(axis=2)
    time, species, compartment = np.indices(stocks.shape).reshape(3, -1)
    return {
        "time": np.array([float(frame.time) for frame in frames])[time],
        "species": np.array(model.names.species)[species],
        "region": np.array(["outside", *names])[compartment],
        "stock": stocks.ravel(),
        **{
            name: flow.ravel()
            for name, flow in zip((*_columns(model, opened), *CROSSINGS), flows, strict=True)
        },
        **opened,
        "open_gain": through_open.ravel(),
        "imbalance": (remainder - through_open).ravel(),
    }


def relative_imbalance(budget: Table) -> float:
    """The largest imbalance, over the largest stock or flow of its species."""
    worst, amounts = 0.0, budget.keys() - {*_LABELS, "open_gain", "imbalance"}
    for species in np.unique(budget["species"]):
        rows = budget["species"] == species
        scale = max(abs(budget[name][rows]).max(initial=0) for name in amounts)
        if scale > 0:
            worst = max(worst, float(abs(budget["imbalance"][rows]).max() / scale))
    return worst
