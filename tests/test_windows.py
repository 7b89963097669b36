"""What Windows does differently, imitated on any system."""

import _thread
import os
import shutil
import signal
import threading
import time
from concurrent.futures import wait
from pathlib import Path

import pytest

from fem_reserves import InputError
from fem_reserves.output.folder import output_folder
from fem_reserves.output.storage import MANIFEST, digest, read_manifest
from fem_reserves.runtime import background, files
from fem_reserves.runtime.executor import Executor, stop_if_abandoned


@pytest.fixture
def hold(monkeypatch):
    """A file that another program has open can be neither moved, replaced nor removed."""
    monkeypatch.setattr(files, "PATIENCE", 0.2, raising=False)

    def holding(path, refusals=10**9):
        left = [refusals]

        def guarded(function):
            def call(*paths, **options):
                own = Path(paths[-1]).name if options.get("dir_fd") else None
                if left[0] and (own == path.name or path in map(Path, paths)) and path.exists():
                    left[0] -= 1
                    raise PermissionError(13, "used by another process", str(path))
                return function(*paths, **options)

            return call

        for name in ("replace", "unlink"):
            monkeypatch.setattr(os, name, guarded(getattr(os, name)))
        return left

    return holding


def run(out, name, force=False):
    """Publish three files that hold the run's name."""
    with output_folder(out, name, force, ()) as folder:
        shutil.rmtree(folder.stage, ignore_errors=True)
        folder.stage.mkdir()
        for file in ("a.csv", "b.csv", f"{name}.csv"):
            (folder.stage / file).write_text(name)
        digests = {path.name: digest(path) for path in folder.stage.iterdir()}
        record = {"format_version": 1, "command": "mesh", "fingerprint": name, "files": digests}
        (folder.stage / MANIFEST).write_text(str(record).replace("'", '"'))
        folder.publish()


def published(out):
    return read_manifest(out)["fingerprint"], {p.name: p.read_text() for p in out.glob("*.csv")}


def test_a_scanner_that_holds_a_file_briefly_is_waited_for(hold, tmp_path):
    run(tmp_path, "old")
    hold(tmp_path / "b.csv", 2)
    run(tmp_path, "new", force=True)
    assert published(tmp_path) == ("new", dict.fromkeys(["a.csv", "b.csv", "new.csv"], "new"))
    hold(tmp_path / "a.csv", 2)
    with files.atomic(tmp_path / "a.csv") as file:
        file.write(b"saved")
    assert (tmp_path / "a.csv").read_text() == "saved"


@pytest.mark.parametrize("held", ["b.csv", ".unfinished/result/new.csv"])
def test_a_file_that_stays_open_leaves_the_old_results_whole(held, hold, tmp_path):
    run(tmp_path, "old")
    before, refusals = published(tmp_path), hold(tmp_path / held)
    with pytest.raises(InputError, match=rf"{Path(held).name}.*close it"):
        run(tmp_path, "new", force=True)
    assert published(tmp_path) == before
    refusals[0] = 0
    run(tmp_path, "new", force=True)
    assert published(tmp_path)[0] == "new" and not (tmp_path / ".unfinished").exists()


def test_force_never_resumes_another_scenarios_checkpoint(hold, tmp_path):
    with output_folder(tmp_path, "old", False, ()) as folder:
        folder.store.save("state", {"u": 1})
    refusals = hold(tmp_path / ".unfinished/checkpoints/state.npz")
    with pytest.raises(InputError, match="close it"), output_folder(tmp_path, "new", True, ()):
        pass
    refusals[0] = 0
    with output_folder(tmp_path, "new", True, ()) as folder:
        assert folder.store.load("state") is None


def test_ctrl_c_does_not_wait_for_running_work():
    """Like Ctrl-C on Windows, interrupt_main does not wake a thread that waits for a lock."""
    finished = threading.Event()

    def work(_):
        for step in range(150):
            time.sleep(0.02)
            stop_if_abandoned()
            if step == 3:
                _thread.interrupt_main()
        finished.set()

    # A background job starts with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Executor(2).map(work, [0], "Working")
    finally:
        signal.signal(signal.SIGINT, before)
    assert not finished.is_set()


def test_the_second_process_does_not_listen_on_its_standard_input(monkeypatch):
    """On Windows, a library that looks at that input as it loads waits for any read of it."""
    monkeypatch.setattr(background, "cores", lambda: 2)
    with background.second_process():
        tasks = [background.BackgroundTask(os.getpid), background.BackgroundTask(os.fstat, 0)]
        wait([task._future for task in tasks])
        assert tasks[0].result() != os.getpid()
        assert tasks[1].result().st_mode == os.stat(os.devnull).st_mode
