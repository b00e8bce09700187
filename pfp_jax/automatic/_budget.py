"""How much work an automatic method may do.

Work is counted from the sizes of what is computed, and never read from a clock, so that a key
fixes the answer on any machine. Its unit is about a second on two CPU cores.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from pfp_jax._runtime import _tracing
from pfp_jax._runtime._checkpoint import Checkpoint
from pfp_jax._runtime._devices import memory_limit
from pfp_jax._runtime._progress import progress_line
from pfp_jax.core import _checks
from pfp_jax.core._sde import PeriodicSDE

_GRID_DIMENSIONS = 3
_DEFAULT_FOR_GRIDS, _DEFAULT_FOR_NETWORKS = 180.0, 360.0
_MEMORY = 6e9
"""The most bytes that one attempt may take."""

_OPERATION = 1e-10
"""Seconds for one arithmetic operation of a model, on one of many states."""
_LIBRARY_CALL = 10
"""In such operations: an exponential, a sine, a power or the like."""
_LIBRARY_FUNCTIONS = frozenset("atan2 cos erf exp expm1 log log1p logistic pow sin tanh".split())
_COORDINATE_STEP = 2e-9
"""Seconds to draw the noise for one coordinate of one path, and to step it."""
_EVALUATIONS_PER_STEP = 2
"""Of the model, by a scheme of second order."""
_LONG_RUN_GAIN = 3
"""Thousands of chains that seldom return to the host step this many times faster."""


class Budget:
    """The work that is left, what it goes on, and a checkpoint of what it has bought."""

    def __init__(
        self, total: float | None, dim: int, progress: bool, checkpoint: Checkpoint | None = None
    ) -> None:
        default = _DEFAULT_FOR_GRIDS if dim <= _GRID_DIMENSIONS else _DEFAULT_FOR_NETWORKS
        self.total = default if total is None else _checks.positive("budget", total)
        self.spent = 0.0
        self.progress, self.memory = progress, min(_MEMORY, memory_limit() / 2)
        self._checkpoint, self._stages = checkpoint or Checkpoint(), 0

    @property
    def left(self) -> float:
        return max(self.total - self.spent, 0.0)

    def spend(self, work: float) -> None:
        self.spent += work

    def recall(self, compute: Callable[[], Mapping[str, Any]]) -> Mapping[str, np.ndarray]:
        """The arrays of the next costly stage: from the checkpoint, or else computed and kept.

        A resumed run makes all its choices again, and so meets the same stages in the same order.
        """
        self._stages += 1
        name = f"stage {self._stages}"
        arrays = self._checkpoint.saved(name)
        if not arrays:
            arrays = {key: np.asarray(value) for key, value in compute().items()}
            arrays["work"] = np.asarray(self.spent)
            with self._checkpoint.stage(name, lambda: arrays):
                pass  # a stage is saved as it ends
        self.spent = float(arrays["work"])
        return arrays

    def own_checkpoint(self, name: str) -> dict[str, Any]:
        """The options with which a method that resumes by itself keeps a file beside ours."""
        path = self._checkpoint.path
        beside = None if path is None else path.with_name(f"{path.name}.part-{name}")
        return {"checkpoint": beside, "checkpoint_every": self._checkpoint.every}

    def say(self, text: str) -> None:
        """Tell the user what is tried next, and why."""
        progress_line(f"[{self.spent:.0f} of {self.total:.0f}] {text}", self.progress)


def _operations(code: Jaxpr) -> int:
    count = 0
    for equation in code.eqns:
        inner = list(jaxprs_in_params(equation.params))
        if inner:
            count += equation.params.get("length", 1) * sum(map(_operations, inner))
            continue
        arrays = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        if equation.primitive.name not in ("slice", "squeeze", "broadcast_in_dim", "concatenate"):
            size = max(math.prod(getattr(array, "shape", ())) for array in arrays)
            count += size * (_LIBRARY_CALL if equation.primitive.name in _LIBRARY_FUNCTIONS else 1)
    return count


def evaluation_cost(sde: PeriodicSDE) -> float:
    """The work of evaluating the drift and the noise at one of many states."""
    code = _tracing.trace((sde.drift, sde.diffusion), sde.dim).jaxpr
    return _OPERATION * _operations(code)


def step_cost(sde: PeriodicSDE) -> float:
    """The work of one time step of one of many paths."""
    return _COORDINATE_STEP * sde.dim + _EVALUATIONS_PER_STEP * evaluation_cost(sde)


def long_step_cost(sde: PeriodicSDE) -> float:
    """The same in a run of many seconds, such as those that serve a network."""
    return step_cost(sde) / _LONG_RUN_GAIN
