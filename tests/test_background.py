"""The second process changes nothing but the time taken."""

import os
import sys
from concurrent.futures import wait

import pytest

from fem_reserves import background
from fem_reserves.background import BackgroundTask, gathered, second_process
from fem_reserves.commands import warming
from fem_reserves.executor import Executor


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(background, "cores", lambda: 2)


def finished(function, *arguments):
    task = BackgroundTask(function, *arguments)
    wait([task._future])
    return task


@pytest.mark.skipif(os.name != "posix", reason="it signals a process")
def test_tasks_run_elsewhere_and_the_process_ends_with_the_block():
    with second_process():
        other = finished(os.getpid).result()
        with second_process():
            assert finished(os.getpid).result() == other != os.getpid()
        assert finished(print, "stray output").result() is None
        assert gathered([BackgroundTask(pow, 2, k) for k in range(5)]) == [1, 2, 4, 8, 16]
    with pytest.raises(ProcessLookupError):
        os.kill(other, 0)


def test_whatever_fails_there_is_done_here():
    with second_process():
        with pytest.raises(ZeroDivisionError):
            finished(divmod, 1, 0).result()
        assert finished(lambda: "cannot be sent").result() == "cannot be sent"
        finished(os._exit, 1)
        assert finished(os.getpid).result() == os.getpid()


def test_a_program_that_embeds_python_is_not_started_again(monkeypatch):
    monkeypatch.setattr(sys, "executable", "qgis")
    monkeypatch.delattr(background, "_Runner")
    with second_process():
        assert BackgroundTask(os.getpid).result() == os.getpid()


@pytest.mark.parametrize("name", ["elements", "screening", "spillover", "grid"])
def test_warming_runs_clean(name, caplog):
    """Nobody waits for these, so a broken one would only make the first run slow."""
    getattr(warming, name)()
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


@pytest.mark.parametrize("workers", [1, 2])
def test_each_job_is_done_once_from_either_end(workers):
    done = []
    Executor(workers).from_both_ends([lambda k=k: done.append(k) for k in range(200)], "Jobs")
    assert sorted(done) == list(range(200))
