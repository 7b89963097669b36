"""How many animals a release needs."""

import numpy as np
import pytest
import shapely
from models import UNIFORM, species
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import notes_by_code, scenario, write_geojson

import fem_reserves
from fem_reserves import InputError, plan_release
from fem_reserves.analysis.release import ranking
from fem_reserves.commands.release import command
from fem_reserves.scenario.landscape import Landscape

CUBIC = "u * (1 - u) * (u - A)"
PLANE = {
    "landscape": {"blocks": 1, "block_size": 40, "width": 40},
    "species": {"u": species(0, 1, growth=CUBIC)},
    "parameters": {"A": 0.2},
}
MIXED = UNIFORM | PLANE | {"landscape": UNIFORM["landscape"]}
MIXED["release"] = {"radius": 2, "sites": [[0.5, 0.5]]}
"""The release covers the unit square, so the density stays even."""


@pytest.fixture
def no_variants(monkeypatch):
    monkeypatch.setattr(command._Job, "_add_variants", lambda self: None)


def radial(radius, threshold, times=(0.0,)):
    """The least number in the open plane, by finite volumes in the distance from the site."""
    edges = np.append(np.linspace(0, radius, 41), radius + np.linspace(0, 22, 161)[1:])
    areas, middles = np.pi * np.diff(edges**2), (edges[1:] + edges[:-1]) / 2
    links = 2 * np.pi * edges[1:-1] / np.diff(middles)

    def rate(_, u):
        flows = np.pad(links * np.diff(u), 1)
        return np.diff(flows) / areas + u * (1 - u) * (u - threshold)

    def growth(animals):
        u = 0 * areas
        for begin, end in zip(times, [*times[1:], 70], strict=True):
            u = u + animals / len(times) / (np.pi * radius**2) * (middles < radius)
            u = solve_ivp(rate, (begin, end), u, "LSODA", lband=1, uband=1, rtol=1e-6, atol=1e-9).y[
                :, -1
            ]
        return np.sign(rate(0, u) @ areas)

    return brentq(growth, 5, 200, rtol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("radius", "threshold", "times", "least"),
    [(2.844, 0.2, [0], 25.4), (4, 0.2, [0], 27.04), (4.5, 0.3, [0, 3], None)],
)
def test_in_the_open_on_a_wall_and_in_a_corner(radius, threshold, times, least, no_variants):
    release = {"radius": radius, "times": times, "sites": [[20, 20], [20, 0], [0, 0]]}
    sites = plan_release(scenario(**PLANE, parameters__A=threshold, release=release)).sites
    exact = (least or radial(radius, threshold, times)) / np.array([4, 2, 1])
    assert sites["site"].tolist() == [2, 1, 0]
    assert (abs(sites["least"] - exact) < sites["least_error"]).all()
    assert (sites["least_error"] <= 0.01 * exact).all()


@pytest.mark.slow
def test_a_corner_needs_a_quarter_of_what_the_open_plane_does(no_variants):
    keys = PLANE | {"landscape": {"blocks": 1, "block_size": 20, "width": 20}}
    sites = plan_release(scenario(**keys, release={"radius": 4, "sites": [[0, 0]]})).sites
    assert sites["least"][0] == pytest.approx(27.04 / 4, rel=0.005)


def test_an_even_release_must_pass_the_threshold_and_its_parts_decay_between(no_figures):
    found = plan_release(scenario(**MIXED), out="out")
    assert found.sites["least"][0] == pytest.approx(0.2, abs=found.sites["least_error"][0])

    def after_two(animals):
        first = solve_ivp(lambda _, u: u * (1 - u) * (u - 0.2), (0, 1), [animals / 2], rtol=1e-9)
        return first.y[0, -1] + animals / 2 - 0.2

    table = fem_reserves.load_result("out").tables["variants"]
    assert table["least"][table["parts"] == 2] == pytest.approx(
        brentq(after_two, 0.1, 0.4), rel=0.01
    )
    assert_allclose(table["least"][table["parts"] == 1], 0.2, rtol=0.02)


def test_a_target_is_met_exactly_and_the_value_is_the_mean(no_variants):
    keys = {"species__u__terms__growth": "0.3 * u * (1 - u)", "time__end": 10}
    found = plan_release(scenario(**MIXED | keys, release__target=0.5, release__animals=0.1))
    assert found.sites["least"][0] == pytest.approx(1 / (1 + np.exp(3)), rel=0.01)
    assert found.sites["value"][0] == pytest.approx(np.log(0.9 + 0.1 * np.exp(3)) / 3, rel=0.01)


def test_a_season_changes_what_is_needed(no_variants):
    """With u′ = u (u − A(t)), 1/u is linear, and so the threshold has a closed form."""
    keys = {"species__u__terms__growth": "u * (u - A) * min(1, 3 - u)", "time__period": 1}
    keys["parameters__A"] = {"formula": "0.5 + 0.4 * sin(2 * pi * t)"}
    t = (np.arange(40_000) + 0.5) / 1000
    exact = 1000 / np.exp(-0.5 * t - 0.2 / np.pi * (1 - np.cos(2 * np.pi * t))).sum()
    assert plan_release(scenario(**MIXED | keys)).sites["least"][0] == pytest.approx(
        exact, rel=0.01
    )


@pytest.mark.parametrize(
    ("keys", "least", "words"),
    [
        ({"species__u__initial": 0.5}, 0, "with no release at all"),
        pytest.param(
            {"species__u__terms__growth": "u * (1 - u)"},
            0,
            "with any number released",
            marks=pytest.mark.slow,
        ),
        ({"species__u__harvest": 0.3}, np.nan, "No number released"),
        ({"release__target": 2.0, "time__end": 20}, np.nan, "No number released"),
    ],
)
def test_the_answer_says_if_none_any_or_no_number_is_needed(keys, least, words, no_variants):
    found = plan_release(scenario(**MIXED | keys))
    assert_allclose(found.sites["least"], least)
    assert words in found.summary["findings"][0]


def test_the_chance_follows_the_uncertain_threshold(no_variants):
    keys = {"uncertain": {"parameters.A": {"low": 0.1, "high": 0.3}}, "design__samples": 32}
    found = plan_release(scenario(**MIXED | keys, release__animals=0.25, time__end=5))
    samples = found.tables["samples"]
    assert_allclose(samples["least"], samples["parameters.A"], rtol=0.015)
    assert found.sites["chance"][0] == pytest.approx(0.75, abs=0.07)
    assert found.summary["for_90"]["low"] < 0.28 < (found.summary["for_90"]["high"] or 1)


def test_catastrophes_raise_the_number_by_what_they_kill(no_variants):
    """The growth is too slow to matter before time.end, so each halving doubles the number."""
    rules = {"catastrophe_rate": 1.0, "catastrophe_survival": 0.5, "runs": 12}
    keys = {"species__u__terms__growth": f"1e-4 * {CUBIC}", "time__end": 1, "disturbance": rules}
    found = plan_release(posed := scenario(**MIXED | keys))
    counts = fem_reserves.assess_risk(scenario(posed, species__u__initial=0.1)).runs["catastrophes"]
    assert counts.max() > 1
    assert_allclose(found.tables["samples"]["least"], 0.2 * 2.0**counts, rtol=0.02)


@pytest.mark.slow
def test_many_sites_are_estimated_and_the_leaders_solved(no_variants, monkeypatch):
    monkeypatch.setattr(ranking, "_CHECKED", 4)
    keys = PLANE | {"landscape": {"blocks": 10, "block_size": 3, "width": 30}}
    keys |= {"parameters": {"A": {"formula": "0.15 + 0.004 * x + 0.001 * y"}}, "release__radius": 4}
    found = plan_release(scenario(**keys))
    sites, errors = found.sites, found.summary["estimates"]
    assert sites["solved"][0] and 4 < sites["solved"].sum() < 20
    assert (sites["x"][0], sites["y"][0]) == (1.5, 1.5)
    assert errors["largest_error"] < 0.15 and errors["rank_correlation"] > 0.9
    rough = np.flatnonzero(~sites["solved"])[[10, 70]]
    again = plan_release(
        scenario(**keys, release__sites=np.c_[sites["x"], sites["y"]][rough].tolist())
    )
    assert_allclose(again.sites["least"], sites["least"][rough], rtol=0.15)


def test_a_target_without_a_threshold_is_estimated_by_the_adjoint(no_variants, monkeypatch):
    for name, count in {"ALL_IN_FULL": 2, "_LEADERS": 1, "_CHECKED": 3}.items():
        monkeypatch.setattr(ranking, name, count)
    keys = {"landscape": {"blocks": 3, "block_size": 1 / 3}, "time__end": 2}
    keys["species"] = {"u": species(0, 0.02, growth="(x + 0.3 * y) * u")}
    found = plan_release(scenario(**keys, release={"radius": 0.15, "target": 1.0}))
    assert found.summary["estimates"]["largest_error"] < 0.05
    assert found.sites["x"][0] > 0.8 < found.sites["y"][0]


def test_a_limit_of_time_gives_the_answer_so_far_and_a_rerun_goes_on(no_figures):
    first = plan_release(scenario(**MIXED, search__time_limit=1e-6), out="out")
    assert first.summary["interrupted"] and "variants" not in first.tables
    second = plan_release(scenario(**MIXED), out="out")
    assert second.sites["least"] == first.sites["least"] and "variants" in second.tables


def test_sites_are_read_from_a_table_or_a_layer_of_points(tmp_path):
    pytest.importorskip("pyogrio")
    places = [(146.5, -42.1), (146.6, -42.05)]
    write_geojson(tmp_path / "land.geojson", [shapely.box(146.4, -42.2, 146.7, -42.0)])
    write_geojson(tmp_path / "sites.geojson", [shapely.Point(x) for x in places])
    (tmp_path / "sites.csv").write_text("name;Lat;Lon\na;-42,1;146,5\nb;-42,05;146,6\n")
    keys = {
        "species": {"u": species(0)},
        "landscape__habitat": "land.geojson",
        "release__radius": 1,
    }
    for source in (places, "sites.csv", "sites.geojson"):
        assert_allclose(Landscape(scenario(**keys, release__sites=source)).sites.given, places)
    (tmp_path / "sites.csv").write_text("lon,lat\n146.5,-42.1\n146.8,-42.1\n")
    with pytest.raises(InputError, match=r"sites.csv, line 3 lies off the habitat.*146\.7"):
        plan_release(scenario(**keys, release__sites="sites.csv"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"release__sites": [[0.5, 0.5], [2, 0.5]]}, r"release.sites\[1\] lies off the habitat"),
        ({"release__times": [5, 400]}, "release.times has the year 400, which is outside the run"),
        ({"release__radius": 1e-6}, "too small to resolve"),
        ({"release": {"animals": 3}}, "needs a radius"),
        ({"release": None}, "release.radius is not set"),
        ({"release__species": "v"}, "release.species must name"),
        ({"release__count": 2}, "release.count is 2"),
        ({"parameters__A": {"formula": "0.2 + t / 1000"}}, "Set release.target"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        plan_release(scenario(**MIXED | keys))


def test_other_commands_say_that_they_release_nothing():
    found = fem_reserves.simulate(scenario(**MIXED, species__u__initial=0.1, time__end=1))
    assert "release.radius" in notes_by_code(found)["unused-keys"]


def test_a_release_at_the_start_may_make_the_reactions_stiff():
    """On empty ground the first step is to be explicit, and after the release it cannot be."""
    keys = {"species__u__terms__growth": "2000 * u^2 * (1 - u)", "time__end": 1, "release": None}
    found = fem_reserves.simulate(scenario(**MIXED | keys, events=[{"time": 0, "add": 0.9}]))
    assert found.summary["final"]["u_total"] == pytest.approx(1, rel=1e-3)
