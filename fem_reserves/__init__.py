"""Finite-element design of nature reserves with leaky fences."""

from importlib import import_module
from typing import TYPE_CHECKING

from fem_reserves.version import __version__

if TYPE_CHECKING:
    from fem_reserves.commands.compare import compare
    from fem_reserves.commands.converge import converge
    from fem_reserves.commands.design.command import find_designs
    from fem_reserves.commands.discretise import Discretisation, discretise
    from fem_reserves.commands.fit.command import fit_surveys
    from fem_reserves.commands.mesh import build_mesh
    from fem_reserves.commands.ode import analyse_ode
    from fem_reserves.commands.release.command import plan_release
    from fem_reserves.commands.risk import assess_risk
    from fem_reserves.commands.sensitivity import sensitivity
    from fem_reserves.commands.simulate import simulate
    from fem_reserves.commands.steady.command import steady_state
    from fem_reserves.commands.study.command import run_study
    from fem_reserves.commands.tipping.command import find_tipping_points
    from fem_reserves.output.results import (
        ComparisonResult,
        ConvergenceResult,
        DesignResult,
        FitResult,
        MeshResult,
        OdeResult,
        ReleaseResult,
        Result,
        RiskResult,
        SensitivityResult,
        SimulationResult,
        SteadyResult,
        StudyResult,
        TippingResult,
    )
    from fem_reserves.output.storage import load_result
    from fem_reserves.runtime.errors import ComputationError, InputError
    from fem_reserves.scenario.loading import load_scenario
    from fem_reserves.scenario.schema import Scenario
    from fem_reserves.scenario.template import scenario_template
else:

    def __getattr__(name: str) -> object:
        """Names load on first use, which keeps `--help` instant."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'output.results')}"), name)

    def __dir__() -> list[str]:
        return list(__all__)


_HOMES = {
    "analyse_ode": "commands.ode",
    "assess_risk": "commands.risk",
    "sensitivity": "commands.sensitivity",
    "build_mesh": "commands.mesh",
    "compare": "commands.compare",
    "converge": "commands.converge",
    "discretise": "commands.discretise",
    "Discretisation": "commands.discretise",
    "find_designs": "commands.design.command",
    "find_tipping_points": "commands.tipping.command",
    "fit_surveys": "commands.fit.command",
    "plan_release": "commands.release.command",
    "run_study": "commands.study.command",
    "simulate": "commands.simulate",
    "steady_state": "commands.steady.command",
    "ComputationError": "runtime.errors",
    "InputError": "runtime.errors",
    "load_result": "output.storage",
    "load_scenario": "scenario.loading",
    "Scenario": "scenario.schema",
    "scenario_template": "scenario.template",
}
__all__ = [
    "ComparisonResult",
    "ComputationError",
    "ConvergenceResult",
    "DesignResult",
    "Discretisation",
    "FitResult",
    "InputError",
    "MeshResult",
    "OdeResult",
    "ReleaseResult",
    "Result",
    "RiskResult",
    "Scenario",
    "SensitivityResult",
    "SimulationResult",
    "SteadyResult",
    "StudyResult",
    "TippingResult",
    "__version__",
    "analyse_ode",
    "assess_risk",
    "build_mesh",
    "compare",
    "converge",
    "discretise",
    "find_designs",
    "find_tipping_points",
    "fit_surveys",
    "load_result",
    "load_scenario",
    "plan_release",
    "run_study",
    "scenario_template",
    "sensitivity",
    "simulate",
    "steady_state",
]
