"""Series from files, places on real maps, and what is refused."""

import gc
import pickle
from pathlib import Path

import numpy as np
import pytest
import shapely
from models import BLOCKS, UNIFORM, species
from numpy.testing import assert_allclose
from scipy.io import netcdf_file
from support import problem, scenario, with_notes, write_geojson, write_raster

import fem_reserves
from fem_reserves import InputError
from fem_reserves.scenario.loading import to_toml
from fem_reserves.solvers.fem.solve import solve_fem

pytest.importorskip("rasterio")

SEA = shapely.box(-10.5, 59.75, -9.5, 60.25)
MIDDLES = np.cumsum(days := np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])) - days / 2


def on_the_sea(**keys):
    return {
        "landscape__habitat": write_geojson(Path("sea.json"), [SEA]),
        "design__cells": [],
    } | keys


def monthly(values):
    """The same everywhere, in the middle of each month of 2021."""
    axes = {"time": (MIDDLES, "days since 2021-01-01")}
    axes |= {"lat": (np.linspace(59, 61, 9), "degrees_north")}
    axes |= {"lon": (np.linspace(-11, -9, 9), "degrees_east")}
    with netcdf_file("monthly.nc", "w") as file:
        for name, (own, units) in axes.items():
            file.createDimension(name, len(own))
            axis = file.createVariable(name, "d", (name,))
            axis[:], axis.units = own, units
        u = file.createVariable("u", "d", tuple(axes))
        u[:], u.units = np.multiply.outer(values, np.ones((9, 9))), "m s-1"
    return "monthly.nc"


def layers(path, values, size=0.25):
    """Over the unit square."""
    count = round(1 / size)
    return write_raster(
        Path(path), np.multiply.outer(values, np.ones((count, count))), 0, None, size, 1
    )


@pytest.mark.parametrize(("unit", "start", "year"), [("days", 0, 365), ("years", 2030, 1)])
def test_monthly_currents_carry_a_cloud_by_their_integral(unit, start, year):
    """Over a year, in which the flow there and back leaves a drift to the east."""
    speeds = 3e-4 + 1e-3 * np.sin(2 * np.pi * MIDDLES / 365)
    cloud = species({"formula": "exp(-((x + 5)^2 + y^2) / 20)"}, 5 / year)
    cloud["current"] = {"east": monthly(speeds)}
    time = {"unit": unit, "start": start, "end": start + year, "period": year}
    posed = scenario(**on_the_sea(species={"u": cloud}, time=time, mesh__size=1.5))
    found, knots = fem_reserves.simulate(posed), np.append(MIDDLES, MIDDLES[0] + 365)
    exact = 86.4 * np.diff(knots) @ (speeds + np.roll(speeds, -1)) / 2
    assert np.diff(found.tables["range"]["x"][[0, -1]]) == pytest.approx(exact, rel=0.01)
    assert "a series of 12 maps" in "".join(found.notes) and "km to the east" in str(found)


def test_maps_of_another_year_are_not_held_in_silence():
    one = species(current={"east": monthly(np.ones(12))})
    time = {"unit": "years", "start": 1990, "end": 2000}
    with pytest.raises(InputError, match=r"current.east.*from t = 2021.04.*time.period.*band = 1"):
        problem(**on_the_sea(species={"u": one}, time=time))


@pytest.mark.parametrize(
    "series",
    [
        {"file": "all.tif", "bands": [3, 1], "times": [0, 2]},
        {"files": ["last.tif", "first.tif"], "times": [0, 2]},
        {"file": "all.tif", "times": [-4, -2, 0], "scale": 0.5, "offset": 0.1},
    ],
)
def test_maps_by_band_or_by_file_even_in_a_process_that_cannot_see_them(series):
    """The rate falls from 0.6 to 0.2, or has stopped at 0.4. One file has other pixels."""
    files = (
        layers("all.tif", [0.2, 5, 0.6]),
        layers("last.tif", [0.6]),
        layers("first.tif", [0.2], 0.5),
    )
    keys = {"species": {"u": species(1.0, growth="r * u")}, "parameters": {"r": series}}
    sent = pickle.dumps(problem(**UNIFORM | keys, time={"end": 2}))
    for file in files:
        file.unlink()
    assert np.log(solve_fem(pickle.loads(sent)).final("u_total")) == pytest.approx(0.8, abs=1e-3)


def test_a_run_leaves_no_map_and_no_mesh_to_the_collector_of_cycles():
    """That runs so rarely that memory would grow with the length of a series."""
    layers("all.tif", [0.2, 0.4, 0.6])
    keys = {"species": {"u": species(growth="u * exp(r) * (1 - u)")}, "time": {"end": 2}}
    keys["design__cells"] = []
    posed = problem(**BLOCKS | keys, parameters={"r": {"file": "all.tif", "times": [0, 1, 2]}})
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        solve_fem(posed)
        gc.collect()
        held = [x for x in gc.get_referents(*gc.garbage) if isinstance(x, np.ndarray)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert held == []


def test_a_formula_reads_longitude_and_latitude():
    one = species({"formula": "(lat - 59.7) * (lon + 10.5)^2"}, 0.0)
    keys = on_the_sea(species={"u": one}, time={"end": 1}, mesh__size=5)
    found = fem_reserves.simulate(scenario(**keys)).timeseries
    lat = np.linspace(59.75, 60.25, 101)
    widths = 111.41 * 111.6 * np.cos(np.radians(lat))  # km² in a square degree, on the ellipsoid
    assert found["u_total"][0] == pytest.approx(0.5 * np.mean(widths * (lat - 59.7)) / 3, rel=0.003)


def test_a_release_is_placed_in_the_habitats_coordinates_with_its_radius_in_km():
    events = [{"time": 0, "add": 40, "where": {"discs": [[-10.2, 60.1, 3]]}}]
    keys = on_the_sea(species={"u": species(0.0, 0.0)}, events=events, time={"end": 1})
    found = fem_reserves.simulate(scenario(**keys, mesh__size=1))
    where = found.tables["range"]
    assert_allclose([where["lon"][0], where["lat"][0]], [-10.2, 60.1], atol=1e-3)
    assert found.fields["u"][0].max() == pytest.approx(40 / (9 * np.pi), rel=0.01)


def test_a_users_own_t_is_not_the_time():
    keys = {"species": {"u": species(1.0, growth="t * u")}, "parameters": {"t": 0.3}}
    posed = problem(**UNIFORM | keys, time={"end": 2})
    assert posed.model.course is None
    assert np.log(solve_fem(posed).final("u_total")) == pytest.approx(0.6, abs=1e-3)


def test_a_series_that_ends_within_the_run_gets_a_note():
    keys = {"species": {"u": species(growth="r * u")}, "time": {"end": 9}}
    rate = {"values": [1, 0], "times": [1, 7]}
    notes = with_notes(lambda: problem(**UNIFORM | keys, parameters={"r": rate}))[1]
    assert "parameters.r keeps its first value until t = 1 and its last value from t = 7" in notes


def test_a_scenario_that_changes_is_saved_whole():
    layers("all.tif", [1, 2])
    keys = {"parameters": {"r": {"file": "all.tif", "times": [0, 0.5], "between": "step"}}}
    keys["species"] = {"u": species(growth="r * t", fence={"gamma_out": {"formula": "1 + t"}})}
    keys["events"] = [{"time": 1, "every": 2, "add": 3, "where": {"discs": [[0.5, 0.5, 0.1]]}}]
    posed = scenario(**keys, time__period=1, design__judged_over=[2, 3])
    Path("saved.toml").write_text(to_toml(posed), "utf-8")
    assert fem_reserves.load_scenario("saved.toml") == posed


def rate(**series):
    return {"parameters__r": series}


def event(**keys):
    return {"events": [{"time": 0.5} | keys]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (rate(values=[1, 2], times=[3, 1]), r"parameters.r has the time 1 after 3"),
        (rate(values=[1, 2], times=[1, 1]), r"parameters.r.*each time once"),
        (rate(values=[1, 2, 3], times=[0, 1]), r"parameters.r has 3 values and 2 times"),
        (rate(values=[1, 2]), r"parameters.r.*times"),
        (rate(file="all.tif", times=[0, 1]), r"parameters.r has 2 times.*3 bands.*bands = "),
        (rate(file="all.tif", bands=[1, 4], times=[0, 1]), r"parameters.r.*3"),
        (rate(files=["all.tif", "none.tif"], times=[0, 1]), r"none.tif"),
        (rate(values=[1, 2], times=[0, 3]) | {"time__period": 1}, r"parameters.r.*not repeat"),
        (rate(formula="sin(t)") | {"time__period": 1}, r"time.period = 1, but.*does not repeat"),
        (rate(formula="1 + t / 1e4") | {"time__period": 1}, r"does not repeat"),
        (event(add=1, every=0.3) | {"time__period": 1}, r"events\[0\].every.*multiple"),
        (
            event(add=1, where={"discs": [[3, 3, 0.1]]}),
            r"where.discs\[0\].*off the habitat.*x runs",
        ),
        (event(add=1, where={"cells": [99]}), r"events\[0\].where.cells"),
        (event(becomes="u - 2"), r"events\[0\].becomes would take.*to -.*max\(0"),
        (event(becomes="w"), r"becomes.*w"),
        (event(add=1, species="owl"), r"events\[0\].species.*'u'"),
        (event(add=-1), r"events.*add"),
        (event(add=1, becomes="u"), r"either add"),
        (event(add=1, every=1e-6), r"100,000.*events\[0\].every"),
        ({"events": [{"time": k, "add": 1} for k in range(1001)]}, r"limit is 1,000.*every"),
        ({"species__u__diffusivity": {"formula": "0.5 - t"}}, r"diffusivity, at t = "),
        ({"species__u__initial": {"values": [1, 2], "times": [0, 1]}}, r"initial.*change"),
        ({"species__u__fence": {"survival": {"formula": "2 * t"}}}, r"survival.*at most 1"),
        ({"species__u__fence": {"gamma_out": {"formula": "x + t"}}}, r"gamma_out.*place to place"),
    ],
)
def test_bad_input_is_refused_by_its_key(keys, message):
    layers("all.tif", [1, 2, 3])
    base = {"species": {"u": species(growth="r * u")}, "parameters": {"r": 0.1}, "time": {"end": 1}}
    with pytest.raises(InputError, match=message):
        fem_reserves.simulate(scenario(**BLOCKS | base | keys, design__cells=[5]))
