"""Targets for features, and the least area of a reserve."""
