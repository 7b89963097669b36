"""Solving the Stage II model, prey only, for many designs."""
