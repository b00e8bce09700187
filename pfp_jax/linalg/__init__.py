"""Krylov solvers and preconditioners, for SciPy and for JAX."""
