"""What commands return. A result is the same whether it was just computed or loaded from disk."""

from typing import TYPE_CHECKING

from fem_reserves.output import data
from fem_reserves.output.figures.catalogue import figures_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(data.ResultData):
    """`summary` is summary.json, and `tables` holds each CSV file as columns by name. `parts` are
    the results in sub-folders. `folder` is where it is saved, if it is."""

    parts: dict[str, "Result"]

    def figures(self) -> dict[str, "Figure"]:
        """Matplotlib figures, by the name of their files."""
        return {name: draw() for name, draw in figures_of(self).items()}

    def _repr_html_(self) -> str:
        from fem_reserves.output.report import notebook_view

        return notebook_view(self)


class SimulationResult(Result, data.SimulationData):
    """From `simulate`."""


class SteadyResult(Result, data.SteadyData):
    """From `steady_state`."""


class SensitivityResult(Result, data.SensitivityData):
    """From `sensitivity`."""


class RiskResult(Result, data.RiskData):
    """From `assess_risk`."""


class DesignResult(Result, data.DesignData):
    """From `find_designs`. A `cells` column has one row of units for each design."""


class ComparisonResult(Result, data.ComparisonData):
    """From `compare`."""


class ConvergenceResult(Result, data.ConvergenceData):
    """From `converge`."""


class OdeResult(Result, data.OdeData):
    """From `analyse_ode`."""


class MeshResult(Result, data.MeshData):
    """From `build_mesh`."""


class StudyResult(Result):
    """From `run_study`. The other commands' results are its `parts`."""

    command = "study"
