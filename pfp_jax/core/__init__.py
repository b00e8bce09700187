"""The SDE, its boundaries, grids, results and errors."""
