"""Reserves that open during a run, and runs that begin in a steady state."""

from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
import shapely
from models import BLOCKS, species
from numpy.testing import assert_allclose, assert_array_equal
from support import HOPF, WELL_MIXED, landscape, problem, scenario, with_notes, write_geojson

import fem_reserves
from fem_reserves import ComputationError, InputError
from fem_reserves.analysis.convergence import with_steps
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.runtime import checkpoints
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.solvers import marching
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.history import HistoryMarch, mesh_eras, past_densities
from fem_reserves.solvers.methods import SOLVERS

FENCE = {"gamma_out": 3.0, "gamma_in": 1.0, "survival": 0.8}
YEARS = {"start": 2000, "end": 2008, "save_every": 1, "from_steady": True}
WAYS = {
    "fem": {"time__tolerance": 1e-4},
    "fem-semi-implicit": {"time__stepper": "semi-implicit", "time__step": 0.05},
    "fem-quadratic": {"mesh__degree": 2},
    "grid": {"grid": {"cells": 4, "step": 0.001}},
    "ode": {},
}


def fishery(since=2002.5, time=YEARS, **keys):
    """A quarter of the ground is closed."""
    fish = species(growth="fish * (1 - fish)", **{"diffusivity": 0, "harvest": 0.6} | keys)
    design = {"cells": [0, 1, 4, 5], "since": since}
    return BLOCKS | {"mesh__size": 0.25, "species": {"fish": fish}, "design": design, "time": time}


def logistic(start, rate, time):
    """The solution of u′ = u (rate − u), which waits until time 0."""
    return rate / (1 + (rate / start - 1) * np.exp(-rate * np.maximum(time, 0)))


def parks(years, shapes=None):
    """The first two share an edge that is no line of the blocks."""
    pytest.importorskip("pyogrio")
    shapes = shapes or [shapely.box(0, 0, 0.375, 0.5), shapely.box(0.375, 0, 0.75, 0.5)]
    names = [{"name": name, "year": year} for name, year in zip("AB", years, strict=True)]
    path = write_geojson(Path("parks.geojson").absolute(), shapes, names)
    return {"design": {"reserves": str(path), "since_field": "year"}, "landscape__crs": "planar"}


def run(way, keys, store=None):
    return SOLVERS[way.partition("-")[0]](problem(**keys | WAYS[way]), store)


@pytest.mark.parametrize("way", WAYS)
def test_a_fished_stock_recovers_logistically_from_its_reserves_first_year(way):
    """The effort that is shut out raises the rate outside from 0.6 to 0.8, but only from then."""
    solution = run(way, fishery(harvest_displaced=1))
    series, age = solution.timeseries, np.arange(2000, 2009) - 2002.5
    assert_array_equal(series["time"], np.arange(2000, 2009))
    inside, outside = logistic(0.4, 1, age) / 4, 0.75 * logistic(0.4, 0.2, age)
    accuracy = {"fem-semi-implicit": 1e-2, "fem-quadratic": 3e-3}.get(way, 1e-3)
    assert_allclose(series["fish_reserve"], inside * (age > 0), rtol=accuracy)
    assert_allclose(series["fish_outside"], np.where(age > 0, outside, 0.4), rtol=accuracy)
    assert_allclose(series["fish_yield"], np.where(age > 0, 0.8 * outside, 0.24), rtol=accuracy)
    assert_allclose(solution.budget["enclosed"][-2:], [-0.1, 0.1], rtol=1e-6)
    assert_allclose(solution.openings["fish_yield"], [0.24, 0.24], rtol=1e-6)
    assert_allclose(solution.openings["fish_reserve"], [0, 0.1], rtol=1e-6)
    assert solution.statistics["budget_imbalance"] < 1e-8


def test_a_stock_that_was_fished_to_a_trace_comes_back_on_time():
    time = {"start": 0, "end": 34, "save_every": 34}
    result = fem_reserves.simulate(scenario(**fishery(11, time, harvest=3)))
    exact = logistic(logistic(0.5, -2, 11), 1, 23) / 4
    assert result.summary["final"]["fish_reserve"] == pytest.approx(exact, rel=0.02)
    assert any("recovers from a trough of 2e-10" in text for text in result.notes)


@pytest.mark.parametrize("way", WAYS)
def test_a_fence_stands_between_two_neighbours_until_the_second_opens(way):
    """Until then the run is that of the first alone, and each method rests in its own state."""
    keys = fishery(diffusivity=0.02, fence=FENCE) | parks([1900, 2002])
    keys |= {"time": YEARS | {"end": 2003}}
    keys |= {"grid": {"cells": 8, "step": 0.01}, "time__step": 0.25}
    both = SOLVERS[way.partition("-")[0]](problem(**WAYS[way] | keys))
    reserve = both.timeseries["fish_reserve"]
    assert_allclose(both.fields.values[1], both.fields.values[0], rtol=1e-5)
    assert reserve[2] > reserve[1] and both.measures["area_reserve"] == pytest.approx(0.375)
    assert both.timeseries["fish_total"][2] == pytest.approx(both.timeseries["fish_total"][0])
    assert both.statistics["budget_imbalance"] < 1e-8
    lengths = np.linalg.norm(np.diff(both.history["era_fences"], axis=1)[:, 0], axis=1)
    assert_allclose(np.bincount(both.history["era_of_fence"], lengths), [0.875, 1.25])
    if way == "grid":  # Its cells do not depend on the second reserve, as a mesh does.
        keys["design"] = {"reserves": keys["design"]["reserves"], "reserves_filter": {"name": "A"}}
        alone = SOLVERS["grid"](problem(**keys | {"time": {"end": 60, "save_every": 60}}))
        assert reserve[0] == pytest.approx(alone.final("fish_reserve"), rel=1e-6)


@pytest.mark.parametrize("way", ["fem", "grid", "ode"])
def test_the_calendar_changes_nothing_and_a_run_resumes_in_any_era(way, tmp_path, monkeypatch):
    def keys(start):
        time = {"start": start, "end": start + 3, "save_every": 1}
        return fishery(start + 1.5, time, diffusivity=0.02, fence=FENCE)

    early = run(way, keys(-1))
    monkeypatch.setattr(checkpoints.Checkpoints, "due", lambda _: True)
    save, store = marching._Era.save, Checkpoints(tmp_path)

    def interrupted(era):
        save(era)
        if era.begin + era.method.time > 2000 + stop:
            raise KeyboardInterrupt

    monkeypatch.setattr(marching._Era, "save", interrupted)
    for stop in (0.99, 1.49, 2):  # noqa: B007 (`interrupted` reads it)
        with pytest.raises(KeyboardInterrupt):
            run(way, keys(2000), store)
    stop = np.nan
    late = run(way, keys(2000), store)
    assert_array_equal(late.fields.values, early.fields.values)
    assert_array_equal(late.budget["growth"], early.budget["growth"])
    assert_array_equal(late.fields.times, early.fields.times + 2001)
    # The factors are not saved, so a resumed run may need more.
    assert late.statistics | {"factorisations": 0} == early.statistics | {"factorisations": 0}


@pytest.mark.parametrize(("switches", "order"), [((), 2), ((0,), 4)])
def test_converge_halves_the_steps_on_both_sides_of_an_opening(switches, order):
    posed = problem(**fishery(2002.3, YEARS | {"end": 2004.1, "save_every": 0.7}))
    steps, exact = (own := SOLVERS["fem"](posed)).steps, logistic(0.4, 1, 1.8) / 4
    assert own.switches == (0,)
    runs = [SOLVERS["fem"](with_steps(posed, steps, switches, parts)) for parts in (1, 4)]
    assert [one.statistics["steps"] for one in runs] == [len(steps) - 1, 4 * (len(steps) - 1)]
    coarse, fine = (abs(one.final("fish_reserve") - exact) for one in runs)
    assert np.log2(coarse / fine) / 2 == pytest.approx(order, abs=0.2)


def test_risk_follows_the_same_history():
    keys = fishery() | {"time__step": 0.05, "time__end": 2005}
    table = fem_reserves.assess_risk(scenario(**keys)).risk
    assert_allclose(
        table["fish_total_50"], 0.3 + logistic(0.4, 1, table["time"] - 2002.5) / 4, 1e-3
    )
    assert_allclose(table["baseline_fish_total_50"], 0.4, rtol=1e-5)


@pytest.mark.parametrize(
    ("since", "first", "warned"), [(2000, 0.1, 0), (1999, 0.25, 1), (1900, 0.25, 0)]
)
@pytest.mark.parametrize("way", ["fem", "ode"])
def test_from_steady_has_only_the_reserves_that_are_older(way, since, first, warned):
    solution, notes = with_notes(lambda: run(way, fishery(since, YEARS | {"end": 2000.01})))
    assert solution.timeseries["fish_reserve"][0] == pytest.approx(first, rel=1e-6)
    assert ("too young" in notes and "time.start = 1999" in notes) == warned


@pytest.mark.parametrize("way", ["fem", "grid", "ode"])
def test_from_steady_says_when_nothing_is_left(way):
    solution, notes = with_notes(lambda: run(way, fishery(harvest=1.5)))
    assert solution.final("fish_total") == 0 and "the fish dies out" in notes


def test_from_steady_refuses_a_cycle():
    with pytest.raises(ComputationError, match=r"is a cycle.*Remove time\.from_steady"):
        SOLVERS["fem"](problem(**WELL_MIXED | HOPF, time=YEARS))


def test_a_blow_up_is_dated_on_the_calendar():
    """u′ = u² from 0.5 lasts for 2."""
    keys = fishery(2001, YEARS | {"from_steady": False})
    keys["species"] = {"fish": species(growth="fish^2")}
    solution = run("ode", keys)
    assert solution.blow_up_time == pytest.approx(2002, abs=1e-3)
    assert solution.failure.startswith("Blow-up at t = 2002:")


def test_added_units_are_new_in_every_form_of_a_design():
    """Unit 0 has been closed since 1900, and unit 5 opens at the start."""
    keys = fishery(1900, YEARS | {"end": 2002}) | {"design__cells": [0], "design__add": 1}
    posed, exact = landscape(**keys), (14 * 0.4 + 1 + logistic(0.4, 1, 2)) / 16
    named = landscape(posed.reserving([5]).scenario)
    for one in (posed.problem(posed.design_layout([5])), named.problem(named.given_layout())):
        assert SOLVERS["fem"](one).final("fish_total") == pytest.approx(exact, rel=1e-3)

    common = CommonMesh.of(posed, np.array([5]), posed.basemap.resolution)
    region = np.where(common.unit > 0, common.unit, common.existing)
    opens = posed.design_layout([]).opening(common.mesh.centroids)
    opens[common.unit > 0] = posed.unit_openings([5])[0] + 1
    model = DiscreteProblem.of(one, replace(common.mesh, region=region))
    equations = model.mesh_data, model.kinetics, model.laws
    past = past_densities(equations, region, opens, 2000, 1e-3)
    march = HistoryMarch(equations, mesh_eras(region, opens, 2000), 1e-3, past)
    state = march.reach(2003)
    assert march.discrete.measure(state)[:2].sum() == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("years", "keys", "expected"),
    [
        ([" 2003 ", "2004-07-02T10:00:00"], {}, (2003, 2004.5)),
        ([None, 2004.5], {"design__since": 1990}, (1990, 2004.5)),
        ([0, 2004], {}, r"parks\.geojson.*: A has no year in year, only 0.*design\.since"),
        ([2003, "04/09/2003"], {}, r"parks\.geojson.*: B has year = '04/09/2003'.*2003-04-09"),
        (["2003-01-01"] * 2, {"time__unit": "days"}, r"A has .* but time\.unit is 'days'"),
        ([2003, 2004], {"design__since_field": "yeer"}, r"parks\.geojson.*Did you mean 'year'"),
    ],
)
def test_years_are_read_from_the_file(years, keys, expected):
    posed = landscape(**fishery() | parks(years) | keys)
    if isinstance(expected, tuple):
        assert posed.given_layout().since == expected
    else:
        with pytest.raises(InputError, match=expected):
            posed.given_layout()


def test_overlapping_reserves_open_with_the_earlier():
    shapes = [shapely.Point(0.6, 0.5).buffer(0.3), shapely.Point(0.35, 0.4).buffer(0.25)]
    posed = problem(**fishery() | parks([2004, 2002], shapes) | {"mesh__size": 0.1})
    areas = [era.problem.mesh.measures()["area_reserve"] for era in posed.eras()]
    assert_allclose(areas, [0, shapes[1].area, shapely.union_all(shapes).area], rtol=0.03)
    assert areas[1] == pytest.approx(posed.layout.at(2003).protected.area)


def test_commands_say_what_they_leave_out():
    posed = scenario(**fishery(time={"start": 2000}))
    steady = fem_reserves.steady_state(posed)
    assert steady.summary["final"]["fish_reserve"] == pytest.approx(0.25)
    assert "`steady` does not use design.since, time.start." in steady.notes
    with pytest.raises(InputError, match=r"time\.end = 300 is not after time\.start = 2000"):
        fem_reserves.simulate(posed)
    early = fem_reserves.simulate(scenario(posed, time={"end": 1}), method="ode")
    assert any("ends before some reserves open" in text for text in early.notes)


def test_keys_of_a_history_that_change_nothing_get_a_note():
    def notes(keys):
        return with_notes(landscape(**keys).given_layout)[1]

    assert "since has no effect" in notes(fishery() | parks([2003, 2004]) | {"design__since": 1990})
    assert "added has no effect" in notes(fishery(time={}) | {"design__added": [0]})
    assert "no effect" not in notes(fishery() | {"design__added": [0]})


def test_saved_files_are_on_the_calendar(no_figures):
    result = fem_reserves.simulate(scenario(**fishery(2008) | {"time__save_every": 8}), out="out")
    assert 'timestep="2008.0"' in (result.folder / "fields.pvd").read_text()
    frames = [meshio.read(result.folder / f"fields/frame-0000{k}.vtu") for k in (0, 1)]
    assert [frame.cell_data["reserve"][0].any() for frame in frames] == [False, True]
    loaded = fem_reserves.load_result("out")
    assert len(loaded._fence_at(2007)) == 0 < len(loaded._fence_at(2008))
