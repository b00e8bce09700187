"""Sampling coupling times."""

import math
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from pfp_jax._runtime import _tracing
from pfp_jax._runtime._arrays import AnyArray, is_traced
from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax.core import _checks, _mistakes
from pfp_jax.core._absorbing import refuse_absorbing
from pfp_jax.core._coefficients import has_tracers
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.coupling import _kernels, _plain, _traced
from pfp_jax.coupling._batch import capacity
from pfp_jax.coupling._request import Request, Scalar
from pfp_jax.coupling._schedule import SPLITTING_GROUPS
from pfp_jax.coupling._survival import CouplingTimes
from pfp_jax.sampling import _settling
from pfp_jax.sampling._traced import as_starts as as_traced_starts

_FAR = {
    "reflection": _kernels.reflection,
    "independent": _kernels.independent,
    "synchronous": _kernels.synchronous,
    "maximal": _kernels.reflection,
}
"""What each named coupling does while the copies are apart."""
_LEAST_GROUP_FOR_SPLITTING = 16
"""A smaller group could lose all its pairs between two splittings."""
_BYTES_PER_TIME = 80
"""A time, a weight and a label, in the copies that gathering and sorting make."""


def coupling_times(
    sde: PeriodicSDE,
    x0: Any,
    y0: Any = None,
    pairs: float = 10**5,
    *,
    key: PRNGKeyArray,
    coupling: str | _kernels.Kernel = "reflection",
    switch: Scalar | None = None,
    dt: Scalar | None = None,
    t0: Scalar = 0.0,
    horizon: Scalar | None = None,
    burn_in: Scalar | None = None,
    splitting: bool = False,
    depth: float = 1e-12,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    progress: bool = True,
) -> CouplingTimes:
    """Sample τ, the time at which two coupled Euler–Maruyama chains meet.

    Its tail bounds the distance between their laws p and q:

        ∫ |p(t, x) − q(t, x)| dx ≤ 2 P(τ > t)

    Given `dt` and `horizon`, it works under `jit` and `vmap`, without `splitting` or `checkpoint`.
    The result's `status` then stands in for warnings, and for errors that depend on values.

    Args:
        sde: the model.
        x0, y0: the two starts, at time `t0`; or several of shape `(n, dim)`, taken in turn.
            Without `y0`, the second copy starts from a draw of the periodic measure.
        pairs: how many times to sample.
        key: a JAX random key.
        coupling: "reflection", "independent" or "synchronous", which act until the copies are
            close and then give way to maximal coupling; "maximal" throughout; or a kernel like
            those in `pfp.coupling`, used as it is.
        switch: how close, in units of σ√dt. The default is 2, or no limit for reflection with
            additive noise, which loses nothing by trying to meet at every step.
        dt: the longest time step. By default a pilot run picks it.
        t0: the time of the start, from which τ counts.
        horizon: pairs that have not met by then are censored. By default, 100 periods or
            200,000 steps, whichever is longer.
        burn_in: without `y0`, how long paths run before they count as draws of the periodic
            measure. By default until they have mixed; under `jit` or `vmap`, for the `horizon`.
        splitting: keep about `pairs` pairs alive by cloning survivors with weights. A few thousand
            pairs are then plenty.
        depth: the survival probability at which splitting ends.
        checkpoint, checkpoint_every, progress: as in `monte_carlo`.

    Returns:
        Times for `fit_rate`. Their diagnostics hold `censored`, `blown_up`, `pair_steps` (those
        of live pairs) and `efficiency` (their share of all the steps computed).

    Raises:
        ValueError: if the noise is degenerate, so that two copies cannot meet.

    References:
        Li and Sun, "Data-driven computation for periodic stochastic differential equations", §5.
        Lindvall and Rogers, "Coupling of multidimensional diffusions by reflection", Annals of
        Probability 14, 1986.

    Examples:
        >>> sde, key = pfp.models.linear(), jax.random.key(0)  # dX = (sin t − X) dt + dW
        >>> times = pfp.coupling_times(sde, [-1.0], [1.0], 10**5, key=key, dt=0.01)
        >>> print(f"{times.survival(1.0):.1f}")  # erf(1 / √(e² − 1))
        0.4
    """
    _checks.instance("sde", sde, PeriodicSDE)
    refuse_absorbing(sde, "pfp.coupling_times")
    sde = sde._checked()
    _checks.not_traced("splitting", splitting)
    kernel, switch = _choose_kernel(sde, coupling, switch)
    if y0 is not None and burn_in is not None:
        raise ValueError("`burn_in` has no effect when `y0` is given. Leave one of them out.")
    tracers = _tracers_in(sde, kernel, callable(coupling), (x0, y0, dt, t0, horizon, burn_in))

    def checked_request() -> Request:
        request = Request(
            sde=sde,
            x0=_as_starts("x0", x0, sde),
            y0=None if y0 is None else _as_starts("y0", y0, sde),
            pairs=_check_pairs(pairs, splitting, depth),
            key=_checks.random_key(key),
            kernel=kernel,
            coupling="custom" if callable(coupling) else str(coupling),
            switch=switch,
            dt=None if dt is None else _positive("dt", dt),
            t0=_traced_scalar("t0", t0) if is_traced(t0) else _checks.finite("t0", t0),
            horizon=None if horizon is None else _positive("horizon", horizon),
            burn_in=None if burn_in is None else _positive("burn_in", burn_in),
            splitting=bool(splitting),
            depth=depth,
        )
        if not is_traced(request.starts) and np.array_equal(request.x0, request.y0):  # type: ignore[arg-type]
            raise ValueError(
                "`x0` and `y0` are the same point, so they have met already. Move one."
            )
        return request

    if tracers or is_traced(key):
        for tracer in tracers:
            _not_differentiable(tracer)
        _check_traceable(dt, horizon, splitting, checkpoint)
        return _traced.sample(checked_request())
    with _tracing.untraced():  # a concrete call may stand inside someone else's jit
        return _plain.sample(checked_request(), Checkpoint(checkpoint, checkpoint_every), progress)


def _tracers_in(
    sde: PeriodicSDE, kernel: _kernels.Kernel, is_custom: bool, rest: Any
) -> list[Array]:
    """Those among the arguments, and those that the model or a custom kernel closes over."""
    found = jax.tree.leaves((sde, kernel, rest))
    if is_custom or has_tracers(sde):

        def step(t: Float[Array, ""], x: Float[Array, " dim"], bits: UInt32[Array, " n"]) -> Any:
            pair = kernel(sde._astype(x.dtype), t, t, x, x, _kernels.noise_from_bits(list(bits)))
            if not all(hasattr(pair, name) for name in _kernels.Pair._fields):
                raise TypeError(
                    f"`coupling` must return pfp.coupling.Pair(x, y, met), but returned a "
                    f"{type(pair).__name__}."
                )
            return pair

        bits = np.zeros(_kernels.noise_width(sde), np.uint32)
        try:
            found += jax.make_jaxpr(step)(np.zeros(()), np.zeros(sde.dim), bits).consts
        except Exception as error:
            _mistakes.raise_if_not_traceable("coupling", error)
            raise
    return [leaf for leaf in found if is_traced(leaf)]


@jax.custom_jvp
def _not_differentiable(value: Array) -> Array:
    """Without this, JAX would give a derivative of zero: a time is a count of steps."""
    return value


@_not_differentiable.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "coupling_times has no derivative, since each time is a whole number of steps, which "
        "jumps as a parameter changes. Differentiate a rate from pfp.floquet instead, or pass the "
        "parameters through jax.lax.stop_gradient."
    )


def _check_traceable(dt: Any, horizon: Any, splitting: bool, checkpoint: Any) -> None:
    traced = "coupling_times is being traced (by jit or vmap)"
    if splitting:
        raise TypeError(
            f"`splitting` cannot be used when {traced}, since the number of times then depends on "
            f"the run. Call it outside, or leave `splitting` out and use more `pairs`."
        )
    if checkpoint is not None:
        raise TypeError(
            f"`checkpoint` cannot be used when {traced}, since traced code writes no file. Call "
            f"it outside, or leave `checkpoint` out."
        )
    missing = [f"`{name}`" for name, value in (("dt", dt), ("horizon", horizon)) if value is None]
    if missing:
        raise TypeError(
            f"{' and '.join(missing)} must be given when {traced}, since a trial run cannot "
            f"choose from traced values. A plain call's result has them, as settings['dt'] and "
            f"horizon."
        )


def _traced_scalar(name: str, value: Any) -> Float[Array, ""]:
    if jnp.shape(value) != () or jnp.iscomplexobj(value):
        raise ValueError(f"`{name}` must be one real number, but got {value!r}.")
    return jnp.asarray(value, float)


def _positive(name: str, value: Any) -> Scalar:
    return _traced_scalar(name, value) if is_traced(value) else _checks.positive(name, value)


def _as_starts(
    name: str, value: Float[ArrayLike, "..."], sde: PeriodicSDE
) -> Float[AnyArray, "_ dim"]:
    """Whatever depends on a traced value is checked later, for the status."""
    if not is_traced(value):
        check = _settling.as_points_of if has_tracers(sde) else _settling.as_starts
        return check(name, value, sde)
    return as_traced_starts(name, value, sde)


def _check_pairs(pairs: float, splitting: bool, depth: float) -> int:
    least = SPLITTING_GROUPS * _LEAST_GROUP_FOR_SPLITTING if splitting else 1
    pairs = _checks.count("pairs", pairs, least)
    if not _checks.positive("depth", depth) < 1:
        raise ValueError(f"`depth` is a probability and must be below 1, but got {depth!r}.")
    kept = float(pairs)
    if splitting:
        if pairs > capacity():
            raise ValueError(
                f"With splitting, all `pairs` stay alive together, and at most {capacity()} can. "
                f"A few thousand give a rate to 1%."
            )
        kept += pairs / 2 * -math.log2(depth)  # half of them meet at each halving
    _checks.require_memory(
        _BYTES_PER_TIME * kept, f"Keeping {kept:,.0f} times", "Ask for fewer `pairs`."
    )
    return pairs


def _choose_kernel(
    sde: PeriodicSDE, coupling: str | _kernels.Kernel, switch: Scalar | None
) -> tuple[_kernels.Kernel, Scalar | None]:
    if not callable(coupling):
        _checks.choice("coupling", coupling, _FAR)
    if (callable(coupling) or coupling == "maximal") and switch is not None:
        raise ValueError("`switch` has no effect on this `coupling`. Leave it out.")
    if callable(coupling):
        return coupling, None
    if switch is not None:
        switch = _positive("switch", switch)
    elif coupling == "maximal" or (coupling == "reflection" and sde.additive):
        switch = math.inf
    else:
        switch = _kernels.DEFAULT_SWITCH
    distance = switch if is_traced(switch) else np.asarray(switch, np.float32)
    return _kernels.Mixture(_FAR[coupling], distance), switch
