"""What a branch of steady states costs, beside a warm `steady` of the same scenario."""

import time
from functools import partial

from released import ROOT
from timing import timed

import fem_reserves

CASES = {
    "the default design": (None, "prey.fence.gamma_out", 500),
    "the island's parks": (ROOT / "meshes/island-plan.toml", "prey.reserve.harvest", 1),
    "the Allee fishery": (ROOT / "meshes/allee-fishery.toml", "species.fish.harvest", 0.5),
    "hares and lynx": (ROOT / "meshes/hare-and-lynx.toml", "parameters.h", 0),
}

if __name__ == "__main__":
    print("| Scenario | Key | States | Points | Seconds | Ratio |\n|---|---|---|---|---|---|")
    for name, (source, key, end) in CASES.items():
        scenario = fem_reserves.load_scenario(source)
        steady = timed(partial(fem_reserves.steady_state, scenario), 4, time.process_time)[0]
        follow = partial(fem_reserves.find_tipping_points, scenario, vary=key, to=end)
        seconds, result = timed(follow, 1, time.process_time)
        counts = f"{len(result.branch['value'])} | {len(result.points['value'])}"
        print(
            f"| {name} | `{key}` | {counts} | {seconds:.1f} | {seconds / steady:.0f} |", flush=True
        )
