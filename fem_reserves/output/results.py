"""What commands return. A result is the same whether it was just computed or loaded from disk."""

from typing import TYPE_CHECKING

from fem_reserves.output import data, summaries
from fem_reserves.output.figures.catalogue import figures_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(data.ResultData[data.S]):
    """`summary` is summary.json, and `tables` holds each CSV file as columns by name. `parts` are
    the results in sub-folders. `folder` is where it is saved, if it is."""

    parts: dict[str, "Result"]

    def figures(self) -> dict[str, "Figure"]:
        """Matplotlib figures, by the name of their files."""
        return {name: draw() for name, draw in figures_of(self).items()}

    def _repr_html_(self) -> str:
        from fem_reserves.output.report import notebook_view

        return notebook_view(self)


class SimulationResult(Result[summaries.SimulationSummary], data.SimulationData):
    """From `simulate`."""


class SteadyResult(Result[summaries.SteadySummary], data.SteadyData):
    """From `steady_state`."""


class SensitivityResult(Result[summaries.SensitivitySummary], data.SensitivityData):
    """From `sensitivity`."""


class TippingResult(Result[summaries.TippingSummary], data.TippingData):
    """From `find_tipping_points`. Its fields have the first state, and then that of each point."""


class RiskResult(Result[summaries.RiskSummary], data.RiskData):
    """From `assess_risk`."""


class FitResult(Result[summaries.FitSummary], data.FitData):
    """From `fit_surveys`."""


class DesignResult(Result[summaries.DesignSummary], data.DesignData):
    """From `find_designs`. A `cells` column has one row of units for each design."""


class ComparisonResult(Result[summaries.ComparisonSummary], data.ComparisonData):
    """From `compare`."""


class ConvergenceResult(Result[summaries.ConvergenceSummary], data.ConvergenceData):
    """From `converge`."""


class OdeResult(Result[summaries.OdeSummary], data.OdeData):
    """From `analyse_ode`."""


class MeshResult(Result[summaries.MeshSummary], data.MeshData):
    """From `build_mesh`."""


class StudyResult(Result[summaries.StudySummary], data.StudyData):
    """From `run_study`. The other commands' results are its `parts`."""
