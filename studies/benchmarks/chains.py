"""One food chain by `simulate`, through the public API alone, so that any release can run it.

It writes the least seconds of three runs, which leaves out compiling and Gmsh, and the last total
of all species to a JSON file.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import fem_reserves

CHAIN = Path(__file__).resolve().parents[2] / "tests" / "cases" / "food-chain.toml"


def chain_of(count: int) -> dict[str, Any]:
    """Each species grows logistically, eats the one before it with a saturating appetite, and has
    a fence. All of them persist."""
    species = {}
    for k in range(count):
        own, food, enemy = f"n{k}", f"n{k - 1}", f"n{k + 1}"
        terms = {"growth": f"r * {own} * (1 - {own} / K)"}
        if k:
            terms["births"] = f"0.3 * {food} * {own} / (1 + {food})"
        if k + 1 < count:
            terms["predation"] = f"-0.4 * {own} * {enemy} / (1 + {own})"
        species[own] = {"initial": 0.2, "diffusivity": 0.01, "terms": terms}
        species[own]["fence"] = {"gamma_out": 5, "gamma_in": 1}
    parameters = {"r": 1.0, "K": {"formula": "1 + 0.5 * x"}, "reserve": {"r": 1.5}}
    keys = {"design.cells": [27, 28, 35, 36], "time.end": 20}
    return keys | {"species": species, "parameters": parameters}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--species", type=int, help="in place of the reference case's three")
    parser.add_argument("--sample", action="store_true", help="a coarse mesh, to compile")
    options = parser.parse_args()
    source, keys = (None, chain_of(options.species)) if options.species else (CHAIN, {})
    keys["mesh.size"] = 0.12 if options.sample else 0.02
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        run = fem_reserves.simulate(fem_reserves.load_scenario(source, keys))
        seconds.append(time.perf_counter() - start)
    total = sum(run.summary["final"][f"{name}_total"] for name in run.fields.species)
    options.out.write_text(json.dumps({"seconds": min(seconds), "value": total}))
