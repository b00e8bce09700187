"""The other coordinates of a path that is held at its reset, through the refractory time.

They obey a Fokker–Planck equation on the wall's faces, with one dimension fewer. Its mean over
time is exponentiated, which is exact however stiff it is. What varies is added by Strang's
splitting, extrapolated to fourth order.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from pfp_jax._runtime import _loops
from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._coefficients import coefficients, has_tracers, traced_coefficients
from pfp_jax.core._grid import Grid
from pfp_jax.core._interpolation import gauss
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.discretisation._elements import Elements
from pfp_jax.discretisation._operator import JaxOperator, Operator, SciPyOperator

Faces = Float[AnyArray, "nodes faces"]

STEPS = 16
"""Through a refractory time of up to one period. With them a forcing is followed to about 10⁻⁵."""
_GAUSS_POINTS = 2
"""In each step, for the mean of the coefficients."""
_TAYLOR_TERMS = 4
_SAME = 1e-13
"""Of their size: coefficients that vary by less than this do so by rounding."""


def _face_operator(operator: Operator, axis: int) -> Operator:
    def others(items: tuple) -> tuple:
        return items[:axis] + items[axis + 1 :]

    grid = Grid(others(operator.grid.bounds), others(operator.grid.shape))
    return Operator(grid, others(operator.edges), operator.order, correlated=operator.correlated)


def _exponential(operator: Operator, fields: list[AnyArray]) -> Float[AnyArray, "faces faces"]:
    """Of the transpose, so that it acts on rows from the right."""
    if namespace(fields) is np:
        return scipy.linalg.expm(operator.matrix(fields).toarray().T)
    size = operator.grid.cells
    rows = [jnp.broadcast_to(field, (size, size)) for field in fields]
    return jax.scipy.linalg.expm(JaxOperator(operator, rows)(jnp.eye(size)))


class Held(eqx.Module):
    """The propagator from a refractory time before each node, up to that node."""

    operator: Operator = eqx.field(static=True)
    steady: Float[AnyArray, "faces faces"]
    """The mean operator's, over half a step. If nothing varies, over the whole time."""
    varying: list[Float[AnyArray, "steps nodes faces"]] | None
    """The fields less their mean, integrated over each step."""

    @classmethod
    def of(
        cls,
        sde: PeriodicSDE,
        whole: Operator,
        axis: int,
        elements: Elements,
        wait: Float[AnyArray, ""],
        steps: int,
    ) -> Self:
        """`wait` is in periods, and the number of `steps` is even."""
        operator, others = _face_operator(whole, axis), np.delete(np.arange(sde.dim), axis)
        xp = jnp if has_tracers(sde) else namespace(elements)
        evaluate = coefficients if xp is np else traced_coefficients
        faces = np.insert(operator.grid.points.reshape(-1, sde.dim - 1), axis, 0, axis=1)
        points = faces + np.eye(sde.dim)[axis] * sde.boundaries[axis].reset  # type: ignore[attr-defined]

        def fields(phases: AnyArray) -> list[AnyArray]:
            drift, covariance = evaluate(sde, phases.reshape(-1, 1) % 1, points)
            own = drift[..., others], covariance[..., others[:, None], others]
            return [wait * f for f in operator.fields(*(sde.period * part for part in own))]

        if elements.stages == 1:
            return cls(operator, _exponential(operator, [f[0] for f in fields(np.zeros(1))]), None)
        left = 1 - (np.arange(steps) + 0.5 + gauss(_GAUSS_POINTS)[0][:, None]) / steps
        phases = elements.nodes - wait * left[..., None]
        in_steps = [f.reshape(*phases.shape, -1).mean(axis=0) for f in fields(phases)]
        means = [f.mean(axis=(0, 1)) for f in in_steps]
        if xp is np and all(np.ptp(f, axis=(0, 1)).max() <= _SAME * abs(f).max() for f in in_steps):
            return cls(operator, _exponential(operator, means), None)
        varying = [(f - mean) / steps for f, mean in zip(in_steps, means, strict=True)]
        return cls(operator, _exponential(operator, [f / (2 * steps) for f in means]), varying)

    def _split(self, flow: Faces, together: int, transpose: bool) -> Faces:
        """By Strang's splitting, with so many steps taken as one."""
        assert self.varying is not None
        xp, half = namespace(self, flow), self.steady.T if transpose else self.steady
        merged = [f.reshape(-1, together, *flow.shape).sum(axis=1) for f in self.varying]
        count, bind = len(merged[0]), SciPyOperator if xp is np else JaxOperator

        def drifted(flow: Faces) -> Faces:
            for _ in range(together):
                flow = flow @ half
            return flow

        def step(index: int, flow: Faces) -> Faces:
            index = count - 1 - index if transpose else index
            change = bind(self.operator, [xp.asarray(f)[index] for f in merged])
            total = flow = drifted(flow)
            for term in range(_TAYLOR_TERMS, 0, -1):
                total = flow + change(total, transpose) / term
            return drifted(total)

        return _loops.for_loop(xp, count, step, flow)

    def __call__(self, flow: Faces, transpose: bool = False) -> Faces:
        if self.varying is None:
            return flow @ (self.steady.T if transpose else self.steady)
        return (4 * self._split(flow, 1, transpose) - self._split(flow, 2, transpose)) / 3

    def error(self, flow: Faces) -> Faces:
        """Of the splitting before it is extrapolated, and so on the safe side."""
        if self.varying is None:
            return 0 * flow
        return (self._split(flow, 1, False) - self._split(flow, 2, False)) / 3
