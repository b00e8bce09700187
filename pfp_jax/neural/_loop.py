"""The driver of both training methods: rounds of steps, their history, and the best network."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from pfp_jax._arrays import Record, read_only
from pfp_jax._progress import progress_bar
from pfp_jax.sampling._streams import cpu_tuning

T = TypeVar("T")

# XLA's library fusions halve the speed of the sums over noise directions.
_CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}


@functools.cache
def compiled(kernel: Callable[..., T]) -> Callable[..., T]:
    @functools.wraps(kernel)
    def at_full_precision(*arguments: Any) -> T:
        with jax.default_matmul_precision("highest"):
            return kernel(*arguments)

    return eqx.filter_jit(at_full_precision, **cpu_tuning(_CPU_OPTIONS))


class State(NamedTuple):
    model: Any
    optimiser: Any


class Outcome(NamedTuple):
    model: Any
    """The one that scored best."""
    history: Record
    best: int
    """Its place in the history, which starts with the untrained network."""
    warnings: list[str]


def run_rounds(
    state: State,
    advance: Callable[[State, int], State],
    measure: Callable[[Any], dict[str, Any]],
    score: str,
    steps: list[int],
    progress: bool,
) -> Outcome:
    """`advance` through rounds of so many steps, and `measure` the model after each."""

    def measured(model: Any) -> dict[str, float]:
        return {name: float(value) for name, value in measure(model).items()}

    rows, best, kept, warnings = [measured(state.model)], 0, state.model, []
    with progress_bar("training", sum(steps), "steps", progress) as bar:
        for number, count in enumerate(steps):
            state = advance(state, number)
            row = measured(state.model)
            if not all(map(math.isfinite, row.values())):
                warnings.append(
                    f"The loss became infinite or NaN by step {sum(steps[: number + 1])}, so "
                    f"training stopped and kept the network of step {sum(steps[:best])}. Use a "
                    f"smaller learning rate, and check that the model is smooth."
                )
                break
            rows.append(row)
            if not row[score] > rows[best][score]:
                best, kept = number + 1, state.model
            bar.set_postfix({score: f"{row[score]:.3g}"}, refresh=False)
            bar.update(count)
    history = {name: read_only(np.array([row[name] for row in rows])) for name in rows[0]}
    step = read_only(np.cumsum([0, *steps])[: len(rows)])
    return Outcome(kept, Record(step=step, **history), best, warnings)
