"""Which reserves supply the others, against cases whose answer is known."""

import numpy as np
import pytest
import shapely
from models import BLOCKS, species
from numpy.testing import assert_allclose
from support import CASES, scenario, write_geojson

import fem_reserves
from fem_reserves.runtime.feedback import collected_notes

STRIPS = {"landscape__open_boundary": [[[1, -1], [2, -1], [2, 2], [1, 2]]]}
STRIPS |= {"design__cells": [0, 4, 8, 12, 2, 6, 10, 14]}
"""The first and the third quarter of a stream, which leaves by the east."""


def matrices(result):
    """The amounts and the shares, each as (stages, living in, born in)."""
    count, table = len(result.reserves["name"]) + 1, result.tables["supply"]
    return [table[name].reshape(-1, count, count) for name in ("amount", "share")]


def test_larvae_drift_from_the_upper_reserve_to_the_lower_and_not_back():
    """Each releases them at the rate 1, and they die at the rate 1. Without diffusion the part
    `kept` survives the drift across a quarter."""
    keys = BLOCKS | STRIPS | {"mesh__size": 0.03}
    fish = species(1.0, 0.002, births="b", deaths="-fish", current={"east": 0.5})
    keys |= {"species": {"fish": fish}, "parameters": {"b": 0.0, "reserve": {"b": 1.0}}}
    result = fem_reserves.steady_state(scenario(**keys))
    (amounts,), (shares,) = matrices(result)
    upper, lower = 1 + np.argsort(result._arrays["reserve_points"][:, 0])
    kept = np.exp(-0.25 / 0.5)
    own, sent = 0.25 - 0.5 * (1 - kept), 0.5 * (1 - kept) ** 2 * kept
    assert shares[lower, upper] == pytest.approx(sent / (own + sent), rel=0.05)
    assert amounts[upper, lower] < 1e-9 and shares[:, 0].max() < 1e-6
    assert f"most is [0, 4, 8, 12]: {shares[lower, upper]:.0%} of the fish in [2, 6," in str(result)


def test_adults_keep_the_tag_of_their_larvae_and_the_parts_add_up():
    """Adults that do not move are a sample of the larvae about them, so nearly as many of them
    come from each place."""
    keys = {"mesh__size": 0.125, "species__adult__diffusivity": 0, "design__cells": [4, 8, 6]}
    result = fem_reserves.steady_state(scenario(CASES / "larvae.toml", **keys))
    (amounts, shares), final = matrices(result), result.summary["final"]
    assert result.summary["newborn"] == "larva"
    for name, own in zip(("adult", "larva"), amounts.sum(axis=2), strict=True):
        sides = [final[f"{name}_{side}"] for side in ("outside", "reserve")]
        assert_allclose([own[0], own[1:].sum()], sides, rtol=1e-6)
    assert_allclose(shares[0], shares[1], atol=0.03)
    assert_allclose(result._arrays["arrows"][:, 0], [[0, 0], [0.5, 0]])
    chart, matrix = result.figures()["supply"].axes
    assert "current, up to 0.5" in [text.get_text() for text in chart.texts]
    assert len(matrix.texts) == 9


def test_where_everything_mixes_each_place_supplies_its_share_of_the_births():
    fish = species(diffusivity=1e3, growth="fish * (1 - fish)", current={"east": 0.01})
    fish["reserve"] = {"terms": {"growth": "3 * fish * (1 - fish)"}}
    keys = BLOCKS | {"species": {"fish": fish}, "design__cells": [0, 1, 15]}
    result = fem_reserves.steady_state(scenario(**keys))
    births = np.append(13 / 16, 3 * result.reserves["area"])
    assert_allclose(matrices(result)[1][0], [births / births.sum()] * 3, rtol=2e-3)


def test_an_empty_reserve_has_no_shares_and_islands_are_said_to_be_apart(tmp_path):
    """Fish grow on the western island, and die out on the eastern."""
    islands = [shapely.box(0, 0, 1, 1), shapely.box(2, 0, 3, 1)]
    land = {"habitat": write_geojson(tmp_path / "land.json", islands), "crs": "planar"}
    fish = species(0.5, 0.1, growth="fish * (r - fish)", current={"north": 0.01})
    polygons = [[[x, 0], [x + 0.5, 0], [x + 0.5, 1], [x, 1]] for x in (0, 2)]
    keys = {"landscape": land, "species": {"fish": fish}, "design__polygons": polygons}
    posed = scenario(**keys, mesh__size=0.25, parameters={"r": {"formula": "1.5 - x"}})
    with collected_notes() as notes:
        result = fem_reserves.steady_state(posed)
    east = 1 + result._arrays["reserve_points"][:, 0].argmax()
    assert np.isnan(matrices(result)[1][0]).all(axis=1).tolist() == [k == east for k in range(3)]
    assert "The fish dies out in [" in str(result)
    assert "separate-habitats" in {one.code for one in notes}
