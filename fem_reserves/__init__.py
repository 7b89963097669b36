"""Finite-element design of nature reserves with leaky fences."""
