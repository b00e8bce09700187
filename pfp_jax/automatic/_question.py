"""What a transient asks of a grid, and how the answer is judged.

The error in space is the difference from a grid with two thirds of the cells along each axis. That
sees a point start, a kink and a singular corner alike, where a higher order on one grid would not.
"""

import abc
import dataclasses
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from pfp_jax._runtime._arrays import AnyArray, namespace
from pfp_jax.core._grid import edges_of
from pfp_jax.core._sde import PeriodicSDE
from pfp_jax.grid_solvers._assessment import MAX_STRAY_MASS
from pfp_jax.grid_solvers._flow import STEP_FAILED
from pfp_jax.grid_solvers._outside import mass_beyond_edges
from pfp_jax.grid_solvers._transient import Effort, Layout, March, Transient, out_of_steps

T = TypeVar("T")
Errors = dict[str, Float[AnyArray, ""]]
Marginals = list[Float[AnyArray, "rows size"]]

RATIO = 1.5
"""Of the cells along each axis, from one grid to the next."""


class Question(abc.ABC, Generic[T]):
    """What `evolve` and `first_passage` each ask of a grid."""

    goes_far = False
    """Whether mass that spreads without limit is a possible answer."""
    beyond_box = "Widen the grid's `bounds`."

    @staticmethod
    @abc.abstractmethod
    def solve(march: March) -> tuple[T, Effort]: ...

    @abc.abstractmethod
    def compare(self, fine: T, coarse: T) -> tuple[Errors, Any]:
        """The differences, and any detail of them that the result keeps."""

    @abc.abstractmethod
    def marginals(self, found: T) -> Marginals:
        """Along each axis, distributions whose tails the box must hold."""

    @staticmethod
    def completed(march: March, found: T) -> T:
        """With what is worth computing only on the last grid."""
        return found

    def never(self, found: T) -> float:
        """The probability that went to the edges that stand for infinity."""
        return 0.0

    def planned(self, since: float) -> None:
        """Hear from which time after the start an automatic grid will resolve the density."""


class Judged(NamedTuple):
    errors: Errors
    detail: Any
    tails: Float[AnyArray, "2 dim"]
    effort: Effort

    @property
    def space_error(self) -> Float[AnyArray, ""]:
        return namespace(self.errors).stack(list(self.errors.values())).max()

    def faults(self, limit: float) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Whether the grid is too coarse, its box too small, or the steps too long."""
        cut_off = self.tails.sum() > min(limit, MAX_STRAY_MASS)
        return ~(self.space_error <= limit), cut_off, self.effort.time_error > limit

    def messages(self, limit: float, beyond_box: str) -> list[str]:
        if not self.effort.finished:
            return [f"{out_of_steps('the given')} Or else: {STEP_FAILED}"]
        worst = max(self.errors, key=lambda name: np.nan_to_num(self.errors[name], nan=np.inf))
        side, axis = np.unravel_index(self.tails.argmax(), self.tails.shape)
        texts = (
            f"The grid is too coarse: `{worst}` is about {self.space_error:.2g}, above "
            f"{limit:.2g}. Pass a `grid` with a larger `shape`, or raise `tolerance`.",
            f"The box cuts off about {min(self.tails.sum(), 1):.2g} of the mass, at the "
            f"{('low', 'high')[side]} end of coordinate {axis}. {beyond_box}",
            f"The error in time is about {self.effort.time_error:.2g}, above {limit:.2g}. Raise "
            f"`elements` if the forcing is sudden, or `vectors` if its period is short.",
        )
        return [text for text, applies in zip(texts, self.faults(limit), strict=True) if applies]

    @property
    def diagnostics(self) -> dict[str, Any]:
        xp = namespace(self.errors, self.tails, self.effort)
        parts = {
            "time_error": self.effort.time_error,
            "mass_outside": xp.minimum(self.tails.sum(), 1),
        }
        estimate = xp.stack([self.space_error, *parts.values()]).max()
        counts = {"steps": self.effort.steps, "vectors": self.effort.vectors}
        found = {"error_estimate": estimate, **self.errors, **parts, **counts}
        return {name: xp.asarray(value)[()] for name, value in found.items()}


def open_ends(sde: PeriodicSDE, layout: Layout) -> np.ndarray:
    is_open = np.array(
        [[edge.is_open for edge in ends] for ends in edges_of(layout.grid, sde.axes)]
    )
    for side in layout.far:
        is_open[side] = False
    return is_open.T


def mass_beyond(sde: PeriodicSDE, layout: Layout, marginals: Marginals) -> Float[AnyArray, "2 dim"]:
    pairs = zip(edges_of(layout.grid, sde.axes), marginals, strict=True)
    tails = [mass_beyond_edges((ends,), rows) for ends, rows in pairs]
    return namespace(tails).hstack(tails) * open_ends(sde, layout)


def judge(
    question: Question[T], sde: PeriodicSDE, layout: Layout, fine: tuple[T, Effort], coarse: T
) -> Judged:
    tails = mass_beyond(sde, layout, question.marginals(fine[0]))
    return Judged(*question.compare(fine[0], coarse), tails, fine[1])


def handed_on(problem: Transient, effort: Effort) -> Transient:
    """The next grid starts from the elements that the last one needed."""
    edges = effort.elements.edges
    return dataclasses.replace(
        problem, elements=edges if isinstance(edges, tuple) else len(edges) - 1
    )
