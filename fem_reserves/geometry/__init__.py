"""Landscapes, reserves, meshes, and the files that describe them."""
