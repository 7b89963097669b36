"""Currents that outweigh diffusion across every triangle."""

import numpy as np
import pytest
import strong_current
from models import UNIFORM, species
from numpy.testing import assert_allclose
from scipy.sparse import diags_array
from support import CASES, problem, scenario

import fem_reserves
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.eigenvalues import principal_by_bisection
from fem_reserves.solvers.methods import SOLVERS

OPEN = UNIFORM | {"landscape__open_boundary": "all", "mesh__size": 0.05}


def test_a_stream_is_second_order_and_the_adjoint_has_its_closed_form():
    coarse, fine = map(strong_current.in_the_stream, (0.08, 0.04))
    assert np.log2(coarse["L1"] / fine["L1"]) > 1.7
    assert max(fine["by speed"], fine["by mortality"]) < 1e-3


@pytest.mark.slow
def test_a_patch_in_an_eddy_is_second_order():
    coarse, fine = map(strong_current.in_the_eddy, (0.04, 0.02))
    assert np.log2(coarse["L2"] / fine["L2"]) > 1.9
    assert fine["least"] >= 0


@pytest.mark.slow
def test_a_coarse_mesh_agrees_with_a_grid_that_resolves_the_current():
    """The mesh's Péclet number is 5."""
    keys = {"species.larva.diffusivity": 0.004, "time": {"end": 5, "save_every": 5}}
    posed = problem(
        CASES / "larvae.toml", **keys, mesh__size=0.04, grid__cells=80, grid__step=0.002
    )
    mesh, grid = SOLVERS["fem"](posed), SOLVERS["grid"](posed)
    for name in ("adult_total", "adult_yield", "larva_total"):
        assert mesh.final(name) == pytest.approx(grid.final(name), rel=0.01)


def test_a_sharp_front_stays_positive_and_the_budget_has_its_closed_form():
    """Empty water follows the fish east, at the speed 1. They are harvested at the rate 1."""
    fish = species(1.0, 1e-8, current={"east": 1}, harvest=1)
    time = {"end": 0.5, "save_every": 0.1}
    run = SOLVERS["fem"](problem(**OPEN, species={"fish": fish}, time=time))
    left, drifted = np.exp(-0.5) / 2, 1 - np.exp(-0.5)
    found = [run.budget[name][-1] for name in ("stock", "boundary_loss", "harvest")]
    assert_allclose(found, [left, drifted, 1 - left - drifted], rtol=2e-3)
    assert run.fields.values.min() >= 0
    assert run.statistics["budget_imbalance"] < 1e-9


def test_the_matrix_is_the_derivative_of_the_residual():
    """The mesh has edges of negative conductance, and the current is not uniform."""
    current = {"east": {"formula": "1 + y"}, "north": {"formula": "sin(4 * x)"}}
    keys = OPEN | {"design": {"polygons": [[[0.1, 0.13], [0.9, 0.17], [0.3, 0.7]]]}}
    del keys["design__cells"]
    model = DiscreteProblem.of(problem(**keys, species={"fish": species(current=current)}))
    w, change = np.random.default_rng(0).uniform(0.01, 1, (2, model.size))
    slope = (model.residual(w + 1e-7 * change) - model.residual(w - 1e-7 * change)) / 2e-7
    model.linearise(w, 0.0)
    assert_allclose(model.matrix() @ change, slope, atol=1e-8)


def test_a_torrent_washes_out():
    """Arnoldi's method does not converge here."""
    fish = species(0.5, 1e-6, growth="fish * (1 - fish)", current={"east": 0.2})
    posed = scenario(**OPEN | {"mesh__size": 0.04}, species={"fish": fish})
    result = fem_reserves.steady_state(posed)
    assert result.summary["growth_when_rare"] < 0 and not result.summary["persists"]["fish"]
    assert "strong-current" in fem_reserves.build_mesh(posed).summary["codes"]


def test_bisection_finds_the_eigenvalue_of_a_lopsided_chain():
    chain = diags_array([9.0, -10.0, 0.01], offsets=[-1, 0, 1], shape=(400, 400)).tocsr()
    exact = -10 + 2 * np.sqrt(0.09) * np.cos(np.pi / 401)
    assert principal_by_bisection(chain, 1.0) == pytest.approx(exact, abs=1e-7)
