"""A study's margin to collapse, on a uniform stock whose fold is at a harvest of (1 − A)²/4."""

import numpy as np
import pytest

import fem_reserves
from fem_reserves.commands.study import margin
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.feedback import Severity, collected_notes
from fem_reserves.scenario.landscape import Landscape


def followed(harvest):
    fish = {"initial": 1, "diffusivity": 0.01, "harvest": harvest}
    fish["terms"] = {"growth": "fish * (fish - 0.2) * (1 - fish)"}
    keys = {"species": {"fish": fish}, "design.cells": [], "mesh.size": 0.25}
    landscape = Landscape(fem_reserves.load_scenario(None, keys))
    return margin.followed(landscape, margin.pressure_on(landscape), Checkpoints())


def sentence(result):
    (text,) = margin.margin({"tipping/baseline": result})
    return text


def test_a_mapped_harvest_has_its_margin_as_a_factor_and_its_notes_only_for_the_record():
    with collected_notes() as notes:
        result = followed({"formula": "0.04 + 0 * x"})
    assert sentence(result).endswith("everywhere? Without it, it collapses at 4 times as much.")
    assert any("too coarse" in one.text for one in notes)
    assert {one.severity for one in notes} == {Severity.RECORD}


@pytest.mark.parametrize(
    ("error", "ending"),
    [
        (1e-6, "(4 times as much)."),
        (0.008, "give or take 5% on this mesh."),
        (np.nan, "though a finer mesh did not confirm that."),
    ],
)
def test_the_margin_says_when_the_mesh_leaves_it_in_doubt(error, ending):
    result = followed(0.04)
    result.tables["points"]["value_error"][:] = error
    assert "from 0.04? Without it, it collapses at 0.16 " in sentence(result)
    assert sentence(result).endswith(ending)
