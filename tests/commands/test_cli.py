import json
import subprocess
import sys
from pathlib import Path

import pytest
from support import COARSE, COMMAND, SQUARE, flags

import fem_reserves
from fem_reserves.cli import main

RUN = flags(**COARSE, design__cells=SQUARE)


def header(path):
    return Path(path).read_text(encoding="utf-8").partition("\n")[0]


def test_help_loads_nothing_heavy():
    code = "import sys, fem_reserves.cli; print({'numpy', 'numba', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    assert "simulate" in subprocess.check_output([*COMMAND, "--help"], text=True)


def test_every_public_name_loads():
    assert all(getattr(fem_reserves, name) for name in fem_reserves.__all__)


def test_init_prints_a_scenario(capsys):
    assert main(["init"]) == 0
    assert "gamma_out = 5.0" in capsys.readouterr().out


def test_simulate_writes_the_contracted_files(capsys):
    assert main(["simulate", "--out", "out", "--method", "ode", *RUN]) == 0
    out, errors = capsys.readouterr()
    assert "γ_out = 5" in out
    assert "\r" not in errors
    assert header("out/timeseries.csv") == (
        "time,prey_reserve,prey_outside,predator_reserve,predator_outside,"
        "recovered_area,prey_outside_max,min_density,prey_total,predator_total"
    )
    summary = json.loads(Path("out/summary.json").read_bytes())
    assert {"nodes", "area_reserve", "area_outside", "fence_length"} <= summary.keys()
    assert {"fields.pvd", "scenario.toml", "fields.png", "totals.pdf", "reduced.png"} <= {
        p.name for p in Path("out").iterdir()
    }


@pytest.mark.usefixtures("no_figures")
def test_design_writes_the_contracted_columns():
    assert main(["design", "--no-simulate", "--out", "out"]) == 0
    assert header("out/designs.csv") == "cells,growth,shape,position"
    assert header("out/optima.csv").startswith("alpha,cells,shape,position,objective")
    assert Path("out/designs.csv").read_text().count("\n") == 35_961


def test_blow_up_is_status_one_with_results(capsys):
    keys = {
        "prey__growth": "allee",
        "prey__initial": 0.14,
        "design__cells": [],
        "predator__present": False,
    }
    assert main(["simulate", "--out", "out", *flags(**keys, mesh__size=0.12)]) == 1
    assert "t = 69.3" in capsys.readouterr().err
    assert fem_reserves.load_result("out").timeseries["time"][-2] == 65


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "absent.toml"], "absent.toml does not exist"),
        (["simulate", "--set", "time.end"], "key.path=value"),
        (["simulate", "--set", "time.ned=3"], "Did you mean 'time.end'"),
        (["simulate", "--set", "design.cells=[64]"], "design.cells"),
        (
            [
                "simulate",
                "--set",
                "prey.initial=0.05",
                "--set",
                "predator.initial=0",
                "--set",
                "landscape.count=2",
            ],
            "landscape.count",
        ),
        (["design", "--workers", "0"], "--workers"),
        (["design", "--no-simulate", "--scheduler", "tcp://127.0.0.1:1"], "--no-simulate"),
        (["converge", "--levels", "2"], "--levels"),
        (["ode", "--fit", "--set", "predator.present=false"], "both species"),
    ],
)
def test_mistakes_are_status_two(arguments, message, capsys):
    assert main([*arguments, "--out", "out"]) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().rglob("out/*"))


@pytest.mark.slow
def test_an_ensemble_of_simulations_is_each_seed_in_turn():
    def run(**keys):
        assert main(["simulate", "--out", "out", "--force", *RUN, *flags(**keys)]) == 0
        return fem_reserves.load_result("out")

    ensemble = run(landscape__count=2).tables["ensemble"]
    alone = run(landscape__seed=1).timeseries["prey_outside"]
    assert (ensemble["prey_outside"][ensemble["seed"] == 1] == alone).all()
