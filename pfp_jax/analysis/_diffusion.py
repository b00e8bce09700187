"""How fast paths spread around a circle."""

import functools

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray
from pfp_jax.analysis._estimates import Scalar, as_number, solved
from pfp_jax.core import _checks
from pfp_jax.core._boundaries import Edge
from pfp_jax.core._gridded import GridDensity
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._period import Nodal
from pfp_jax.grid_solvers._equations import Equations, fine_and_rough

_CELLS_PER_ORDER = 1.75
"""So that a stencil does not reach round the circle, even on the rougher grid."""


def _moments(equations: Equations, axis: int, u: Nodal) -> Float[AnyArray, "2 nodes cells"]:
    """Σⱼ Lᵢⱼ (xᵢ − xⱼ)ⁿ uⱼ for n = 1 and 2, with distances taken the short way round.

    They are commutators of L with x. No one x is continuous all round, so each block of rows has
    its own, which jumps beyond the reach of their stencils.
    """
    grid, reach = equations.operator.grid, equations.operator.order // 2
    size, cell = grid.shape[axis], np.indices(grid.shape)[axis].ravel()
    block, moved, total = size - 2 * reach, equations.space(u), 0.0
    for first in range(0, size, block):
        x = ((cell - first + reach) % size - size / 2) * grid.spacing[axis]
        once, twice = equations.space(x * u), equations.space(x**2 * u)
        both = equations.xp.stack([x * moved - once, x**2 * moved - 2 * x * once + twice])
        total = total + both * (cell // block == first // block)
    return total


def _diffusion(axis: int, equations: Equations) -> Scalar:
    """The second cumulant of the discrete equations' own winding. The local noise and the wells'
    pull then cancel exactly, and what a high barrier leaves of them keeps its digits."""

    def mean(u: Nodal) -> Scalar:
        return equations.elements.quadrature @ u @ equations.operator.weights

    masses = equations.settle().masses
    flow, spreading = _moments(equations, axis, masses)
    lead = equations.respond(flow - mean(flow) * masses)
    return mean(spreading / 2 + _moments(equations, axis, lead)[0]) / equations.sde.period


def effective_diffusion(sde: PeriodicSDE, density: GridDensity, axis: int = 0) -> Scalar:
    """lim Var X(t) / 2t, where X is the distance travelled around the circle `axis`.

    It solves (∂ₜ − L)z = (f − v)u − ∇·(Σu) for the lead z of the paths that are at x, and returns
    the mean of ½Σu + fz, with f and Σ along the axis and v the mean velocity. The noise may be
    degenerate, as an underdamped particle's is. It works under `jit`, `vmap` and `grad`.

    Args:
        sde: the model.
        density: the model's, from `solve` or `periodic_density`.
        axis: a coordinate that is a `Circle`.

    Returns:
        A number. Outside JAX's transformations it is an `Estimate`, a float with an `error`.

    References:
        P. Reimann and others, Phys. Rev. Lett. 87, 010602 (2001), give it in closed form for a
        tilted washboard, as in the example.

    Examples:
        >>> axes = {0: pfp.Circle(0, 2 * np.pi)}
        >>> sde = pfp.PeriodicSDE(lambda t, x: 1 - jnp.cos(x), 0.2**0.5, 1.0, 1, axes=axes)
        >>> u = pfp.solve(sde, pfp.Grid([(0, 2 * np.pi)], 64))
        >>> print(f"{pfp.effective_diffusion(sde, u):.3f}")  # free diffusion would give 0.1
        0.411
    """
    density = solved(sde, density, "pfp.effective_diffusion")
    (axis,) = _checks.axis_list("axis", [axis], sde.dim)
    if not sde.boundaries[axis].is_periodic or density._edges[axis][0] != Edge.WRAP:
        raise ValueError(
            f"`axis` {axis} must be a pfp.Circle that the grid covers whole. On any other axis "
            f"paths do not spread without limit; see pfp.correlation."
        )
    cells, least = density.grid.shape[axis], _CELLS_PER_ORDER * density.settings["order"]
    if cells < least:
        raise ValueError(
            f"`density` has {cells} cells around `axis` {axis}, too few for its stencils to tell "
            f"the two ways round apart. Solve on {np.ceil(least):.0f} or more."
        )
    found = fine_and_rough(sde, density, functools.partial(_diffusion, axis))
    return as_number("The effective diffusion", density, *found)
