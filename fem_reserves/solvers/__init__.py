"""Three methods with one signature: `solve(problem, journal) -> Solution`."""
