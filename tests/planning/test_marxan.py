"""Marxan projects, and other covering problems without animals."""

import csv
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from support import ROOT, scenario, write_geojson, write_raster

import fem_reserves
from fem_reserves import InputError, find_designs
from fem_reserves.cli import main

EVERY = np.array(list(product((0, 1), repeat=12)))
PAIRS = [(k, k + 1) for k in range(12) if k % 4 < 3] + [(k, k + 4) for k in range(8)]


def write(name, heading, rows, separator=","):
    lines = [heading.split(), *rows]
    Path(name).write_text("".join(separator.join(map(str, row)) + "\n" for row in lines))


def project(seed=0, blm=0.0, separator=","):
    """Units 10 to 21, in 3 rows. Returns each design's score, or infinity if it is not allowed."""
    random = np.random.default_rng(seed)
    cost, status = random.uniform(1, 3, 12).round(2), random.permutation([2, 3, 1] + [0] * 9)
    amounts = random.uniform(1, 5, (3, 12)).round(2) * (random.random((3, 12)) < 0.7)
    write("pu.dat", "id cost status", zip(range(10, 22), cost, status, strict=True), separator)
    write(
        "spec.dat",
        "id prop target name",
        [(7, 0.4, 0, "oak"), (3, 0, 6, "fen"), (5, 0.3, 99, "=A1")],
        separator,
    )
    rows = [((7, 3, 5)[k], 10 + u, amounts[k, u]) for k, u in np.argwhere(amounts)]
    write("puvspr.dat", "species pu amount", rows, separator)
    write(
        "bound.dat",
        "id1 id2 boundary",
        [(10, 10, 2), *((10 + a, 10 + b, 1.5) for a, b in PAIRS)],
        separator,
    )
    names = "PUNAME pu.dat\nSPECNAME spec.dat\nPUVSPRNAME puvspr.dat\nBOUNDNAME bound.dat\n"
    Path("input.dat").write_text(f"General Parameters\nBLM {blm}\nNUMREPS 10\n{names}")
    targets = np.array([0.4 * amounts[0].sum(), 6, 0.3 * amounts[2].sum()])
    allowed = (targets <= EVERY @ amounts.T).all(axis=1)
    allowed &= EVERY[:, status == 2].all(axis=1) & ~EVERY[:, status == 3].any(axis=1)
    perimeter = 2 * EVERY[:, 0] + 1.5 * sum(EVERY[:, a] != EVERY[:, b] for a, b in PAIRS)
    return np.where(allowed, EVERY @ (cost * (status != 2)) + blm * perimeter, np.inf)


def change(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new, 1))


@pytest.mark.parametrize("seed", range(6))
def test_the_design_and_the_bound_are_those_of_trying_every_design(seed):
    scores = project(seed, blm=(0, 0.2, 2)[seed % 3], separator=",\t "[seed // 2])
    found = find_designs("input.dat")
    (row,) = np.flatnonzero((found.tables["units"]["solution_1"] == EVERY).all(axis=1))
    assert scores[row] == pytest.approx(scores.min()) == found.summary["bound"]
    assert found.summary.get("score", found.summary["best"]["cost"]) == pytest.approx(scores.min())
    assert found.summary["proven"] and found.tables["features"]["met"].all()


def test_marxans_files_are_written_and_a_changed_table_is_another_run(capsys):
    project()
    assert main(["design", "input.dat", "--out", "out"]) == 0
    with Path("out/missing_values.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(x["Conservation Feature"], x["Feature Name"], x["Target Met"]) for x in rows] == [
        ("7", "oak", "yes"), ("3", "fen", "yes"), ("5", "'=A1", "yes"),
    ]  # fmt: skip
    again = find_designs(scenario("out/scenario.toml", design__rivals=["solution.csv"]))
    assert (
        again.tables["rivals"]["targets_met"] == [3] and again.tables["rivals"]["keeps_constraints"]
    )
    assert fem_reserves.load_result("out").summary["best"] == again.summary["best"]
    change("spec.dat", "0.4", "0.5")
    assert (
        main(["design", "input.dat", "--out", "out"]) == 2 and "--force" in capsys.readouterr().err
    )


def test_too_small_a_budget_gives_the_least_that_would_do_and_the_nearest_design():
    least = project().min()
    found = find_designs(scenario("input.dat", design__budget=least / 2))
    assert not found.summary["feasible"] and f"budget that would is {least:.4g}" in str(found)
    table, units = find_designs("input.dat").tables["features"], found.tables["units"]
    amounts = np.zeros((12, 3))
    for feature, unit, amount in np.loadtxt("puvspr.dat", delimiter=",", skiprows=1):
        amounts[int(unit) - 10, (7, 3, 5).index(feature)] = amount
    kept, barred = (units["role_in_plan"] == role for role in ("existing", "locked out"))
    allowed = EVERY[:, kept].all(axis=1) & ~EVERY[:, barred].any(axis=1)
    designs = EVERY[allowed & (EVERY @ (units["cost"] * ~kept) <= least / 2)]
    short = np.maximum(1 - np.vstack([designs, units["solution_1"]]) @ amounts / table["target"], 0)
    assert short[-1].sum() == pytest.approx(short[:-1].sum(axis=1).min())


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("input.dat", "NUMREPS 10", "ZONESNAME z.dat", "line 3: ZONESNAME asks for the zones"),
        ("input.dat", "NUMREPS 10", "COSTTHRESH 5", "COSTTHRESH"),
        ("input.dat", "SPECNAME spec.dat", "SPECNAME s.dat", "line 5: there is no .*s.dat"),
        ("spec.dat", "target", "target2", "line 3: target2 asks for clumps"),
        ("spec.dat", "target", "sepnum", "line 3: sepnum asks for separation"),
        ("spec.dat", "0.4,0", ",", "line 2: it has no prop and no target"),
        ("spec.dat", "0.4", "40", "line 2: prop is over 1"),
        ("spec.dat", "3,0,6", "3,0,600", "line 3: the target for fen is 600, but .* only"),
        ("puvspr.dat", "amount\n", "amount\n9,10,1\n", "line 2: the feature 9 is not in spec.dat"),
        ("puvspr.dat", "amount\n", "amount\n7,99,1\n", "line 2: there is no unit 99"),
        ("puvspr.dat", "amount\n", "amount\n7,10,-1\n", "line 2: -1 is negative"),
        ("bound.dat", "10,11,1.5", "10,11,1.5\n11,10,4", "line 4: line 3 gives another amount"),
    ],
)
def test_refusals(name, old, new, message):
    project(blm=1)
    change(name, old, new)
    with pytest.raises(InputError, match=message):
        find_designs("input.dat")


def test_other_commands_refuse_a_scenario_without_animals():
    project()
    with pytest.raises(InputError, match="no animals"):
        fem_reserves.steady_state("input.dat")


def test_irreplaceability_is_near_that_of_counting_the_sets():
    """Unit 12 is needed, and half of the other 12 meet the target on average."""
    amounts = np.random.default_rng(0).uniform(1, 5, 12)
    rows = [("rare", 12, 1), *(("common", k, x) for k, x in enumerate(amounts))]
    write("amounts.csv", "species pu amount", rows)
    design = {"features": "amounts.csv", "targets": 0.45, "locked_out": list(range(13, 64))}
    values = find_designs(scenario(design=design)).tables["units"]["irreplaceability"]
    spare = EVERY @ amounts - 0.45 * amounts.sum()
    sets = (EVERY.sum(axis=1) == 6) & (spare >= 0)
    counted = (EVERY[sets] * (spare[sets, None] < amounts)).mean(axis=0)
    assert values[12] == 1
    assert abs(values[:12] - counted).mean() < 0.1 * counted.mean()  # It takes sums as normal.


def test_amounts_are_those_within_the_true_outlines_and_the_reserves_count():
    pytest.importorskip("pyogrio")
    units = [shapely.Polygon([(0, 0), (4, 0), (0, 4)]), shapely.Polygon([(4, 0), (4, 4), (0, 4)])]
    write_geojson(Path("units.json"), units, [{"bog": 8}, {"bog": 2}])
    write_geojson(Path("veg.json"), [shapely.box(0, 0, 3, 3)], [{"kind": "heath"}])
    write_raster(Path("forest.tif"), np.array([[1.0, 2.0], [3.0, 4.0]]), 0, None, 2, 4)
    features = [{"file": "veg.json", "field": "kind"}, "forest.tif", {"fields": ["bog"]}]
    design = {"units_file": "units.json", "features": features, "targets": {"heath": {"amount": 5}}}
    design["polygons"] = [[[0, 0], [1, 0], [1, 1], [0, 1]]]
    table = find_designs(scenario(design=design, landscape__crs="planar")).tables["features"]
    assert table["feature"].tolist() == ["heath", "forest", "bog"]
    expected = [[9, 10, 10], [1, 0.75, 1], [7, 3 + (1 + 4) / 2, 8]]
    assert_allclose([table[name] for name in ("total", "held_before", "held")], expected)


@pytest.mark.slow
def test_the_tutorial():
    pytest.importorskip("pyogrio")
    shutil.copytree(ROOT / "meshes", "meshes")
    page = (ROOT / "docs/targets.md").read_text(encoding="utf-8")
    study = fem_reserves.run_study("meshes/island-marxan/input.dat", out="out")
    assert study.summary["findings"][0] in page
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert "It meets all 5 targets" in report and "parcels.csv" in report
    keys = {"species": None, "design__at_least": None}
    mapped = fem_reserves.run_study(scenario("meshes/island-targets.toml", **keys), out="mapped")
    assert mapped.summary["best"]["cost"] > study.summary["best"]["cost"]
    assert {"plan", "features", "irreplaceability"} == mapped.design.figures().keys()
    lon, lat = np.loadtxt("mapped/design/parcels.csv", delimiter=",", skiprows=1, usecols=(4, 5)).T
    assert (abs(lon + 30) < 0.5).all() and (abs(lat - 45) < 0.2).all()
