"""The numbers in each kind of result. Figures and pages are drawn from these alone."""

import math
import sys
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic

import numpy as np

from fem_reserves.output import summaries
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.feedback import Note, Severity
from fem_reserves.scenario.schema import Scenario
from fem_reserves.solvers.fields import STORED, Fields

if TYPE_CHECKING:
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
    """With each sign that standard output cannot encode spelt out, as gamma is on Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelt(sign: str) -> str:
        if sign.encode(encoding, "ignore"):
            return sign
        name = unicodedata.name(sign, "")
        return name.split()[-1].lower() if name.startswith("GREEK") else _SIGNS.get(sign, "?")

    return "".join(map(spelt, text))


@dataclass(eq=False, repr=False)
class ResultData(Generic[S]):
    """`_arrays` are saved in arrays.npz. The other fields are described by `results.Result`."""

    command: ClassVar[str]
    scenario: Scenario
    summary: S
    tables: dict[str, Table] = field(default_factory=dict)
    _arrays: dict[str, Array] = field(default_factory=dict)
    parts: Mapping[str, "ResultData"] = field(default_factory=dict)
    folder: Path | None = None

    def __post_init__(self) -> None:
        self.summary = plain(self.summary)
        self.tables = {name: table for name, table in self.tables.items() if table}

    @property
    def notes(self) -> list[str]:
        """The warnings, the changes to the input, and then what is only for the record."""
        return [one.text for one in notes_of(self)]

    def __str__(self) -> str:
        return printable("\n".join(self.summary["findings"]))

    def __repr__(self) -> str:
        return printable(f"<{type(self).__name__}: {self.summary['findings'][0]}>")


def notes_of(result: ResultData) -> list[Note]:
    """Releases before 0.3.0 stored no severities, and all of their notes count as warnings."""
    summary: Mapping[str, Any] = result.summary
    texts = summary.get("notes", [])
    severities = map(Severity, summary.get("severities", ["warning"] * len(texts)))
    codes, subjects = (summary.get(key, [""] * len(texts)) for key in ("codes", "subjects"))
    return list(map(Note, texts, severities, codes, subjects))


class FieldData(ResultData[S]):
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


class SteadyData(FieldData[summaries.SteadySummary]):
    command = "steady"

    @property
    def reserves(self) -> Table:
        return self.tables["reserves"]


class SensitivityData(FieldData[summaries.SensitivitySummary]):
    command = "sensitivity"

    @property
    def sensitivity(self) -> Table:
        return self.tables["sensitivity"]


class TippingData(FieldData[summaries.TippingSummary]):
    command = "tipping"

    @property
    def branch(self) -> Table:
        return self.tables["branch"]

    @property
    def points(self) -> Table:
        return self.tables["points"]


class RiskData(ResultData[summaries.RiskSummary]):
    command = "risk"

    @property
    def risk(self) -> Table:
        return self.tables["risk"]

    @property
    def runs(self) -> Table:
        return self.tables["runs"]


class FitData(ResultData[summaries.FitSummary]):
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


class SimulationData(FieldData[summaries.SimulationSummary]):
    command = "simulate"

    @property
    def timeseries(self) -> Table:
        return self.tables["timeseries"]

    @property
    def budget(self) -> Table:
        return self.tables["budget"]


class DesignData(ResultData[summaries.DesignSummary]):
    """A `cells` column has one row of units for each design."""

    command = "design"

    @property
    def designs(self) -> Table:
        return self.tables["designs"]

    @property
    def optima(self) -> Table:
        return self.tables["optima"]


class ComparisonData(ResultData[summaries.ComparisonSummary]):
    command = "compare"

    @property
    def comparison(self) -> Table:
        return self.tables["comparison"]


class ConvergenceData(ResultData[summaries.ConvergenceSummary]):
    command = "converge"

    @property
    def convergence(self) -> Table:
        return self.tables["convergence"]


class OdeData(ResultData[summaries.OdeSummary]):
    command = "ode"

    @property
    def equilibria(self) -> Table:
        return self.tables["equilibria"]


class MeshData(ResultData[summaries.MeshSummary]):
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


class StudyData(ResultData[summaries.StudySummary]):
    command = "study"

    @property
    def design(self) -> DesignData:
        part = self.parts["design"]
        assert isinstance(part, DesignData)
        return part
