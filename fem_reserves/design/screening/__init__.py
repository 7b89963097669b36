"""Every design's value under the whole model: on coarse meshes first, and finer where it counts."""
