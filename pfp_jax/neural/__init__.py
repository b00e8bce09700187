"""Neural solvers."""
