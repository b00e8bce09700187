"""Anderson's acceleration of a fixed-point iteration, for sparse vectors whose pattern changes.

For a linear map it is GMRES. But it applies the map only to guesses at the solution, so the map
may drop whatever is negligible there.
"""

import numpy as np
from jaxtyping import Float, Int

_HISTORY = 60
"""Iterates that are kept: enough for the slow, rotating modes of a weakly damped oscillator."""
_RANK_CUT = 1e-6
"""Directions below this share of the largest hold only the rounding of single precision."""

Sparse = tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"]]
"""Indices in increasing order, and values."""


class Anderson:
    def __init__(self) -> None:
        self._indices = np.empty(0, np.int32)
        self._images, self._residuals = np.empty((2, 0, 0))

    def _aligned(self, indices: np.ndarray, values: np.ndarray) -> Float[np.ndarray, "... all"]:
        whole = np.zeros((*values.shape[:-1], len(self._indices)))
        whole[..., np.searchsorted(self._indices, indices)] = values
        return whole

    def step(self, guess: Sparse, image: Sparse) -> tuple[Sparse, float]:
        """The next guess, and the relative size of `image − guess`."""
        before = self._indices
        self._indices = np.unique(np.concatenate([before, guess[0], image[0]]))
        images, residuals = (
            self._aligned(before, kept[-_HISTORY:]) for kept in (self._images, self._residuals)
        )
        last = self._aligned(*image)
        residual = last - self._aligned(*guess)
        weights = np.linalg.lstsq((residuals - residual).T, -residual, rcond=_RANK_CUT)[0]
        self._images, self._residuals = np.vstack([images, last]), np.vstack([residuals, residual])
        size = float(np.linalg.norm(residual) / np.linalg.norm(last))
        return (self._indices, last + weights @ (images - last)), size
