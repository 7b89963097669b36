"""The numbers in each kind of result. Figures and pages are drawn from these alone."""

import math
import sys
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from fem_reserves.arrays import Array, Table
from fem_reserves.scenario.schema import Scenario
from fem_reserves.solvers.fields import Fields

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
class ResultData:
    """`_arrays` are saved in arrays.npz. The other fields are described by `results.Result`."""

    command: ClassVar[str]
    scenario: Scenario
    summary: dict[str, Any]
    tables: dict[str, Table] = field(default_factory=dict)
    _arrays: dict[str, Array] = field(default_factory=dict)
    parts: Mapping[str, "ResultData"] = field(default_factory=dict)
    folder: Path | None = None

    def __post_init__(self) -> None:
        self.summary = plain(self.summary)
        self.tables = {name: table for name, table in self.tables.items() if table}

    @property
    def notes(self) -> list[str]:
        """The warnings of the run, and all that was changed in its input."""
        return list(self.summary.get("notes", []))

    def __str__(self) -> str:
        return printable("\n".join(self.summary["findings"]))

    def __repr__(self) -> str:
        return printable(f"<{type(self).__name__}: {self.summary['findings'][0]}>")


class FieldData(ResultData):
    @property
    def fields(self) -> Fields:
        return Fields(**{item.name: self._arrays[item.name] for item in fields(Fields)})


class SteadyData(FieldData):
    command = "steady"

    @property
    def reserves(self) -> Table:
        return self.tables["reserves"]


class SensitivityData(FieldData):
    command = "sensitivity"

    @property
    def sensitivity(self) -> Table:
        return self.tables["sensitivity"]


class RiskData(ResultData):
    command = "risk"

    @property
    def risk(self) -> Table:
        return self.tables["risk"]

    @property
    def runs(self) -> Table:
        return self.tables["runs"]


class SimulationData(FieldData):
    command = "simulate"

    @property
    def timeseries(self) -> Table:
        return self.tables["timeseries"]

    @property
    def budget(self) -> Table:
        return self.tables["budget"]


class DesignData(ResultData):
    """A `cells` column has one row of units for each design."""

    command = "design"

    @property
    def designs(self) -> Table:
        return self.tables["designs"]

    @property
    def optima(self) -> Table:
        return self.tables["optima"]


class ComparisonData(ResultData):
    command = "compare"

    @property
    def comparison(self) -> Table:
        return self.tables["comparison"]


class ConvergenceData(ResultData):
    command = "converge"

    @property
    def convergence(self) -> Table:
        return self.tables["convergence"]


class OdeData(ResultData):
    command = "ode"

    @property
    def equilibria(self) -> Table:
        return self.tables["equilibria"]


class MeshData(ResultData):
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
