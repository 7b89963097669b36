"""The second process changes nothing but the time taken."""

import os
import subprocess
import sys
from concurrent.futures import wait

import numpy as np
import pytest
from budgets import NINE, planner

from fem_reserves.commands import cold_start
from fem_reserves.design.budget.annealing import anneal
from fem_reserves.design.budget.proposals import Recipe
from fem_reserves.runtime import background
from fem_reserves.runtime.background import BackgroundTask, gathered, second_process
from fem_reserves.runtime.executor import Executor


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


WARM_THEN_WORK = """
import gc, sys
import numba.extending, numpy as np
from fem_reserves import load_scenario
from fem_reserves.commands.study import warming
from fem_reserves.design.goals import Goal
from fem_reserves.design.valuation import ModelValuation
from fem_reserves.runtime.executor import Executor
from fem_reserves.thesis.spillover import SpilloverValuation
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.methods import SOLVERS

def compiled():
    kernels = [x for x in gc.get_objects() if numba.extending.is_jitted(x)]
    solving = ("fem_reserves.solvers", "fem_reserves.design", "fem_reserves.thesis")
    ours = [x for x in kernels if x.py_func.__module__.startswith(solving)]
    assert [x for x in ours if len(x.signatures) > 1] == [], "Each must have one signature."
    return {(x.py_func.__module__, x.__name__, str(s)) for x in ours for s in x.signatures}

name, designs = sys.argv[1], np.array([[0, 1], [1, 4], [4, 8]])
keys = {"landscape.blocks": 3, "mesh.size": 0.08, "grid.cells": 32, "time.end": 0.5}
landscape = Landscape(load_scenario(None, keys))
if name == "spillover":
    valuation = SpilloverValuation.of(landscape, np.arange(9), Executor(), designs)
if name == "screening":
    goal = Goal.of(landscape.scenario)
    valuation = ModelValuation.of(landscape, np.arange(9), goal, Executor(), designs)
    assert valuation.is_direct  # These marches are the first process's to compile.
before = compiled()
getattr(warming, name)()
warmed = compiled()
assert warmed > before, "It compiled nothing."
if name in ("screening", "spillover"):
    valuation.value(designs, 0)
else:
    SOLVERS[name.replace("elements", "fem")](landscape.problem(landscape.design_layout([0, 1])))
assert compiled() == warmed, sorted(one[:2] for one in compiled() - warmed)
"""


@pytest.mark.parametrize(
    "name", ["elements", pytest.param("screening", marks=pytest.mark.slow), "spillover", "grid"]
)
def test_warming_compiles_all_that_the_real_work_needs(name):
    """Nobody waits for these, so a broken one would only make the first run slow. Each runs in a
    new process, where no other test has loaded a kernel."""
    done = subprocess.run(
        [sys.executable, "-c", WARM_THEN_WORK, name], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr


def test_the_annealing_that_is_compiled_ahead_is_the_one_that_a_search_uses():
    cold_start.annealing()
    proposer = planner(NINE).proposer
    proposer.propose(Recipe(np.ones(8), 0.1, np.zeros(8, dtype=bool), (0,)))
    assert len(anneal.signatures) == 1


@pytest.mark.parametrize("workers", [1, 2])
def test_each_job_is_done_once_from_either_end(workers):
    done = []
    Executor(workers).from_both_ends([lambda k=k: done.append(k) for k in range(200)], "Jobs")
    assert sorted(done) == list(range(200))
