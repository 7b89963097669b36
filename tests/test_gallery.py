"""The commands of the gallery and of the page on accuracy run, and give what the pages say."""

import math
import re
import shlex
import shutil

import pytest
from support import ROOT

import fem_reserves
from fem_reserves.cli import main

GALLERY, ACCURACY = (
    (ROOT / f"docs/{name}.md").read_text(encoding="utf-8") for name in ("gallery", "accuracy")
)
pytestmark = pytest.mark.usefixtures("no_figures")


def run(name, *more, page=GALLERY):
    pytest.importorskip("pyogrio")
    shutil.copytree(ROOT / "meshes", "meshes", dirs_exist_ok=True)
    (line,) = re.findall(rf"^fem-reserves (.+ --out results/{name})$", page, re.MULTILINE)
    assert main([*shlex.split(line), *more, "--force"]) == 0
    result = fem_reserves.load_result(f"results/{name}")
    assert more or "warning" not in result.summary["severities"]
    return result


def test_the_page_shows_the_files():
    files = {path.read_text(encoding="utf-8") for path in (ROOT / "meshes").glob("*.toml")}
    shown = re.findall(r"^```toml\n(.*?)^```", GALLERY, re.MULTILINE | re.DOTALL)
    assert len(shown) == 7 and set(shown) <= files


def test_the_fishery():
    series = (result := run("fishery")).timeseries
    assert re.search(r"per unit of time, against 0.18[78] at the start", str(result))  # 0.1875
    assert series["fish_total"][[0, -1]] == pytest.approx([0.250, 0.327], abs=1e-3)
    assert series["fish_yield"][[0, -1]] == pytest.approx([0.75 * 0.25, 0.170], abs=1e-3)


def test_larval_drift():
    said = str(run("larval-drift"))
    assert said.startswith("The adults persist, and so do the larvae")
    assert "6.1% of the adults in [disc 1]" in said and "Of the adults outside, 21%" in said


def test_the_seasonal_fishery():
    found = run("seasonal-fishery")
    totals = sum(found.tables["seasons"][f"fish_{side}"] for side in ("reserve", "outside"))
    assert [totals.min(), totals.max()] == pytest.approx([0.35, 0.68], abs=0.005)
    assert found.summary["final"]["fish_yield"] == pytest.approx(0.175, abs=1e-3)
    bare = run("seasonal-fishery", "--set=design.discs=[]").summary
    assert bare["growth_when_rare"] == pytest.approx(math.log(2.5) - 0.3 - 0.8, abs=1e-3)


@pytest.mark.slow
def test_the_shifting_climate():
    final = (found := run("shifting-climate")).summary["final"]
    assert "moved 0.42 to the north" in str(found)
    assert round(final["butterfly_reserve"] / final["butterfly_total"], 2) == 0.05


@pytest.mark.slow
def test_the_food_chain():
    assert run("food-chain").summary["final"]["kelp_total"] == pytest.approx(0.418, abs=1e-3)
    barren = run("food-chain", "--set=design.discs=[]", "--set=mesh.tolerance=0.003")
    assert barren.summary["final"]["kelp_total"] == pytest.approx(0.2)  # The urchins' mortality.
    assert not barren.summary["persists"]["lobster"] and "no more than rounding" in str(barren)


@pytest.mark.slow
def test_the_invader():
    series = run("invader").timeseries
    assert not series["rat_reserve"].any() and series["rat_outside"][-1] > 0.8
    assert series["bird_reserve"][-1] / series["bird_reserve"][0] == pytest.approx(0.63, abs=0.01)


@pytest.mark.slow
def test_the_tipping_point():
    unprotected = 0.2 * (1 - 0.2) ** 2 / (4 * 0.2)  # The largest per-capita growth.
    assert run("allee-fishery").points["value"] == pytest.approx([unprotected, 0.175], abs=2e-4)


@pytest.mark.slow
def test_the_page_on_accuracy():
    refined, orders, methods = (run(x, page=ACCURACY) for x in ("refined", "orders", "methods"))
    table = orders.convergence
    (finest,) = table["finest"][table["quantity"] == "fish_total"]
    assert refined.summary["mesh_error"] <= 1e-4 and "was refined from" in str(refined)
    (bar,) = table["error_bar"][table["quantity"] == "fish_total"]
    assert abs(refined.summary["final"]["fish_total"] - finest) < bar + 1e-4 * finest
    assert set(methods.comparison["method"]) >= {"fem", "grid"}


@pytest.mark.slow
def test_the_fit_in_brief():
    """The truth is in studies/verification/island_surveys.py."""
    fit = run("island-fit", "--set=mesh.size=4", "--set=fit.draws=100", "--set=fit.solves=40")
    table = fit.parameters
    for key, truth in {"parameters.K": 14, "parameters.hunted": 0.7}.items():
        (row,) = (table["parameter"] == key).nonzero()[0]
        assert table["low"][row] < truth < table["high"][row]
