"""Delaying a periodic function that is known at the nodes of time elements."""

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._interpolation import gauss, lagrange
from pfp_jax.discretisation._elements import Elements, radau


def delay_matrix(elements: Elements, lag: Float[AnyArray, ""]) -> Float[AnyArray, "nodes nodes"]:
    """From j(t) to j(t − lag), with time in periods.

    The delayed polynomials are projected on the elements, and not just read at the nodes. So the
    integral over each element is exact, even where j jumps, and no probability is lost.
    """
    xp, count = namespace(elements, lag), len(elements)
    edges, widths, lag = xp.asarray(elements.edges), xp.asarray(elements.widths), lag % 1
    # Cut the span from `lag` to 1 + `lag` at the delayed edges, and at the elements' own.
    own = edges[:-1] + (edges[:-1] <= lag)
    cuts = xp.concatenate([edges[:-1] + lag, own])
    order = xp.argsort(cuts, stable=True)
    starts = cuts[order]
    lengths = xp.diff(starts, append=1 + lag)
    source = xp.cumsum(order < count) - 1
    turns, target = xp.divmod(xp.cumsum(order >= count) + (edges[:-1] <= lag).sum() - 1, count)

    offsets, weights = gauss(elements.stages)
    times = starts[:, None] + lengths[:, None] * (offsets + 0.5)

    def basis(element: AnyArray, shift: AnyArray) -> Float[AnyArray, "pieces points stages"]:
        local = (times - (edges[element] + shift)[:, None]) / widths[element][:, None]
        return lagrange(radau(elements.stages)[0].copy(), local)

    tested = basis(target, turns) * (lengths[:, None] * weights.copy())[..., None]
    blocks = xp.einsum("pgi,pgj->pij", tested, basis(source, lag))
    matrix = xp.zeros((count, count, elements.stages, elements.stages))
    if xp is np:
        np.add.at(matrix, (target, source), blocks)
    else:
        matrix = matrix.at[target, source].add(blocks)
    # Radau's rule is exact for the product of two such polynomials, so the mass matrix is diagonal.
    return (
        xp.swapaxes(matrix, 1, 2).reshape(count * elements.stages, -1)
        / elements.quadrature[:, None]
    )
