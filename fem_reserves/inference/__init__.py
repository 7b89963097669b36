"""Fitting the keys of [uncertain] to surveys, and testing the fit."""
