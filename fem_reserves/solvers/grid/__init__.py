"""Explicit Euler finite differences. They share no discretisation with the finite elements."""
