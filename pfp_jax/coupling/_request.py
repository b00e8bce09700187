"""The checked arguments of one call of `coupling_times`, for its plain and its traced driver."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from pfp_jax._runtime._arrays import AnyArray, is_traced
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.coupling._kernels import Kernel
from pfp_jax.sampling._steps import Stepper

Scalar = float | Float[AnyArray, ""]
"""A Python number, unless it is traced."""

EULER = Stepper("euler", "gaussian")
"""The chain that each copy follows, and whose periodic measure the second starts from."""
STEP_FACTOR = 4
"""A rate bears this many times the step that a density needs, as its own bias is bounded apart."""
LEAST_EIGENVALUE = 1e-7
"""Of the noise's correlation matrix. Below float32's rounding, the noise counts as degenerate."""


def degenerate_noise() -> ValueError:
    return ValueError(
        "The noise of `sde` is degenerate: it does not reach every direction, so two copies "
        "cannot meet in a step. Use pfp.floquet, which gives the exact rate in up to three "
        "dimensions."
    )


@dataclass(frozen=True)
class Request:
    sde: PeriodicSDE
    x0: Float[AnyArray, "_ dim"]
    y0: Float[AnyArray, "_ dim"] | None
    pairs: int
    key: PRNGKeyArray
    kernel: Kernel
    coupling: str
    """The kernel's name, or "custom"."""
    switch: Scalar | None
    dt: Scalar | None
    t0: Scalar
    horizon: Scalar | None
    burn_in: Scalar | None
    splitting: bool
    depth: float

    @property
    def starts(self) -> list[Float[AnyArray, "_ dim"]]:
        return [self.x0] if self.y0 is None else [self.x0, self.y0]

    def settings(self) -> dict[str, Any]:
        """Those that the call itself fixes."""
        return {
            "pairs": self.pairs,
            "coupling": self.coupling,
            "switch": self.switch,
            "t0": self.t0,
            "x0": _as_setting(self.x0),
            "y0": None if self.y0 is None else _as_setting(self.y0),
            "splitting": self.splitting,
        }


def _as_setting(points: Float[AnyArray, "_ dim"]) -> Any:
    return points.squeeze() if is_traced(points) else np.squeeze(points).tolist()
