"""The three methods by name. Each takes a problem and its checkpoints, and gives a solution."""

from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.grid.solve import solve_grid
from fem_reserves.solvers.well_mixed import solve_well_mixed

SOLVERS = {"fem": solve_fem, "grid": solve_grid, "ode": solve_well_mixed}
