"""What change in time costs: for each step, in periods to the periodic state, and in memory.

Times are the processor's. Each series runs in a process of its own.
"""

import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import rasterio
from released import ROOT, command

import fem_reserves
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import to_toml
from fem_reserves.solvers.fem.solve import solve_fem

SEASON = "(1 + 0.8 * sin(2 * pi * t))"
PIXELS = 400


def maps(path: Path, count: int) -> Path:
    """Smooth patterns that differ from band to band, on the unit square."""
    x, y = np.meshgrid(*[np.linspace(0, 1, PIXELS)] * 2)
    place = rasterio.Affine(1 / PIXELS, 0, 0, 0, -1 / PIXELS, 1)
    with rasterio.open(
        path,
        "w",
        "GTiff",
        PIXELS,
        PIXELS,
        count,
        dtype="float32",
        transform=place,
        interleave="band",
    ) as out:
        for k in range(count):
            out.write((1 + 0.3 * np.sin(9 * x + k / 5) * np.cos(7 * y)).astype("float32"), k + 1)
    return path


def scenario(rate: str = "1", **keys: object) -> fem_reserves.Scenario:
    hare = {"initial": {"formula": "0.2 + x"}, "diffusivity": 0.003, "fence": {"gamma_out": 5}}
    hare["terms"] = {"growth": f"hare * (r * {rate} - hare)", "eaten": "-hare * lynx / (1 + hare)"}
    lynx = {"initial": 0.3, "diffusivity": 0.01}
    lynx["terms"] = {"growth": "lynx * (hare / (1 + hare) - 0.3)"}
    own = {"species": {"hare": hare, "lynx": lynx}, "parameters.r": 1.0, "mesh.size": 0.01}
    own |= {"design.discs": [[0.5, 0.5, 0.25]], "time": {"end": 30, "save_every": 30}}
    return fem_reserves.load_scenario(None, own | keys)


def per_step(posed: fem_reserves.Scenario) -> float:
    """Setting up the problem on its mesh counts, and so do rejected steps. All take steps of one
    length, so that they share those costs alike."""
    landscape = Landscape(fem_reserves.load_scenario(posed, {"time.step": 1 / 16}))
    problem, times = landscape.problem(landscape.given_layout()), []
    for _ in range(3):
        start, steps = time.process_time(), solve_fem(problem).statistics["steps"]
        times.append((time.process_time() - start) / steps)
    return min(times)


def steps(folder: Path) -> None:
    on_map, period = {"parameters.r": maps(folder / "r.tif", 1)}, {"time.period": 1}
    moving = {"species.hare.diffusivity": {"formula": f"0.003 * {SEASON}"}}
    pairs = {
        "growth, with time.period": (scenario(SEASON, **period), scenario()),
        "growth, without it": (scenario(SEASON), scenario()),
        "growth on a raster, without it": (scenario(SEASON, **on_map), scenario(**on_map)),
        "a pattern that moves": (scenario("exp(-(x - t / 30)^2)"), scenario("exp(-x^2)")),
        "diffusivity, with time.period": (scenario(**moving, **period), scenario()),
    }
    print("\n| What changes | Cost of a step, over a constant model's |\n|---|---|")
    for name, (changing, constant) in pairs.items():
        print(f"| {name} | {per_step(changing) / per_step(constant):.2f} |", flush=True)


def periods() -> None:
    print("\n| Mean growth in a period | Periods solved | Periods that waiting takes to 0.1% |")
    print("|---|---|---|")
    for rate in (0.01, 0.1, 1.0):
        fish = {"initial": 0.1, "diffusivity": 0.005 * rate, "harvest": 0.7 * rate}
        fish["terms"] = {"growth": f"fish * ({rate} * (1 - fish) + sin(2 * pi * t))"}
        keys = {"species.fish": fish, "design.discs": [[0.5, 0.5, 0.25]], "time.period": 1}
        found = fem_reserves.steady_state(
            fem_reserves.load_scenario(None, keys | {"mesh.size": 0.03})
        ).summary
        waiting = np.log(1e-3) / found["leading_eigenvalue"][0]
        print(f"| {rate} | {found['periods_solved']} | {waiting:.0f} |", flush=True)


def memory(folder: Path) -> None:
    print("| Maps in the series | Peak memory (MB) |\n|---|---|")
    for count in (40, 40, 400):  # The first fills the cache of compiled code.
        series = {"file": maps(folder / f"{count}.tif", count), "times": np.linspace(0, 30, count)}
        (path := folder / "series.toml").write_text(
            to_toml(scenario(**{"parameters.r": series, "mesh.size": 0.02}))
        )
        found = command(["simulate", path, "--out", folder / f"out-{count}", "--force"], ROOT)
        print(f"| {count} | {found.megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    logging.getLogger("fem_reserves").addHandler(logging.NullHandler())
    with tempfile.TemporaryDirectory() as scratch:
        memory(Path(scratch))  # First, since a process inherits its parent's peak.
        steps(Path(scratch))
        periods()
