"""What the report says of the leaders, the notes, the errors and what would change the choice."""

import math
import re
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import shapely
from models import species
from support import SMALL, alone, landscape, ranked, scenario, with_notes

import fem_reserves
from fem_reserves.analysis.coefficients import Coefficient
from fem_reserves.commands.study import quick, switching
from fem_reserves.commands.study.margin import margin
from fem_reserves.output.briefing import briefing_of
from fem_reserves.output.error_bars import check_findings, understated
from fem_reserves.output.leaders import leaders_of
from fem_reserves.output.report import _linked, _rows
from fem_reserves.output.results import ConvergenceResult, DesignResult, StudyResult
from fem_reserves.output.switches import switch_sentences, untried
from fem_reserves.output.web_map import _outlines, _unit_of_pixel
from fem_reserves.runtime.arrays import rows_of, table_from_rows
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.scenario.chance import Range


def design_of(**tables):
    best = {"cells": [1, 2, 3, 9], "added": [1, 2, 3], "value": 141.41, "value_error": 0.16}
    summary = {"best": best | {"final_prey_total": 141.41}, "goal": "prey_total"}
    summary["baseline"] = {"cells": [9], "value": 84.4, "value_error": 0.1}
    return DesignResult(scenario(), summary, tables)


def test_each_leader_is_told_by_how_it_differs():
    cells = np.array(["1 2 3 9", "1 2 7 8 9", "1 2 9", "9"])
    table = {"role": np.array(["leader"] * 3 + ["what exists"]), "cells": cells}
    found = leaders_of(design_of(leaders=table))
    words = ["the best", "units 7 8 in place of unit 3", "without unit 3", "adds nothing"]
    assert found.table["against_the_best"].tolist() == words
    assert found.shared == "All 3 leaders share 2 of the best design's 3 units: all but unit 3."


def test_a_number_has_one_error_bar_and_a_larger_estimate_is_not_hidden():
    findings = ["prey_total = 141.4 ± 0.4 (mesh: order 1.36).", "predator_total = 191 ± 2 (mesh)."]
    table = {"quantity": np.array(["prey_total", "predator_total"]), "value": np.r_[141.4, 191]}
    summary = {"findings": findings, "errors": {"prey_total": 0.32, "predator_total": 2}}
    parts = {"converge-steady": ConvergenceResult(scenario(), summary, {"convergence": table})}
    parts["design"], summary = design_of(), {"goal": "prey_total", "featured": "simulate/best"}
    study = StudyResult(scenario(), summary, parts=parts)
    told = check_findings(study, "converge-steady")
    assert told == ["prey_total agrees with the design's value (mesh: order 1.36).", findings[1]]
    assert "2 times as large" in understated(study)[0]
    other = replace(study, summary=summary | {"featured": "simulate/given"})
    assert check_findings(other, "converge-steady") == findings and not understated(other)
    cells = _rows(scenario(), {"value": np.r_[141.41, np.nan], "value_error": np.r_[0.16, np.nan]})
    assert cells.rows == [["141.4 ± 0.2"], ["–"]]


@pytest.mark.usefixtures("no_figures")
def test_a_notebook_ranks_the_notes(monkeypatch):
    monkeypatch.setattr("fem_reserves.output.report._picture", lambda *_: None)
    mesh = fem_reserves.build_mesh(scenario(**SMALL, design__cells=[5]))
    mesh.summary |= {"notes": ["<trivia>", "<clipped>", "<coarse>"]}
    mesh.summary |= {"severities": ["record", "input", "warning"]}
    mesh.summary |= {"codes": ["a", "b", "c"], "subjects": [""] * 3}
    order = "Warnings.*&lt;coarse.*Changes.*&lt;clipped.*<details>.*1 note for.*&lt;trivia"
    assert re.search(order, mesh._repr_html_(), re.DOTALL)


def test_a_quick_study_does_not_describe_the_mesh_that_it_does_not_use():
    keys = {"design__units": "hexagon", "design__unit_size": 0.3, "design__size": 2}
    assert with_notes(lambda: landscape(**keys).units)[1]
    assert not with_notes(lambda: quick.coarsened(landscape(**keys)))[1]


def test_the_map_keeps_holes_parts_and_north():
    ring = shapely.box(0, 0, 3, 3) - shapely.box(1, 1, 2, 2)
    shapes = np.array([ring | shapely.box(4, 0, 5, 1), shapely.Polygon(), shapely.box(4, 2, 6, 3)])
    paths = _outlines(shapes, 3)
    areas = [
        np.dot(x, np.roll(y, -1)) / 2 - np.dot(y, np.roll(x, -1)) / 2
        for x, y in zip(paths["xs"], paths["ys"], strict=True)
    ]
    assert areas == [9, 0, 2]
    pixels = _unit_of_pixel(shapes, shapely.box(0, 0, 6, 3))
    assert pixels[[0, -1]][:, [0, -1]].tolist() == [[0, -1], [0, 2]]


@pytest.mark.slow
def test_only_a_map_loads_bokeh():
    code = "import sys, fem_reserves.output.report, fem_reserves.cli;"
    code += "import fem_reserves.commands.study.command;"
    subprocess.run([sys.executable, "-c", code + "sys.exit('bokeh' in sys.modules)"], check=True)


def test_switches_are_told_nearest_first_and_what_was_not_tested_is_not_called_safe():
    names = ("parameter", "value", "tried_to", "switches_at", "cells")
    rows = [
        ("prey.diffusivity", 30.0, 90.0, 73.2, "4 7"),
        ("parameters.m", -2.0, -6.0, -2.5, "1 2 5"),
        ("prey.fence.survival", 0.9, 0.3, math.nan, ""),
        ("prey.fence.survival", 0.9, 1.0, math.nan, ""),
        ("prey.taxis", 1.0, 1.0, math.nan, ""),
    ]
    table = table_from_rows([dict(zip(names, row, strict=True), is_map=False) for row in rows])
    first, second, held = switch_sentences(table, [1, 2], {})
    assert re.search(r"m \(it is taken as -2\) were below about -2.5, .*: also unit 5", first)
    assert re.search("diffusivity.* above about 73, .*: units 4 7 in place of units 1 2", second)
    assert "at the fence up to 3 times" in held
    assert untried(table, False).startswith("Not fully tried: the prey's speed of taxis; costs")
    likely = switch_sentences(table, [1, 2], {"prey.diffusivity": Range(low=20, high=80)})
    assert likely[:2] == [second, first]
    assert untried({}, False).startswith("No assumption was tried")


@pytest.mark.slow
def test_a_switching_value_is_where_another_design_overtakes(tmp_path, monkeypatch):
    """The truth is each design's own steady state, on either side of the value. A lower capacity
    would get a note if it were the scenario's own."""
    keys = {"design__candidate_density": 0, "prey__taxis": 0.03}
    tested = [Coefficient("prey.taxis", 0.03), Coefficient("prey.capacity", [[0.2] * 4] * 4)]
    monkeypatch.setattr(switching, "_assumptions", lambda *_: tested)
    design, posed = ranked(**keys), landscape(**SMALL | keys)
    find = partial(switching.switching_values, posed, design, True, Checkpoints(tmp_path))
    table, notes = with_notes(find)
    lower, higher, *_ = rows_of(table)
    assert not notes and math.isnan(higher["switches_at"])

    def total(cells, factor):
        taxis = factor * lower["switches_at"]
        return alone(cells, **keys | {"prey__taxis": taxis})["prey_total"]

    best, rival = design.summary["best"]["cells"], lower["cells"].split()
    assert total(rival, 0.8) > total(best, 0.8) and total(rival, 1.3) < total(best, 1.3)
    tested.clear()
    assert find()["cells"].tolist() == table["cells"].tolist()  # From the checkpoint.


def test_a_better_design_is_spelled_out_once():
    common = {"value": 1.0, "tried_to": 3.0, "cells": "4 7", "is_map": False}
    rows = [common | {"parameter": f"parameters.{k}", "switches_at": 2.0} for k in "ab"]
    first, second = switch_sentences(table_from_rows(rows), [1, 2], {})
    assert "units 4 7" in first and second.endswith("that same design would be better.")


def test_a_gain_that_is_lost_over_the_ranges_is_not_the_headline():
    design = design_of()
    design.summary |= {"candidates": 9, "designs": 20, "exhaustive": True}
    spread = dict.fromkeys(("low", "high", "chance_best", "worst_regret", "samples"), 1)
    spread |= {"gain": -3.0, "gain_low": -9.0, "gain_high": 60.0, "doubts": ["r_hat is 2. " * 99]}
    design.summary["uncertainty"] = spread | {"most_worth_measuring": None, "most_decisive": None}
    summary = {"goal": "prey_total", "featured": "simulate/best", "options": {"quick": False}}
    found = briefing_of(StudyResult(scenario(), summary, parts={"design": design}))
    assert "loses on average" in found.gain and "141.4 ± 0.2" in found.comparison
    assert "in doubt" in found.sureness[0] and "-3 on average" in found.sureness[1]
    assert found.more == spread["doubts"] and found.changes[-1].startswith("No assumption was")


def test_units_in_a_sentence_lead_to_the_map_and_the_rest_stays_text():
    link = '<a href="#map" data-units="4 7">units 4 7</a>'
    assert (
        _linked("<b> units 4 7, 22 units, a unit 1.5") == f"&lt;b&gt; {link}, 22 units, a unit 1.5"
    )


@pytest.mark.slow
def test_a_population_that_is_lost_on_the_way_is_told():
    """The smaller reserve leaks too much for its size well before the larger does."""
    keys = {"species": {"u": species(1.0, 0.02, growth="u * (1 - u)", deaths="-m * u")}}
    keys |= {"parameters": {"m": 2, "reserve": {"m": 0}}, "mesh__size": 0.06}
    keys |= {"species__u__fence": {"gamma_out": 0.5, "gamma_in": 0}}
    posed = scenario(**keys, design__discs=[[0.15, 0.15, 0.1], [0.6, 0.6, 0.38]])
    found = fem_reserves.find_tipping_points(posed, vary="species.u.fence.gamma_out", to=6)
    (told,) = margin({"tipping/design": found})
    assert re.search(
        "it dies out in the reserve with disc 0 at .* Beyond that, it still holds", told
    )
