"""Equations, the fence law and parameters. No meshes and no files."""
