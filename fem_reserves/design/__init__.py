"""Enumeration, scores and simulated outcomes of designs."""
