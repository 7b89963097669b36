"""Planning units keep the user's ids, columns, costs and locks."""

import csv
import json

import numpy as np
import pytest
import shapely
from support import fault, landscape, scenario, write_geojson, write_raster

import fem_reserves
from fem_reserves import InputError

pyogrio = pytest.importorskip("pyogrio")
IDS = [70, 2**53 + 1, 5, 31, 40_000, 12]
BOXES = [
    shapely.box(10 * (k % 3), 10 * (k // 3), 10 * (k % 3) + 10, 10 * (k // 3) + 10)
    for k in range(6)
]


def plan(folder, rows=None, **design):
    rows = rows or [{}] * 6
    rows = [{"PUID": number} | row for number, row in zip(IDS, rows, strict=True)]
    path = write_geojson(folder / "units.json", BOXES, rows)
    return scenario(
        landscape={"habitat": path, "crs": "planar"},
        prey={"initial": 0.1, "diffusivity": 3.0, "fence": {"gamma_out": 0.15}},
        predator__present=False,
        design={"units_file": path, "id_field": "puid", "size": 2} | design,
        mesh__size=3,
        sweep={"gammas": [], "leaders": 2},
    )


def test_the_locks_of_the_fault_go_by_id():
    result = fem_reserves.find_designs(
        scenario(fault("unit-ids"), design__id_field="id"), simulate=False
    )
    units, cells = result.tables["units"], result.designs["cells"]
    assert units["unit"].tolist() == units["id"].tolist()
    assert (cells == 1).any(axis=1).all() and not (cells == 4).any()


@pytest.mark.slow
def test_ids_and_columns_come_back_in_every_output(tmp_path):
    rows = [
        {"area": k, "FID": 0.5, "=x": "=1+1", "wdpa": [None, -(2**60)][k % 2]} for k in range(6)
    ]
    rows[0]["open"] = True
    posed = plan(tmp_path, rows, locked_in=[2**53 + 1], locked_out=[5])
    result = fem_reserves.find_designs(posed, simulate=True, out="out")
    best, loaded = result.summary["best"]["cells"], fem_reserves.load_result("out")
    assert set(loaded.designs["cells"].ravel().tolist()) == set(IDS) - {5}
    assert " ".join(map(str, best)) in result.summary["answer"][0]
    assert loaded.tables["leaders"]["cells"][0] == " ".join(map(str, best))
    for name, column in result.tables["units"].items():
        np.testing.assert_array_equal(loaded.tables["units"][name], column)
    with open("out/units.csv", newline="") as file:
        first = next(csv.DictReader(file))
    assert [first[k] for k in ("unit", "area_input", "'=x", "wdpa")] == ["5", "2", "'=1+1", ""]
    features = json.loads((tmp_path / "out/units.geojson").read_text())["features"]
    for feature in features:
        own, k = feature["properties"], IDS.index(feature["properties"]["unit"])
        assert shapely.geometry.shape(feature["geometry"]).equals(BOXES[k])
        assert (own["PUID"], own["wdpa"]) == (IDS[k], rows[k]["wdpa"])
    info = pyogrio.read_info("out/units.gpkg")
    assert dict(zip(info["fields"], info["dtypes"], strict=True))["wdpa"] == "int64"
    drawn = json.loads((tmp_path / "out/designs.geojson").read_text())["features"][0]["geometry"]
    assert shapely.geometry.shape(drawn).equals(
        shapely.union_all([BOXES[IDS.index(k)] for k in best])
    )
    alone = fem_reserves.steady_state(scenario(posed, design__cells=best))
    assert alone.summary["cells"] == best and f"unit {2**53 + 1}" in " ".join(
        alone.reserves["name"]
    )
    assert alone.summary["final"]["prey_total"] == pytest.approx(result.summary["best"]["value"])


@pytest.mark.parametrize(
    ("value", "message"),
    [(None, "whole number"), (-1, "whole number"), (1.5, "whole number"), ("5", "both have")],
)
def test_ids_that_will_not_do(value, message, tmp_path):
    with pytest.raises(InputError, match=message):
        fem_reserves.find_designs(plan(tmp_path, [{"PUID": value}] + [{}] * 5), simulate=False)


@pytest.mark.parametrize(
    ("delimiter", "point", "encoding"),
    [(",", ".", "utf-8-sig"), ("\t", ".", "utf-16"), (";", ",", "cp1252")],
)
def test_marxans_table(delimiter, point, encoding, tmp_path):
    costs, status = ["1.5", "2", "NA", "4.25", "0", "6"], "023100"
    rows = [['"Status"', "ID", "xloc", "cost"]]
    rows += [
        [s, str(k), "7", c.replace(".", point)] for s, k, c in zip(status, IDS, costs, strict=True)
    ]
    text = "\r\n".join(delimiter.join(row) for row in rows)
    (tmp_path / "pu.dat").write_text(text, encoding=encoding, newline="")
    posed = landscape(plan(tmp_path, units_table="pu.dat"))
    locked_in, locked_out, cost = posed.terms
    assert (posed.units.numbers(locked_in), posed.units.numbers(locked_out)) == ([IDS[1]], [5])
    np.testing.assert_array_equal(cost, [np.nan, 6, 4.25, 1.5, 0, 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,cost\n5,1\n", "no row for 5 units"),
        ("name,cost\n5,1\n", "column id"),
        ("id,cost\n5,1\n5,2\n", "line 3.*twice"),
        ("id,status\n5,4\n", "status is '4'"),
        ("id,cost\n5,1,5\n12,1,5\n", "line 2: more cells than headings"),
        ("id,cost,status\n5,1\n", "line 2: fewer cells than headings"),
        ("id,cost_aud\n5,1\n", "no column cost, but it has 'cost_aud'"),
        ("id,cost\n5,1\n12a,1\n", "line 3: the id '12a'"),
        ("id,cost\n5,$1\n12,€1\n", r"amounts in \$ and €"),
        ("id;cost\n5;1.200 €\n12;950 €\n", "1.200 € may be 1.2 or 1200"),
        ("id,cost\n" + "".join(f"{k},{k % 2 or ''}\n" for k in IDS), "dat, line 7: unit 12 has no"),
        ("id,cost\n" + "".join(f"{k},-1\n" for k in IDS), "unit 5 has cost = -1"),
    ],
)
def test_a_bad_table_is_refused_before_the_map_is_fitted(text, message, tmp_path):
    (tmp_path / "pu.dat").write_text(text, encoding="utf-8")
    posed = landscape(plan(tmp_path, units_table="pu.dat"))
    with pytest.raises(InputError, match=message):
        assert posed.terms
    assert "_fitted" not in vars(posed)


def test_costs_in_an_attribute_of_text(tmp_path):
    rows = [{"price": text} for text in ("$1,200", "$950", " 7 ", "$0.50", "$2,000,000", "NA")]
    posed = landscape(plan(tmp_path, rows, cost_field="price", locked_out=[12]))
    np.testing.assert_array_equal(posed.terms.cost, [7, np.nan, 0.5, 1200, 2e6, 950])


def test_locks_by_attribute(tmp_path):
    rows = [{"status": [0, 2, 3][k % 3]} for k in range(6)]
    posed = plan(tmp_path, rows, size=3, locked_in={"STATUS": 2}, locked_out={"status": [3, 9]})
    result = fem_reserves.find_designs(posed, simulate=False)
    assert result.designs["cells"].tolist() == [[31, 40_000, IDS[1]], [70, 40_000, IDS[1]]]
    assert "unmatched-filter" in result.summary["codes"]


def test_pixels_as_units_with_their_costs_and_locks(tmp_path):
    cost, lock = np.arange(1.0, 21).reshape(4, 5), np.zeros((4, 5))
    cost[0, 0] = cost[2, 2] = lock[0, 1] = np.nan
    lock[1, 1] = lock[3, 4] = 1
    units, locks = write_raster(tmp_path / "u.tif", cost), write_raster(tmp_path / "l.tif", lock)
    design = {"units_file": units, "cost": units, "locked_in": locks}
    posed = landscape(landscape__habitat=units, design=design, prey__initial=0.1)
    assert posed.terms.cost.tolist() == cost[np.isfinite(cost)].tolist()
    assert posed.terms.cost[posed.terms.locked_in].tolist() == [7, 20]
    assert posed.units.areas == pytest.approx([4] * 18, rel=2e-3)
    assert posed.units.contact.nnz == 2 * (31 - 2 - 4)


def test_a_table_is_not_joined_by_order_when_the_units_have_its_ids(tmp_path):
    (tmp_path / "pu.dat").write_text("id,cost\n" + "".join(f"{k},{k}\n" for k in range(6)))
    posed = plan(tmp_path, [{"PUID": 5 - k} for k in range(6)], units_table="pu.dat", id_field=None)
    with pytest.raises(InputError, match='id_field = "PUID"'):
        fem_reserves.find_designs(posed, simulate=False)


def test_costs_need_cover_only_the_units(tmp_path):
    cost = np.full((6, 6), np.nan)
    cost[:2, :2] = [[1, 2], [3, 4]]
    land, units = (
        write_raster(tmp_path / "h.tif", np.ones((6, 6))),
        write_raster(tmp_path / "u.tif", cost),
    )
    posed = landscape(landscape__habitat=land, design={"units_file": units, "cost": units})
    assert posed.terms.cost.tolist() == [1, 2, 3, 4]
