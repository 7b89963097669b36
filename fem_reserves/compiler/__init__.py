"""Changes to Numba's compiler that shorten a first run. They use its internals."""
