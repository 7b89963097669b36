"""Formulas, patchy maps and maps of preference on coarse meshes, against closed forms and a solver
in one dimension."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy
import shapely
from numpy.testing import assert_allclose
from support import fault, problem

from fem_reserves.analysis.derivatives import Derivatives
from fem_reserves.geometry.meshing import Resolution
from fem_reserves.geometry.raster import sample_weights
from fem_reserves.solvers.bounds import extremes
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.settling import settle
from fem_reserves.solvers.longrun.solve import MeshedProblem
from fem_reserves.solvers.patchiness import unresolved_errors
from fem_reserves.solvers.risk.run import degraded
from fem_reserves.solvers.well_mixed import solve_well_mixed

AREA = 2500
PEAK = "exp(-((x - 17.3)^2 + (y - 31.1)^2) / 0.0002)"
CAPACITY = np.loadtxt(fault("defaults/patchy-capacity").with_name("K.asc"), skiprows=5)


def posed(name, size=4.0, mixing=1.0, automatic=True, **keys):
    """On the square of 50 km, where `keys` are those of the species unless they have a dot."""
    keys = {k if "__" in k else f"species__u__{k}": x for k, x in keys.items()}
    resolution = Resolution(size, automatic=automatic, mixing=mixing)
    own = problem(fault(f"defaults/{name}"), **keys)
    layout = replace(own.layout, jumps=shapely.MultiLineString())  # All is left to averaging.
    return replace(own, layout=layout, resolution=resolution)


def steady(own):
    discrete = DiscreteProblem.of(own)
    state = discrete.relaxed(settle(March(discrete, 1e-3)).state, 1e3, 1e-11)
    return discrete.names.named(discrete.measure(state)), state


def start(own):
    discrete = DiscreteProblem.of(own)
    assert discrete.initial.min() >= 0
    return discrete.initial @ discrete.nodes.shares


def written(values, name="map.asc"):
    header = f"ncols {len(values)}\nnrows {len(values)}\nxllcorner 0\nyllcorner 0\n"
    np.savetxt(name, values, header=f"{header}cellsize {50 / len(values)}", comments="")
    return Path(name).absolute()


def across_stripes(width, D, growth, p=(1, 1), cells=400):
    """The total of the steady state on two stripes, by finite volumes for w/p and a march with
    long implicit steps. `growth` takes the densities and the stripe of each cell."""
    stripe = np.arange(cells) * 2 // cells
    p, v = np.take(p, stripe), np.full(cells, 100.0)
    c = 2 * D / (1 / p[1:] + 1 / p[:-1]) * (cells / width) ** 2
    spread = scipy.sparse.diags([c, -np.append(c, 0) - np.append(0, c), c], [-1, 0, 1])
    for _ in range(40):
        slope = growth(p * (v + 1e-20j), stripe).imag * 1e20
        matrix = scipy.sparse.diags(p / 20 - np.minimum(slope, 0.04 * p)) - spread
        v = v + scipy.sparse.linalg.spsolve(matrix.tocsc(), spread @ v + growth(p * v, stripe))
    return AREA * np.mean(p * v)


@pytest.mark.parametrize("automatic", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize(
    ("formula", "total"),
    [
        (PEAK, np.pi * 0.0002),
        (f"1e-5 * x + 1e4 * {PEAK}", 0.625 + 2 * np.pi),
        ("exp(-(x - y)^2 / 0.01)", 50 * np.sqrt(np.pi * 0.01) - 0.01),
        ("1 + tanh((12.34 - x) / 1e-4)", 1234),
        ("1 - (x - 12.34) / abs(x - 12.34)", 1234),
        ("max(0, 1 - sqrt((x - 9)^2 + (y - 8)^2) / 0.1)", np.pi * 0.01 / 3),
        ("(1 + sin(2 * pi * x / 5))^2", 1.5 * AREA),
        ("1 + x^2", AREA * (1 + 2500 / 3)),
    ],
)
def test_an_initial_formula_has_its_true_total(formula, total, automatic):
    own = posed("release-formula", 12, automatic=automatic, initial={"formula": formula})
    assert start(own) == pytest.approx(total, rel=1e-4)


@pytest.mark.slow
def test_a_peak_times_a_map_has_its_true_total():
    """The peak is on the corner of four pixels."""
    formula = "K * exp(-((x - 20)^2 + (y - 30)^2) / 0.005)"
    own = posed("patchy-capacity", 12, diffusivity=1, initial={"formula": formula})
    assert start(own) == pytest.approx(np.pi * 0.005 * CAPACITY[39:41, 39:41].mean(), rel=1e-3)


@pytest.mark.parametrize(
    "formula",
    [
        "2 + sin(x / 3) * cos(x * y / 40)",
        "1 / (1 + (x - 20)^2) + abs(y - x)^1.5",
        "max(log(1 + x), min(y / 9, 3)) + 2^(-x / (1 + y))",
        "K * (2 - tanh(x - 25))",
        "K",
    ],
)
def test_a_field_stays_within_its_extremes(formula):
    own = posed("patchy-capacity", initial={"formula": formula})
    field, corners = own.species[0].outside.initial, own.mesh.corners
    corners = corners[:, :1] + (corners - corners[:, :1]) / 8
    least, most = extremes(field, corners)
    samples = np.array([field(weights @ corners) for weights in sample_weights(20)])
    assert (least <= samples + 1e-12).all() and (samples <= most + 1e-12).all()
    assert (most - least).sum() < 2.5 * np.ptp(samples, axis=0).sum()


@pytest.mark.slow
def test_a_release_grows_from_its_true_size_and_a_quota_takes_its_own():
    released = solve_fem(posed("release-formula", 8)).final("u_total")
    assert released == pytest.approx(50 * np.exp(1.5), rel=2e-3)
    left = solve_fem(posed("quota-formula", 8)).final("u_total")
    assert 100 * AREA - left == pytest.approx(300, rel=1e-3)


@pytest.mark.parametrize("size", [4, 1.5])
def test_a_plant_fills_each_pixel_to_its_own_capacity(size):
    found, _ = steady(posed("patchy-capacity", size, threshold=20))
    assert found["u_total"] == pytest.approx(AREA * CAPACITY.mean(), rel=0.005)
    assert found["recovered_area"] == pytest.approx(AREA * (CAPACITY > 20).mean(), rel=0.005)


@pytest.mark.slow
def test_so_it_does_on_two_maps_of_many_values():
    K, F = np.random.default_rng(1).uniform((5, 0), (100, 0.8), (80, 80, 2)).T
    own = posed("patchy-capacity", 1.5, parameters__K=written(K), harvest=written(F, "F.asc"))
    exact = AREA * np.mean(K * np.maximum(1 - F / 0.5, 0))
    assert steady(own)[0]["u_total"] == pytest.approx(exact, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("length", [0.02, 0.06, 0.15])
def test_the_change_with_the_mixing_bounds_the_error_on_stripes(length):
    K, D = np.array([5, 100]), 0.5 * length**2
    exact = across_stripes(0.5, D, lambda u, k: 0.5 * u * (1 - u / K[k]))
    keys = {"parameters__K": written(np.tile(K, (100, 50))), "diffusivity": D}
    fine, coarse = (steady(posed("patchy-capacity", 2, x, **keys))[0]["u_total"] for x in (1, 2))
    assert abs(fine - exact) < min(abs(fine - coarse) / 2, 0.08 * exact)


@pytest.mark.parametrize("length", [0.15, 0.6])
def test_patches_about_as_wide_as_animals_mix_have_an_error_of_their_own(length):
    """The mean of a harvest is the same over every window, so only this estimate shows it."""
    F, D = np.array([0, 0.4]), 0.5 * length**2
    exact = across_stripes(0.5, D, lambda u, k: 0.5 * u * (1 - u / 100) - F[k] * u)
    keys = {"parameters__K": 100, "harvest": written(np.tile(F, (100, 50))), "diffusivity": D}
    found, state = steady(own := posed("patchy-capacity", 3, **keys))
    densities = DiscreteProblem.of(own).at_corners(state).mean(axis=2)
    estimate = unresolved_errors(own.mesh, own.model, densities).sum()
    assert 0.5 < estimate / abs(found["u_total"] - exact) < 2.5


def test_animals_that_mix_across_a_triangle_have_its_exact_means():
    def coefficients(D, automatic):
        own = posed("patchy-capacity", automatic=automatic, diffusivity=D)
        return DiscreteProblem.of(own).nodes.coefficients

    assert (coefficients(50, True) == coefficients(50, False)).all()
    assert_allclose(coefficients(4.0, True), coefficients(4.0001, True), rtol=1e-3)
    mixed = solve_well_mixed(posed("patchy-capacity", time__end=60)).final("u_total")
    assert mixed == pytest.approx(AREA / np.mean(1 / CAPACITY), rel=1e-6)


def test_a_release_in_one_pixel_is_neither_lost_nor_multiplied():
    release = np.zeros((100, 100))
    release[[7, 40, 81], [66, 12, 50]] = 8
    for mixing in (1, 2):
        own = posed("patchy-capacity", 4, mixing, diffusivity=1e-3, initial=written(release))
        assert start(own) == pytest.approx(6, rel=1e-6)


def test_a_plant_that_starts_at_its_capacity_stays_there_and_falls_with_it():
    own = DiscreteProblem.of(degraded(posed("patchy-capacity-risk"), np.log(2)))
    w, nodes = own.initial, own.nodes
    assert w @ nodes.shares == pytest.approx(AREA * CAPACITY.mean(), rel=0.005)
    own.changer.enter(next(own.changer.timeline.marks(1.0)))
    own.changer.set_time(1.0)
    densities = w[nodes.dofs] / 2
    assert abs(own.reaction.rates(densities, nodes.coefficients).at(densities)).mean() < 0.01


def test_a_mosaic_of_preference_has_its_homogenised_limit():
    """With w = p v the logistic term gives v = K mean(p)/mean(p²)."""
    found, _ = steady(posed("preference-mosaic", automatic=False, threshold=20))
    assert found["u_total"] == pytest.approx(AREA * 100 * 0.55**2 / 0.505, rel=0.002)
    assert found["recovered_area"] == pytest.approx(AREA / 2, rel=0.02)


@pytest.mark.slow
def test_so_it_has_with_a_term_that_saturates():
    term = "r * u * (1 - u / K) - 6 * u / (20 + u)"
    keys = {"preference": written(np.tile([1, 0.1], (200, 100))), "terms": {"growth": term}}
    exact = across_stripes(
        0.25, 2, lambda u, _: 0.5 * u * (1 - u / 100) - 6 * u / (20 + u), (1, 0.1)
    )
    assert steady(posed("preference-mosaic", **keys))[0]["u_total"] == pytest.approx(exact, 0.005)


def test_a_jump_of_preference_that_the_mesh_follows_keeps_the_second_order():
    species = {"initial": 50, "diffusivity": 0.02, "preference": [[1, 0.1]] * 2}
    species["terms"] = {"growth": "0.5 * u * (1 - u / 100)"}
    keys = {"landscape": {"blocks": 2, "block_size": 0.5}, "design__cells": []}
    own = problem(**keys, species={"u": species})
    exact = across_stripes(1, 0.02, lambda u, _: 0.5 * u * (1 - u / 100), (1, 0.1), 2000) / AREA
    coarse, fine = (
        steady(replace(own, resolution=Resolution(0.1, refinements=k)))[0]["u_total"] - exact
        for k in (0, 1)
    )
    assert coarse / fine == pytest.approx(4, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "value"), [("diffusivity", 0.05), ("harvest", 0.1), ("parameters__r", 0.5)]
)
def test_derivatives_follow_the_windows_and_the_preference(key, value):
    likes = fault("defaults/preference-mosaic").with_name("pref.asc")
    keys = {"preference": likes, "diffusivity": 0.05, "harvest": 0.1}
    own, other = (posed("patchy-capacity", **keys | {key: x * value}) for x in (1, 1.0001))
    (before, state), (after, _) = steady(own), steady(other)
    outcomes = ["u_total", "u_yield"]
    gains = Derivatives(MeshedProblem(own), state, outcomes).gains(other.model).sum(axis=0)
    assert_allclose(gains, [after[name] - before[name] for name in outcomes], rtol=0.005)
