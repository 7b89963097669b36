"""Other tools' designs come in, and ours goes out, in those tools' own forms."""

import numpy as np
import pytest
import shapely
from support import landscape, scenario, write_geojson, write_raster

import fem_reserves
from fem_reserves import InputError
from fem_reserves.scenario.rivals import read_rivals

rasterio = pytest.importorskip("rasterio")
PREY = {
    "prey": {"initial": 0.1, "diffusivity": 1.0, "fence": {"gamma_out": 0.3}},
    "predator__present": False,
    "sweep": {"gammas": [], "leaders": 2, "mesh_size": 2},
    "mesh__size": 1.5,
}


def polygons(folder, **design):
    rows = [{"id": 10 * k + 10, "solution_1": float(k % 2), "share": k / 4} for k in range(4)]
    path = write_geojson(
        folder / "u.json", [shapely.box(k, 0, k + 3, 3) for k in (0, 3, 6, 9)], rows
    )
    design = {"units_file": path, "id_field": "id", "size": 2} | design
    return scenario(**PREY, landscape={"habitat": path, "crs": "planar"}, design=design)


@pytest.mark.parametrize(
    "text",
    [
        "PUID,SOLUTION\r\n10,0\r\n20,1\r\n30,0\r\n40,1\r\n",
        '"planning_unit","solution"\n40,1\n30,0\n20,1\n10,0\n',
        "10,0\n20\n30,0\n40\n",
        "20\n40\n",
        "chosen\n20\n40\n",
        "SOLUTION,note,PUID\n0,a,10\n1,b,20\n0,,30\n1,c,40\n",
        "PUID;best\n10;0\n20;1\n30;0\n40;1\n",
        '"","id","solution_1"\n"1",10,FALSE\n"2",20,TRUE\n"3",30,FALSE\n"4",40,TRUE\n',
    ],
)
def test_marxans_solutions_and_prioritizrs_columns(text, tmp_path):
    (tmp_path / "run.dat").write_text(text, encoding="utf-8-sig", newline="")
    found = read_rivals(landscape(polygons(tmp_path, rivals=["run.dat", "solution_1"])))
    assert [(one.name, one.cells.tolist()) for one in found] == [
        ("run.dat", [1, 3]),
        ("solution_1", [1, 3]),
    ]


@pytest.mark.parametrize(
    ("rival", "text", "message"),
    [
        ("sum.csv", "PUID,n\n10,7\n", "line 2.*0 or 1"),
        ("run.csv", "PUID,n\n11,1\n", r"run.csv\) has the id 11, which matches no unit"),
        ("run.csv", "10,1\n10,0\n", "twice"),
        ("run.csv", "PUID,SOLUTION\n10,1\n20,\n", "line 3.*0 or 1"),
        ("run.csv", "10,1\n20,\n", "line 2.*0 or 1"),
        ("run.csv", "id,solution_1,solution_2\n10,1,0\n", "line 2.*matrix"),
        ("solution_2", None, "Did you mean 'solution_1'"),
        ("share", None, "share = 0.25. Give 0 or 1"),
        ("gone.txt", None, "gone.txt"),
    ],
)
def test_what_is_no_solution_is_refused(rival, text, message, tmp_path):
    if text:
        (tmp_path / rival).write_text(text)
    with pytest.raises(InputError, match=message):
        fem_reserves.find_designs(polygons(tmp_path, rivals=rival), simulate=True)


@pytest.mark.usefixtures("no_figures")
def test_a_rival_is_valued_as_steady_does_and_counts_in_the_fingerprint(tmp_path):
    (tmp_path / "run.txt").write_text("10\n20\n30\n")
    posed = polygons(tmp_path, rivals=["solution_1", "run.txt"], budget=2)
    result = fem_reserves.find_designs(posed, simulate=True, out="out")
    rivals, alone = (
        result.tables["rivals"],
        fem_reserves.steady_state(scenario(posed, design__cells=[20, 40])),
    )
    assert rivals["value"][0] == pytest.approx(alone.summary["final"]["prey_total"], rel=1e-5)
    assert (rivals["cost"].tolist(), rivals["keeps_constraints"].tolist()) == (
        [2, 3],
        [True, False],
    )
    units = fem_reserves.load_result("out").tables["units"]
    assert units["solution_1"].tolist() == [0, 1, 0, 1]
    assert units["unit"][units["solution_2"] == 1].tolist() == result.summary["best"]["cells"]
    (tmp_path / "run.txt").write_text("10\n")
    with pytest.raises(InputError, match="different scenario"):
        fem_reserves.find_designs(posed, simulate=True, out="out")


def test_our_own_files_come_back_as_rivals(tmp_path):
    cost = np.array([[np.nan, 1, 2], [1, 3, 1]])
    units = write_raster(tmp_path / "u.tif", cost)
    design = {"units_file": units, "cost": units, "add": "budget", "budget": 3}
    posed = scenario(**PREY, landscape__habitat=units, design=design)
    result = fem_reserves.find_designs(posed, out="out")
    with rasterio.open("out/marginal_value.tif") as ours, rasterio.open(units) as theirs:
        assert (ours.crs, ours.transform) == (theirs.crs, theirs.transform)
        values = ours.read(1).ravel()
    np.testing.assert_allclose(values, [np.nan, *result.tables["units"]["marginal_value"]], 1e-6)
    again = landscape(posed, design__rivals=["out/solution.tif", "out/solution.csv"])
    assert [one.cells.tolist() for one in read_rivals(again)] == [
        result.summary["best"]["cells"]
    ] * 2
