"""What every solver returns."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple, TypedDict

import numpy as np

from fem_reserves.geometry.mesh import Measures
from fem_reserves.model.outcomes import Names
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.solvers.fields import Fields

NO_POPULATION = 1e-8
"""A species that falls to this part of its peak has fewer than one animal left, if it had 10⁸."""
RETURNED = 0.01
"""A population is back once it has regained this part of its peak."""
_MOMENT = re.compile(r"(?<=\bat t = )\d+(\.\d+)?(e[-+]\d+)?")


class Statistics(TypedDict, total=False):
    """What a solver says of its run. `recovered_from` is each species' deepest trough."""

    unknowns: int
    budget_imbalance: float
    steps: int
    imex_steps: int
    rejected: int
    factorisations: int
    min_density: float
    tolerance: float
    time_error: float
    recovered_from: dict[str, float]


class Frame(NamedTuple):
    """The state at one time. Compartment 0 is the outside, and the rest are connected reserves."""

    time: float
    values: Array  # (species, nodes)
    stocks: Array  # (species, compartments)
    flows: Array  # (species, compartments, flows), summed from time 0
    recovered_area: float
    peak: float  # the focal species' highest density outside
    recovered_area_error: float = np.nan  # from the time steps, where the method can tell
    yields: Array = np.zeros(0)  # of each harvested species
    errors: Array = np.zeros(0)  # of the `Names.measures`, from the time steps, if it can tell


@dataclass(frozen=True, eq=False)
class OutputCells:
    """The cells that a method's values belong to, each with its region and compartment."""

    points: Array
    cells: Array
    region: Array
    compartment: Array
    fence: Array
    unfenced: Array
    measures: Measures

    @property
    def are_squares(self) -> bool:
        """Those of the grid, whose values belong to the cells and not to their points."""
        return bool(self.cells.shape[1] == 4)

    def by_cell(self, values: Array) -> Array:
        """A frame's values in a form that does not depend on where the fences are."""
        return values if self.are_squares else values[:, self.cells]


@dataclass(frozen=True, eq=False)
class Solution:
    """A run up to its end, or up to the `failure` that stopped it.

    `steps` are the times since the start that the adaptive stepper reached at the scenario's
    tolerance, and `switches` are those of `Problem`. If reserves open during the run, `history` has
    when each era begins, since when each cell is reserved, and the pieces of every era's fence,
    with the era of each. `openings` then has the rows of a time series just before and just after
    each opening.
    `traces` are the grid method's densities on the two sides of each fence face at the last time.
    The adaptive stepper gives the `time_errors` of each frame, and the `path` of a `Trial`.
    """

    timeseries: Table
    budget: Table
    fields: Fields
    measures: Measures
    statistics: Statistics
    failure: str | None = None
    blow_up_time: float | None = None
    steps: Array | None = None
    switches: tuple[float, ...] = ()
    traces: Table = field(default_factory=dict)
    history: dict[str, Array] = field(default_factory=dict)
    openings: Table = field(default_factory=dict)
    time_errors: Array = field(default_factory=lambda: np.zeros((0, 0)))
    path: Array = field(default_factory=lambda: np.zeros((0, 0)))
    means: Array | None = None

    def judged(self, names: Names) -> Array:
        """The measures at each time; or their `means` in one row, if those were asked for."""
        if self.means is not None:
            return self.means[None]
        return np.column_stack([self.timeseries[name] for name in names.measures])

    def final(self, quantity: str) -> float:
        return float(self.timeseries[quantity][-1])


class Stopped(Exception):
    """A solver cannot go on. What it computed so far still stands."""

    def __init__(self, message: str, blow_up_time: float | None = None) -> None:
        super().__init__(message)
        self.blow_up_time = blow_up_time

    def later(self, begin: float) -> "Stopped":
        """On the calendar. A solver's clock starts at 0, and its messages say "at t = …"."""
        if not begin:
            return self
        message = _MOMENT.sub(lambda found: f"{begin + float(found[0]):.10g}", str(self))
        return Stopped(message, self.blow_up_time and begin + self.blow_up_time)


def timeseries_of(frames: list[Frame], names: Names) -> Table:
    stocks = np.zeros((len(frames), len(names.reported), frames[0].stocks.shape[1]))
    stocks[:, : len(names.species)] = [frame.stocks for frame in frames]
    sides = np.stack([stocks[:, :, 1:].sum(axis=2), stocks[:, :, 0]], axis=2)
    errors = np.array([float(frame.recovered_area_error) for frame in frames])
    return {
        "time": np.array([float(frame.time) for frame in frames]),
        **dict(zip(names.sides, sides.reshape(len(frames), -1).T, strict=True)),
        "recovered_area": np.array([float(frame.recovered_area) for frame in frames]),
        names.peak: np.array([float(frame.peak) for frame in frames]),
        "min_density": np.array([frame.values.min() for frame in frames]),
        **({} if np.isnan(errors).all() else {"recovered_area_error": errors}),
        **dict(zip(names.totals, sides.sum(axis=2).T, strict=True)),
        **dict(zip(names.yields, np.transpose([frame.yields for frame in frames]), strict=True)),
    }


def shared_columns(series: Table) -> Table:
    """Those that every method has."""
    return {name: column for name, column in series.items() if name != "recovered_area_error"}
