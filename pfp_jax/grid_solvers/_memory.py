"""The memory that a solve on a grid takes, and keeping its coefficients small."""

import numpy as np
from jaxtyping import Float

from pfp_jax.core import _checks
from pfp_jax.core._grid import Grid
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._fields import checked_fields
from pfp_jax.discretisation._jax_period import MAX_FACTOR_BYTES, restart_length
from pfp_jax.discretisation._operator import Fields, Operator
from pfp_jax.discretisation._scipy_period import inverse_bytes, krylov_basis
from pfp_jax.grid_solvers._backends import Route

_VALUES_AT_ONCE = 2**17
"""The model is evaluated at about so many cells and times together, or else at one time."""
_WORK_VECTORS = {"scipy": 8, "jax": 12}
"""Solutions, residuals and temporaries that live beside the Krylov basis."""
_JAX_FIELD_COPIES = 3
_BYTES_PER_CELL = 2200
"""For what SciPy keeps once for all times: the second-order stencils and the averaged operator."""


def compact_fields(
    sde: PeriodicSDE, operator: Operator, phases: Float[np.ndarray, " times"]
) -> Fields:
    """`checked_fields`, with each field that never changes stored as one row, and broadcast."""
    cells, fields = operator.grid.cells, list[np.ndarray]()
    count = max(1, _VALUES_AT_ONCE // cells)
    for start in range(0, len(phases), count):
        times = slice(start, start + count)
        parts = checked_fields(sde, operator, phases[times])
        fields = fields or [np.broadcast_to(p[0].copy(), (len(phases), cells)) for p in parts]
        for index, part in enumerate(parts):
            if not fields[index].flags.writeable:
                if (part == fields[index][0]).all():
                    continue
                fields[index] = fields[index].copy(order="C")
            fields[index][times] = part
    return fields


def bytes_needed(
    grid: Grid, nodes: int, backend: Route = "scipy", like: Fields | None = None
) -> float:
    """At most, for Krylov vectors, coefficients and the preconditioner.

    `like` are the model's `compact_fields` at other times. Without them all are taken to change.
    A stalling solve in two dimensions may take more, if there is room: see `Period.sharpen`.
    """
    unknowns, fields = grid.cells * nodes, grid.dim * (grid.dim + 2)
    if backend == "jax":
        factors = min(4 * grid.cells / max(grid.shape) * unknowns, MAX_FACTOR_BYTES)
        vectors = 2 * restart_length(grid, unknowns) + _WORK_VECTORS["jax"]
        return 8 * (vectors + _JAX_FIELD_COPIES * fields) * unknowns + factors
    if like is not None:
        fields = sum(field.flags.writeable for field in like)
    basis = krylov_basis(grid, unknowns, repeated=True).bytes_per_unknown
    each = basis + 8 * (_WORK_VECTORS["scipy"] + fields) + inverse_bytes(grid)
    return each * unknowns + _BYTES_PER_CELL * grid.cells


def check_memory(grid: Grid, nodes: int, backend: Route) -> None:
    require = _checks.require_device_memory if backend == "jax" else _checks.require_memory
    what = f"`grid`, with {grid.cells:,} cells at {nodes} times,"
    require(bytes_needed(grid, nodes, backend), what, "Use a smaller `shape` or fewer `layers`.")
