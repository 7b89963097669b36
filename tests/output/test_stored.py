"""What every release wrote still opens, and its numbers are reproduced."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import CASES, ROOT, scenario

import fem_reserves
from fem_reserves import InputError

pytestmark = pytest.mark.usefixtures("no_figures")
STORED = ROOT / "tests/stored"


def test_a_result_of_format_one_opens():
    result = fem_reserves.load_result(STORED / "result-1")
    assert result.scenario.design.cells == (0,)
    assert result.timeseries["prey_reserve"][0] == pytest.approx(0.05 * 0.25)
    assert result.fields.prey.shape == (3, result.summary["nodes"])


def test_a_later_format_is_refused():
    shutil.copytree(STORED / "result-1", "out")
    manifest = json.loads(Path("out/manifest.json").read_text())
    Path("out/manifest.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(InputError, match="later release"):
        fem_reserves.load_result("out")


def test_a_result_of_every_command_opens_and_draws():
    study = fem_reserves.load_result(STORED / "study-1")
    commands = {part.command for part in study.parts.values()}
    assert commands == {"design", "simulate", "mesh", "compare", "converge", "ode"}
    assert study.summary["best"]["cells"] == [2, 8]
    design = study.parts["design"]
    assert (design.summary["goal"], design.scenario.design.goal) == ("spillover", "spillover")
    assert design.summary["best"]["value"] == pytest.approx(0.0408654, rel=1e-5)
    assert design.designs["value"].tolist() == design.designs["prey_outside"].tolist()
    assert study.summary["severities"] == ["warning"] * len(study.notes) != []
    assert {"design/best", "design/gamma", "compare/methods"} <= study.figures().keys()
    assert "The best design" in study.parts["design"]._repr_html_()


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
    if steady and posed.mesh.degree == 1:  # That release took linear elements for any long run.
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
    ("name", "figure"),
    [
        ("study-3", "tipping/design/bifurcation"),
        ("design-3", "gamma"),
        ("plan-3", "spending"),
        ("tipping-3", "bifurcation"),
        ("fit-3", "posterior"),
        ("compare-3", "methods"),
        ("ode-3", "portraits"),
    ],
)
def test_a_result_of_every_command_of_release_three_opens_and_draws(name, figure):
    result = fem_reserves.load_result(STORED / name)
    assert figure in result.figures()
    written = json.loads((STORED / name / "summary.json").read_bytes())
    assert {key: result.summary[key] for key in written} == written
    assert result.notes == written["notes"]


THIRD = json.loads((STORED / "numbers-3.json").read_text())
"""Release 0.3.0's numbers, by command and then by scenario."""


def pinned_by(command):
    return pytest.mark.parametrize("pinned", THIRD[command].values(), ids=THIRD[command].keys())


def scenario_of(pinned):
    return scenario(
        CASES / f"{pinned['case']}.toml" if "case" in pinned else None, **pinned["keys"]
    )


@pinned_by("simulate")
def test_the_runs_of_release_three_hold(pinned):
    """The tolerance bounds each step's error. That release estimated that its totals were off by
    up to 2.4 times the tolerance in the end, and another scheme may be as far off the other way."""
    run = fem_reserves.simulate(scenario_of(pinned))
    allowed = 5 * run.scenario.time.tolerance
    for key, series in pinned["timeseries"].items():
        total = run.timeseries[key.rpartition("_")[0] + "_total"].max()
        assert_allclose(run.timeseries[key], series, rtol=0, atol=allowed * total, err_msg=key)
    last = run.budget["time"] == run.scenario.time.end
    largest = max(map(abs, pinned["budget"].values()))
    for key, amount in pinned["budget"].items():
        found = np.nansum(run.budget[key][last])
        assert found == pytest.approx(amount, abs=allowed * largest), key


@pinned_by("steady")
def test_the_steady_states_of_release_three_hold(pinned):
    found = fem_reserves.steady_state(scenario_of(pinned)).summary
    assert found["state"] == pinned["state"] == "steady"
    for key, value in pinned["final"].items():
        assert found["final"][key] == (value and pytest.approx(value, rel=1e-5)), key
    for key in ("growth_when_rare", "leading_eigenvalue"):
        assert found[key] == pytest.approx(pinned[key], rel=1e-3, abs=1e-9)


@pinned_by("risk")
def test_the_random_runs_of_release_three_hold(pinned):
    """A seed draws the same disturbances. The release ran with time.step = 0.005, since its own
    choice of step erred by 1.4%. The least total is sought only at the ends of steps."""
    runs = fem_reserves.assess_risk(scenario_of(pinned), workers=1).runs
    for key, column in pinned["runs"].items():
        assert runs[key].tolist() == pytest.approx(column, rel=0.01 if "least" in key else 0.003), (
            key
        )


@pinned_by("design")
def test_the_designs_of_release_three_hold(pinned):
    """The best is that release's best or one that tied with it, and is worth as much."""
    found = fem_reserves.find_designs(scenario_of(pinned), simulate=True, workers=1).summary
    assert found["best"]["cells"] in [pinned["best"]["cells"], *pinned["tied"]]
    for role in ("best", "baseline"):
        value, error = pinned[role]["value"], pinned[role]["value_error"]
        assert found[role]["value"] == pytest.approx(value, abs=error)
