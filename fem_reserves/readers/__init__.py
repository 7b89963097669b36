"""Reading a user's outlines, maps, tables and meshes, and placing them in the plane."""
