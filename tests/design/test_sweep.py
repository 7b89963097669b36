import subprocess
import sys
import time
from signal import SIGINT, SIGKILL

import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT, TINY, flags, landscape, scenario, stop_when

import fem_reserves
from fem_reserves.cli import main
from fem_reserves.design.equations import without_history
from fem_reserves.design.selection import sample_of
from fem_reserves.design.valuation import sweep
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import Executor
from fem_reserves.solvers.fem.recording import Recorder
from fem_reserves.thesis.ranking import rank_designs
from fem_reserves.thesis.spillover import OUTCOMES, SpilloverValuation, on_own_meshes
from fem_reserves.thesis.sweep import kernels

BRIEF = {"predator__present": False, "sweep__gammas": [], "sweep__leaders": 2}
BRIEF |= {"design__goal": "spillover"}
LONG = BRIEF | {"mesh__size": 0.045}
"""A sweep that lasts long enough to be stopped."""
VARIANTS = {
    "default": {},
    "membrane": {"prey__fence": {"gamma_out": 30, "gamma_in": 30}},
    "lossy": {"prey__fence": {"gamma_in": 5, "survival": 0.3}, "prey__reserve__diffusivity": 0.006},
    "open": {"prey__fence__open": True, "prey__reserve__initial": 0.2},
    "sealed": {"prey__fence__gamma_out": 0},
    "periodic": {"landscape__boundary": "periodic", "landscape__block_size": 0.125},
    "by unit": {"prey__fences": [{"name": "0", "open": True}, {"name": "9", "gamma_out": 20}]},
}
DESIGNS = np.array(
    [[0, 9, 18, 63], [0, 1, 8, 9], [0, 7, 56, 63], [19, 26, 28, 35], [26, 27, 35, 43]]
)


def valuation_of(posed, sample=DESIGNS, usable=None):
    usable = np.unique(sample) if usable is None else usable
    return SpilloverValuation.of(posed, usable, Executor(), sample)


def spillover(valuation, designs):
    return np.column_stack(list(valuation.value(designs).values()))


def swept(engine, cells, executor, store=None):
    return np.column_stack(list(sweep(engine, OUTCOMES, cells, 256, executor, store).values()))


@pytest.mark.parametrize("name", VARIANTS)
def test_the_sweep_matches_simulate(name):
    valuation = valuation_of(landscape(mesh__size=0.06, **VARIANTS[name]))
    found, exact = spillover(valuation, DESIGNS), on_own_meshes(valuation.landscape, DESIGNS)
    assert_allclose(found[:, 0], exact[:, 0], rtol=0.003)
    assert_allclose(found[:, 1], exact[:, 1], atol=0.005)


def test_the_lanes_apply_the_operator_of_scikit_fem():
    posed = landscape(mesh__size=0.06, **VARIANTS["lossy"])
    valuation = valuation_of(posed)
    model, _ = valuation.mesh.with_fences(valuation.mesh.fences)
    masks, blocks = np.zeros(8 * len(model.span)), np.zeros(16 * model.group[-1, 2])
    y, slope, scratch = np.zeros((3, 8 * len(model.mass)))
    kernels.prepare(model, np.searchsorted(np.unique(DESIGNS), DESIGNS), masks, blocks, y, scratch)
    kernels.stage(model, masks, blocks, scratch, y, slope, y, y, (0.0, 0.0, 0.0, 1.0, 0.0))
    for lane, cells in enumerate(DESIGNS.tolist()):
        ops = Recorder(without_history(posed, cells, focal_alone=True))
        u = ops.lumped_initial()
        inside, corners = ops.discrete.nodes.inside, ops.dofs[0, ops.space.cells]
        growth = np.where(inside, u, 0.01 * u * (u / 0.07 - 1)) * (1 - u / 0.35)
        exact = growth - plain.linear_part(ops) @ u / ops.discrete.nodes.shares
        assert_allclose(y[lane::8][model.triangles], u[corners], rtol=1e-13)
        assert_allclose(slope[lane::8][model.triangles], exact[corners], atol=1e-14)


def test_results_do_not_depend_on_workers_or_neighbours():
    posed = landscape(mesh__size=0.12)
    ranking = rank_designs(posed)
    cells = ranking.designs["cells"][:700]
    engine = valuation_of(posed, cells[:8], ranking.space.usable).lanes
    assert_array_equal(
        swept(engine, cells, Executor(1)), swept(engine, cells[::-1], Executor(3))[::-1]
    )


def test_one_failing_design_spares_the_rest():
    def engine(cells):
        if (cells == 5).any():
            raise FloatingPointError("overflow")
        return np.column_stack([cells, cells]).astype(float)

    outcomes = swept(engine, np.arange(9)[:, None], Executor())
    assert np.flatnonzero(np.isnan(outcomes[:, 0])).tolist() == [5]


def test_an_interrupted_sweep_does_only_what_is_left(tmp_path):
    seen = []

    def engine(cells):
        seen.append(cells[0, 0])
        if seen == [0, 256, 512]:
            raise KeyboardInterrupt
        return np.column_stack([cells, cells]).astype(float)

    cells = np.arange(700)[:, None]
    with pytest.raises(KeyboardInterrupt):
        swept(engine, cells, Executor(1), Checkpoints(tmp_path))
    assert_array_equal(swept(engine, cells, Executor(), Checkpoints(tmp_path))[:, :1], cells)
    assert seen == [0, 256, 512, 512]


@pytest.mark.slow
def test_designs_that_blow_up_are_recorded():
    prey = np.full((4, 4), 0.06)
    prey[0, 0] = 0.3
    keys = {
        "prey__growth": "allee",
        "prey__rate": 0.1,
        "prey__diffusivity": 1e-4,
        "prey__initial": prey,
    }
    keys |= {"design__size": 1, "design__locked_out": list(range(2, 16)), "mesh__size": 0.12}
    result = fem_reserves.find_designs(scenario(**TINY | BRIEF | keys), simulate=True)
    assert result.tables["failures"]["cells"].tolist() == [[1]]
    assert result.summary["best"]["cells"] == [0]


def test_a_stiff_scenario_falls_back_to_the_implicit_solver():
    valuation = valuation_of(landscape(mesh__size=0.12, prey__fence__gamma_out=1e12))
    assert valuation.lanes is None
    assert_allclose(
        spillover(valuation, DESIGNS)[:, 0],
        on_own_meshes(valuation.landscape, DESIGNS)[:, 0],
        rtol=0.003,
    )


@pytest.mark.slow
def test_the_report_of_a_sweep():
    keys = TINY | {"sweep__gammas": [1, 100], "design__candidate_density": 0.04}
    keys |= {"design__goal": "spillover"}
    result = fem_reserves.find_designs(scenario(**keys, predator__present=False), simulate=True)
    prey, optima = result.designs["prey_outside"], result.optima
    assert result.summary["best"]["cells"] == result.designs["cells"][prey.argmax()].tolist()
    assert optima["outcome_rank"].tolist() == [1 + (prey > x).sum() for x in optima["prey_outside"]]
    assert_allclose(optima["regret"], 1 - optima["prey_outside"] / prey.max(), atol=1e-12)
    gamma = result.summary["crossover"]["best"]
    there = fem_reserves.find_designs(
        scenario(**keys | BRIEF, prey__fence__gamma_out=gamma), simulate=True
    ).designs
    connected, dispersed = (there["prey_outside"][there["shape"] == s].max() for s in (2, 0))
    assert connected == pytest.approx(dispersed, rel=0.002)


def test_mirror_images_are_said_to_tie():
    keys = TINY | BRIEF | {"landscape__block_size": 0.25, "prey__initial": 0.06, "design__size": 1}
    assert "less than the numerical error" in str(
        fem_reserves.find_designs(scenario(**keys), simulate=True)
    )


@pytest.mark.slow
def test_a_search_on_the_outcome_finds_the_best():
    found, true = (
        fem_reserves.find_designs(
            scenario(**TINY, **BRIEF, search={"method": method, "restarts": 4}), simulate=True
        )
        for method in ("local", "exhaustive")
    )
    assert found.summary["best"]["cells"] == true.summary["best"]["cells"]
    assert "not proven best" in str(found)


@pytest.mark.slow
@pytest.mark.parametrize("source", [None, ROOT / "meshes" / "island.toml"])
@pytest.mark.parametrize("gamma", [1, 6])
def test_the_sweep_matches_simulate_at_full_size(source, gamma):
    posed = landscape(source)
    posed = posed.varied({"prey.fence.gamma_out": gamma * posed.scenario.prey.fence.gamma_out})
    ranking = rank_designs(posed)
    cells = ranking.designs["cells"]
    valuation = valuation_of(posed, sample_of(cells), ranking.space.usable)
    others = cells[np.random.default_rng(0).choice(len(cells), 12)]
    found, exact = (
        spillover(valuation, others),
        on_own_meshes(valuation.landscape, others),
    )
    assert_allclose(found[:, 0], exact[:, 0], rtol=0.01)
    assert_allclose(found[:, 1], exact[:, 1], atol=0.01 * posed.basemap.habitat.area)


@pytest.fixture(scope="module")
def unbroken():
    return fem_reserves.find_designs(scenario(**LONG), simulate=True).designs


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("signal", [SIGINT, SIGKILL])
def test_a_stopped_sweep_finishes_with_the_same_table(signal, unbroken, tmp_path, capsys):
    command = ["design", "--simulate", "--out", str(tmp_path), *flags(**LONG)]
    status, errors = stop_when(command, lambda: any(tmp_path.rglob("outcomes.npz")), signal)
    assert status == (130 if signal == SIGINT else -SIGKILL)
    assert "Traceback" not in errors
    assert main([*command, "--set", "prey.fence.gamma_out=6"]) == 2
    assert "different scenario" in capsys.readouterr().err
    assert main(command) == 0
    assert "Resuming" in capsys.readouterr().err
    assert_array_equal(
        fem_reserves.load_result(tmp_path).designs["prey_outside"], unbroken["prey_outside"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"design__judged_at": 2}], ids=["long run", "at a time"])
def test_dask_gives_the_same_values_under_the_whole_model(keys):
    distributed = pytest.importorskip("distributed")
    posed = scenario(**TINY | keys, sweep={"gammas": [], "leaders": 2}, design__horizon=1)
    options = {"n_workers": 1, "host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with distributed.LocalCluster(processes=False, **options) as cluster:
        spread = fem_reserves.find_designs(
            posed, simulate=True, scheduler=cluster.scheduler_address
        )
    local = fem_reserves.find_designs(posed, simulate=True, workers=1)
    assert_array_equal(spread.designs["value"], local.designs["value"])


@pytest.mark.slow
def test_a_dask_sweep_survives_the_loss_of_a_worker(unbroken, tmp_path):
    distributed = pytest.importorskip("distributed")
    from concurrent.futures import ThreadPoolExecutor

    def start(*arguments):
        options = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        options += ["--scheduler-file", str(tmp_path / "scheduler.json")]
        return subprocess.Popen(
            [sys.executable, "-m", "dask", *arguments, *options], stderr=subprocess.DEVNULL
        )

    processes = [start("scheduler", "--port", "0")]
    processes += [start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
    try:
        with (
            distributed.Client(scheduler_file=tmp_path / "scheduler.json") as client,
            ThreadPoolExecutor() as pool,
        ):
            client.wait_for_workers(2, timeout=120)
            options = {
                "simulate": True,
                "scheduler": client.scheduler.address,
                "out": tmp_path / "out",
            }
            running = pool.submit(fem_reserves.find_designs, scenario(**LONG), **options)
            while not any(tmp_path.rglob("outcomes.npz")) and not running.done():
                time.sleep(0.02)
            store = Checkpoints(tmp_path / "out/.unfinished/checkpoints/spillover-marched")
            assert not store.load("outcomes")["done"].all()
            processes[1].kill()
            assert_array_equal(
                running.result(600).designs["prey_outside"], unbroken["prey_outside"]
            )
            assert len(client.scheduler_info()["workers"]) == 1
    finally:
        for process in processes:
            process.kill()
            process.wait()
