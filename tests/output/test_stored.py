"""What releases 0.1.0 and 0.2.0 wrote still opens, resumes and reproduces."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, scenario

import fem_reserves
from fem_reserves import InputError

pytestmark = pytest.mark.usefixtures("no_figures")
STUDY = ROOT / "tests/stored/study-1"


def test_a_result_of_format_one_opens():
    result = fem_reserves.load_result(ROOT / "tests/stored/result-1")
    assert result.scenario.design.cells == (0,)
    assert result.timeseries["prey_reserve"][0] == pytest.approx(0.05 * 0.25)
    assert result.fields.prey.shape == (3, result.summary["nodes"])


def test_a_checkpoint_of_format_one_resumes(caplog):
    shutil.copytree(ROOT / "tests/stored/checkpoint-1", "out/.unfinished")
    stored = fem_reserves.load_result(ROOT / "tests/stored/result-1")
    with caplog.at_level("INFO", "fem_reserves"):
        resumed = fem_reserves.simulate(stored.scenario, out="out")
    assert "Resuming from t" in caplog.text
    assert resumed.timeseries["prey_outside"] == pytest.approx(stored.timeseries["prey_outside"])


def test_a_later_format_is_refused():
    shutil.copytree(ROOT / "tests/stored/result-1", "out")
    manifest = json.loads(Path("out/manifest.json").read_text())
    Path("out/manifest.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(InputError, match="later release"):
        fem_reserves.load_result("out")


def test_a_result_of_every_command_opens_and_draws():
    study = fem_reserves.load_result(STUDY)
    commands = {part.command for part in study.parts.values()}
    assert commands == {"design", "simulate", "mesh", "compare", "converge", "ode"}
    assert study.summary["best"]["cells"] == [2, 8]
    assert {"design/best", "design/gamma", "compare/methods"} <= study.figures().keys()
    assert "The best design" in study.parts["design"]._repr_html_()


def test_a_stored_sweep_resumes_and_reproduces(caplog):
    shutil.copytree(ROOT / "tests/stored/design-checkpoint-1", "out/.unfinished")
    stored = fem_reserves.load_result(STUDY / "design")
    with caplog.at_level("INFO", "fem_reserves"):
        resumed = fem_reserves.find_designs(STUDY / "scenario.toml", simulate=True, out="out")
    assert "Resuming" in caplog.text
    assert resumed.summary["best"]["cells"] == stored.summary["best"]["cells"]
    for name, table in stored.tables.items():
        for key, column in table.items():
            if column.dtype.kind == "f":
                assert_allclose(resumed.tables[name][key], column, 2e-3, 1e-4, err_msg=key)
            else:
                assert resumed.tables[name][key].tolist() == column.tolist()


@pytest.mark.slow
def test_a_study_takes_up_the_parts_that_release_one_finished():
    for name in ("design", "simulate/best"):
        shutil.copytree(STUDY / name, f"out/.unfinished/parts/{name}")
    identity = json.loads((STUDY / "manifest.json").read_text())["fingerprint"]
    Path("out/.unfinished/run.json").write_text(json.dumps({"fingerprint": identity}))
    study = fem_reserves.run_study(STUDY / "scenario.toml", out="out")
    assert study.parts["design"].summary["versions"]["fem-reserves"] == "0.1.0"
    assert (study.summary["goal"], study.summary["best"]["cells"]) == ("spillover", [2, 8])
    stored = fem_reserves.load_result(STUDY).tables["simulations"]
    assert_allclose(study.tables["simulations"]["prey_outside"], stored["prey_outside"], rtol=2e-3)


STORED = ROOT / "tests/stored"
NUMBERS = json.loads((STORED / "numbers-2.json").read_text())
"""Release 0.2.0's, for a few small scenarios."""


@pytest.mark.parametrize("name", NUMBERS)
def test_the_numbers_of_release_two_hold(name):
    """A fixed step leaves only rounding to differ, but the grid's chatter magnifies that. Adaptive
    steps may fall otherwise."""
    pinned = dict(NUMBERS[name])
    posed, steady = scenario(**pinned.pop("keys") | {"grid.cells": 25}), pinned.pop("steady", None)
    for method, numbers in pinned.items():
        run = fem_reserves.simulate(posed, method=method)
        last = {key: x[run.budget["time"] == 6] for key, x in run.budget.items()}
        found = [
            run.summary["final"].get(key) or last.get(key, np.zeros(1)).sum() for key in numbers
        ]
        exact = method == "ode" or posed.time.stepper == "semi-implicit"
        assert_allclose(
            found, list(numbers.values()), 1e-6 if exact else posed.time.tolerance, 1e-10
        )
    if steady:
        found = fem_reserves.steady_state(posed).summary
        assert found["state"] == steady["state"]
        final = [found["final"][key] for key in steady["final"]]
        marched = steady["state"] != "steady"
        assert_allclose(final, list(steady["final"].values()), 1e-3 if marched else 1e-5, 1e-12)
        for key in ("growth_when_rare", "leading_eigenvalue")[: 2 - marched]:
            assert_allclose(found[key], steady[key], 1e-3, 1e-9)


def test_a_result_of_every_command_of_release_two_opens_and_draws():
    study, plan = (fem_reserves.load_result(STORED / name) for name in ("study-2", "plan-2"))
    commands = {part.command for part in study.parts.values()}
    assert commands >= {
        "design",
        "simulate",
        "steady",
        "sensitivity",
        "risk",
        "compare",
        "converge",
    }
    assert commands >= {"mesh", "ode"}
    assert {"steady/fields", "sensitivity/leverage", "risk/risk"} <= study.figures().keys()
    assert {"plan", "priority", "spending"} <= plan.figures().keys()


@pytest.mark.parametrize(
    ("name", "source", "command", "keys"),
    [
        ("run", "study-2/simulate/best", "simulate", ("final", "prey_outside")),
        ("march", "steady-2", "steady_state", ("final", "prey_total")),
        ("sweep", "study-2/design", "find_designs", ("best", "value")),
        ("search", "plan-2", "find_designs", ("best", "value")),
    ],
)
@pytest.mark.slow
def test_unfinished_work_of_release_two_resumes(name, source, command, keys, caplog):
    shutil.copytree(STORED / f"{name}-checkpoint-2", "out/.unfinished")
    stored, options = (
        fem_reserves.load_result(STORED / source),
        {"simulate": True} if keys[0] == "best" else {},
    )
    with caplog.at_level("INFO", "fem_reserves"):
        resumed = getattr(fem_reserves, command)(stored.scenario, out="out", **options)
    assert "Resuming" in caplog.text
    found, expected = (result.summary[keys[0]] for result in (resumed, stored))
    assert found[keys[1]] == pytest.approx(expected[keys[1]], rel=2e-4)
    assert found.get("cells") == expected.get("cells")
