"""Approximate inverses of A W Aᵀ + λ in JAX, where no choice may depend on a value."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from pfp_jax._runtime._arrays import contract
from pfp_jax.core import _checks
from pfp_jax.discretisation._constraints import JaxConstraints, Rows
from pfp_jax.grid_solvers._frequencies import (
    RIDGE,
    WIDEST_BAND,
    Bands,
    Preconditioner,
    axis_modes,
    factorises,
    is_singular,
    row_scales,
    scattered_layers,
)
from pfp_jax.linalg._axis_modes import AxisModes
from pfp_jax.linalg._block_tridiagonal import BlockTridiagonal, stored_entries
from pfp_jax.linalg._stencil_matrix import StencilMatrix, neighbours


def fourier_in_jax(
    matrix: JaxConstraints, weights: Float[Array, " cells"], shift: Float[ArrayLike, ""]
) -> Preconditioner:
    pattern, bands = matrix.pattern, Bands.of(matrix.pattern, WIDEST_BAND)
    order, shape = pattern.space.order if factorises(pattern) else 2, pattern.space.grid.shape
    weights, space = weights.reshape(shape), pattern.space.with_order(order)

    def in_space(fields: list[Array]) -> StencilMatrix:
        rows = space.stencil_matrix(fields)
        return rows.with_entries(rows.entries * row_scales(pattern, order).reshape(shape))

    def gram(rows: StencilMatrix) -> StencilMatrix:
        adjoint = rows.T
        return rows @ adjoint.with_entries(weights * adjoint.entries)

    means, chosen = [field.mean(axis=0) for field in matrix.fields], scattered_layers(pattern)
    changes = [(field - mean)[chosen] for field, mean in zip(matrix.fields, means, strict=True)]
    scatter = jax.lax.map(lambda fields: gram(in_space(fields)), changes)
    average = in_space(means)
    square = gram(average)
    square = square.with_entries(square.entries + scatter.entries.mean(axis=0))
    own = StencilMatrix.diagonal_of(weights, average.wraps)
    cross = average @ own
    parts = [square, cross, cross.T, own]
    present = neighbours(pattern.box_shape, square.offsets, square.wraps)[1]
    stacked = jnp.stack([jnp.stack([m.at_offset(o) for o in square.offsets]) for m in parts])
    stacked = present * stacked[(slice(None), slice(None), *pattern.box)]

    def system(shares: Array, is_first: Array) -> StencilMatrix:
        normal = square.with_entries(contract(shares, stacked))
        diagonal = normal.diagonal().real
        ridge = shift + RIDGE * diagonal
        if is_singular(pattern):
            heaviest = jnp.arange(weights.size).reshape(shape) == weights.argmax()
            ridge += is_first * heaviest * diagonal
        return normal.plus_diagonal(ridge)

    each_band = bands.shares, np.arange(len(bands.spans)) == 0
    if factorises(pattern):
        needed = 16 * stored_entries(square.cropped(pattern.box)) * len(bands.spans)
        fix = 'Use a smaller `shape`, order=2, or backend="scipy".'
        _checks.require_device_memory(needed, "Factorising on this `grid`", fix)
        inverses = jax.lax.map(lambda band: BlockTridiagonal(system(*band)), each_band)
    else:
        modes = axis_modes(pattern)
        inverses = jax.lax.map(lambda band: AxisModes.of(system(*band), modes), each_band)

    sliced = [jax.tree.map(lambda a, i=i: a[i], inverses) for i in range(len(bands.spans))]

    def solve(band: int, rhs: Complex[Array, "rows n"]) -> Complex[Array, "rows n"]:
        inverse = sliced[band]
        return inverse.solve(rhs) if factorises(pattern) else inverse.solve(rhs.T, modes).T

    def precondition(residual: Rows) -> Rows:
        spectrum = jnp.fft.rfft(residual.T, pattern.layers)
        solved = [solve(band, spectrum[:, span]) for band, span in enumerate(bands.spans)]
        scaled = jnp.concatenate(solved, axis=1) * bands.scales
        return jnp.fft.irfft(scaled, pattern.layers).T[: len(residual)]

    return precondition


def _gram_diagonal(
    rows: StencilMatrix, weights: Float[Array, " *shape"]
) -> Float[Array, " *shape"]:
    return rows.with_entries(jnp.abs(rows.entries) ** 2)(weights)


def jacobi_in_jax(
    matrix: JaxConstraints, weights: Float[Array, " cells"], shift: Float[ArrayLike, ""]
) -> Preconditioner:
    """The diagonal alone: nothing to factorise, but far more iterations."""
    pattern = matrix.pattern
    weights, count = weights.reshape(pattern.space.grid.shape), pattern.timeline.count

    def parts(space: StencilMatrix) -> tuple[Array, Array]:
        """From a layer's columns, in the step that it starts and in the step that it ends."""
        starting = ((1 - pattern.theta) * space).plus_diagonal(count)
        ending = (pattern.theta * space).plus_diagonal(-count)
        return tuple(_gram_diagonal(m, weights)[pattern.box].ravel() for m in (starting, ending))  # type: ignore[return-value]

    starting, ending = jax.vmap(parts)(matrix.stencils)
    diagonal = (starting + jnp.roll(ending, -1, axis=0))[: pattern.steps] + shift
    return lambda residual: residual / diagonal
