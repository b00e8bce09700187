"""What absorbing walls must satisfy, and the refusal of methods that cannot serve them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from pfp_jax._runtime._arrays import AnyArray, is_traced, namespace
from pfp_jax._runtime._tracing import without_derivatives
from pfp_jax.core._boundaries import Boundary, Pair, Walls

if TYPE_CHECKING:
    from pfp_jax.core._sde import PeriodicSDE

_PHASES = (np.arange(2048) + 2**-0.5) / 2048
"""At which a moving wall is looked at. They miss the simple fractions where forcing jumps."""
_MISMATCH = 1e-3
"""The share of its own travel by which a wall may fail to repeat, as for the coefficients."""
_ROUNDING = 1e-5
"""The same as a share of its distance from zero: room for a formula in float32."""
_FLOAT32 = float(np.finfo(np.float32).eps)


def absorbing_walls(sde: "PeriodicSDE") -> dict[int, Walls]:
    """By coordinate, the walls that have an absorbing end."""
    axes = enumerate(sde.axes)
    return {i: axis for i, axis in axes if isinstance(axis, Walls) and any(axis.absorbs)}


def resetting_walls(sde: "PeriodicSDE") -> dict[int, Walls]:
    return {index: walls for index, walls in absorbing_walls(sde).items() if walls.resets}


def exits_of(sde: "PeriodicSDE") -> tuple[tuple[int, str], ...]:
    """For each absorbing wall, its coordinate and "low" or "high"."""
    return tuple(
        (index, end)
        for index, walls in absorbing_walls(sde).items()
        for end, absorbs in zip(("low", "high"), walls.absorbs, strict=True)
        if absorbs
    )


def is_quasi_stationary(sde: "PeriodicSDE") -> bool:
    """Whether paths are lost for good, so that only the law of the survivors can repeat."""
    return any(not walls.resets for walls in absorbing_walls(sde).values())


def refuse_absorbing(sde: "PeriodicSDE", method: str, instead: str = "") -> None:
    """For a public `method`, such as "pfp.train", that has no rule for absorbing walls."""
    for index, walls in absorbing_walls(sde).items():
        instead = instead or "Use pfp.periodic_density, pfp.first_passage or pfp.monte_carlo."
        raise ValueError(
            f"{method} cannot serve absorbing walls{' with a reset' if walls.resets else ''}, and "
            f"`sde` has {walls} in coordinate {index}. {instead}"
        )


class _Fault(NamedTuple):
    where: Bool[AnyArray, " phases"]
    message: str


def _faults(walls: Walls, period: Float[ArrayLike, ""]) -> list[_Fault]:
    times = _PHASES.copy() * period  # JAX remembers the precision at which it saw an array
    ends = walls.ends_at(times)
    xp = namespace(walls, ends)
    faults = []
    if walls.moves:
        for side, later in enumerate(walls.ends_at(times + period)):
            if walls.absorbs[side]:
                end, name = ends[side], ("low", "high")[side]
                allowed = _MISMATCH * xp.ptp(end) + _ROUNDING * xp.abs(end).max()
                not_periodic = (
                    f"`{name}` is not periodic: it is elsewhere one period later. A moving wall "
                    f"must have the model's `period`; for a table or a pulse, write t % period"
                )
                faults.append(_Fault(~xp.isfinite(end), f"`{name}` is not finite. Correct it"))
                faults.append(_Fault(xp.abs(later - end) > allowed, not_periodic))
    return faults + [_Fault(*rule) for rule in walls.broken_rules(*ends)]


def check_walls(sde: "PeriodicSDE") -> None:
    """That the walls repeat, never cross, and keep the reset between them, if values are known."""
    for index, walls in absorbing_walls(sde).items():
        with np.errstate(invalid="ignore"):
            faults = _faults(without_derivatives(walls), without_derivatives(sde.period))
        for where, message in faults:
            if not is_traced(where) and np.any(where):
                phase = _PHASES[np.argmax(where)]
                when = f", at {phase:.3f} of the period" if walls.moves else ""
                raise ValueError(f"In {walls} of coordinate {index}{when}: {message}.")


def walls_are_faulty(sde: "PeriodicSDE") -> list[Bool[AnyArray, ""]]:
    """For each of the errors of `check_walls`, whether it applies. The model may be traced."""
    faults = [f for walls in absorbing_walls(sde).values() for f in _faults(walls, sde.period)]
    return [namespace(where).any(where) for where, _ in faults]


def _widest(axis: Boundary, period: Float[ArrayLike, ""]) -> Pair:
    if not axis.moves:
        return axis.limits
    low, high = axis.ends_at(_PHASES.copy() * period)
    return low.min(), high.max()


def widest_ends(sde: "PeriodicSDE") -> Float[np.ndarray, "2 dim"]:
    """The least and the greatest value that each coordinate of a concrete model can ever take."""
    return np.array([_widest(axis, sde.period) for axis in sde.boundaries]).T


def check_ever_inside(name: str, sde: "PeriodicSDE", x: Float[np.ndarray, "n dim"]) -> None:
    """Refuse states of no particular time that are beyond a wall at all times, if that is known."""
    for index, axis in enumerate(sde.boundaries):
        if isinstance(axis, Walls) and not is_traced(ends := _widest(axis, sde.period)):
            low, high = np.array(ends)
            # A state that was on an absorbing wall may have been rounded to float32 there.
            slack = _FLOAT32 * np.abs(x[:, index]) * any(axis.absorbs)
            if np.any((x[:, index] + slack < low) | (x[:, index] - slack > high)):
                raise ValueError(
                    f"`{name}` lies outside {axis} in coordinate {index}. Start inside."
                )


def box_inside(
    sde: "PeriodicSDE", bounds: Sequence[tuple[float, float]]
) -> Float[AnyArray, "2 dim"]:
    """The part of a box that is between the absorbing walls at t = 0, for chains to start in."""
    box: list[Any] = [np.array(ends) for ends in bounds]
    for index, walls in absorbing_walls(sde).items():
        ends = walls.ends_at(0.0)
        box[index] = namespace(ends).clip(box[index], *ends)
    return namespace(box).stack(box, axis=1)


def are_inside(
    sde: "PeriodicSDE", t: Float[ArrayLike, "..."], x: Float[AnyArray, "... dim"]
) -> Bool[AnyArray, "... dim"]:
    """Whether each coordinate is between its walls at time t. On an absorbing wall it is not."""
    columns = [axis.contains(t, x[..., i]) for i, axis in enumerate(sde.boundaries)]
    xp = namespace(columns)
    return xp.stack(xp.broadcast_arrays(*columns), axis=-1)


def check_inside(
    name: str, sde: "PeriodicSDE", t: Float[ArrayLike, ""], x: Float[AnyArray, "... dim"]
) -> None:
    """Refuse starts that are outside the walls at time t, if values are known."""
    inside = are_inside(*without_derivatives((sde, t, x)))
    if is_traced(inside) or inside.all():
        return
    index = int(np.argwhere(~inside)[0, -1])
    axis = sde.boundaries[index]
    when = f" at t={float(without_derivatives(t)):g}" if axis.moves else ""
    on = ", or on its absorbing end," if any(axis.absorbs) else ""
    raise ValueError(f"`{name}` lies outside {axis}{on} in coordinate {index}{when}. Start inside.")
