"""The scripts of studies/verification, each of which states its closed form."""

import importlib
from itertools import pairwise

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
    pytest.param("seasons", marks=pytest.mark.slow),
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
    """The costly third level is for the default, and the fences that need it to agree so well."""
    levels = 3 if fence in ("one-way (the default)", "edge preference", "open") else 2
    gaps = method_agreement.differences(fence, levels)
    assert all(coarse > 2 * fine for coarse, fine in pairwise(gaps))
    assert gaps[-1] < 0.005


@pytest.mark.slow
def test_local_refinement_pays_at_equal_nodes():
    uniform, *refined = local_refinement.measure().values()
    for mesh in refined:
        assert mesh["nodes"] < 1.05 * uniform["nodes"]
        assert mesh["L2"] < uniform["L2"]
        assert mesh["largest"] < uniform["largest"]
