"""The factorisation, the assembly and the sweeps, for this processor and as if it had only AVX2."""

import os
import subprocess
import sys
import tempfile

import numpy as np
from timing import posed, timed

import fem_reserves
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.lanes import MANY_REGISTERS
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.thesis.ranking import rank_designs
from fem_reserves.thesis.spillover import SpilloverValuation

problem = posed({})
model = DiscreteProblem.of(problem)
w, z = model.initial, model.no_directions()
model.assemble(w, 10.0, z)
landscape = Landscape(fem_reserves.load_scenario())
ranking = rank_designs(landscape)
cells = ranking.designs["cells"]
sample = cells[np.arange(8) * 4000]
spillover = SpilloverValuation.of(landscape, ranking.space.usable, Executor(), sample)
assert spillover.lanes is not None
figures = {
    "factorisation (ms)": 1e3 * timed(model.factorise, 200)[0],
    "assembly (ms)": 1e3 * timed(lambda: model.assemble(w, 10.0, z), 200)[0],
    "default run (s)": timed(lambda: solve_fem(problem), 3)[0],
    "spillover of all designs (s)": timed(lambda: spillover.value(cells))[0],
}
print("AVX-512" if MANY_REGISTERS else "AVX2", {k: round(x, 2) for k, x in figures.items()})
if MANY_REGISTERS:
    with tempfile.TemporaryDirectory() as cache:
        target = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
        environment = os.environ | target | {"NUMBA_CACHE_DIR": cache}
        subprocess.run([sys.executable, __file__], env=environment, check=True)
