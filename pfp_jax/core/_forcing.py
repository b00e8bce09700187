"""How a model's coefficients vary over the period, and the phases at which they jump."""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array, Bool, Float

from pfp_jax._runtime import _loops, _tracing
from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._coefficients import Coefficients
from pfp_jax.core._sde import PeriodicSDE

_SAMPLES = 8192
"""Over a period. A pulse that falls between two of them is missed."""
_SAMPLE_OFFSET = 0.382
"""Of a sample's interval: an irrational share misses the simple fractions where forcing jumps."""
_MIN_VARIATION = 0.02
"""Of a channel's size, so that rounding in one that hardly varies never looks like a jump."""
_SUSPECT_STEP = 1e-4
"""A step between samples that stands out by this much of the typical variation is looked into."""
_BISECTIONS = 31
"""They narrow a sample's interval down to 10⁻¹³ of the period."""
_MIN_JUMP = 1e-5
"""What must remain of the step after bisection. A steep but smooth slope leaves far less."""
_DISCONTINUOUS = frozenset("atan2 ceil floor nextafter pure_callback rem round sign".split())
"""Operations from floats to floats that may jump. All others must pass through a bool or an int."""

Signal = Callable[[Float[AnyArray, " phases"]], Float[AnyArray, "phases channels"]]
"""Some of a model's coefficients, as a function of the phase."""


def signal_at(
    evaluate: Callable[..., Coefficients],
    sde: PeriodicSDE,
    states: Float[np.ndarray, "n dim"],
    phases: Float[AnyArray, " phases"],
) -> Float[AnyArray, "phases channels"]:
    """The coefficients at a few states, which show how the forcing varies over the period."""
    drift, covariance = evaluate(sde, phases[:, None], states)
    channels = [drift.reshape(len(phases), -1)]
    if _tracing.depends_on(sde._checked().diffusion, 0, sde.dim):
        channels.append(covariance.reshape(len(phases), -1))
    return namespace(drift).concatenate(channels, axis=1)


def sample_phases() -> Float[np.ndarray, " samples"]:
    return (np.arange(_SAMPLES) + _SAMPLE_OFFSET) / _SAMPLES


def typical_sizes(samples: Float[AnyArray, "phases channels"]) -> Float[AnyArray, " channels"]:
    """Each channel's typical variation, which is never zero."""
    xp = namespace(samples)
    variation = xp.abs(samples - samples.mean(axis=0)).mean(axis=0)
    floor = _MIN_VARIATION * xp.abs(samples).max(axis=0) + np.finfo(samples.dtype).tiny
    return xp.maximum(variation, floor)


def _outlying_steps(samples: Float[AnyArray, "phases channels"]) -> Float[AnyArray, " phases"]:
    """A jump stands out from the steps on both sides of it; a slope does not."""
    xp = namespace(samples)
    steps = (xp.roll(samples, -1, axis=0) - samples) / typical_sizes(samples)
    before, after = (xp.abs(steps - xp.roll(steps, side, axis=0)) for side in (1, -1))
    return xp.minimum(before, after).max(axis=1)


def _bisect(
    signal: Signal, size: Float[AnyArray, " channels"], starts: Float[AnyArray, " n"]
) -> tuple[Float[AnyArray, " n"], Bool[AnyArray, " n"]]:
    """The sharpest change in the interval after each start, and whether it is a jump."""
    xp = namespace(size, starts)

    def distance(a: AnyArray, b: AnyArray) -> AnyArray:
        return xp.abs((a - b) / size).max(axis=1)

    def halve(count: int, state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        low, left, right = state
        half = 0.5 ** (count + 1) / _SAMPLES
        middle = signal(low + half)
        later = distance(middle, left) < distance(middle, right)
        left = xp.where(later[:, None], middle, left)
        right = xp.where(later[:, None], right, middle)
        return low + half * later, left, right

    ends = starts, signal(starts), signal(starts + 1 / _SAMPLES)
    phases, left, right = _loops.for_loop(xp, _BISECTIONS, halve, ends)
    return phases % 1, distance(left, right) > _MIN_JUMP


def find_jumps(
    signal: Signal, samples: Float[np.ndarray, "phases channels"]
) -> Float[np.ndarray, " jumps"]:
    """The phases at which the signal jumps, given its values at `sample_phases`."""
    suspects = sample_phases()[_outlying_steps(samples) > _SUSPECT_STEP]
    if not len(suspects):
        return suspects
    phases, is_jump = _bisect(signal, typical_sizes(samples), suspects)
    return phases[is_jump]


def find_largest_jumps(
    signal: Signal, samples: Float[Array, "phases channels"], count: int
) -> tuple[Float[Array, " count"], Bool[Array, " count"]]:
    """`find_jumps` in a fixed shape, for JAX: `count` phases, and which of them are jumps."""
    excess, index = jax.lax.top_k(_outlying_steps(samples), count)
    phases, is_jump = _bisect(signal, typical_sizes(samples), jnp.asarray(sample_phases())[index])
    return phases, is_jump & (excess > _SUSPECT_STEP)


def may_jump(sde: PeriodicSDE) -> bool:
    """Whether the model's code passes t through an operation that can jump, whatever its values."""
    sde = sde._checked()
    jaxpr = _tracing.trace((sde.drift, sde.diffusion), sde.dim).jaxpr
    return _jumps_with(jaxpr, [jaxpr.invars[-2]])


def _jumps_with(jaxpr: Jaxpr, inputs: Iterable[object]) -> bool:
    varying = set(inputs)
    for equation in jaxpr.eqns:
        used = [not isinstance(v, Literal) and v in varying for v in equation.invars]
        if not any(used):
            continue
        varying.update(equation.outvars)
        dtypes = [getattr(variable.aval, "dtype", bool) for variable in equation.outvars]
        if equation.primitive.name in _DISCONTINUOUS:
            return True
        if not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes):
            return True
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            passed = inner.invars
            if equation.primitive.name == "jit":  # a loop may pass t on to any of its inputs
                passed = [v for v, is_used in zip(inner.invars, used, strict=True) if is_used]
            if _jumps_with(inner, passed):
                return True
    return False
