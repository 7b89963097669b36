"""The scripts of studies/verification, each of which states its closed form."""

import importlib

import local_refinement
import method_agreement
import pytest

SCRIPTS = [
    "reference_cases",
    "robin_disc",
    pytest.param("critical_fence", marks=pytest.mark.slow),
    "membrane",
    "front_speed",
    "taxis_equilibrium",
    "uniform_growth",
    pytest.param("well_mixed_limit", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("script", SCRIPTS)
def test_closed_form(script):
    checks = importlib.import_module(script).measure()
    assert checks
    assert [check for check in checks if not check.error <= check.allowed] == []


@pytest.mark.slow
@pytest.mark.parametrize("fence", method_agreement.FENCES)
def test_methods_approach_each_other(fence):
    coarse, middle, fine = method_agreement.differences(fence)
    assert coarse > 2 * middle > 4 * fine
    assert fine < 0.005


@pytest.mark.slow
def test_local_refinement_pays_at_equal_nodes():
    uniform, *refined = local_refinement.measure().values()
    for mesh in refined:
        assert mesh["nodes"] < 1.05 * uniform["nodes"]
        assert mesh["L2"] < uniform["L2"]
        assert mesh["largest"] < uniform["largest"]
