"""Each compiled kernel against scikit-fem's forms, or against a plain twin, to rounding error."""

import numpy as np
import plain
import pytest
import skfem
from models import random_model
from numpy.testing import assert_allclose
from scipy.sparse import random_array
from scipy.special import exprel
from support import COARSE, NO_REACTIONS, SQUARE, TINY, problem

from fem_reserves.runtime import background
from fem_reserves.solvers.fem import fluxes, forms, newton
from fem_reserves.solvers.fem.linear import LinearElements
from fem_reserves.solvers.fem.recording import Recorder
from fem_reserves.solvers.fem.semi_implicit import AssembledElements
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.fem.space import Space
from fem_reserves.solvers.fields import area_above
from fem_reserves.solvers.sparse import lu
from fem_reserves.solvers.sparse.lu import Pattern, SparseLU

RANDOM = np.random.default_rng(0)


def recorded(**keys):
    return Recorder(problem(**COARSE | {"design__cells": SQUARE} | keys))


def same(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-11 * abs(expected).max())


def test_diffusion_fence_and_reactions_are_the_forms():
    law = {"gamma_out": 3, "gamma_in": 2, "survival": 0.5}
    ops = recorded(
        predator__present=False, prey__fence=law, prey__reserve__diffusivity=0.01, mesh__size=0.04
    )
    assert ops.discrete.system.transport.conductance.min() > -1e-14
    basis = ops.space.basis
    inside, u = ops.space.inside, RANDOM.uniform(0, 0.3, ops.discrete.size)
    D = np.where(ops.space.mesh.inside, 0.01, 0.0025)[:, None] + 0 * basis.dx
    growth = np.where(inside, u, 0.01 * u * (u / 0.07 - 1)) * (1 - u / 0.35)
    expected = forms.diffusion.assemble(basis, D=D) @ u + forms.load.assemble(basis) * -growth
    facets = basis.mesh.facets_satisfying(
        lambda x: abs(x - 0.5).max(axis=0) < 0.3, boundaries_only=True
    )
    weights = forms.load.assemble(skfem.FacetBasis(basis.mesh, basis.elem, facets=facets))
    for r in np.flatnonzero(inside & (weights > 1e-9)):
        (o,) = np.flatnonzero((ops.space.points == ops.space.points[r]).all(axis=1) & ~inside)
        leaving, entering = 0.01 * 3 * u[r], 0.0025 * 2 * u[o]
        expected[[r, o]] += weights[r] * np.array([leaving - entering / 2, entering - leaving / 2])
    same(ops.discrete.residual(ops.scattered(u[None]))[ops.dofs[0]], expected)


@pytest.mark.parametrize(("s", "chi"), [(0, -0.06), (1, 0.012)])
def test_taxis_and_its_tangent_are_the_forms(s, chi):
    """For a uniform density, edge averages and triangle averages are the same."""
    sealed = {f"{name}__fence__gamma_out": 0 for name in ("prey", "predator")}
    ops = recorded(**NO_REACTIONS, **sealed, design__cells=[])
    model, basis = ops.discrete, ops.space.basis
    w, z = RANDOM.uniform(0, 1, model.size), RANDOM.uniform(-0.7, 0.7, model.no_directions().shape)
    w[ops.dofs[s]] = 0.4
    residual = model.assemble(w, 0.0, z)
    g, own = basis.interpolate(w[ops.dofs[1 - s]]).grad, z.reshape(2, -1, 2)[s].T[:, :, None]
    size = np.linalg.norm(g, axis=0)
    skew = own[:, None] * g / size
    H = (np.eye(2)[:, :, None, None] - (skew + skew.swapaxes(0, 1)) / 2) / (size + 1e-5)
    same(residual[ops.dofs[s]], plain.taxis.assemble(basis, chi=chi, w=0.4, q=g / (size + 1e-5)))
    block = model.matrix().toarray()[np.ix_(ops.dofs[s], ops.dofs[1 - s])]
    same(block, plain.taxis_tangent.assemble(basis, chi=chi, w=0.4, H=H).toarray())


@pytest.mark.parametrize("peclet", [-300, -3, -0.26, -0.24, 0, 1e-9, 0.1, 0.24, 0.26, 40])
def test_the_fitted_flux_is_scharfetter_gummel(peclet):
    forward, backward, share = fluxes.fitted(2.0, 2.0 * peclet)
    assert_allclose([forward, backward], 2 / exprel([-peclet, peclet]), rtol=1e-13)
    slope = np.diff(1 / exprel(-peclet - np.array([-1e-5, 1e-5])))[0] / 2e-5
    assert share == pytest.approx(slope, abs=1e-7)


def test_the_limiter_fires_only_where_an_end_is_nearly_empty():
    def flux(a, b, lagged):
        forward, backward, _ = fluxes.limited(-1.0, 0.3, a, b, lagged)
        assert not lagged or min(forward, backward) >= 0
        return forward * a - backward * b

    for lagged in (False, True):
        assert flux(1.0, 1.001, lagged) == pytest.approx(0.001 + 0.3 * 1.0005, abs=1e-8)
        assert flux(1.0, 6.0, lagged) == pytest.approx(5 + 0.3 * 3.5)
        assert flux(1e-12, 1.0, lagged) == pytest.approx(1e-3 * flux(1e-9, 1.0, lagged), 1e-6, 0)
    assert flux(0.3, 0.8, True) == pytest.approx(flux(0.3, 0.8, False))


def test_the_matrix_is_the_derivative_of_the_residual():
    keys = {"design__polygons": [[[0.1, 0.13], [0.9, 0.17], [0.3, 0.7]]], "design__cells": None}
    keys |= {
        "prey__fence__gamma_in": 2,
        "predator__fence__open": True,
        "prey__reserve__predation": 0.5,
    }
    ops = recorded(**keys, prey__diffusivity=1e-3)
    model = ops.discrete
    assert model.system.transport.conductance.min() < 0
    w, change = RANDOM.uniform(0.1, 0.2, (2, model.size))
    slope = (model.residual(w + 1e-8 * change) - model.residual(w - 1e-8 * change)) / 2e-8
    model.linearise(w, 0.0)
    assert_allclose(model.matrix() @ change, slope, atol=1e-7)


FENCES = {
    "default": {},
    "lossy": {"prey__fence": {"gamma_in": 5, "survival": 0.3}, "prey__reserve__diffusivity": 0.006},
    "one open": {"prey__fences": [{"name": "0", "open": True}], "predator__reserve__taxis": 0.02},
    "periodic": {"landscape__boundary": "periodic", "landscape__block_size": 0.25},
    "prey only": {"predator__present": False},
}
MODELS = {name: TINY | keys | {"design__cells": [0, 3, 5, 6]} for name, keys in FENCES.items()}
MODELS |= {f"random {seed}": random_model(seed) for seed in range(4)}


@pytest.mark.parametrize("name", MODELS)
def test_the_compiled_assembly_is_that_of_scikit_fem(name):
    ops = Recorder(problem(**MODELS[name]))
    model, twin, random = ops.discrete, AssembledElements(ops), np.random.default_rng(0)
    w, z = random.random(model.size), random.uniform(-0.7, 0.7, model.no_directions().shape)
    for stage in (model.system.stage, twin.stage):
        stage.shift[:], stage.known[:] = 1 + w, w**2
    newton.assemble(model.system, w, z, False, residual := np.empty(model.size))
    expected, matrix, _ = twin.equations(w, z, lagged=False)
    same(residual, expected)
    assert abs(model.matrix() - matrix).max() < 1e-11 * abs(matrix).max()


@pytest.mark.parametrize("seed", range(4))
def test_the_lagged_solve_is_that_of_scikit_fem_and_keeps_signs(seed):
    ops = Recorder(problem(**random_model(seed, taxis=False)))
    model, twin, random = ops.discrete, AssembledElements(ops), np.random.default_rng(0)
    old = random.random(model.size) * (random.random(model.size) > 0.5)
    for stage in (model.system.stage, twin.stage):
        stage.shift[:], stage.known[:] = 5.0, 5 * old
    w = LinearElements(model).solve_lagged(old, model.no_directions())
    assert w.min() >= 0
    same(w, twin.solve_lagged(old, model.no_directions()))


def test_a_whole_run_matches_plain_scikit_fem():
    posed = problem(**COARSE | {"design__cells": SQUARE, "time__end": 0.5})
    ours = solve_fem(posed)
    for name, value in plain.run(posed).items():
        assert ours.final(name) == pytest.approx(value, rel=2e-4)


@pytest.mark.parametrize("size", [1, 7, 33, 400])
def test_the_sparse_solver_matches_a_dense_one(size):
    entries = random_array((size, size), density=min(1, 4 / size), random_state=size)
    pattern = Pattern(size, [(entries.row.astype(np.int64), entries.col.astype(np.int64))])
    solver, right = SparseLU(pattern, RANDOM.random((size, 2))), RANDOM.random(size) ** 40
    values = -RANDOM.random(len(pattern))
    values[pattern.rows == pattern.columns] = 1e-3 - pattern.matrix(values).sum(axis=0)
    solver.factorise(values)
    same(solver.solve(right), np.linalg.solve(pattern.matrix(values).toarray(), right))
    assert solver.solve(right).min() >= 0


@pytest.mark.parametrize("size", [0.5, 0.06, 0.02])
def test_two_threads_give_the_same_factors_whatever_a_failure_left(monkeypatch, size):
    monkeypatch.setattr(background, "cores", lambda: 2)
    monkeypatch.setattr(lu, "_WORTH_HALVING", 0)
    model = recorded(mesh__size=size).discrete
    system, right = model.system, model.assemble(model.initial * RANDOM.random(model.size), 10.0)
    model.factorise()
    factors, found = system.factors.copy(), np.empty(model.size)
    with background.second_thread():
        for _ in range(20):
            system.factors[:] = system.stack[:] = np.nan
            model.factorise()
            assert np.array_equal(system.factors, factors)
    newton.solve(system, right, found, 3)
    assert abs(model.matrix() @ found - right).max() < 1e-8 * abs(right).max()


@pytest.mark.parametrize("degree", [1, 2])
def test_the_area_above_a_level_is_exact_for_a_plane(degree):
    space = Space(problem(**COARSE, design__cells=SQUARE).mesh, degree)
    values = (space.points @ (1, 1))[space.cells]
    assert area_above(values, space.mesh.areas, 1.3) == pytest.approx(0.7**2 / 2, rel=1e-12)


def test_the_jacobian_of_flat_blocks_is_solved_accurately():
    """Its cross terms are 100,000 times its diagonal."""
    model = recorded().discrete
    right, found = model.assemble(model.initial, 10.0, model.no_directions()), np.empty(model.size)
    model.factorise()
    newton.solve(model.system, right, found, 0)
    assert abs(model.matrix() @ found - right).max() < 1e-5 * abs(right).max()


def test_a_zero_pivot_is_left_to_superlu():
    pattern = Pattern(2, [(np.array([0]), np.array([1]))])
    with np.errstate(all="ignore"):
        found = SparseLU(pattern, np.eye(2)).solve_checked(np.array([0.0, 2, 1, 0]), np.ones(2))
    assert found.tolist() == [1, 0.5]
