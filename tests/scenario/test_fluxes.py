"""A flux is its declaration: one that is added to `FLUXES` works everywhere, with no other code."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from models import species
from support import ROOT, problem

from fem_reserves import InputError
from fem_reserves.model.support import Process, require_support, unsupported


def test_new_fluxes_need_only_their_declarations():
    """The schema is built on import, so they are declared in a process of their own."""
    script, environment = Path(__file__).with_name("new_fluxes.py"), {"PYTHONPATH": str(ROOT)}
    run = subprocess.run(
        [sys.executable, script], env=os.environ | environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize(
    ("keys", "process"),
    [
        ({"species__u__reserve__current__north": 0.1}, Process.VELOCITY),
        ({"species__u__preference": {"formula": "1 + x"}}, Process.POTENTIAL),
        ({"species__u__taxis__v": 0.1}, Process.TAXIS),
        ({"landscape__open_boundary": "all"}, Process.OPEN_BOUNDARY),
        (
            {"species__u__harvest": 1, "species__u__harvest_displaced": 0.5},
            Process.DISPLACED_HARVEST,
        ),
    ],
)
def test_a_method_refuses_what_it_does_not_list(keys, process):
    both = {"u": species(taxis={"v": 0}), "v": species()}
    model = problem(species=both, design__cells=[], **keys).model
    assert unsupported(model, [Process.DIFFUSION]) == [process]
    assert unsupported(model, [process]) == [Process.DIFFUSION]
    require_support(model, [Process.DIFFUSION, process], "It", "")
    with pytest.raises(InputError, match=f"The sweep .*{process}. Do without"):
        require_support(model, [Process.DIFFUSION], "The sweep", "Do without.")


def test_the_thesis_becomes_plain_species():
    model = problem(design__cells=[], predator__present=False, prey__reserve__capacity=0.5).model
    assert model.absent == ("predator",) and unsupported(model, [Process.DIFFUSION]) == []
    assert model.term_signs == {"growth": 1, "predation": -1, "death": -1}
    values = [[side[k] for k in ("prey.capacity", "predator")] for side in model.parameters]
    np.testing.assert_array_equal(values, [[0.35, 0], [0.5, 0]])
