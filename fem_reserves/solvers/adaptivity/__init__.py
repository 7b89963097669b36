"""Choosing a mesh that suits the problem, and the error bars of what is found on it."""
