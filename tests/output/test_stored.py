"""What release 0.1.0 wrote still opens, resumes and reproduces."""

import json
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from support import ROOT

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
