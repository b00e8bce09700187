"""Whether to split the time elements of a solve, and how."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from pfp_jax.discretisation._elements import Elements, pieces_for
from pfp_jax.discretisation._operator import Fields, Operator
from pfp_jax.discretisation._period import Nodal
from pfp_jax.discretisation._periodic_system import PeriodicSystem
from pfp_jax.grid_solvers._assessment import Errors
from pfp_jax.grid_solvers._backends import SolverOptions
from pfp_jax.grid_solvers._memory import bytes_needed

_REFINEMENT_MARGIN = 4
"""An error within this factor of its target is not worth a new set of factors."""
_RIPPLE_REDUCTION = 8
"""Asked of the error in time while it leaves ripples: twice the margin, so that it refines."""
_COSTLY_UNKNOWNS = 10**6
"""From here on a solve takes seconds, so elements are chosen early and sparingly."""
_SPARING_AIM = 3
"""In the finest error in time that is asked for: just within the margin."""
_PREVIEW_SAFETY = 2
"""As in the full estimate of the error in space."""
_UNSEEN_CELLS, _MAX_PIECES = 5, 4
"""The preconditioner freezes the drift in each element. In a solve that stalls, what it neglects
should move a ripple by no more cells than the first, if so many pieces can achieve that."""


@dataclass(frozen=True)
class Level:
    """One set of elements, and the judgement of whether it needs refining."""

    operator: Operator
    elements: Elements
    fields: Fields
    options: SolverOptions
    may_refine: bool

    @property
    def is_costly(self) -> bool:
        return self.fields[0].size >= _COSTLY_UNKNOWNS

    def finer(self, masses: Nodal, target: float) -> Elements | None:
        """Elements that would meet the target, or the best that there is room for. None if these
        meet it, or if there is no room."""
        errors, options = self.elements.errors(masses), self.options
        if not (self.may_refine and errors.max() > _REFINEMENT_MARGIN * target):
            return None
        pieces = pieces_for(errors, target)
        if self.is_costly and errors.max() < options.time_errors[1]:
            # Errors this small already fall at the full order.
            aim = max(target / 2, _SPARING_AIM * options.time_errors[0])
            sparing = (errors / aim) ** (1 / self.elements.stages)
            pieces = np.minimum(pieces, np.ceil(sparing).clip(1).astype(int))
        return self._split(pieces)

    def _split(self, pieces: Int[np.ndarray, " elements"]) -> Elements | None:
        for most in range(pieces.max(), 1, -1):
            finer = self.elements.split(np.minimum(pieces, most))
            size = self.operator.grid, len(finer.nodes), self.options.backend, self.fields
            if bytes_needed(*size) <= self.options.memory:
                return finer
        return None

    def steadier(self) -> Elements | None:
        """Elements within which the drift changes little, unless it does so within these."""
        grid, elements = self.operator.grid, self.elements
        if not self.may_refine or grid.dim == 1:  # where nothing is frozen
            return None
        drifts = (f.reshape(len(elements), elements.stages, -1) for f in self.fields[: grid.dim])
        speeds = sum(np.ptp(f, axis=1) / (2 * h) for f, h in zip(drifts, grid.spacing, strict=True))
        cells = np.max(speeds, axis=1) * elements.widths  # as the square of the width
        return self._split(np.ceil(np.sqrt(cells / _UNSEEN_CELLS)).clip(1, _MAX_PIECES).astype(int))

    def target(self, masses: Nodal, errors: Errors) -> float:
        """The error in time to aim for."""
        finest, coarsest = self.options.time_errors
        if self.finer(masses, coarsest):
            return coarsest
        within_reach = errors.space < self.options.tolerance
        target = finest if within_reach else float(np.clip(errors.space, finest, coarsest))
        # Small errors in time add up to ripples, where a narrow density travels far.
        largest = self.elements.errors(masses).max()
        if largest > errors.space and errors.negative_mass > target:
            return min(target, largest / _RIPPLE_REDUCTION)
        return target

    def previewed_target(self, system: PeriodicSystem, masses: Nodal) -> float:
        """`target`, from one march's estimate of the error in space."""
        finest, coarsest = self.options.time_errors
        if not self.is_costly or self.finer(masses, coarsest) or not self.finer(masses, finest):
            return coarsest
        correction = system.precondition(system.period.defect(masses))
        space = _PREVIEW_SAFETY * np.linalg.norm(correction) / np.linalg.norm(masses)
        return float(np.clip(space, finest, coarsest))
