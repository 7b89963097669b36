"""What commands return. A result is the same whether it was just computed or loaded from disk,
and its figures and pages are drawn from it alone."""

import math
import sys
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from itertools import chain, repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic

import numpy as np

from fem_reserves.output import summaries
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.feedback import Note, Severity
from fem_reserves.scenario.schema import Scenario
from fem_reserves.solvers.fields import STORED, Fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from typing_extensions import TypeVar  # Python 3.11's own takes no default.

    S = TypeVar("S", bound=summaries.Summary, covariant=True, default=summaries.Summary)
else:
    from typing import TypeVar

    S = TypeVar("S")

_SIGNS = {"±": "+/-", "−": "-", "√": "sqrt", "×": "x", "²": "^2", "°": " deg", "…": "..."}


def plain(value: Any) -> Any:
    """The value as JSON holds it, with None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def printable(text: str) -> str:
    """The text, with each sign that standard output cannot encode spelt out, as γ is on Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelt(sign: str) -> str:
        if sign.encode(encoding, "ignore"):
            return sign
        name = unicodedata.name(sign, "")
        return name.split()[-1].lower() if name.startswith("GREEK") else _SIGNS.get(sign, "?")

    return "".join(map(spelt, text))


@dataclass(eq=False, repr=False)
class Result(Generic[S]):
    """`summary` is summary.json, and `tables` holds each CSV file as columns by name. `parts` are
    the results in sub-folders. `folder` is where it is saved, if it is. `_arrays` are saved in
    arrays.npz."""

    command: ClassVar[str]
    scenario: Scenario
    summary: S
    tables: dict[str, Table] = field(default_factory=dict)
    _arrays: dict[str, Array] = field(default_factory=dict)
    parts: dict[str, "Result"] = field(default_factory=dict)
    folder: Path | None = None

    def __post_init__(self) -> None:
        self.summary = plain(self.summary)
        self.tables = {name: table for name, table in self.tables.items() if table}

    @property
    def notes(self) -> list[str]:
        """The warnings, the changes to the input, and then what is only for the record."""
        return [one.text for one in notes_of(self)]

    # The modules that draw a result import this one, and are slow to load, so they load on use.

    def figures(self) -> dict[str, "Figure"]:
        """Matplotlib figures, by the name of their files."""
        catalogue = import_module("fem_reserves.output.figures.catalogue")
        return {name: draw() for name, draw in catalogue.figures_of(self).items()}

    def _repr_html_(self) -> str:
        return import_module("fem_reserves.output.report").notebook_view(self)

    def __str__(self) -> str:
        return printable("\n".join(self.summary["findings"]))

    def __repr__(self) -> str:
        return printable(f"<{type(self).__name__}: {self.summary['findings'][0]}>")


def notes_of(result: Result) -> list[Note]:
    summary: Mapping[str, Any] = result.summary
    texts, severities = summary.get("notes", []), map(Severity, summary.get("severities", []))
    codes, subjects = (chain(summary.get(key, []), repeat("")) for key in ("codes", "subjects"))
    return list(map(Note, texts, severities, codes, subjects))


class FieldResult(Result[S]):
    """A result that holds the densities on a mesh or a grid."""

    @property
    def fields(self) -> Fields:
        points, cells, reserve, fence, times, values = (self._arrays[name] for name in STORED)
        return Fields(points, cells, reserve, fence, times, values, self.scenario.names.species)

    def _era(self, time: float) -> int:
        return int(np.searchsorted(self._arrays["era_begins"], time, "right")) - 1

    def _fence_at(self, time: float) -> Array:
        """The edges of the reserves that have opened by then."""
        if "era_begins" not in self._arrays:
            return self._arrays["fence"]
        return self._arrays["era_fences"][self._arrays["era_of_fence"] == self._era(time)]


class SteadyResult(FieldResult[summaries.SteadySummary]):
    """From `steady_state`."""

    command = "steady"

    @property
    def reserves(self) -> Table:
        return self.tables["reserves"]


class SensitivityResult(FieldResult[summaries.SensitivitySummary]):
    """From `sensitivity`."""

    command = "sensitivity"

    @property
    def sensitivity(self) -> Table:
        return self.tables["sensitivity"]


class TippingResult(FieldResult[summaries.TippingSummary]):
    """From `find_tipping_points`. Its fields have the first state, and then that of each point."""

    command = "tipping"

    @property
    def branch(self) -> Table:
        return self.tables["branch"]

    @property
    def points(self) -> Table:
        return self.tables["points"]


class RiskResult(Result[summaries.RiskSummary]):
    """From `assess_risk`."""

    command = "risk"

    @property
    def risk(self) -> Table:
        return self.tables["risk"]

    @property
    def runs(self) -> Table:
        return self.tables["runs"]


class ReleaseResult(Result[summaries.ReleaseSummary]):
    """From `plan_release`."""

    command = "release"

    @property
    def sites(self) -> Table:
        return self.tables["sites"]


class FitResult(Result[summaries.FitSummary]):
    """From `fit_surveys`."""

    command = "fit"

    @property
    def parameters(self) -> Table:
        return self.tables["parameters"]

    @property
    def posterior(self) -> Table:
        return self.tables["posterior"]

    @property
    def predictions(self) -> Table:
        return self.tables["predictions"]

    @property
    def skill(self) -> Table:
        return self.tables["skill"]


class SimulationResult(FieldResult[summaries.SimulationSummary]):
    """From `simulate`."""

    command = "simulate"

    @property
    def timeseries(self) -> Table:
        return self.tables["timeseries"]

    @property
    def budget(self) -> Table:
        return self.tables["budget"]


class DesignResult(Result[summaries.DesignSummary]):
    """From `find_designs`. A `cells` column has one row of units for each design."""

    command = "design"

    @property
    def designs(self) -> Table:
        return self.tables["designs"]

    @property
    def optima(self) -> Table:
        return self.tables["optima"]


class ComparisonResult(Result[summaries.ComparisonSummary]):
    """From `compare`."""

    command = "compare"

    @property
    def comparison(self) -> Table:
        return self.tables["comparison"]


class ConvergenceResult(Result[summaries.ConvergenceSummary]):
    """From `converge`."""

    command = "converge"

    @property
    def convergence(self) -> Table:
        return self.tables["convergence"]


class OdeResult(Result[summaries.OdeSummary]):
    """From `analyse_ode`."""

    command = "ode"

    @property
    def equilibria(self) -> Table:
        return self.tables["equilibria"]


class MeshResult(Result[summaries.MeshSummary]):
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


class StudyResult(Result[summaries.StudySummary]):
    """From `run_study`. The other commands' results are its `parts`."""

    command = "study"

    @property
    def design(self) -> DesignResult:
        part = self.parts["design"]
        assert isinstance(part, DesignResult)
        return part


BY_COMMAND: dict[str, type[Result]] = {
    kind.command: kind
    for kind in (*Result.__subclasses__(), *FieldResult.__subclasses__())
    if kind is not FieldResult
}
