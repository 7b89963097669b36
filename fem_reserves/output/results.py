"""What commands return. A result is the same whether it was just computed or loaded from disk."""

import math
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from fem_reserves.arrays import Array, Table
from fem_reserves.scenario.schema import Scenario
from fem_reserves.solvers.fields import Fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plain(value: Any) -> Any:
    """The value as JSON holds it, with None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(eq=False, repr=False)
class Result:
    """`summary` is summary.json, and `tables` holds each CSV file as columns by name. `parts` are
    the results in sub-folders. `folder` is where it is saved, if it is."""

    command: ClassVar[str]
    scenario: Scenario
    summary: dict[str, Any]
    tables: dict[str, Table] = field(default_factory=dict)
    _arrays: dict[str, Array] = field(default_factory=dict)
    parts: dict[str, "Result"] = field(default_factory=dict)
    folder: Path | None = None

    def __post_init__(self) -> None:
        self.summary = plain(self.summary)
        self.tables = {name: table for name, table in self.tables.items() if table}

    @property
    def notes(self) -> list[str]:
        """The warnings of the run, and all that was changed in its input."""
        return list(self.summary.get("notes", []))

    def figures(self) -> dict[str, "Figure"]:
        """Matplotlib figures, by the name of their files."""
        from fem_reserves.output.figures.catalogue import figures_of

        return {name: draw() for name, draw in figures_of(self).items()}

    def __str__(self) -> str:
        return "\n".join(self.summary["findings"])

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.summary['findings'][0]}>"

    def _repr_html_(self) -> str:
        from fem_reserves.output.report import notebook_view

        return notebook_view(self)


class SimulationResult(Result):
    """From `simulate`."""

    command = "simulate"

    @property
    def timeseries(self) -> Table:
        return self.tables["timeseries"]

    @property
    def budget(self) -> Table:
        return self.tables["budget"]

    @property
    def fields(self) -> Fields:
        return Fields(**{item.name: self._arrays[item.name] for item in fields(Fields)})


class DesignResult(Result):
    """From `find_designs`. A `cells` column has one row of units for each design."""

    command = "design"

    @property
    def designs(self) -> Table:
        return self.tables["designs"]

    @property
    def optima(self) -> Table:
        return self.tables["optima"]


class ComparisonResult(Result):
    """From `compare`."""

    command = "compare"

    @property
    def comparison(self) -> Table:
        return self.tables["comparison"]


class ConvergenceResult(Result):
    """From `converge`."""

    command = "converge"

    @property
    def convergence(self) -> Table:
        return self.tables["convergence"]


class OdeResult(Result):
    """From `analyse_ode`."""

    command = "ode"

    @property
    def equilibria(self) -> Table:
        return self.tables["equilibria"]


class MeshResult(Result):
    """From `build_mesh`."""

    command = "mesh"

    @property
    def points(self) -> Array:
        return self._arrays["points"]

    @property
    def triangles(self) -> Array:
        return self._arrays["triangles"]

    @property
    def reserve(self) -> Array:
        """True on reserved triangles."""
        return self._arrays["region"] > 0


class StudyResult(Result):
    """From `run_study`. The other commands' results are its `parts`."""

    command = "study"
