"""Convergence, comparison of methods, and the reduced ODE."""
