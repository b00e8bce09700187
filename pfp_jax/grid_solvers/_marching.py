"""An approximate inverse of A W Aᵀ that keeps the time dependence of the coefficients.

Where no noise damps them, waves on the grid follow the forcing, and an average over time misses
them. But without the columns of the cells at the open edges, A is square, and is inverted by
marching through the period. With M for that square matrix, the inverse of M W Mᵀ is a march forward
and one backward. The march closes on itself through a low-rank copy of its map over one period.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from pfp_jax._runtime._devices import cores, in_threads
from pfp_jax.discretisation._constraints import Constraints, Rows, SciPyConstraints
from pfp_jax.linalg._superlu import Factors, factorise

States = Float[np.ndarray, " rows *columns"]
"""What one step hands to the next."""

_EDGE_DAMPING = 0.5
"""The dropped columns come back as a damping of the rows that they touch, by this share of their
size, so that the edge absorbs waves. With none, or with thrice as much, CG is 40% slower."""
_LEAK = 1e-4
"""In each period. With no open edge, the periodic march would else be singular."""
_BLOCK, _MAX_BLOCKS = 48, 14
"""The rank grows by a block at a time. All of them together cost about twice as much as CG."""
_SEAM = 0.07
"""The share of a state that the closed march may fail to carry over the end of the period."""
_MAX_PASSES = 5
"""Through the period, for what the low rank leaves out. Crank–Nicolson hardly damps the stiffest
modes, and they are too many to be listed."""


def marching_bytes(pattern: Constraints) -> float:
    """Of all steps' factors, at 12 bytes an entry. The laws of the fill are nested dissection's."""
    rows, dim = len(pattern.rows), pattern.space.grid.dim
    fill = (1, 0.6 * math.log2(rows), 3.5 * rows ** (1 / 3))[dim - 1] * pattern.space.order**2
    return 12 * pattern.steps * rows * fill


class _March:
    """M, scaled so that W = 1."""

    def __init__(self, matrix: SciPyConstraints, weights: Float[np.ndarray, " cells"]) -> None:
        pattern = matrix.pattern
        self.roots, count = np.sqrt(weights[pattern.rows]), pattern.timeline.count
        dropped = weights.copy()
        dropped[pattern.rows] = 0

        def step(number: int) -> Factors:
            rows = sparse.diags_array(1 / self.roots) @ matrix.in_space(
                (number + 1) % pattern.layers
            )
            damping = _LEAK + _EDGE_DAMPING * np.sqrt(rows.power(2) @ dropped)
            square = rows[:, pattern.rows] @ sparse.diags_array(self.roots)
            diagonal = sparse.diags_array(count + pattern.theta * damping)
            return factorise(diagonal - pattern.theta * square)

        self._steps = in_threads(step, range(pattern.steps))
        # A step's explicit half follows from the implicit one before it, with no product by L.
        self._of_values, self._of_given = count / pattern.theta, 1 / pattern.theta - 1

    def forward(self, state: States, sources: Rows | None = None) -> tuple[list[States], States]:
        """The values after each step, if there are sources, and the last state."""
        found = []
        for k, factors in enumerate(self._steps):
            given = state if sources is None else state + sources[k]
            values = factors.solve(given)
            state = self._of_values * values - self._of_given * given
            if sources is not None:
                found.append(values)
        return found, state

    def backward(self, state: States, sources: Rows | None = None) -> tuple[list[States], States]:
        """The transpose."""
        found = []
        for k, factors in reversed(list(enumerate(self._steps))):
            given = self._of_values * state + (0 if sources is None else sources[k])
            state = factors.solve(given, transpose=True) - self._of_given * state
            if sources is not None:
                found.append(state)
        return found[::-1], state


Sweep = Callable[..., tuple[list[States], States]]


class _Closure(NamedTuple):
    """(1 − Φ)⁻¹ ≈ 1 + left · rightᵀ, for the map Φ over one period."""

    left: Float[np.ndarray, "rows rank"]
    right: Float[np.ndarray, "rows rank"]
    passes: int

    def periodic(self, sweep: Sweep, sources: Rows) -> Rows:
        state = np.zeros(len(self.left))
        for _ in range(self.passes):
            gap = sweep(state, sources)[1] - state
            state = state + gap + self.left @ (gap @ self.right)
        return np.array(sweep(state, sources)[0])


def _closure(march: _March) -> _Closure | None:
    """By a randomised range finder. None if too many modes outlive a period."""

    def through_period(sweep: Sweep, states: States) -> States:
        shares = np.array_split(states, min(cores(), states.shape[1]), axis=1)
        return np.hstack(in_threads(lambda share: sweep(share)[1], shares))

    size, random, enough = len(march.roots), np.random.default_rng(0), _SEAM ** (1 / _MAX_PASSES)
    basis = images = np.empty((size, 0))
    rest = math.inf  # roughly, the norm of the part of Φ that the basis misses
    for blocks_left in reversed(range(_MAX_BLOCKS)):
        probes = random.normal(size=(size, min(_BLOCK, size - basis.shape[1])))
        block = through_period(march.forward, probes)
        if not np.isfinite(block).all():
            return None
        for _ in range(2):  # once more, for what rounding left
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        image = through_period(march.backward, block)
        basis, images = np.hstack([basis, block]), np.hstack([images, image])
        before, rest = rest, float(np.median(np.linalg.svd(image, compute_uv=False)))
        if basis.shape[1] == size:
            rest = 0.0
        # Passes can finish a rest below `enough`, so only a larger one is worth the last blocks.
        at_best = rest * min(rest / before, 1) ** blocks_left
        if rest <= _SEAM or at_best > (_SEAM if rest <= enough else enough):
            break
    if rest > enough:
        return None
    core = np.eye(basis.shape[1]) - images.T @ basis
    passes = 1 if rest <= _SEAM else math.ceil(math.log(_SEAM, rest))
    return _Closure(basis, np.linalg.solve(core, images.T).T, passes)


def marching(
    matrix: SciPyConstraints, weights: Float[np.ndarray, " cells"]
) -> Callable[[Rows], Rows] | None:
    """For an A with implicit steps. None if the march cannot be closed."""
    march = _March(matrix, weights)
    nothing = np.empty((len(march.roots), 0))
    closure: _Closure | None = _Closure(nothing, nothing, passes=0)
    if matrix.pattern.periodic:
        with np.errstate(over="ignore", invalid="ignore"):  # central differences may be unstable
            closure = _closure(march)
    if closure is None:
        return None
    transposed = _Closure(closure.right, closure.left, closure.passes)

    def precondition(residual: Rows) -> Rows:
        values = closure.periodic(march.forward, residual / march.roots)
        return transposed.periodic(march.backward, values) / march.roots

    return precondition
