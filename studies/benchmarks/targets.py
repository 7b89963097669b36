"""Designs that meet targets.

python targets.py small [FIRST LAST]   how often the search finds the best of all designs
python targets.py large                50,000 units and 500 features, without animals
python targets.py animals              the time of a search with targets, and without
"""

import resource
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from timing import timed

import fem_reserves
from fem_reserves.design.budget.shortlist import SearchedList
from fem_reserves.design.goals import Goal
from fem_reserves.design.pipeline import explored
from fem_reserves.design.planner import Planner
from fem_reserves.design.space import DesignSpace
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.landscape import Landscape


def write_amounts(path: Path, amounts: Any) -> str:
    """From an array of amounts for each feature."""
    with path.open("w") as file:
        file.write("species,pu,amount\n")
        for k, own in enumerate(amounts, 1):
            file.writelines(f"{k},{unit},{own.flat[unit]:.6g}\n" for unit in np.flatnonzero(own))
    return str(path)


def model(side: int, random: np.random.Generator) -> dict[str, Any]:
    animal = {"initial": 0.5, "diffusivity": random.choice([0.02, 0.06]) / side**2, "harvest": 0.5}
    animal |= {"fence": {"gamma_out": random.choice([0.5, 3, 10])}}
    animal |= {"terms": {"growth": "0.7 * u * (1 - u / K)"}}
    keys = {"species": {"u": animal}, "parameters": {"K": random.uniform(0.4, 1.6, (side, side))}}
    return keys | {"landscape": {"blocks": side, "block_size": 1 / side}}


def problem(seed: int, folder: Path) -> dict[str, Any]:
    """11 free blocks of 16, and 3 features. By turns the least cost for so many animals, and the
    most animals for a budget. Half have a least area, and some a boundary penalty or a fence."""
    random = np.random.default_rng(seed)
    units, cost = random.permutation(16).tolist(), np.exp(0.4 * random.normal(size=(4, 4)))
    amounts = random.uniform(0.2, 1, (3, 16)) * (random.random((3, 16)) < 0.6)
    amounts[:, units[-5:]] = 0
    design = {"cost": cost, "locked_out": units[-5:], "locked_in": units[: seed % 3 // 2]}
    design |= {"features": write_amounts(folder / f"{seed}.csv", amounts), "targets": 0.3}
    if seed % 2:
        design |= {"add": "budget", "budget": cost.mean() * random.uniform(5, 6.5)}
    else:
        design |= {"add": "least cost", "at_least": {"u_total": random.uniform(1.45, 1.75)}}
    design |= {"min_area": random.choice([2, 3]) / 16} if seed % 4 > 1 else {}
    design |= {"boundary_penalty": (0.3, 0.005)[seed % 2]} if seed % 5 == 0 else {}
    design |= {"fence_cost": 0.2} if seed % 7 == 0 else {}
    return model(4, random) | {"design": design, "sweep.mesh_size": 0.08}


def best(keys: dict[str, Any], method: str) -> tuple[float, int]:
    """The merit of the best design on the search's mesh, and how many were solved."""
    landscape = Landscape(fem_reserves.load_scenario(None, keys | {"search.method": method}))
    space, goal = DesignSpace.of(landscape), Goal.of(landscape.scenario)
    found = explored(Planner(landscape, space, goal, Executor(1), Checkpoints()))
    assert isinstance(found, SearchedList)
    return found.search.leaders(1)[0].merit, len(found.search.solved)


def small(folder: Path, *seeds: str) -> None:
    hits = []
    print("| Seed | Designs | Solved by the search | Best merit | Merit found |")
    for seed in range(*map(int, seeds or [40])):
        keys = problem(seed, folder)
        (top, every), (own, solved) = best(keys, "exhaustive"), best(keys, "local")
        hits.append(own >= top - 1e-4 * abs(top))  # The direct solve's tolerance
        print(f"| {seed} | {every} | {solved} | {top:.5g} | {own:.5g} |", flush=True)
    print(f"The best on {sum(hits)} of {len(hits)}")


def ranges(shape: tuple[int, int], count: int, random: np.random.Generator) -> Any:
    """Patchy ranges that cover from a thousandth to a fifth of the map."""
    for _ in range(count):
        field = gaussian_filter(random.normal(size=shape), random.uniform(0.01, 0.06) * shape[0])
        yield np.maximum(field - np.quantile(field, 1 - 10 ** random.uniform(-3, -0.7)), 0) * 100


def large(folder: Path) -> None:
    random, shape = np.random.default_rng(0), (200, 250)
    write_amounts(folder / "puvspr.dat", ranges(shape, 500, random))
    cost = np.exp(
        15 * gaussian_filter(random.normal(size=shape), 8) + 0.3 * random.normal(size=shape)
    )
    (folder / "pu.dat").write_text(
        "id,cost\n" + "".join(f"{k},{x:.5g}\n" for k, x in enumerate(cost.flat))
    )
    (folder / "spec.dat").write_text("id,prop\n" + "".join(f"{k + 1},0.3\n" for k in range(500)))
    (folder / "input.dat").write_text("PUNAME pu.dat\nSPECNAME spec.dat\nPUVSPRNAME puvspr.dat\n")
    seconds, found = timed(
        lambda: fem_reserves.find_designs(folder / "input.dat", out=folder / "out")
    )
    gap = found.summary["best"]["cost"] / found.summary["bound"] - 1
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{gap:.3%} above the bound, in {seconds:.0f} s and {memory:.1f} GB")


def animals(folder: Path, side: int = 24) -> None:
    random = np.random.default_rng(0)
    keys = model(side, random) | {"design": {"add": "budget", "budget": 0.25 * side**2}}
    keys["design.cost"] = np.exp(0.4 * random.normal(size=(side, side)))
    features = write_amounts(folder / "features.csv", ranges((side, side), 100, random))
    both = {
        "without targets": {},
        "with 100": {"design.features": features, "design.targets": 0.17},
    }
    fem_reserves.find_designs(fem_reserves.load_scenario(None, problem(1, folder)))  # It compiles.
    for name, more in both.items():
        posed = fem_reserves.load_scenario(None, keys | more)
        seconds, found = timed(
            lambda posed=posed: fem_reserves.find_designs(posed), clock=time.process_time
        )
        print(
            f"{name}: {seconds:.0f} s of processor time for a total of "
            f"{found.summary['best']['value']:.4g}"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"small": small, "large": large, "animals": animals}[sys.argv[1]](
            Path(scratch), *sys.argv[2:]
        )
