"""The flux of a periodic density through absorbing walls."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from pfp_jax._runtime._arrays import AnyArray, contract, is_traced, namespace, on_host
from pfp_jax.core import _checks
from pfp_jax.core._absorbing import exits_of
from pfp_jax.core._gridded import GridDensity, check_density
from pfp_jax.core._interpolation import lagrange
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.core._walled import WalledDensity
from pfp_jax.discretisation._elements import Elements, radau
from pfp_jax.sampling._exit_counts import counted_exit_rate

Times = Float[AnyArray, "*times"]


def _as_times(t: Any) -> Times:
    try:
        times = namespace(t).asarray(t, float)
    except (TypeError, ValueError):
        times = np.array(np.nan)
    if not is_traced(times) and not np.isfinite(times).all():
        raise ValueError(f"`t` must be a finite time, or an array of them, but got {t!r}.")
    return times


def _between_nodes(elements: Elements, rates: Float[AnyArray, " nodes"], phases: Times) -> Times:
    """Where the forcing jumps the flux may too, so an element then keeps to its own nodes."""
    xp, first = namespace(rates, phases, elements), 0 if elements.jumps else -1
    element, local = elements.locate(phases)
    indices = element[..., None] * elements.stages + np.arange(first, elements.stages)
    weights = lagrange(np.append(0, radau(elements.stages)[0])[1 + first :], local)
    return (xp.asarray(rates)[indices] * weights).sum(axis=-1)


def exit_rate(
    sde: PeriodicSDE,
    density: GridDensity,
    t: Float[ArrayLike, "*times"] | Sequence[float] | None = None,
) -> Times:
    """The probability that leaves by all the absorbing walls in unit time, ∮ J·n dS.

    With a reset it is the firing rate. For a quasi-stationary density it is the survivors' rate of
    escape. It has derivatives if the density does.

    Args:
        sde: a model with absorbing `Walls`.
        density: the model's, from `solve`, `periodic_density` or `monte_carlo`.
        t: a time, or an array of them. By default, the mean over the period.

    Returns:
        The rate, with the shape of `t`.

    References:
        N. Brunel and V. Hakim, Fast global oscillations in networks of integrate-and-fire neurons
        with low firing rates, Neural Comput. 11, 1621 (1999).

    Examples:
        >>> walls = pfp.Walls(-jnp.inf, 1.0, absorbing="high", reset=0.0)
        >>> neuron = pfp.PeriodicSDE(lambda t, v: 2 + 0 * v, 1.0, 1.0, 1, axes={0: walls})
        >>> u = pfp.solve(neuron, pfp.Grid([(-4, 1)], 100))
        >>> print(f"{pfp.exit_rate(neuron, u):.3f}")  # it climbs from 0 to 1 at a speed of 2
        2.000
    """
    _checks.instance("sde", sde, PeriodicSDE)
    if not exits_of(sde):
        raise ValueError(
            "`sde` has no absorbing wall, so nothing leaves. Give it one, as with axes={0: "
            'pfp.Walls(low, high, absorbing="high")}, or see pfp.current.'
        )
    check_density(sde, density)
    times = None if t is None else _as_times(t)
    if isinstance(density, WalledDensity):
        elements: Any = density._timeline
        rates = on_host(density._rates).sum(axis=1)
        if times is None:
            return contract(elements.quadrature, rates)[()]
        return _between_nodes(elements, rates, times / on_host(density.period))[()]
    if density._exits is None:
        raise ValueError(
            f"`density`, by {density.settings['method']}, has no record of exits. Pass one that "
            f"pfp.solve, pfp.periodic_density or pfp.monte_carlo found for this model."
        )
    if times is None:
        return sum(density.diagnostics.get(name, 0) for name in ("firing_rate", "escape_rate"))
    return counted_exit_rate(density, times)[0][()]
