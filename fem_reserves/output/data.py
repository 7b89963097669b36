"""Other names for the classes of `results`, by which the modules that draw still import them."""

from fem_reserves.output.results import ComparisonResult as ComparisonData
from fem_reserves.output.results import ConvergenceResult as ConvergenceData
from fem_reserves.output.results import DesignResult as DesignData
from fem_reserves.output.results import FieldResult as FieldData
from fem_reserves.output.results import FitResult as FitData
from fem_reserves.output.results import MeshResult as MeshData
from fem_reserves.output.results import OdeResult as OdeData
from fem_reserves.output.results import Result as ResultData
from fem_reserves.output.results import RiskResult as RiskData
from fem_reserves.output.results import SensitivityResult as SensitivityData
from fem_reserves.output.results import SimulationResult as SimulationData
from fem_reserves.output.results import SteadyResult as SteadyData
from fem_reserves.output.results import StudyResult as StudyData
from fem_reserves.output.results import TippingResult as TippingData
from fem_reserves.output.results import notes_of, plain

__all__ = [
    "ComparisonData",
    "ConvergenceData",
    "DesignData",
    "FieldData",
    "FitData",
    "MeshData",
    "OdeData",
    "ResultData",
    "RiskData",
    "SensitivityData",
    "SimulationData",
    "SteadyData",
    "StudyData",
    "TippingData",
    "notes_of",
    "plain",
]
