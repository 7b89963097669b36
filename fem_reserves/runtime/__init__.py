"""What runs things: compiling, parallel work, checkpoints, files, limits, notes and errors."""
