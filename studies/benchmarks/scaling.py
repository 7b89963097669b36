"""How the default two-species run grows with the mesh. Each size runs in a process of its own."""

import multiprocessing
import resource

from timing import posed, timed

from fem_reserves.solvers.fem.solve import solve_fem


def measure(size: float) -> str:
    solve_fem(posed({"mesh.size": 0.12, "time.end": 1}))
    problem = posed({"mesh.size": size})
    meshing, _ = timed(lambda: problem.mesh)
    seconds, solution = timed(lambda: solve_fem(problem))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    nodes, count = solution.measures["nodes"], solution.statistics["factorisations"]
    return f"| {size} | {nodes:,} | {meshing:.1f} | {seconds:.1f} | {count} | {memory:,.0f} |"


if __name__ == "__main__":
    print("| Mesh size | Nodes | Meshing (s) | Solving (s) | Factorisations | Peak memory (MB) |")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for row in pool.imap(measure, (0.04, 0.02, 0.011, 0.006)):
            print(row, flush=True)
