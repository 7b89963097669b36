"""Nothing is lost: overwriting, interruptions, full disks, and loading back."""

import csv
import errno
import json
import os
from pathlib import Path
from signal import SIGINT, SIGKILL

import numpy as np
import pytest
from filelock import FileLock
from numpy.testing import assert_array_equal
from support import COARSE, SQUARE, flags, scenario, stop_when

import fem_reserves
from fem_reserves import InputError, __version__
from fem_reserves.cli import main
from fem_reserves.output.folder import output_folder
from fem_reserves.output.storage import read_manifest
from fem_reserves.output.tables import kind_of, read_csv, write_csv
from fem_reserves.runtime.checkpoints import FORMAT_VERSION, Checkpoints

pytestmark = pytest.mark.usefixtures("no_figures")
KEYS = COARSE | {"design__cells": SQUARE}
RUN = scenario(**KEYS)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def assert_same(first, second):
    assert first.summary == second.summary
    assert first.scenario == second.scenario
    assert first.tables.keys() == second.tables.keys()
    for name, table in first.tables.items():
        for key, column in table.items():
            assert_array_equal(second.tables[name][key], column)


def test_a_result_loads_back_whole_after_a_move():
    result = fem_reserves.simulate(RUN, out="a")
    os.rename("a", "b")
    loaded = fem_reserves.load_result("b")
    assert_same(result, loaded)
    assert_array_equal(loaded.fields.values, result.fields.values)
    assert_same(fem_reserves.simulate("b/scenario.toml"), result)


def test_other_results_are_replaced_only_by_force():
    fem_reserves.simulate(RUN, out="out")
    Path("out/mine.txt").write_text("keep")
    before = contents("out")
    shorter = scenario(RUN, time__end=1)
    with pytest.raises(InputError, match=r"different scenario.*--force"):
        fem_reserves.simulate(shorter, out="out")
    assert contents("out") == before
    fem_reserves.simulate(RUN, out="out")
    fem_reserves.simulate(shorter, out="out", force=True)
    assert len(os.listdir("out/fields")) == 2
    assert Path("out/mine.txt").read_text() == "keep"


@pytest.mark.parametrize("name", ["timeseries.csv", "scenario.toml", "manifest.json", "fence.vtu"])
def test_files_that_are_not_ours_are_not_overwritten(name):
    Path(name).write_text("mine")
    with pytest.raises(InputError, match=name):
        fem_reserves.simulate(RUN, out=".")
    assert Path(name).read_text() == "mine"


def test_a_file_that_the_user_edited_is_no_longer_ours():
    fem_reserves.simulate(RUN, out="out")
    Path("out/budget.csv").write_text("my notes")
    with pytest.raises(InputError, match=r"budget\.csv"):
        fem_reserves.simulate(RUN, out="out")
    with pytest.raises(InputError, match=r"budget\.csv has changed"):
        fem_reserves.load_result("out")


def test_a_changed_input_file_is_a_different_scenario():
    np.savetxt("prey.csv", np.full((8, 8), 0.05), delimiter=",")
    fem_reserves.simulate(scenario(RUN, prey__initial="prey.csv"), out="out")
    np.savetxt("prey.csv", np.full((8, 8), 0.06), delimiter=",")
    with pytest.raises(InputError, match="different scenario"):
        fem_reserves.simulate(scenario(RUN, prey__initial="prey.csv"), out="out")


def test_two_runs_cannot_share_a_folder():
    os.makedirs("out/.unfinished")
    with FileLock("out/.unfinished/lock"), pytest.raises(InputError, match="Another run"):
        fem_reserves.simulate(RUN, out="out")


@pytest.mark.parametrize("old", [False, True], ids=["installed filelock", "filelock 3.13"])
def test_a_file_system_without_flock(old, monkeypatch):
    def missing(*_):
        raise NotImplementedError if old else OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr("filelock.FileLock.acquire" if old else "fcntl.flock", missing)
    with output_folder(Path("out"), "", False, ()), pytest.raises(InputError, match="Another run"):
        fem_reserves.simulate(RUN, out="out")
    fem_reserves.simulate(RUN, out="out")
    assert read_manifest(Path("out")) and not Path("out/.unfinished").exists()


def test_a_full_disk_leaves_the_old_results(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    old = fem_reserves.simulate(RUN, out="out")
    monkeypatch.setattr("fem_reserves.output.paraview.write_series", full)
    with pytest.raises(InputError, match="No space left"):
        fem_reserves.simulate(scenario(RUN, time__end=1), out="out", force=True)
    assert_same(fem_reserves.load_result("out"), old)


def test_a_folder_that_cannot_be_made():
    Path("file").touch()
    with pytest.raises(InputError, match="Cannot write"):
        fem_reserves.simulate(RUN, out="file/out")


def test_a_kill_while_publishing_is_finished_by_the_same_command(monkeypatch):
    move = Path.replace

    def dying(path, target):
        if Path(target).name == "summary.json":
            raise KeyboardInterrupt
        return move(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", dying)
        fem_reserves.simulate(RUN, out="out")
    with pytest.raises(InputError, match="no finished result"):
        fem_reserves.load_result("out")
    assert_same(fem_reserves.simulate(RUN, out="out"), fem_reserves.load_result("out"))
    assert not Path("out/.unfinished").exists()


@pytest.mark.parametrize(("method", "calls"), [("fem", 25), ("grid", 2), ("ode", 2)])
def test_a_resumed_run_ends_as_an_unbroken_one(method, calls, monkeypatch, caplog):
    left = iter(range(calls - 1, -1, -1))

    def interrupt():
        if next(left) == 0:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("fem_reserves.runtime.checkpoints.Checkpoints.due", lambda self: True)
        patch.setattr("fem_reserves.solvers.stepping.integrator.stop_if_abandoned", interrupt)
        fem_reserves.simulate(RUN, method=method, out="out")
    with caplog.at_level("INFO", "fem_reserves"):
        resumed = fem_reserves.simulate(RUN, method=method, out="out")
    assert "Resuming from t" in caplog.text
    assert_same(resumed, fem_reserves.simulate(RUN, method=method))


@pytest.mark.parametrize(
    "writer",
    [{}, {"release": "0.0.1", "format_version": FORMAT_VERSION}, {"release": __version__}],
    ids=["unnamed, as up to 0.3.0", "another release", "another format"],
)
def test_an_unfinished_run_of_another_release_is_begun_again(writer):
    """Its checkpoint would crash a run that read it."""
    whole = fem_reserves.simulate(RUN, out="out")
    Checkpoints(Path("out/.unfinished/checkpoints")).save("state", {"unknown": 1})
    record = {"fingerprint": read_manifest(Path("out"))["fingerprint"], **writer}
    Path("out/.unfinished/run.json").write_text(json.dumps(record))
    again = fem_reserves.simulate(RUN, out="out")
    assert "restarted" in again.summary["codes"] and "restarted" not in whole.summary["codes"]
    assert again.summary["final"] == whole.summary["final"]


@pytest.mark.slow
@pytest.mark.parametrize("signal", [SIGINT, SIGKILL])
def test_a_stopped_process_resumes(signal, tmp_path):
    keys = {"design__cells": SQUARE, "mesh__size": 0.015, "time__end": 10}
    command = ["simulate", "--out", "out", *flags(**keys)]
    status, errors = stop_when(command, lambda: any(tmp_path.rglob("state.npz")), signal)
    assert status == (130 if signal == SIGINT else -SIGKILL)
    assert "Traceback" not in errors
    assert main(command) == 0
    assert_same(fem_reserves.load_result("out"), fem_reserves.simulate(scenario(**keys)))


def test_no_separator_makes_a_formula_of_text():
    rng = np.random.default_rng(0)
    texts = ["".join(rng.choice([*";,\t\r\n \"'=+-@a"], 6)) for _ in range(2000)]
    table = {"a;=b": np.array(texts), "\t@c": np.array(texts[::-1])}
    write_csv(table, Path("t.csv"))
    for separator in ",;\t":
        with open("t.csv", encoding="utf-8", newline="") as file:
            cells = [cell.strip() for row in csv.reader(file, delimiter=separator) for cell in row]
        assert [cell for cell in cells if cell.startswith(tuple("=+-@"))] == []
    for name, column in read_csv(Path("t.csv"), dict.fromkeys(table, "text")).items():
        assert_array_equal(column, table[name])


def test_text_stays_text_in_a_table():
    table = {"name": np.array(["=1+1", "'quoted", "-x", 'a,"b"\nc', "é"]), "x": -np.arange(5.0)}
    write_csv(table, Path("t.csv"))
    assert Path("t.csv").read_text(encoding="utf-8").splitlines()[1] == "'=1+1,-0.0"
    assert_array_equal(
        read_csv(Path("t.csv"), {k: kind_of(c) for k, c in table.items()})["name"], table["name"]
    )
