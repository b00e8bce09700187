"""Sliding windows along one axis of an array, in NumPy or in JAX."""

import functools

from jaxtyping import Float, Shaped

from pfp_jax._runtime._arrays import AnyArray, namespace


def _padded(
    values: Shaped[AnyArray, "..."], before: int, after: int, axis: int, mode: str
) -> AnyArray:
    widths = [(0, 0)] * values.ndim
    widths[axis] = (before, after)
    return namespace(values).pad(values, widths, mode)


def difference(
    values: Float[AnyArray, "*shape"], order: int, axis: int, wraps: bool
) -> Float[AnyArray, "*shape"]:
    """|A centred difference|: of even order at each cell, of odd order at the face after it."""
    xp, sides = namespace(values), (order // 2, order - order // 2)
    if wraps:
        return xp.abs(xp.diff(_padded(values, *sides, axis, "wrap"), order, axis))
    return _padded(xp.abs(xp.diff(values, order, axis)), *sides, axis, "edge")


def largest_nearby(
    values: Shaped[AnyArray, "*shape"], reach: int, axis: int, wraps: bool
) -> Shaped[AnyArray, "*shape"]:
    """The maximum over `reach` cells to each side along one axis."""
    xp, size = namespace(values), values.shape[axis]
    padded = xp.moveaxis(_padded(values, reach, reach, axis, "wrap" if wraps else "edge"), axis, 0)
    windows = (padded[start : start + size] for start in range(2 * reach + 1))
    return xp.moveaxis(functools.reduce(xp.maximum, windows), 0, axis)
