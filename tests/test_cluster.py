"""A cluster whose worker cannot see the user's files. `study` sends it only `design` and `risk`."""

import os
from pathlib import Path

import numpy as np
import pytest
import shapely
from numpy.testing import assert_array_equal
from support import write_geojson, write_raster

import fem_reserves
from fem_reserves.output.tables import write_csv

HERE = Path("/proc/self/cwd")
"""Each process finds its own working folder under this name."""
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not HERE.exists(), reason="Only Linux has a path to hide the files by."),
]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    options |= {"n_workers": 1, "threads_per_worker": 1, "scheduler_kwargs": {"dashboard": False}}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("worker"))
        cluster = distributed.LocalCluster(**options)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def keys(cluster):
    """A real map of 6 km × 6 km, with a file for each kind of input."""
    rng, crs, (x, y) = np.random.default_rng(0), "EPSG:32755", (500e3, 5314e3)
    write_geojson(Path("land.geojson"), [shapely.box(x, y, x + 6e3, y + 6e3)], crs=crs)
    units = [shapely.box(x + k * 2e3, y, x + (k + 1) * 2e3, y + 2e3) for k in range(3)]
    write_geojson(Path("units.geojson"), units, crs=crs)
    write_geojson(Path("park.geojson"), [shapely.box(x, y + 4e3, x + 3e3, y + 6e3)], crs=crs)
    write_raster("k.tif", rng.uniform(30, 50, (4, 4)))
    write_raster("d.tif", np.full((4, 4), 2.0))
    write_raster("u.tif", np.full((4, 4), 0.1))
    sites = dict(zip("xy", (np.array([x, y]) + rng.uniform(100, 5900, (24, 2))).T, strict=True))
    write_csv(sites | {"start": rng.uniform(20, 30, 24)}, Path("start.csv"))
    write_csv(sites | {"seen": rng.poisson(30, 24)}, Path("surveys.csv"))
    write_csv({"parameters.K.scale": rng.uniform(0.8, 1.2, 16)}, Path("draws.csv"))
    assert (HERE / "k.tif").exists()
    assert not any(cluster.run(os.path.exists, str(HERE / "k.tif")).values())
    return {
        "landscape.habitat": HERE / "land.geojson",
        "parameters.K": {"file": HERE / "k.tif"},
        "species.deer": {"initial": HERE / "start.csv", "diffusivity": HERE / "d.tif"},
        "species.deer.terms": {"growth": "deer * (1 - deer / K)"},
        "species.deer.harvest": 0.3,
        "species.deer.current.east": HERE / "u.tif",
        "design": {"reserves": HERE / "park.geojson", "units_file": HERE / "units.geojson"},
        "time": {"end": 1, "save_every": 1},
        "mesh.size": 1.5,
    }


def spread(command, keys, cluster):
    """The result, once it is sure that the worker had a share in it."""

    def executed(dask_worker):
        return dask_worker.state.executed_count

    before = cluster.run(executed)
    scheduler = cluster.scheduler.address
    result = command(fem_reserves.load_scenario(None, keys), scheduler=scheduler)
    assert cluster.run(executed) != before
    return result


def test_fit(keys, cluster):
    """The counts are about 30, and so is K less the harvest outside the park."""
    keys["uncertain"] = {"parameters.K.scale": {"low": 0.3, "high": 3}}
    keys["surveys"] = [{"file": HERE / "surveys.csv", "count": "seen", "area": 1}]
    keys["fit"] = {"draws": 100, "solves": 16}
    found = spread(fem_reserves.fit_surveys, keys, cluster).parameters
    assert 0.8 < found["low"][0] < 1 < found["high"][0] < 1.2


def test_a_search_over_draws_and_ranges(keys, cluster):
    """The unit is to keep deer from a harvest, so it adds some in every sample."""
    keys |= {"design.add": "budget", "design.budget": 1, "search.method": "local"}
    keys |= {"search.restarts": 1, "design.samples_file": HERE / "draws.csv", "design.samples": 16}
    keys["uncertain"] = {"species.deer.harvest": {"low": 0.2, "high": 0.4}}
    gains = spread(fem_reserves.find_designs, keys, cluster).tables["samples"]["gain"]
    assert len(gains) == 16 and (gains > 0).all()


def test_a_release_and_a_schedule(keys, cluster):
    keys |= {"species.deer.initial": 0, "release": {"radius": 3, "target": 5, "animals": 9}}
    keys["uncertain"] = {"species.deer.harvest": {"low": 0.2, "high": 0.4}}
    samples = spread(fem_reserves.plan_release, keys | {"design.samples": 16}, cluster).tables[
        "samples"
    ]
    order = samples["species.deer.harvest"].argsort()
    assert samples["least"][order[0]] < samples["least"][order[-1]]
    keys |= {"uncertain": None, "design.add": "budget", "design.budgets": {"0": 0.5, "0.5": 0.5}}
    keys |= {"search.method": "local", "search.restarts": 1}
    assert spread(fem_reserves.find_designs, keys, cluster).summary["best"]["years"] == [0.5]


def test_risk(keys, cluster):
    keys["disturbance"] = {"noise": 0.3, "degradation": 0.1, "runs": 2}
    found = spread(fem_reserves.assess_risk, keys, cluster)
    local = fem_reserves.assess_risk(fem_reserves.load_scenario(None, keys))
    assert_array_equal(found.runs["deer_total"], local.runs["deer_total"])
